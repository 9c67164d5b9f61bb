package wire

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// MaxResultBytes bounds what one decision adds to a reply, in either format, a ticket and the
// results of a rule's several limits aside.
const MaxResultBytes = 230

// ReplyBytes bounds the size of the reply, but for the messages of errors.
func (r *Request) ReplyBytes() int {
	// A ticket spells out, in Base64, its key and up to this many bytes more.
	const ticketTerms = 300
	size := r.Len()*MaxResultBytes + len(r.Parts)*allReplyBytes
	if r.onTickets() {
		size += r.Len() * len(`,"settled":false`)
	}
	for i := 0; r.Op == limiter.OpReserve && i < len(r.Checks); i++ {
		size += len(`,"ticket":"","lease_ms":31622400000`) + base64.RawURLEncoding.EncodedLen(ticketTerms+len(r.Checks[i].Key))
	}
	return size
}

// MostReplyBytes bounds the reply to checks in a request of any shape, but for the messages of errors. It
// is for a sender, who must reckon with any rule having several limits.
func MostReplyBytes(op limiter.Op, checks []limiter.Check) int {
	const nameBytes = 80 // what its name adds to the result of a limit
	r := Request{Op: op, Checks: checks}
	if op == limiter.OpReserveAll {
		r.Op = limiter.OpReserve
	}
	size := r.ReplyBytes()
	for i := range checks {
		if checks[i].Rule != "" || checks[i].Ticket != "" {
			size += limiter.MaxLimits * (MaxResultBytes + nameBytes)
		}
	}
	if op != limiter.OpAllow {
		size += len(checks) * allReplyBytes
	}
	return size
}

// StatusCode is the number that stands for an error code in HTTP and in NATS service headers.
func StatusCode(code limiter.Code) int {
	switch code {
	case limiter.UnknownRule, limiter.UnknownPlan:
		return http.StatusNotFound
	case limiter.TooLarge:
		return http.StatusRequestEntityTooLarge
	case limiter.Forbidden:
		return http.StatusForbidden
	case limiter.TooManyTickets, limiter.QueueFull:
		return http.StatusServiceUnavailable
	default:
		return http.StatusBadRequest
	}
}

// Refusal returns the error that answers the whole request, given the outcomes of its Checks.
// A batch has none: its errors stand in their places.
func (r *Request) Refusal(out []limiter.Outcome) *limiter.Error {
	if r.Shape.IsList() {
		return nil
	}
	return firstError(out)
}

func firstError(out []limiter.Outcome) *limiter.Error {
	for i := range out {
		if out[i].Err != nil {
			return out[i].Err
		}
	}
	return nil
}

// AppendReply appends the reply to r, given the outcomes of its Checks. They must have no Refusal.
func (r *Request) AppendReply(b []byte, out []limiter.Outcome) []byte {
	switch r.Shape {
	case Single:
		return r.appendOutcome(b, out, 0)
	case All:
		return r.appendAll(b, out, 0, len(out))
	}
	return r.appendList(b, out)
}

// appendAll appends the reply to the all-or-none request that has Checks[from:to].
func (r *Request) appendAll(b []byte, out []limiter.Outcome, from, to int) []byte {
	allowed, retryAfter := sumUp(out[from:to])
	if r.Format == MessagePack {
		m := packMap(b)
		m.bool("allowed", allowed)
		m.int("retry_after_ms", retryAfter.Milliseconds())
		b = packArray(m.name("results"), to-from)
		for i := from; i < to; i++ {
			b = r.appendOutcome(b, out, i)
		}
		return b
	}
	b = strconv.AppendBool(append(b, `{"allowed":`...), allowed)
	b = appendInt(append(b, `,"retry_after_ms":`...), retryAfter.Milliseconds())
	b = append(b, `,"results":[`...)
	for i := from; i < to; i++ {
		if i > from {
			b = append(b, ',')
		}
		b = r.appendOutcome(b, out, i)
	}
	return append(b, "]}"...)
}

// sumUp is limiter.Combine without its copy of the results.
func sumUp(out []limiter.Outcome) (allowed bool, retryAfter time.Duration) {
	allowed = true
	for i := range out {
		allowed = allowed && out[i].Allowed
		if retryAfter == limiter.Never || out[i].RetryAfter == limiter.Never {
			retryAfter = limiter.Never
		} else {
			retryAfter = max(retryAfter, out[i].RetryAfter)
		}
	}
	return allowed, retryAfter
}

