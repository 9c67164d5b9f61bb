package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	otlpservice "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	otlptrace "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
)

const (
	tracedRules = "rules:\n  - {name: api, limit: 2, window: 366d}\n  - {name: money, limit: 9, window: 1h, consistency: strict}\n"
	// tracedKey must never reach a collector.
	tracedKey    = "ann@example.com"
	tracedParent = "00f067aa0ba902b7"
)

// spanCollector is an OTLP receiver.
type spanCollector struct {
	otlpservice.UnimplementedTraceServiceServer
	t *testing.T

	mu sync.Mutex
	// spans is indexed by trace id, and received is every export as text.
	spans    map[string]*otlptrace.Span
	received string
}

// startCollector returns a collector, and the URL at which it speaks a protocol.
func startCollector(t *testing.T, protocol string) (*spanCollector, string) {
	c := &spanCollector{t: t, spans: map[string]*otlptrace.Span{}}
	if protocol != "grpc" {
		server := httptest.NewServer(c)
		t.Cleanup(server.Close)
		return c, server.URL
	}
	listener := must(net.Listen("tcp", anyPort))
	server := grpc.NewServer()
	otlpservice.RegisterTraceServiceServer(server, c)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return c, "http://" + listener.Addr().String()
}

func (c *spanCollector) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var export otlpservice.ExportTraceServiceRequest
	body, err := io.ReadAll(r.Body)
	if err == nil {
		err = proto.Unmarshal(body, &export)
	}
	if err != nil || r.URL.Path != "/v1/traces" {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	_, _ = c.Export(r.Context(), &export)
}

func (c *spanCollector) Export(_ context.Context, export *otlpservice.ExportTraceServiceRequest) (*otlpservice.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.received += export.String()
	for _, source := range export.GetResourceSpans() {
		for _, scope := range source.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				c.spans[hex.EncodeToString(span.GetTraceId())] = span
			}
		}
	}
	return &otlpservice.ExportTraceServiceResponse{}, nil
}

func (c *spanCollector) span(trace int) *otlptrace.Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spans[traceID(trace)]
}

func (c *spanCollector) has(text string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Contains(c.received, text)
}

// describe waits for the span of a trace, and returns its name and the values of its attributes.
func (c *spanCollector) describe(trace int) string {
	c.t.Helper()
	eventually(c.t, fmt.Sprint("the collector has trace ", trace), func() bool { return c.span(trace) != nil })
	span := c.span(trace)
	if parent := hex.EncodeToString(span.GetParentSpanId()); parent != tracedParent {
		c.t.Errorf("trace %d has the parent %q", trace, parent)
	}
	words := []string{span.GetName() + ":"}
	for _, attribute := range span.GetAttributes() {
		if text := attribute.GetValue().GetStringValue(); text != "" {
			words = append(words, text)
		}
	}
	return strings.Join(words, " ")
}

func (c *spanCollector) expect(trace int, want string) {
	c.t.Helper()
	if got := c.describe(trace); got != want {
		c.t.Errorf("trace %d is %q, want %q", trace, got, want)
	}
}

func traceID(trace int) string { return fmt.Sprintf("%032x", trace) }

func sampledParent(trace int) string { return "00-" + traceID(trace) + "-" + tracedParent + "-01" }

func unsampledParent(trace int) string { return "00-" + traceID(trace) + "-" + tracedParent + "-00" }

// startTracedNode is startNode with OTEL_* variables. Unless they say otherwise, it exports at once.
func startTracedNode(t *testing.T, variables []string, args ...string) *node {
	t.Helper()
	n := &node{t: t, exited: make(chan struct{})}
	n.cmd = exec.Command(must(os.Executable()), append([]string{"serve", "--http-addr", anyPort, "--embedded-addr", anyPort}, args...)...)
	n.cmd.Env = append([]string{asMain, "TMPDIR=" + t.TempDir(), "GORACE=atexit_sleep_ms=0", "OTEL_BSP_SCHEDULE_DELAY=10"}, variables...)
	n.cmd.Stdout, n.cmd.Stderr = n, n
	if err := n.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = n.cmd.Wait()
		close(n.exited)
	}()
	t.Cleanup(func() {
		_ = n.cmd.Process.Kill()
		<-n.exited
		if t.Failed() || strings.Contains(n.printed(), "DATA RACE") {
			t.Errorf("%v printed:\n%s", variables, n.printed())
		}
	})
	return n.serving()
}

