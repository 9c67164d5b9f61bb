package tracing_test

import (
	"fmt"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/codes"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/natslimit/natslimit/api/tracing"
	"github.com/natslimit/natslimit/limiter"
)

const (
	traceID   = "0123456789abcdef0123456789abcdef"
	sampled   = "00-" + traceID + "-0123456789abcdef-01"
	unsampled = "00-" + traceID + "-0123456789abcdef-00"
)

func record() (*tracing.Tracer, *tracetest.SpanRecorder) {
	recorder := tracetest.NewSpanRecorder()
	provider := sdk.NewTracerProvider(sdk.WithSpanProcessor(recorder), sdk.WithSampler(sdk.ParentBased(sdk.AlwaysSample())))
	return tracing.New(provider, []limiter.Rule{
		{Name: "money", Consistency: limiter.Strict},
		{Name: "plans", Limits: []limiter.Limit{{Name: "burst"}, {Name: "monthly", Consistency: limiter.Strict}}},
	}), recorder
}

func TestASpanDescribesTheWorstOfItsChecks(t *testing.T) {
	type outcomes = []limiter.Outcome
	var (
		passed  = limiter.Outcome{Result: limiter.Result{Allowed: true}}
		over    = limiter.Outcome{Result: limiter.Result{Reason: limiter.OverLimit}}
		shadow  = limiter.Outcome{Result: limiter.Result{Allowed: true, ShadowDenied: true}}
		unknown = limiter.Outcome{Result: limiter.Result{Degraded: true, Reason: limiter.Unavailable}}
		settled = limiter.Outcome{Result: limiter.Result{Settled: true, Reason: limiter.OverLimit}}
		refused = limiter.Outcome{Err: &limiter.Error{Code: limiter.UnknownRule, Message: "secret"}}
	)
	for _, c := range []struct {
		op       limiter.Op
		rules    string
		outcomes outcomes
		waited   bool
		want     string
	}{
		{limiter.OpAllow, "a b", outcomes{passed, passed}, false, "natslimit allow: nats a allowed local 2"},
		{limiter.OpAllow, "a b c d", outcomes{passed, shadow, over, over}, true, "natslimit allow: nats c denied owner 4 over_limit"},
		{limiter.OpReserve, "a money", outcomes{shadow, passed}, true, "natslimit reserve: nats a shadow_denied strict 2"},
		{limiter.OpAllow, "money", outcomes{unknown}, true, "natslimit allow: nats money denied degraded 1 unavailable failed"},
		{limiter.OpAllow, "secret a", outcomes{refused, over}, false, "natslimit allow: nats  error local 2 unknown_rule failed"},
		{limiter.OpAllow, "plans", outcomes{passed}, true, "natslimit allow: nats plans allowed strict 1"},
		{limiter.OpCharge, "a", outcomes{over}, false, "natslimit charge: nats a done local 1"},
		{limiter.OpRefund, "a", outcomes{unknown}, true, "natslimit refund: nats a error degraded 1 unavailable failed"},
		{limiter.OpSettle, "", outcomes{settled}, false, "natslimit settle: nats  done local 1"},
		{limiter.OpRenew, "", outcomes{passed}, false, "natslimit renew: nats  not_open local 1"},
	} {
		tracer, recorder := record()
		var checks []limiter.Check
		for rule := range strings.SplitSeq(c.rules, " ") {
			checks = append(checks, limiter.Check{Rule: rule, Key: "secret", Ticket: "secret", Holder: "secret"})
		}
		span := tracer.Start(tracing.NATS, c.op, nil)
		if c.waited {
			span.Waited()
		}
		span.Add(checks, c.outcomes)
		span.End()

		ended := recorder.Ended()[0]
		got := ended.Name() + ":"
		for _, attribute := range ended.Attributes() {
			got += fmt.Sprint(" ", attribute.Value.AsInterface())
		}
		if ended.Status().Code == codes.Error {
			got += " failed"
		}
		if got != c.want {
			t.Errorf("got  %q\nwant %q", got, c.want)
		}
	}
}

func TestTheParentIsReadInAnySpelling(t *testing.T) {
	for _, name := range []string{"traceparent", "Traceparent", "TRACEPARENT"} {
		tracer, recorder := record()
		if span := tracer.Start(tracing.NATS, limiter.OpAllow, map[string][]string{name: {unsampled}}); span != nil {
			t.Errorf("%s: an unsampled request has a span", name)
		}
		tracer.Start(tracing.NATS, limiter.OpAllow, map[string][]string{name: {sampled}}).End()
		tracer.Start(tracing.NATS, limiter.OpAllow, map[string][]string{name: {"\xff-nonsense"}}).End()
		spans := recorder.Started()
		if len(spans) != 2 {
			t.Fatalf("%s: %d spans were started, want 2", name, len(spans))
		}
		if got := spans[0].Parent().TraceID().String(); got != traceID {
			t.Errorf("%s: the parent's trace is %s", name, got)
		}
		if spans[1].Parent().IsValid() {
			t.Errorf("%s: a malformed header gave a parent", name)
		}
	}
}

func TestTracingThatIsOffAllocatesNothing(t *testing.T) {
	var off *tracing.Tracer
	header := map[string][]string{"traceparent": {sampled}}
	allocations := testing.AllocsPerRun(100, func() {
		span := off.Start(tracing.NATS, limiter.OpAllow, header)
		span.Waited()
		span.Add([]limiter.Check{{Rule: "a"}}, []limiter.Outcome{{}})
		span.Fail(limiter.BadRequest)
		span.End()
	})
	if allocations != 0 {
		t.Errorf("a request makes %v allocations", allocations)
	}
}

func BenchmarkRequest(b *testing.B) {
	on := tracing.New(sdk.NewTracerProvider(sdk.WithBatcher(tracetest.NewNoopExporter())), nil)
	checks, outcomes := []limiter.Check{{Rule: "a"}}, []limiter.Outcome{{}}
	for _, c := range []struct {
		name   string
		tracer *tracing.Tracer
		parent string
	}{{"off", nil, sampled}, {"unsampled", on, unsampled}, {"sampled", on, sampled}} {
		header := map[string][]string{"traceparent": {c.parent}}
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				span := c.tracer.Start(tracing.NATS, limiter.OpAllow, header)
				span.Add(checks, outcomes)
				span.End()
			}
		})
	}
}
