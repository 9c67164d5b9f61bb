// Package tracing records an OpenTelemetry span for each request with checks that a node answers. Give a
// [Tracer] to the options of the node's servers, such as service.Options.
//
// It imports OpenTelemetry's API, but not its SDK: the program chooses a sampler and an exporter.
package tracing

import (
	"cmp"
	"context"
	"strings"
	"sync/atomic"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/natslimit/natslimit/limiter"
)

// Transport is the way by which a request reached the node.
type Transport string

// The transports.
const (
	NATS Transport = "nats"
	HTTP Transport = "http"
	GRPC Transport = "grpc"
)

// Tracer starts the spans of one node. It is safe for concurrent use. A nil Tracer records nothing, and
// allocates nothing.
type Tracer struct {
	tracer trace.Tracer
	// strictRules says of each rule whether JetStream decides any of its limits.
	strictRules atomic.Pointer[map[string]bool]
}

// New returns a Tracer whose spans go to provider. It takes the node's rules, as SetRules does.
func New(provider trace.TracerProvider, rules []limiter.Rule) *Tracer {
	t := &Tracer{tracer: provider.Tracer("github.com/natslimit/natslimit")}
	t.SetRules(rules)
	return t
}

// SetRules tells the Tracer the node's rules after a reload. A result does not say that its rule is
// strict, so the Tracer needs them to tell the path "strict" from "owner".
func (t *Tracer) SetRules(rules []limiter.Rule) {
	if t == nil {
		return
	}
	strict := map[string]bool{}
	for i := range rules {
		rule := &rules[i]
		strict[rule.Name] = len(rule.Limits) == 0 && rule.Consistency == limiter.Strict
		for _, limit := range rule.Limits {
			if cmp.Or(limit.Consistency, rule.Consistency) == limiter.Strict {
				strict[rule.Name] = true
			}
		}
	}
	t.strictRules.Store(&strict)
}

func (t *Tracer) isStrict(check *limiter.Check) bool {
	return check.Consistency == limiter.Strict || (*t.strictRules.Load())[check.Rule]
}

var asServer = []trace.SpanStartOption{trace.WithSpanKind(trace.SpanKindServer)}

// Start is for servers. It begins the span of a request, whose parent is the traceparent in header. It
// returns nil if the request is not sampled.
func (t *Tracer) Start(transport Transport, op limiter.Op, header map[string][]string) *Span {
	if t == nil {
		return nil
	}
	parent := propagation.TraceContext{}.Extract(context.Background(), carrier(header))
	_, span := t.tracer.Start(parent, spanName(op), asServer...)
	if !span.IsRecording() {
		return nil
	}
	return &Span{tracer: t, span: span, transport: transport, op: op}
}

func spanName(op limiter.Op) string {
	switch op {
	case limiter.OpRefund:
		return "natslimit refund"
	case limiter.OpReset:
		return "natslimit reset"
	case limiter.OpCharge:
		return "natslimit charge"
	case limiter.OpReserve, limiter.OpReserveAll:
		return "natslimit reserve"
	case limiter.OpSettle:
		return "natslimit settle"
	case limiter.OpRenew:
		return "natslimit renew"
	}
	return "natslimit allow"
}

// carrier is a request's header, for reading only. It ignores the case of names, because NATS keeps
// whichever spelling the caller's library chose.
type carrier map[string][]string

func (c carrier) Get(name string) string {
	for given, values := range c {
		if strings.EqualFold(given, name) {
			return strings.Join(values, ",")
		}
	}
	return ""
}

func (carrier) Set(_, _ string) {}
func (carrier) Keys() []string  { return nil }