// postTraced returns the status of an HTTP request with a traceparent.
func (n *node) postTraced(parent, path, body string) int {
	request := must(http.NewRequestWithContext(n.t.Context(), http.MethodPost, "http://"+n.httpAddr()+path, strings.NewReader(body)))
	request.Header.Set("traceparent", parent)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		n.t.Fatal(err)
	}
	_ = response.Body.Close()
	return response.StatusCode
}

// injectSampled is the example of docs/reference/tracing.md.
func injectSampled(ctx context.Context, header nats.Header) {
	if trace.SpanContextFromContext(ctx).IsSampled() {
		propagation.TraceContext{}.Inject(ctx, propagation.HeaderCarrier(header))
	}
}

func inTrace(ctx context.Context, trace int) context.Context {
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": sampledParent(trace)})
}

func TestRequestsOverNATSAndHTTPAreTraced(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"", "grpc"} {
		t.Run("protocol="+protocol, func(t *testing.T) {
			t.Parallel()
			spans, endpoint := startCollector(t, protocol)
			variables := []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + endpoint, "OTEL_EXPORTER_OTLP_PROTOCOL=" + protocol, "OTEL_SERVICE_NAME=front-limiter"}
			n := startTracedNode(t, variables, "--config", configFile(t, tracedRules))
			nc := must(nats.Connect(n.embeddedURL()))
			defer nc.Close()
			limits := must(client.New(nc, client.Options{Fallback: client.ReturnError, Timeout: patience, Headers: injectSampled}))
			check := `{"rule": "api", "key": "` + tracedKey + `"}`

			must(limits.Allow(inTrace(t.Context(), 1), limiter.Check{Rule: "api", Key: tracedKey}))
			n.postTraced(sampledParent(2), "/v1/allow", check)
			n.postTraced(sampledParent(3), "/v1/auth?rule=api&key="+tracedKey, "")
			n.postTraced(unsampledParent(4), "/v1/allow", check)
			must(nc.RequestMsg(&nats.Msg{Subject: "limiter.allow", Header: nats.Header{"traceparent": {unsampledParent(5)}}, Data: []byte(check)}, patience))
			n.postTraced(sampledParent(6), "/v1/allow", `{"rule": "`+tracedKey+`", "key": "k"}`)
			must(nc.RequestMsg(&nats.Msg{Subject: "limiter.allow", Header: nats.Header{"traceparent": {sampledParent(7)}}, Data: []byte(`{"` + tracedKey + `": 1}`)}, patience))
			reserved := must(limits.Reserve(inTrace(t.Context(), 8), limiter.Check{Key: tracedKey, Limit: 5, Window: time.Hour}))
			must(limits.Settle(inTrace(t.Context(), 9), reserved.Ticket, 0))

			spans.expect(1, "natslimit allow: nats api allowed local")
			spans.expect(2, "natslimit allow: http api allowed local")
			spans.expect(3, "natslimit allow: http api denied local over_limit")
			spans.expect(6, "natslimit allow: http error local unknown_rule")
			spans.expect(7, "natslimit allow: nats error local bad_request")
			spans.expect(8, "natslimit reserve: nats allowed local")
			if got := spans.describe(9); !strings.HasPrefix(got, "natslimit settle: nats done") {
				t.Errorf("the settle is %q", got)
			}
			if spans.span(4) != nil || spans.span(5) != nil {
				t.Error("an unsampled request made a span")
			}
			if spans.has(tracedKey) || spans.has(reserved.Ticket) {
				t.Error("a key or a ticket reached the collector")
			}
			if !spans.has("front-limiter") {
				t.Error("OTEL_SERVICE_NAME did not reach the collector")
			}
		})
	}
}

