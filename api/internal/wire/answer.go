package wire

import (
	"bytes"
	"encoding/json"
	"net/http"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Answer is what an operator is told.
type Answer interface {
	admin.Inspection | admin.Top | admin.Rules | admin.Overrides | admin.Changed | admin.Usage
}

// AdminStatusCode is StatusCode for the errors of an operator's requests.
func AdminStatusCode(code limiter.Code) int {
	if code == limiter.StoreUnavailable {
		return http.StatusServiceUnavailable
	}
	return StatusCode(code)
}

// EncodeAnswer writes an answer under the same names in either format.
func EncodeAnswer[A Answer](format Format, answer *A) []byte {
	var b bytes.Buffer
	if format == JSON {
		_ = json.NewEncoder(&b).Encode(answer) // its types always encode
		return bytes.TrimSpace(b.Bytes())
	}
	encoder := msgpack.NewEncoder(&b)
	encoder.SetCustomStructTag("json")
	encoder.UseCompactInts(true)
	_ = encoder.Encode(answer)
	return b.Bytes()
}

// DecodeAnswer reads a reply in MessagePack. The error is a *limiter.Error if the request was refused,
// or else ErrBadReply.
func DecodeAnswer[A Answer](data []byte) (answer A, _ error) {
	// The library believes every length that it reads, so the scanner goes over them first.
	s := new(scanners).open(data)
	var refusal limiter.Outcome
	v := s.value()
	readOutcome(s, v, &refusal, nil)
	if syntax := s.finish(); syntax != nil || v.kind != kindMap {
		return answer, ErrBadReply
	}
	if refusal.Err != nil {
		return answer, refusal.Err
	}
	decoder := msgpack.NewDecoder(bytes.NewReader(data))
	decoder.SetCustomStructTag("json")
	if err := decoder.Decode(&answer); err != nil {
		return answer, ErrBadReply
	}
	return answer, nil
}
