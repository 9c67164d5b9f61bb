// Package wire reads and writes the client protocol in JSON and MessagePack.
//
// The scanners are our own because no library offers all of what the protocol needs: keys kept
// byte for byte, duplicate fields noticed, memory bounded by the input, and no allocation per
// check. Fuzz tests compare them with the standard decoders, and BenchmarkCodec times them beside those.
package wire

import (
	"fmt"
	"unsafe"

	"github.com/natslimit/natslimit/limiter"
)

// MaxRequestBytes is the size of the largest request.
const MaxRequestBytes = 1 << 20

// maxDepth bounds the nesting of a value that is read only to be refused.
const maxDepth = 32

// The subjects of the protocol, each to follow the cluster's prefix.
const (
	AllowSubject   = ".allow"
	ChargeSubject  = ".charge"
	ReserveSubject = ".reserve"
	SettleSubject  = ".settle"
	RenewSubject   = ".renew"
	RefundSubject  = ".refund"
	ResetSubject   = ".admin.reset"
	StatusSubject  = ".admin.status"
)

// SubjectOf returns the subject that takes an operation.
func SubjectOf(op limiter.Op) string {
	return [...]string{
		limiter.OpAllow: AllowSubject, limiter.OpAllowAll: AllowSubject,
		limiter.OpReserve: ReserveSubject, limiter.OpReserveAll: ReserveSubject,
		limiter.OpSettle: SettleSubject, limiter.OpRenew: RenewSubject,
		limiter.OpCharge: ChargeSubject, limiter.OpRefund: RefundSubject, limiter.OpReset: ResetSubject,
	}[op]
}

// Format is an encoding of the protocol.
type Format uint8

// The encodings.
const (
	JSON Format = iota
	MessagePack
)

// formatOf returns MessagePack if data opens with a MessagePack map or array, and otherwise JSON.
func formatOf(data []byte) Format {
	if len(data) == 0 {
		return JSON
	}
	opensShort := data[0] >= mpFixMap && data[0] < mpFixStr
	opensLong := data[0] >= mpArray16 && data[0] <= mpMap32
	if opensShort || opensLong {
		return MessagePack
	}
	return JSON
}

// kind is the type of a value.
type kind uint8

const (
	kindBroken kind = iota // the input is malformed here
	kindNull
	kindBool
	kindString
	kindInt    // a whole number of magnitude at most limiter.MaxUnits
	kindBigInt // any other whole number
	kindNumber // a fraction, or a number with more digits than a key may have
	kindMap
	kindArray
	kindExtension
)

func (k kind) String() string {
	return [...]string{"malformed", "null", "a boolean", "a string", "a number", "a number", "a number",
		"an object", "an array", "an extension value"}[k]
}

// value is a scalar, or the opening of a map or array.
type value struct {
	kind kind
	// n is a small integer, the count of zeros that follow a big one's text, 1 for true, or the
	// length that a map or array declares, if its format has one.
	n int64
	// text is a string, the digits of a big integer, or another number as written. A small integer
	// has its digits here only when the input spells them out.
	text string
}

// A scanner reads values in order. After a syntax error it reads nothing more.
type scanner interface {
	// value reads the next value. The caller goes on to read or skip a map's or array's content.
	value() value
	// field reads the name of field i of a map that declared length, or reports the map's end.
	field(i, length int64) (string, bool)
	// element reports whether an array that declared length has an element i.
	element(i, length int64) bool
	// finish returns the first syntax error, counting input that is left over as one.
	finish() *limiter.Error
	// fail records a syntax error at the present position.
	fail(problem string)
	// rest returns the input that is left, and seek leaves so many bytes of it.
	rest() string
	seek(left int)
}

// scanners holds one scanner of each format, so that choosing one allocates nothing.
type scanners struct {
	json    jsonScanner
	msgpack msgpackScanner
}

// open starts on data, which must not change while the strings read from it are in use.
func (s *scanners) open(data []byte) scanner {
	text := unsafe.String(unsafe.SliceData(data), len(data))
	if formatOf(data) == MessagePack {
		s.msgpack = msgpackScanner{in: text}
		return &s.msgpack
	}
	s.json = jsonScanner{in: withoutBOM(text)}
	return &s.json
}

// skip reads past the content of v, if it has any.
func skip(s scanner, v value) {
	if v.kind == kindMap || v.kind == kindArray {
		skipNested(s, v, 1)
	}
}

func skipNested(s scanner, v value, depth int) {
	switch {
	case v.kind != kindMap && v.kind != kindArray:
	case depth > maxDepth:
		s.fail("it is nested too deeply")
	case v.kind == kindArray:
		for i := int64(0); s.element(i, v.n); i++ {
			skipNested(s, s.value(), depth+1)
		}
	default:
		for i := int64(0); ; i++ {
			if _, ok := s.field(i, v.n); !ok {
				return
			}
			skipNested(s, s.value(), depth+1)
		}
	}
}

func badRequest(format string, args ...any) *limiter.Error {
	return &limiter.Error{Code: limiter.BadRequest, Message: fmt.Sprintf(format, args...)}
}

func tooLarge(format string, args ...any) *limiter.Error {
	return &limiter.Error{Code: limiter.TooLarge, Message: fmt.Sprintf(format, args...)}
}
