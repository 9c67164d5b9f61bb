package tracing

import (
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/natslimit/natslimit/limiter"
)

// result is what became of a check. A request reports the highest among its checks.
type result uint8

const (
	allowed result = iota
	done           // an operation that decides nothing was carried out
	shadowDenied
	notOpen // a ticket was already settled, or has expired
	denied
	failed // the check was refused, or nobody knows what became of it
)

var resultNames = [...]string{"allowed", "done", "shadow_denied", "not_open", "denied", "error"}

// path is how a check was decided. A request reports the highest among its checks.
type path uint8

const (
	local path = iota
	owner
	strict
	degraded
)

var pathNames = [...]string{"local", "owner", "strict", "degraded"}

// Span sums up one request. It is for one goroutine at a time, and does nothing if it is nil.
//
// A span never has a key, a ticket or a holder. It has no error message either, since a message may
// quote any of them.
type Span struct {
	tracer    *Tracer
	span      trace.Span
	transport Transport
	op        limiter.Op

	checks int
	waited bool
	routed bool
	// anyStrict and anyDegraded say whether any check was so.
	anyStrict, anyDegraded bool
	// result is the highest so far. rule and reason belong to the first check that had it.
	result result
	rule   string
	reason string
}

// Waited notes that the node could not answer on the spot: Submit returned false.
func (s *Span) Waited() {
	if s != nil {
		s.waited = true
	}
}

// Routed notes that the client sent the request straight to this node.
func (s *Span) Routed() {
	if s != nil {
		s.routed = true
	}
}

// Add notes what became of some of the request's checks. It takes an outcome for each.
func (s *Span) Add(checks []limiter.Check, outcomes []limiter.Outcome) {
	if s == nil {
		return
	}
	for i := range checks {
		s.add(&checks[i], &outcomes[i])
	}
}

func (s *Span) add(check *limiter.Check, outcome *limiter.Outcome) {
	s.checks++
	if outcome.Err != nil {
		s.Fail(outcome.Err.Code)
		return
	}
	s.anyStrict = s.anyStrict || s.tracer.isStrict(check)
	s.anyDegraded = s.anyDegraded || outcome.Degraded
	got := s.resultOf(&outcome.Result)
	isFirst := s.checks == 1 && s.result != failed
	if !isFirst && got <= s.result {
		return
	}
	s.result = got
	s.rule = check.Rule
	s.reason = ""
	if got >= denied {
		s.reason = string(outcome.Reason)
	}
}

func (s *Span) resultOf(r *limiter.Result) result {
	switch s.op {
	case limiter.OpAllow, limiter.OpAllowAll, limiter.OpReserve, limiter.OpReserveAll:
		return resultOfDecision(r)
	}
	// The other operations answer with a peek, whose denial says nothing about them.
	hasTicket := s.op == limiter.OpSettle || s.op == limiter.OpRenew
	switch {
	case r.Settled || r.Renewed:
		return done
	case r.Reason == limiter.Unavailable:
		return failed
	case hasTicket:
		return notOpen
	}
	return done
}

func resultOfDecision(r *limiter.Result) result {
	switch {
	case r.ShadowDenied:
		return shadowDenied
	case r.Allowed:
		return allowed
	}
	return denied
}

// Abandoned is the code for a request whose caller left before it was decided.
const Abandoned limiter.Code = "abandoned"

// Fail notes that the request, or one of its checks, got no decision. The span then names no rule,
// because an unknown rule is whatever text the caller sent.
func (s *Span) Fail(code limiter.Code) {
	if s == nil || s.result == failed {
		return
	}
	s.result = failed
	s.rule = ""
	s.reason = string(code)
}

func (s *Span) path() path {
	switch {
	case s.anyDegraded:
		return degraded
	case !s.waited:
		return local
	case s.anyStrict:
		return strict
	}
	return owner
}

// End records the span. It does not wait for the exporter, if the provider batches its spans.
func (s *Span) End() {
	if s == nil {
		return
	}
	s.span.SetAttributes(
		attribute.String("natslimit.transport", string(s.transport)),
		attribute.String("natslimit.rule", strings.Clone(s.rule)), // or the span would keep the whole request in memory
		attribute.String("natslimit.result", resultNames[s.result]),
		attribute.String("natslimit.path", pathNames[s.path()]),
		attribute.Int("natslimit.checks", s.checks),
	)
	if s.routed {
		s.span.SetAttributes(attribute.Bool("natslimit.routed", true))
	}
	if s.reason != "" {
		s.span.SetAttributes(attribute.String("natslimit.reason", s.reason))
	}
	// A denial is the limiter at work, unless it is for want of a decision.
	if s.result == failed || s.reason == string(limiter.Unavailable) {
		s.span.SetStatus(codes.Error, s.reason)
	}
	s.span.End()
}