// appendList appends the reply to a batch, or to each.
func (r *Request) appendList(b []byte, out []limiter.Outcome) []byte {
	length := r.Len()
	if r.Shape == Each {
		length = len(r.Parts) + len(r.Faults)
	}
	if r.Format == MessagePack {
		b = packArray(b, length)
	} else {
		b = append(b, '[')
	}
	faults := 0
	for i := range length {
		if i > 0 && r.Format == JSON {
			b = append(b, ',')
		}
		switch {
		case faults < len(r.Faults) && r.Faults[faults].Index == i:
			b = AppendError(b, r.Format, r.Faults[faults].Err)
			faults++
		case r.Shape == Each:
			b = r.appendPart(b, out, r.Parts[i-faults])
		default:
			b = r.appendOutcome(b, out, i-faults)
		}
	}
	if r.Format == JSON {
		b = append(b, ']')
	}
	return b
}

// StatesWindow reports whether the sender of a check knows its window, so that the reply leaves that out.
func StatesWindow(c *limiter.Check) bool { return c.Rule == "" && c.Anchor == "" }

func (r *Request) appendOutcome(b []byte, out []limiter.Outcome, i int) []byte {
	o := &out[i]
	withWindow := o.Window > 0 && (r.onTickets() || !StatesWindow(&r.Checks[i]))
	switch {
	case o.Err != nil:
		return AppendError(b, r.Format, o.Err)
	case r.Format == MessagePack:
		m := packResult(b, r.Op, &o.Result, withWindow)
		m.widen()
		return m.b
	}
	return appendResult(b, r.Op, &o.Result, withWindow)
}

func appendResult(b []byte, op limiter.Op, r *limiter.Result, withWindow bool) []byte {
	if r.Allowed {
		b = append(b, `{"allowed":true,"limit":`...)
	} else {
		b = append(b, `{"allowed":false,"limit":`...)
	}
	b = appendInt(b, r.Limit)
	b = appendInt(append(b, `,"remaining":`...), r.Remaining)
	b = appendInt(append(b, `,"retry_after_ms":`...), r.RetryAfter.Milliseconds())
	b = appendInt(append(b, `,"reset_after_ms":`...), r.ResetAfter.Milliseconds())
	if r.MoreAfter > 0 {
		b = appendInt(append(b, `,"more_after_ms":`...), r.MoreAfter.Milliseconds())
	}
	if withWindow {
		b = appendInt(append(b, `,"window_ms":`...), r.Window.Milliseconds())
	}
	if r.Reason != "" {
		b = append(append(append(b, `,"reason":"`...), r.Reason...), '"')
	}
	if r.Degraded {
		b = append(b, `,"degraded":true`...)
	}
	if r.ShadowDenied {
		b = append(b, `,"shadow_denied":true`...)
	}
	if r.ShadowAllowed {
		b = append(b, `,"shadow_allowed":true`...)
	}
	if r.Blocked {
		b = append(b, `,"blocked":true`...)
	} else if r.Unblocked {
		b = append(b, `,"unblocked":true`...)
	}
	if r.Delay > 0 {
		b = appendInt(append(b, `,"delay_ms":`...), r.Delay.Milliseconds())
	}
	if r.UsualHold > 0 {
		b = appendInt(append(b, `,"usual_hold_ms":`...), r.UsualHold.Milliseconds())
	}
	if r.Ticket != "" { // a ticket holds nothing that JSON escapes
		b = append(append(append(b, `,"ticket":"`...), r.Ticket...), '"')
	}
	if r.Lease > 0 {
		b = appendInt(append(b, `,"lease_ms":`...), r.Lease.Milliseconds())
	}
	switch {
	case op == limiter.OpSettle:
		b = strconv.AppendBool(append(b, `,"settled":`...), r.Settled)
	case op == limiter.OpRenew:
		b = strconv.AppendBool(append(b, `,"renewed":`...), r.Renewed)
	case op == limiter.OpRefund && isKnown(r, r.Refunded):
		b = appendInt(append(b, `,"refunded":`...), r.Refunded)
	case op == limiter.OpReset && isKnown(r, r.Cleared):
		b = appendInt(append(b, `,"cleared":`...), r.Cleared)
	}
	if r.CountsRequests {
		b = append(b, `,"counts_requests":true`...)
	}
	if r.Limits != nil {
		b = appendLimits(b, r)
	}
	return append(b, '}')
}

