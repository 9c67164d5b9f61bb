package wire

import (
	"fmt"
	"strings"

	"github.com/natslimit/natslimit/limiter"
)

// Shape is how a request holds its checks.
type Shape uint8

// The shapes of a request.
const (
	Single Shape = iota // one check
	Batch               // an array of checks, each on its own
	All                 // checks charged together or not at all
	Each                // several requests of the shapes Single and All
)

// Op returns what the node is to carry out on checks of this shape that came on the subject of op.
func (s Shape) Op(op limiter.Op) limiter.Op {
	switch {
	case s != All:
		return op
	case op == limiter.OpReserve:
		return limiter.OpReserveAll
	}
	return limiter.OpAllowAll
}

// IsList reports whether the reply is an array, in which every error stands in the place of what it refuses.
func (s Shape) IsList() bool { return s == Batch || s == Each }

// Request is a decoded request. Reusing one saves every allocation.
type Request struct {
	// Op is the operation of the subject or route, and never one on all checks. Set it before Decode.
	Op     limiter.Op
	Format Format
	Shape  Shape
	// Checks holds the well-formed checks in order.
	Checks []limiter.Check
	// Parts divides Checks, if the shape is Each.
	Parts []Part
	// Faults holds the other elements of a batch, or of each, in order.
	Faults []Fault

	scanners scanners
	last     lastWindow
	// inAll has a pattern for each of the first places of an all-or-none request, for the next such request in each.
	inAll [4]pattern
	// beside takes the fields that wrongly stand next to "all" or "each", so that they overwrite no check.
	beside limiter.Check
	// atKey is the input that was left just before the last key's value, and afterKey just after it.
	atKey, afterKey string
}

// Fault is an element of a batch that is not a check.
type Fault struct {
	Index int
	Err   *limiter.Error
}

// Len is the number of results and errors that the request calls for.
func (r *Request) Len() int { return len(r.Checks) + len(r.Faults) }

// Reset drops every reference to the decoded data.
func (r *Request) Reset() {
	clear(r.Checks)
	clear(r.Faults)
	*r = Request{Op: r.Op, Checks: r.Checks[:0], Parts: r.Parts[:0], Faults: r.Faults[:0]}
}

// Decode replaces r with the request in data. Format is set even when it fails. The strings of the
// checks point into data, which must never change afterwards.
func (r *Request) Decode(data []byte) *limiter.Error {
	r.Reset()
	r.Format = formatOf(data)
	switch {
	case len(data) == 0:
		return badRequest(`the request is empty; send one like %s`, r.example())
	case len(data) > MaxRequestBytes:
		return tooLarge("the request is over 1 MiB; send fewer checks at a time")
	}
	s := r.scanners.open(data)
	var err *limiter.Error
	if v := s.value(); v.kind == kindArray {
		err = r.readBatch(s, v)
	} else {
		err = r.readCheck(s, v, shapeFields)
	}
	if err != nil && err.Code == limiter.TooLarge {
		return err // reading stopped at the bound
	}
	if syntax := s.finish(); syntax != nil {
		return syntax
	}
	if err == nil {
		return r.vetShape()
	}
	return err
}

func (r *Request) onTickets() bool { return fieldsOf(r.Op)&fieldTicket != 0 }

func (r *Request) example() string {
	if r.onTickets() {
		return `{"ticket": "..."}`
	}
	return `{"key": "user:42", "limit": 100, "window": "1m"}`
}

func (r *Request) vetShape() *limiter.Error {
	switch {
	case r.Shape == Single || r.Shape == Each:
	case r.Op == limiter.OpRefund:
		return badRequest("refund takes one check; send each in a request of its own")
	case r.Op == limiter.OpReset:
		return badRequest("reset takes one check; send each in a request of its own")
	case r.Op == limiter.OpCharge && r.Shape == All:
		return badRequest("charge denies nothing, so it has no all; send the checks as an array")
	}
	return nil
}

func (r *Request) readBatch(s scanner, array value) *limiter.Error {
	r.Shape = Batch
	var last pattern
	for i := int64(0); s.element(i, array.n); i++ {
		if i == limiter.MaxBatch {
			return errBatchTooLarge()
		}
		if err := r.readLike(s, &last); err != nil {
			r.Faults = append(r.Faults, Fault{Index: int(i), Err: err})
		}
	}
	return nil
}

