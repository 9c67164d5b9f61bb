package service

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/natslimit/natslimit/api/internal/dispatch"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/api/tracing"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// call is one request on its way to the node and back. Calls are pooled with their buffers, so that
// a request allocates nothing here.
type call struct {
	service  *Service
	endpoint *endpoint
	replyTo  string
	began    time.Duration // since the service started, which costs one clock read, not two
	request  wire.Request
	out      []limiter.Outcome
	reply    []byte
	// waits is set if a check may wait for a seat.
	waits bool
	// routed is set if the request came on the node's own subject.
	routed bool
	// hintFor is the request's wire.RouteHeader, and hint the answer to it.
	hintFor, hint string
	// span is nil unless the request is traced.
	span *tracing.Span
	// decidedLater is the callback for Node.Submit. It is kept, because making one allocates.
	decidedLater func()
}

func newCall(s *Service) *call {
	c := &call{service: s}
	c.decidedLater = func() {
		c.span.Waited()
		c.respond()
		s.inHand.Add(-1)
	}
	return c
}

func (s *Service) begin(e *endpoint, m *nats.Msg) *call {
	c := s.calls.Get().(*call)
	c.endpoint, c.replyTo = e, m.Reply
	c.began = time.Since(s.started)
	c.routed = m.Subject != e.subject
	c.hintFor, c.hint = m.Header.Get(wire.RouteHeader), ""
	return c
}

// answer never waits for another node, so one slow owner holds up no other request.
func (s *Service) answer(e *endpoint, m *nats.Msg) {
	c := s.begin(e, m)
	c.span = s.tracer.Start(tracing.NATS, e.op, m.Header)
	c.request.Op = e.op
	err := c.request.Decode(m.Data)
	if err == nil && (c.request.Shape != wire.Single || e.op == limiter.OpReserve) {
		err = c.vetRoom()
	}
	if err != nil {
		c.refuse(err)
		return
	}
	if c.routed {
		c.span.Routed()
		s.direct.checks.Add(uint64(len(c.request.Checks)))
	}
	c.waits = c.request.LongestWait() > 0
	if c.waits {
		c.request.Detach()
		s.grants.listen()
	}
	checks := len(c.request.Checks)
	c.out = slices.Grow(c.out, checks)[:checks]
	var caller *admin.Caller
	if e.logsCaller {
		caller = s.callerOf(m)
	}
	decided := dispatch.Submit(s.node.For(caller), &c.request, c.out, c.decidedLater)
	if decided {
		c.respond()
		return
	}
	// decidedLater may already have run, and taken the count below zero. That is safe, because Stop reads
	// the count only after this handler has returned.
	s.inHand.Add(1)
}

// vetRoom refuses a request whose reply might not fit in a NATS message. It runs before anything is charged.
func (c *call) vetRoom() *limiter.Error {
	size := int64(c.request.ReplyBytes() + c.request.LimitsBytes(c.service.node.LimitNames))
	if room := c.service.nc.MaxPayload(); size > room {
		most := room * int64(c.request.Len()) / size
		message := fmt.Sprintf("the NATS server's max_payload has room for the replies to %d checks; send fewer, or raise it", most)
		return &limiter.Error{Code: limiter.TooLarge, Message: message}
	}
	return nil
}

func (c *call) respond() {
	if c.waits {
		c.began = time.Since(c.service.started) // a wait in a queue is no slowness of the node's
	}
	c.span.Add(c.request.Checks, c.out)
	if err := c.request.Refusal(c.out); err != nil {
		c.refuse(err)
		return
	}
	c.request.EachError(c.out, func(err *limiter.Error) {
		c.endpoint.requests.Refused(err.Code)
		c.span.Fail(err.Code)
	})
	c.reply = c.request.AppendReply(c.reply, c.out)
	if c.hintFor != "" {
		c.hint = c.service.direct.hint(c.hintFor, &c.request, c.out)
	}
	err := c.publish(nil)
	if errors.Is(err, nats.ErrMaxPayload) {
		// vetRoom cannot foresee error messages, the limits of a ticket, or those that a reload has just added.
		// The decisions matter more.
		c.request.DropMessages(c.out)
		wire.DropLimits(c.out)
		c.reply = c.request.AppendReply(c.reply[:0], c.out)
		err = c.publish(nil)
	}
	c.end(err)
}

func (c *call) refuse(err *limiter.Error) {
	c.endpoint.requests.Refused(err.Code)
	c.span.Fail(err.Code)
	c.endpoint.refusals.Add(1)
	c.endpoint.lastError.Store(err)
	c.reply = wire.AppendError(c.reply, c.request.Format, err)
	failure := c.publish(nats.Header{
		micro.ErrorHeader:     {headerValue(err.Error())},
		micro.ErrorCodeHeader: {strconv.Itoa(wire.StatusCode(err.Code))},
	})
	if errors.Is(failure, nats.ErrHeadersNotSupported) || errors.Is(failure, nats.ErrMaxPayload) {
		failure = c.publish(nil) // the body says the same
	}
	c.end(failure)
}

// headerValue escapes all but printable ASCII, as Go source would. NATS allows only ASCII in a
// header, and some clients read no further reply after anything else.
func headerValue(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		_, size := utf8.DecodeRuneInString(text)
		if c := text[0]; c >= ' ' && c <= '~' {
			b.WriteByte(c)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		}
		text = text[size:]
	}
	return b.String()
}

// publish sends the reply, if the request asked for one.
func (c *call) publish(header nats.Header) error {
	if c.replyTo == "" {
		return nil
	}
	s := c.service
	reply := nats.Msg{Subject: c.replyTo, Header: header, Data: c.reply}
	if header == nil && c.waits {
		// The reply may grant seats, so the node must learn if nobody takes it.
		reply.Reply = s.grants.watch(c.request.Checks, c.out)
	}
	if c.routed && s.Stopping() {
		return s.publishAdvising(&reply, wire.RouteClosed)
	}
	return s.publishAdvising(&reply, c.hint)
}

// end counts the call, whose reply met with err, and returns it to the pool.
func (c *call) end(err error) {
	s := c.service
	if err != nil {
		s.drop("the reply could not be sent", "error", err.Error())
	}
	c.endpoint.requests.Answered(time.Since(s.started) - c.began)
	c.span.End()
	c.span = nil
	c.request.Reset()
	clear(c.out)
	c.out, c.reply = c.out[:0], c.reply[:0]
	c.waits = false
	s.calls.Put(c)
}

func (s *Service) answerStatus(e *endpoint, m *nats.Msg) {
	c := s.begin(e, m)
	status, err := wire.EncodeStatus(s.node.Prefix(), s.node.Status(), nil)
	if err == nil {
		c.reply = append(c.reply, status...)
		err = c.publish(nil)
	}
	c.end(err)
}

// checkEndpoints lists the subjects whose requests hold checks.
func checkEndpoints(prefix string) []*endpoint {
	return []*endpoint{
		{name: "allow", subject: prefix + wire.AllowSubject, op: limiter.OpAllow},
		{name: "refund", subject: prefix + wire.RefundSubject, op: limiter.OpRefund, logsCaller: true},
		{name: "reset", subject: prefix + wire.ResetSubject, op: limiter.OpReset, logsCaller: true},
		{name: "charge", subject: prefix + wire.ChargeSubject, op: limiter.OpCharge},
		{name: "reserve", subject: prefix + wire.ReserveSubject, op: limiter.OpReserve},
		{name: "settle", subject: prefix + wire.SettleSubject, op: limiter.OpSettle},
		{name: "renew", subject: prefix + wire.RenewSubject, op: limiter.OpRenew},
	}
}