func TestEnvoysCallsAreTraced(t *testing.T) {
	t.Parallel()
	spans, endpoint := startCollector(t, "http/protobuf")
	n := startTracedNode(t, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + endpoint}, "--grpc-addr", anyPort, "--envoy-config-dir", envoyFolder(t, t.TempDir(), 2))
	conn := n.dialGRPC(insecure.NewCredentials())
	ask := func(parent, entry string) {
		must(askAsEnvoy(metadata.AppendToOutgoingContext(t.Context(), "traceparent", parent), conn, entry, tracedKey))
	}
	ask(sampledParent(1), "ip")
	ask(unsampledParent(2), "ip")
	ask(sampledParent(3), "ip")
	ask(sampledParent(4), "unlimited")

	spans.expect(1, "natslimit allow: grpc envoy:edge,ip allowed local")
	spans.expect(3, "natslimit allow: grpc envoy:edge,ip denied local over_limit")
	spans.expect(4, "natslimit allow: grpc allowed local")
	if spans.span(2) != nil {
		t.Error("an unsampled call made a span")
	}
	if spans.has("example.com") {
		t.Error("a descriptor's value reached the collector")
	}
}

func TestASpanTellsWhoDecided(t *testing.T) {
	t.Parallel()
	spans, endpoint := startCollector(t, "http/protobuf")
	rules := configFile(t, strings.Replace(tracedRules, "name: money", "name: old", 1))
	args := []string{"--config", rules, "--nats-url", startNATS(t, anyPort)}
	n := startTracedNode(t, []string{"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=" + endpoint + "/v1/traces"}, args...)
	startNode(t, args...).serving()
	n.awaitMetric("natslimit_members 2")
	writeFile(t, rules, tracedRules)
	n.signal(syscall.SIGHUP)

	// A busy machine can degrade any one answer, and only some keys have their owner on the other node.
	trace := 0
	for rule, want := range map[string]string{"api": "natslimit allow: http api allowed owner", "money": "natslimit allow: http money allowed strict"} {
		eventually(t, "a span is "+want, func() bool {
			trace++
			n.postTraced(sampledParent(trace), "/v1/allow", fmt.Sprintf(`{"rule": %q, "key": %d}`, rule, trace))
			return spans.describe(trace) == want
		})
	}
}

func TestACollectorThatNeverAnswersHoldsUpNoRequestAndNoShutdown(t *testing.T) {
	t.Parallel()
	reached := make(chan struct{}, 1)
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // only then does the server notice a hang-up
		select {
		case reached <- struct{}{}:
		default:
		}
		<-r.Context().Done()
	}))
	t.Cleanup(silent.Close)
	// An export lasts for longer than the test may, and the queue is soon full.
	const anHour = "3600000"
	n := startTracedNode(t, []string{
		"OTEL_EXPORTER_OTLP_ENDPOINT=" + silent.URL, "OTEL_EXPORTER_OTLP_TIMEOUT=" + anHour, "OTEL_BSP_EXPORT_TIMEOUT=" + anHour,
		"OTEL_BSP_MAX_QUEUE_SIZE=4", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE=2",
	})
	for trace := 1; trace <= 50; trace++ {
		if status := n.postTraced(sampledParent(trace), "/v1/allow", `{"key": "k", "limit": 99, "window": "1h"}`); status != http.StatusOK {
			t.Fatalf("request %d got %d", trace, status)
		}
		if trace == 1 {
			eventually(t, "an export has begun", func() bool { return len(reached) > 0 })
		}
	}
	n.stop(syscall.SIGTERM)
	n.await("the last spans may be lost")
}

func TestAWrongTracingVariableIsNamedAndTheNodeServes(t *testing.T) {
	t.Parallel()
	n := startTracedNode(t, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=user:hunter2@127.0.0.1:4318"})
	n.await("tracing is off.*OTEL_EXPORTER_OTLP_ENDPOINT must be a URL")
	if strings.Contains(n.printed(), "hunter2") {
		t.Error("the log has the password")
	}
}