// readLike is readCheck for an element that is likely to follow a pattern. If it does not, it sets the pattern.
func (r *Request) readLike(s scanner, p *pattern) *limiter.Error {
	start := s.rest()
	if key, ok := p.match(s, start); ok {
		r.Checks = append(r.Checks, r.Checks[p.index])
		r.Checks[len(r.Checks)-1].Key = key
		return nil
	}
	err := r.readCheck(s, s.value(), 0)
	if err == nil && !r.onTickets() {
		p.index = len(r.Checks) - 1
		p.head = start[:len(start)-len(r.atKey)]
		p.tail = r.afterKey[:len(r.afterKey)-len(s.rest())]
	}
	return err
}

// pattern is the bytes of a good check before and after its key. Most checks of a request differ from
// an earlier one only in their key, and then need not be read field by field.
type pattern struct {
	head, tail string
	// index is where that check is in Checks.
	index int
}

// match reads a check that follows the pattern and returns its key, or reads nothing.
func (p *pattern) match(s scanner, rest string) (key string, ok bool) {
	if p.head == "" || !strings.HasPrefix(rest, p.head) {
		return "", false
	}
	s.seek(len(rest) - len(p.head))
	v := s.value()
	after := s.rest()
	isKey := v.kind == kindString && v.text != "" && len(v.text) <= limiter.MaxKeyBytes
	if !isKey || !strings.HasPrefix(after, p.tail) {
		s.seek(len(rest))
		return "", false
	}
	s.seek(len(after) - len(p.tail))
	return v.text, true
}

// readCheck reads all of v, and adds it to Checks if it is one. In place of a check's fields, v may
// have one of the fields in shapes, whose checks are then added.
func (r *Request) readCheck(s scanner, v value, shapes fields) *limiter.Error {
	if v.kind != kindMap {
		skip(s, v)
		return badRequest("a check must be an object like %s, not %s", r.example(), v.describe())
	}
	n := len(r.Checks)
	r.Checks = append(r.Checks, limiter.Check{})
	d := draft{check: &r.Checks[n], known: fieldsOf(r.Op)}
	var holder fields // the field of shapes that v has
	for i, length := int64(0), v.n; ; i++ {
		name, ok := s.field(i, length)
		if !ok {
			break
		}
		var v value
		if name == "key" {
			r.atKey = s.rest()
			v = s.value()
			r.afterKey = s.rest()
		} else {
			v = s.value()
		}
		stillOpen := d.known &^ d.seen // the fields that may yet come
		mayHold := v.kind == kindArray && holder == 0 && d.err == nil
		if mayHold && fieldNamed(name)&shapes&stillOpen != 0 {
			// From here on d only notes the fields that stand beside the array.
			holder = fieldNamed(name)
			d.check = &r.beside
			d.seen |= holder
			r.Checks[n] = limiter.Check{}
			r.Checks = r.Checks[:n]
			if holder == fieldAll {
				d.err = r.readAll(s, v)
			} else {
				d.err = r.readEach(s, v)
			}
			if d.err != nil && d.err.Code == limiter.TooLarge {
				return d.err
			}
			continue
		}
		d.set(name, v, &r.last)
		skip(s, v)
	}
	if holder != 0 {
		if d.err == nil && d.given != 0 {
			return badRequest("%s excludes %s; put it inside each check", holder, d.given)
		}
		return d.err
	}
	err := d.finish()
	if err != nil {
		r.Checks[n] = limiter.Check{}
		r.Checks = r.Checks[:n]
	}
	return err
}

// readAll adds the checks of an all-or-none request, and returns their first fault.
func (r *Request) readAll(s scanner, array value) *limiter.Error {
	r.Shape = All
	before := len(r.Checks)
	var first *limiter.Error
	for i := int64(0); s.element(i, array.n); i++ {
		if i == limiter.MaxAll {
			return errAllTooLarge()
		}
		if err := r.readLike(s, &r.inAll[i%int64(len(r.inAll))]); err != nil && first == nil {
			first = &limiter.Error{Code: err.Code, Message: fmt.Sprintf("all[%d]: %s", i, err.Message)}
		}
	}
	if first == nil && len(r.Checks) == before {
		return badRequest("all is empty; give it 1 to %d checks", limiter.MaxAll)
	}
	return first
}

func errBatchTooLarge() *limiter.Error {
	return tooLarge("a batch holds at most %d checks; split it", limiter.MaxBatch)
}

func errAllTooLarge() *limiter.Error {
	return tooLarge("all holds at most %d checks; send fewer", limiter.MaxAll)
}
