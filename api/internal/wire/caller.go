package wire

import (
	"errors"
	"strconv"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// ErrBadReply says that whatever answered does not speak this protocol.
var ErrBadReply = errors.New("the reply is not a natslimit reply")

// AppendRequest appends checks in MessagePack, which carries any key byte for byte. It passes a
// faulty check on as it is, for the node to name the fault. In the shape Each, every check is a part.
func AppendRequest(b []byte, shape Shape, checks []limiter.Check) ([]byte, *limiter.Error) {
	switch {
	case shape.IsList() && len(checks) > limiter.MaxBatch:
		return nil, errBatchTooLarge()
	case shape == All && len(checks) > limiter.MaxAll:
		return nil, errAllTooLarge()
	case shape == All:
		m := packMap(b)
		b = packArray(m.name("all"), len(checks))
	case shape == Each:
		m := packMap(b)
		b = packArray(m.name("each"), len(checks))
	case shape == Batch:
		b = packArray(b, len(checks))
	}
	var last packedCheck
	for i := range checks {
		b = last.appendNext(b, &checks[i])
	}
	return b, nil
}

// packedCheck is a check with its bytes before and after its key. Most checks of a request differ from an
// earlier one only in their key, and repeat those bytes.
type packedCheck struct {
	check      *limiter.Check
	head, tail []byte
}

// appendNext appends c, which takes the place of p's check unless only their keys differ.
func (p *packedCheck) appendNext(b []byte, c *limiter.Check) []byte {
	if p.check != nil && onlyKeysDiffer(p.check, c) {
		return append(packString(append(b, p.head...), c.Key), p.tail...)
	}
	p.check = c
	b, p.head, p.tail = packCheck(b, c)
	return b
}

func onlyKeysDiffer(a, b *limiter.Check) bool {
	renamed := *a
	renamed.Key = b.Key
	return a.Key != "" && b.Key != "" && renamed == *b
}

// packCheck also returns the check's bytes before and after its key, if it has one.
func packCheck(b []byte, c *limiter.Check) (packed, head, tail []byte) {
	m := packMap(b)
	atKey := len(m.b)
	if c.Key != "" {
		named := m.name("key")
		atKey = len(named)
		m.b = packString(named, c.Key)
	}
	afterKey := len(m.b)
	m.text("rule", c.Rule)
	// A peek with a cost goes out with two costs, and is refused for that.
	if c.Peek {
		m.int("cost", 0)
	}
	if c.Cost != 0 {
		m.int("cost", c.Cost)
	}
	m.text("plan", c.Plan)
	m.text("anchor", c.Anchor)
	if c.Limit != 0 || c.Rule == "" {
		m.int("limit", c.Limit)
	}
	m.duration("window", c.Window)
	m.text("algorithm", string(c.Algorithm))
	if c.Burst != 0 {
		m.int("burst", c.Burst)
	}
	m.text("calendar", string(c.Calendar))
	m.text("timezone", c.Timezone)
	m.text("consistency", string(c.Consistency))
	m.duration("ttl", c.TTL)
	m.duration("max_wait", c.MaxWait)
	m.duration("queue_for", c.QueueFor)
	m.text("waiter", c.Waiter)
	m.text("holder", c.Holder)
	if c.Leave {
		m.bool("leave", true)
	}
	m.text("ticket", c.Ticket)
	grown := m.widen()
	atKey, afterKey = atKey+grown, afterKey+grown
	return m.b, m.b[m.head:atKey], m.b[afterKey:]
}

// AppendTickets appends the request of a settle or a renewal, in the shape Single or Batch. The cost of
// a settle may be limiter.AsReserved.
func AppendTickets(b []byte, op limiter.Op, shape Shape, checks []limiter.Check) []byte {
	if shape == Batch {
		b = packArray(b, len(checks))
	}
	for i := range checks {
		c := &checks[i]
		m := packMap(b)
		m.text("ticket", c.Ticket)
		if op == limiter.OpSettle && c.Cost != limiter.AsReserved {
			m.int("cost", c.Cost)
		}
		m.duration("ttl", c.TTL)
		b = m.b
	}
	return b
}

// duration leaves out zero.
func (m *mapPacker) duration(name string, d time.Duration) {
	switch {
	case d == 0:
	case d%time.Second == 0:
		m.text(name, strconv.FormatInt(int64(d/time.Second), 10)+"s")
	default:
		m.text(name, d.String())
	}
}

// DecodeReply fills out, which has an element for each check of the request. The error is a
// *limiter.Error if the whole request was refused, or else ErrBadReply. Unknown fields are ignored,
// so that later versions may add some, and what the reply lacks stays as it is in out. Strings in the
// outcomes point into data.
func DecodeReply(data []byte, shape Shape, out []limiter.Outcome) error {
	s := new(scanners).open(data)
	var top limiter.Outcome
	if shape == Single {
		top = out[0]
	}
	v := s.value()
	complete := false
	switch {
	case v.kind == kindArray:
		complete = shape.IsList() && readOutcomes(s, v, out)
	case shape == All:
		readOutcome(s, v, &top, func(results value) { complete = readOutcomes(s, results, out) })
	default:
		isReply := readOutcome(s, v, &top, nil)
		if isReply && shape == Single {
			out[0], complete = top, true
		}
	}
	switch syntax := s.finish(); {
	case syntax != nil:
		return ErrBadReply
	case top.Err != nil:
		return top.Err
	case !complete:
		return ErrBadReply
	}
	return nil
}

func readOutcomes(s scanner, array value, out []limiter.Outcome) bool {
	i := 0
	for ; s.element(int64(i), array.n); i++ {
		isReply := false
		if i < len(out) {
			isReply = readOutcome(s, s.value(), &out[i], nil)
		}
		if !isReply {
			s.fail("expected one reply for each check")
			return false
		}
	}
	return i == len(out)
}

// readOutcome reports whether object is a reply. It leaves a "results" array to results, if set.
func readOutcome(s scanner, object value, o *limiter.Outcome, results func(array value)) (isReply bool) {
	for i := int64(0); object.kind == kindMap; i++ {
		name, ok := s.field(i, object.n)
		if !ok {
			break
		}
		switch v := s.value(); {
		case name == "allowed" && v.kind == kindBool:
			o.Allowed, isReply = v.n == 1, true
		case name == "error" && v.kind == kindMap:
			o.Err = readError(s, v)
		case name == "results" && v.kind == kindArray && results != nil:
			results(v)
		case name == "limits" && v.kind == kindArray:
			o.Limits = readLimits(s, v)
		default:
			setResultField(&o.Result, name, v)
			skip(s, v)
		}
	}
	return isReply
}

func setResultField(r *limiter.Result, name string, v value) {
	switch name {
	case "limit":
		r.Limit = v.n
	case "remaining":
		r.Remaining = v.n
	case "retry_after_ms":
		r.RetryAfter = time.Duration(v.n) * time.Millisecond
	case "reset_after_ms":
		r.ResetAfter = time.Duration(v.n) * time.Millisecond
	case "more_after_ms":
		r.MoreAfter = time.Duration(v.n) * time.Millisecond
	case "window_ms":
		r.Window = time.Duration(v.n) * time.Millisecond
	case "reason":
		r.Reason = limiter.Reason(v.text)
	case "degraded":
		r.Degraded = v.n == 1
	case "shadow_denied":
		r.ShadowDenied = v.n == 1
	case "shadow_allowed":
		r.ShadowAllowed = v.n == 1
	case "unblocked":
		r.Unblocked = v.n == 1
	case "blocked":
		r.Blocked = v.n == 1
	case "delay_ms":
		r.Delay = time.Duration(v.n) * time.Millisecond
	case "usual_hold_ms":
		r.UsualHold = time.Duration(v.n) * time.Millisecond
	case "ticket":
		r.Ticket = v.text
	case "lease_ms":
		r.Lease = time.Duration(v.n) * time.Millisecond
	case "settled":
		r.Settled = v.n == 1
	case "renewed":
		r.Renewed = v.n == 1
	case "refunded":
		r.Refunded = v.n
	case "cleared":
		r.Cleared = v.n
	case "counts_requests":
		r.CountsRequests = v.n == 1
	case "limit_name":
		r.LimitName = v.text
	}
}

func readError(s scanner, object value) *limiter.Error {
	err := new(limiter.Error)
	for i := int64(0); ; i++ {
		name, ok := s.field(i, object.n)
		if !ok {
			return err
		}
		v := s.value()
		switch name {
		case "code":
			err.Code = limiter.Code(v.text)
		case "message":
			err.Message = withUpgradeAdvice(v.text)
		}
		skip(s, v)
	}
}
