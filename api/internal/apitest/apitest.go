// Package apitest starts the pieces of a cluster one by one, for the tests that must set up, stop or
// break a single piece.
package apitest

import (
	"cmp"
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/service"
	"github.com/natslimit/natslimit/limiter"
)

// Patience bounds every wait. It is long because it matters only when a test fails.
const Patience = 20 * time.Second

// Year is a window whose end a test is unlikely to meet.
const Year = 366 * 24 * time.Hour

// PriceList returns the rule "api": 3 requests and 100 units a year, or 6 and 1,000 under the plan "pro". Its shadow
// limit would deny everything.
func PriceList() limiter.Rule {
	return limiter.Rule{
		Name: "api",
		Limits: []limiter.Limit{
			{Name: "calls", Limit: 3, Window: Year, Counts: limiter.CountsRequests},
			{Name: "units", Limit: 100, Window: Year},
			{Name: "trial", Limit: 0, Window: Year, Shadow: true},
		},
		Plans: []limiter.Plan{{Name: "pro", Limits: []limiter.PlanLimit{{Name: "calls", Limit: 6}, {Name: "units", Limit: 1000}}}},
	}
}

// Gateway returns the rule "llm": 5 requests and 100 tokens a year, and 2 streams at once.
func Gateway() limiter.Rule {
	return limiter.Rule{Name: "llm", Limits: []limiter.Limit{
		{Name: "requests", Limit: 5, Window: Year, Counts: limiter.CountsRequests},
		{Name: "tokens", Limit: 100, Window: Year},
		{Name: "streams", Limit: 2, Algorithm: limiter.Concurrency, Counts: limiter.CountsRequests},
	}}
}

// Must fails the test on an error.
func Must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Until waits for a condition.
func Until(tb testing.TB, what string, isTrue func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(Patience); !isTrue(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Server runs a NATS server on loopback, on a free port unless opts names one.
func Server(tb testing.TB, opts *server.Options) *server.Server {
	tb.Helper()
	opts.Host = "127.0.0.1"
	opts.Port = cmp.Or(opts.Port, server.RANDOM_PORT)
	opts.NoSigs, opts.NoLog = true, true
	srv, err := server.NewServer(opts)
	Must(tb, err)
	srv.Start()
	tb.Cleanup(srv.Shutdown)
	if !srv.ReadyForConnections(Patience) {
		tb.Fatal("the NATS server did not start")
	}
	return srv
}

// Connect opens a connection that keeps its asynchronous errors to itself.
func Connect(tb testing.TB, srv *server.Server, opts ...nats.Option) *nats.Conn {
	tb.Helper()
	nc, err := nats.Connect(srv.ClientURL(), append(opts, nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))...)
	Must(tb, err)
	tb.Cleanup(nc.Close)
	return nc
}

// Join starts a node with the given rules, and inline limits unless cfg has rules of its own.
func Join(tb testing.TB, nc *nats.Conn, cfg limiter.Config, rules ...limiter.Rule) *limiter.Node {
	tb.Helper()
	var err error
	if cfg.Rules == nil {
		cfg.Rules, err = limiter.NewRules(rules, true)
		Must(tb, err)
	}
	cfg.Logger = slog.New(slog.DiscardHandler)
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	node, err := limiter.Join(ctx, nc, cfg)
	Must(tb, err)
	tb.Cleanup(func() { stop(node.Close) })
	return node
}

// Serve starts the service of a node.
func Serve(tb testing.TB, nc *nats.Conn, node *limiter.Node) *service.Service {
	tb.Helper()
	svc, err := service.Start(nc, node, service.Options{Version: "v1.2.3", Logger: slog.New(slog.DiscardHandler)})
	Must(tb, err)
	tb.Cleanup(func() { stop(svc.Stop) })
	return svc
}

// stop waits only briefly, since the test may have broken what a clean stop needs.
func stop(piece func(context.Context) error) {
	ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
	defer cancel()
	_ = piece(ctx)
}

// Lone is a cluster of one node.
type Lone struct {
	Server  *server.Server
	Node    *limiter.Node
	Service *service.Service
	// Conn is a client's connection.
	Conn *nats.Conn
}

// StartLone starts a cluster of one node, named "alpha".
func StartLone(tb testing.TB, rules ...limiter.Rule) Lone {
	tb.Helper()
	srv := Server(tb, &server.Options{})
	nc := Connect(tb, srv)
	// Without an owner timeout, a node that hears no peer listens for over a second.
	node := Join(tb, nc, limiter.Config{Name: "alpha", Version: "v1.2.3", OwnerTimeout: 250 * time.Millisecond}, rules...)
	return Lone{Server: srv, Node: node, Service: Serve(tb, nc, node), Conn: Connect(tb, srv)}
}