// isKnown reports whether the node can vouch for the units that a refund or reset gave back.
func isKnown(r *limiter.Result, units int64) bool {
	return units >= 0 && r.Reason != limiter.Unavailable
}

func appendInt(b []byte, n int64) []byte {
	if n == 0 {
		return append(b, '0')
	}
	return strconv.AppendInt(b, n, 10)
}

// packResult leaves the map open for more fields.
func packResult(b []byte, op limiter.Op, r *limiter.Result, withWindow bool) mapPacker {
	// The five fields that every result has are packed ahead, each name after its length.
	m := mapPacker{head: len(b)}
	if r.Allowed {
		b = append(b, "\x85\xa7allowed\xc3\xa5limit"...)
	} else {
		b = append(b, "\x85\xa7allowed\xc2\xa5limit"...)
	}
	b = packInt(b, r.Limit)
	b = packInt(append(b, "\xa9remaining"...), r.Remaining)
	b = packInt(append(b, "\xaeretry_after_ms"...), r.RetryAfter.Milliseconds())
	m.b = packInt(append(b, "\xaereset_after_ms"...), r.ResetAfter.Milliseconds())
	if r.MoreAfter > 0 {
		m.int("more_after_ms", r.MoreAfter.Milliseconds())
	}
	if withWindow {
		m.int("window_ms", r.Window.Milliseconds())
	}
	m.text("reason", string(r.Reason))
	if r.Degraded {
		m.bool("degraded", true)
	}
	if r.ShadowDenied {
		m.bool("shadow_denied", true)
	}
	if r.ShadowAllowed {
		m.bool("shadow_allowed", true)
	}
	if r.Blocked {
		m.bool("blocked", true)
	} else if r.Unblocked {
		m.bool("unblocked", true)
	}
	if r.Delay > 0 {
		m.int("delay_ms", r.Delay.Milliseconds())
	}
	if r.UsualHold > 0 {
		m.int("usual_hold_ms", r.UsualHold.Milliseconds())
	}
	m.text("ticket", r.Ticket)
	if r.Lease > 0 {
		m.int("lease_ms", r.Lease.Milliseconds())
	}
	switch {
	case op == limiter.OpSettle:
		m.bool("settled", r.Settled)
	case op == limiter.OpRenew:
		m.bool("renewed", r.Renewed)
	case op == limiter.OpRefund && isKnown(r, r.Refunded):
		m.int("refunded", r.Refunded)
	case op == limiter.OpReset && isKnown(r, r.Cleared):
		m.int("cleared", r.Cleared)
	}
	if r.CountsRequests {
		m.bool("counts_requests", true)
	}
	if r.Limits != nil {
		packLimits(&m, r)
	}
	return m
}

// AppendError appends the reply that reports err.
func AppendError(b []byte, format Format, err *limiter.Error) []byte {
	message := strings.ToValidUTF8(err.Message, "\ufffd")
	if format == MessagePack {
		m := packMap(b)
		m.bool("allowed", false)
		detail := packMap(m.name("error"))
		detail.text("code", string(err.Code))
		return packString(detail.name("message"), message)
	}
	quoted, _ := json.Marshal(message) // a string always marshals
	b = append(append(b, `{"allowed":false,"error":{"code":"`...), err.Code...)
	return append(append(append(b, `","message":`...), quoted...), "}}"...)
}

// EachError calls visit for every error that the reply to a batch holds.
func (r *Request) EachError(out []limiter.Outcome, visit func(*limiter.Error)) {
	for _, fault := range r.Faults {
		visit(fault.Err)
	}
	for i := range out {
		if out[i].Err != nil {
			visit(out[i].Err)
		}
	}
}

// DropMessages leaves only the code of every error in the reply to a batch, which then takes no more
// than ReplyBytes.
func (r *Request) DropMessages(out []limiter.Outcome) {
	for i, fault := range r.Faults {
		r.Faults[i].Err = &limiter.Error{Code: fault.Err.Code}
	}
	for i := range out {
		if out[i].Err != nil {
			out[i].Err = &limiter.Error{Code: out[i].Err.Code}
		}
	}
}
