package ticket

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"
	"sync"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/membership"
)

// Token is what a caller's ticket says: enough for any node to find the receipts and seats, and to
// answer like a peek if there are none. Only the ids are secret, and nothing else in it is trusted.
type Token struct {
	Key string
	// Plan is the one that the reservation named.
	Plan string
	// Parts has one element for each limit of the rule.
	Parts []Part
}

// Part is what a token says of one limit.
type Part struct {
	// ID is zero if the limit has no receipt, since a settle would leave it alone.
	ID uint64
	// Issuer is the node that the receipt was made on.
	Issuer membership.ID
	Terms  frame.Terms
	Strict bool
	// PerRequest is set if the limit counts requests.
	PerRequest bool
	// Name is that of the limit, if the rule has several and the scope does not tell.
	Name string
}

// The formats. Earlier releases read only the first, so it is used whenever it can say everything. Both start with
// the format and the first part, from which a client reads the issuer.
const (
	// onePart goes on with the key.
	onePart = 1
	// manyParts goes on with the first part's name, the key, the plan, and each further part with its name. Each
	// text comes after its length.
	manyParts = 2
)

// These lie in one byte with the flags of the terms.
const (
	strictBit     = 1 << 7
	perRequestBit = 1 << 5
	// laterStrictBit is set in the first part if a later one is strict. Only a client looks at it. It keeps the
	// settles of such tickets, which are slow, apart from others by their first two characters.
	laterStrictBit = 1 << 4
)

// maxText is above the length of any token, and keeps a caller from making a buffer large.
const maxText = 8 << 10

var encoding = base64.RawURLEncoding.Strict()

// idleBuffers keeps the memory in which tokens are written and read. The checksum would move it off the stack.
var idleBuffers = sync.Pool{New: func() any { return new([]byte) }}

// String writes the token in base64, with a CRC-32 at its end.
func (t *Token) String() string {
	buffer := idleBuffers.Get().(*[]byte)
	defer idleBuffers.Put(buffer)
	data := (*buffer)[:0]
	if t.fitsOnePart() {
		data = append(data, onePart)
		data = t.Parts[0].append(data)
		data = append(data, t.Key...)
	} else {
		data = append(data, manyParts)
		data = t.Parts[0].appendNamed(data)
		if slices.ContainsFunc(t.Parts[1:], func(p Part) bool { return p.Strict }) {
			data[1] |= laterStrictBit
		}
		data = appendText(data, t.Key)
		data = appendText(data, t.Plan)
		for i := 1; i < len(t.Parts); i++ {
			data = t.Parts[i].appendNamed(data)
		}
	}
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	// The text goes behind the bytes, in the same buffer.
	*buffer = encoding.AppendEncode(data, data)
	return string((*buffer)[len(data):])
}

func (t *Token) fitsOnePart() bool {
	first := &t.Parts[0]
	return len(t.Parts) == 1 && t.Plan == "" && !first.PerRequest && first.Name == ""
}

// append writes the flags, then as varints the id, the issuer, the limit and the burst, and then the scope.
func (p *Part) append(data []byte) []byte {
	flags := byte(p.Terms.Flags)
	if p.Strict {
		flags |= strictBit
	}
	if p.PerRequest {
		flags |= perRequestBit
	}
	data = append(data, flags)
	data = binary.AppendUvarint(data, p.ID)
	data = binary.AppendUvarint(data, uint64(p.Issuer))
	data = binary.AppendUvarint(data, uint64(p.Terms.Limit))
	data = binary.AppendUvarint(data, uint64(p.Terms.Burst))
	return appendText(data, p.Terms.Scope)
}

func (p *Part) appendNamed(data []byte) []byte { return appendText(p.append(data), p.Name) }

func appendText(data []byte, text string) []byte {
	data = binary.AppendUvarint(data, uint64(len(text)))
	return append(data, text...)
}

// Parse reads a token, and reports false for anything that String did not write.
func Parse(text string) (Token, bool) {
	data, intact := unwrap(text)
	if !intact {
		return Token{}, false
	}
	var t Token
	r := reader{rest: data}
	switch r.byte() {
	case onePart:
		t.Parts = []Part{r.part()}
		t.Parts[0].PerRequest = false
		t.Key = r.rest
	case manyParts:
		t.Parts = append(make([]Part, 0, frame.MaxParts/2), r.namedPart())
		t.Key = r.text(policy.MaxKeyBytes)
		t.Plan = r.text(math.MaxUint8)
		for r.rest != "" && !r.failed {
			t.Parts = append(t.Parts, r.namedPart())
		}
	}
	if r.failed || !t.valid() {
		return Token{}, false
	}
	return t, true
}

func (t *Token) valid() bool {
	hasReceipt := false
	for i := range t.Parts {
		hasReceipt = hasReceipt || t.Parts[i].ID != 0
	}
	keyFits := t.Key != "" && len(t.Key) <= policy.MaxKeyBytes
	return hasReceipt && keyFits && len(t.Parts) <= frame.MaxParts
}

// unwrap returns a token's bytes without their checksum, if that matches.
func unwrap(text string) (_ string, intact bool) {
	if len(text) > maxText {
		return "", false
	}
	buffer := idleBuffers.Get().(*[]byte)
	defer idleBuffers.Put(buffer)
	data, err := encoding.AppendDecode((*buffer)[:0], []byte(text))
	*buffer = data
	end := len(data) - crc32.Size
	if err != nil || end < 0 {
		return "", false
	}
	return string(data[:end]), binary.BigEndian.Uint32(data[end:]) == crc32.ChecksumIEEE(data[:end])
}

// reader reads the fields of a token, and remembers if any was malformed or too large.
type reader struct {
	rest   string
	failed bool
}

func (r *reader) part() Part {
	var p Part
	flags := r.byte()
	p.Strict = flags&strictBit != 0
	p.PerRequest = flags&perRequestBit != 0
	p.Terms.Flags = frame.TermFlags(flags) & policy.RuleFlags
	p.ID = r.number(math.MaxInt64)
	p.Issuer = membership.ID(r.number(membership.MaxID))
	p.Terms.Limit = int64(r.number(policy.MaxUnits))
	p.Terms.Burst = int64(r.number(policy.MaxUnits))
	p.Terms.Scope = r.text(math.MaxUint8)
	return p
}

func (r *reader) namedPart() Part {
	p := r.part()
	p.Name = r.text(math.MaxUint8)
	return p
}

func (r *reader) byte() byte {
	if r.rest == "" {
		r.failed = true
		return 0
	}
	first := r.rest[0]
	r.rest = r.rest[1:]
	return first
}

func (r *reader) number(most uint64) uint64 {
	longest := min(len(r.rest), binary.MaxVarintLen64)
	n, size := binary.Uvarint([]byte(r.rest[:longest]))
	if size <= 0 || n > most {
		r.failed = true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) text(most uint64) string {
	size := r.number(most)
	if size > uint64(len(r.rest)) {
		r.failed = true
		return ""
	}
	text := r.rest[:size]
	r.rest = r.rest[size:]
	return text
}
