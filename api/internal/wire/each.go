package wire

import (
	"github.com/natslimit/natslimit/limiter"
)

// A request of the shape Each carries other requests: {"each": [check, {"all": [check, ...]}, ...]}. Its reply
// is an array of the replies that they would have had alone. It has a field of its own, where an array
// would have done, so that an earlier release refuses it as a whole and charges nothing.

// allReplyBytes bounds what the reply to an all-or-none request holds beside its results.
const allReplyBytes = len(`{"allowed":false,"retry_after_ms":-9223372036854775807,"results":[]},`)

// Part is one well-formed request inside a request of the shape Each. It has Checks[From:To].
type Part struct {
	From, To int
	// Shape is Single or All.
	Shape Shape
}

// readEach adds the checks of the requests in an array.
func (r *Request) readEach(s scanner, array value) *limiter.Error {
	for i := int64(0); s.element(i, array.n); i++ {
		from := len(r.Checks)
		r.Shape = Single
		err := r.readCheck(s, s.value(), fieldAll)
		if err == nil {
			err = r.vetPart(from)
		}
		switch {
		case err == nil:
			r.Parts = append(r.Parts, Part{From: from, To: len(r.Checks), Shape: r.Shape})
		case err.Code == limiter.TooLarge:
			return err
		default:
			clear(r.Checks[from:])
			r.Checks = r.Checks[:from]
			clear(r.inAll[:]) // they may stand for the checks that have just been dropped
			r.Faults = append(r.Faults, Fault{Index: int(i), Err: err})
		}
		if r.Len() > limiter.MaxBatch {
			return errEachTooLarge()
		}
	}
	r.Shape = Each
	return nil
}

// vetPart says what is wrong with the part that has just been read, whose checks start at an index.
func (r *Request) vetPart(from int) *limiter.Error {
	for i := from; i < len(r.Checks); i++ {
		if r.Checks[i].QueueFor > 0 {
			return badRequest("queue_for would hold up the rest of each; send that check in a request of its own")
		}
	}
	return r.vetShape()
}

func errEachTooLarge() *limiter.Error {
	return tooLarge("each holds at most %d checks in all; split it", limiter.MaxBatch)
}

// appendPart appends the reply to one part.
func (r *Request) appendPart(b []byte, out []limiter.Outcome, p Part) []byte {
	if err := firstError(out[p.From:p.To]); err != nil {
		return AppendError(b, r.Format, err)
	}
	if p.Shape == Single {
		return r.appendOutcome(b, out, p.From)
	}
	return r.appendAll(b, out, p.From, p.To)
}

// AppendGroups appends a request of the shape Each, in MessagePack, that holds all-or-none requests. The
// first of those has the first sizes[0] checks, and so on.
func AppendGroups(b []byte, checks []limiter.Check, sizes []int) []byte {
	m := packMap(b)
	b = packArray(m.name("each"), len(sizes))
	// Most groups differ from the last only in their keys.
	var last [limiter.MaxAll]packedCheck
	for _, size := range sizes {
		group := packMap(b)
		b = packArray(group.name("all"), size)
		for i := range size {
			b = last[i%len(last)].appendNext(b, &checks[i])
		}
		checks = checks[size:]
	}
	return b
}

// DecodeGroups is DecodeReply for a request from AppendGroups. The refusal of a group is the Err of
// the group's first outcome.
func DecodeGroups(data []byte, sizes []int, out []limiter.Outcome) error {
	s := new(scanners).open(data)
	array := s.value()
	if array.kind != kindArray {
		return DecodeReply(data, Each, out) // which finds the refusal, if it is one
	}
	for i, size := range sizes {
		if !s.element(int64(i), array.n) {
			return ErrBadReply
		}
		group := out[:size]
		out = out[size:]
		var top limiter.Outcome
		complete := false
		readOutcome(s, s.value(), &top, func(results value) { complete = readOutcomes(s, results, group) })
		if top.Err != nil {
			group[0].Err = top.Err
		} else if !complete {
			return ErrBadReply
		}
	}
	surplus := s.element(int64(len(sizes)), array.n)
	if syntax := s.finish(); surplus || syntax != nil {
		return ErrBadReply
	}
	return nil
}
