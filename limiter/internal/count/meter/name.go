package meter

import (
	"encoding/binary"
	"errors"
	"time"
)

// A scope's name is stored and sent. It is the kind in one byte, then the window in milliseconds or the zone's
// length and the zone, and then the rule. Numbers are varints.
//
// An extended name has two more parts before the rule: the anchor in seconds, and the length of the limit's name
// with that name.

// extended marks the first byte of an extended name. Earlier releases take it for an unknown kind, and skip the
// counter. They would otherwise count it in the wrong periods, or look for the wrong owner.
const extended = 0x80

// Extended reports whether the scope has an anchor or a limit's name, which earlier releases do not know.
func (s *Scope) Extended() bool { return s.Name()[0]&extended != 0 }

// KindOf returns the kind of the scope with a name.
func KindOf(name string) Kind { return Kind(name[0] &^ extended) }

func nameOf(rule, limit string, shape Shape) string {
	return string(writeName(make([]byte, 0, 64), rule, limit, shape))
}

// writeName returns a scope's name, for which it uses the memory of room if that is enough.
func writeName(room []byte, rule, limit string, shape Shape) []byte {
	name := append(room[:0], byte(shape.Kind))
	if shape.Kind.calendar() {
		name = appendText(name, shape.Zone)
	} else {
		name = binary.AppendUvarint(name, uint64(shape.Window.Milliseconds()))
	}
	if limit != "" || shape.Anchor != 0 {
		name[0] |= extended
		name = binary.AppendUvarint(name, uint64(shape.Anchor/time.Second))
		name = appendText(name, limit)
	}
	return append(name, rule...)
}

// homeNameOf returns the name that the scopes with one home have in common. For a scope that earlier releases
// know, that is its own name, since they must agree on its owners.
func homeNameOf(rule, limit string, shape Shape) string {
	if limit != "" {
		return string([]byte{extended}) + rule
	}
	shape.Anchor = 0
	return nameOf(rule, "", shape)
}

func appendText(name []byte, text string) []byte {
	name = binary.AppendUvarint(name, uint64(len(text)))
	return append(name, text...)
}

var errMalformedName = errors.New("malformed scope")

// ParseScope is the inverse of a scope's Name.
func ParseScope(name string) (*Scope, error) {
	if name == "" {
		return nil, errMalformedName
	}
	shape := Shape{Kind: KindOf(name)}
	r := nameReader{rest: name[1:]}
	if shape.Kind.calendar() {
		shape.Zone = r.text()
	} else {
		shape.Window = time.Duration(r.number()) * time.Millisecond
	}
	limit := ""
	if name[0]&extended != 0 {
		shape.Anchor = time.Duration(r.number()) * time.Second
		limit = r.text()
	}
	s, err := NewLimitScope(r.rest, limit, shape)
	if err != nil {
		return nil, err
	}
	// This refuses a part that is cut short, a number that overflowed, and one written with padding, which would
	// give one counter two names.
	if s.Name() != name {
		return nil, errMalformedName
	}
	return s, nil
}

// nameReader reads the parts of a name. It gives zero for a part that is malformed.
type nameReader struct {
	rest string
}

func (r *nameReader) number() uint64 {
	number, size := binary.Uvarint([]byte(r.rest[:min(len(r.rest), binary.MaxVarintLen64)]))
	r.rest = r.rest[max(size, 0):]
	return number
}

func (r *nameReader) text() string {
	size := min(r.number(), uint64(len(r.rest)))
	text := r.rest[:size]
	r.rest = r.rest[size:]
	return text
}
