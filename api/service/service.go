// Package service answers the client protocol over NATS on behalf of one node.
package service

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/nats-io/nuid"

	"github.com/natslimit/natslimit/api/internal/tally"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/api/tracing"
	"github.com/natslimit/natslimit/limiter"
)

const (
	// name is both the service's name and its queue group.
	name = "natslimit"

	// Requests beyond these bounds are dropped and counted. The queue of decisions holds about
	// a second of work, after which callers have given up.
	decisionQueue, decisionQueueBytes = 65536, 32 << 20
	otherQueue, otherQueueBytes       = 8192, 4 << 20

	flushTimeout = 5 * time.Second
	// pollInterval is how often Stop looks at what is left to answer.
	pollInterval = 2 * time.Millisecond
)

// Options are the optional settings of a Service.
type Options struct {
	// Version is what service discovery reports.
	Version string
	// Logger defaults to slog.Default().
	Logger *slog.Logger
	// Tracer, if set, records a span for each sampled request with checks.
	Tracer *tracing.Tracer
}

// Service is a node's membership in the queue group that answers clients.
type Service struct {
	nc      *nats.Conn
	node    *limiter.Node
	log     *slog.Logger
	tracer  *tracing.Tracer
	started time.Time
	// ownSubjects is what every subject of the cluster starts with.
	ownSubjects string

	endpoints []*endpoint
	subs      *limiter.Subscriptions
	calls     sync.Pool
	grants    *grants
	direct    *direct

	inHand   atomic.Int64  // requests that wait for the node
	dropped  atomic.Uint64 // requests left unanswered other than by a full queue
	lastWarn atomic.Int64  // time since started
	stopping atomic.Bool
}

// endpoint is one subject of the protocol.
type endpoint struct {
	name, subject string
	// answer is nil if the request holds checks, on which op is carried out.
	answer    func(*Service, *endpoint, *nats.Msg)
	op        limiter.Op
	requests  tally.Requests
	refusals  atomic.Int64 // requests answered with an error as a whole
	lastError atomic.Pointer[limiter.Error]
	// logsCaller is set if the node logs who asked for op.
	logsCaller bool
}

// endpoints lists the subjects of the protocol. A node needs only the first, allow, to be ready. So it
// still serves under a permission list that was written before the other subjects existed.
func endpoints(prefix string) []*endpoint {
	status := &endpoint{name: "status", subject: prefix + wire.StatusSubject, answer: (*Service).answerStatus}
	return slices.Concat(checkEndpoints(prefix), []*endpoint{status}, adminEndpoints(prefix))
}

// Subscriptions lists what a Service subscribes to under a prefix, for trying a user's permissions.
// The handlers are nil.
func Subscriptions(prefix string) []limiter.Subscription {
	subs := (&Service{endpoints: endpoints(prefix)}).subscriptions(micro.ServiceIdentity{Name: name, ID: nuid.Next()})
	subs = slices.Insert(subs, 0, directSubscription(prefix, noNode))
	for i := range subs {
		subs[i].Handler = nil
	}
	return subs
}

// Start answers requests under node's prefix until Stop. The connection stays the caller's. It fails
// if the user may not subscribe to the allow subject.
func Start(nc *nats.Conn, node *limiter.Node, opts Options) (*Service, error) {
	s := &Service{
		nc: nc, node: node, log: cmp.Or(opts.Logger, slog.Default()), started: time.Now(), ownSubjects: node.Prefix() + ".",
		endpoints: endpoints(node.Prefix()), subs: node.Subscriptions(nc), grants: &grants{nc: nc, node: node}, tracer: opts.Tracer,
	}
	s.calls.New = func() any { return newCall(s) }
	s.direct = newDirect(s)
	err := s.direct.listen()
	if err == nil {
		err = s.subs.Add(context.Background(), s.subscriptions(s.identity(opts.Version))...)
	}
	if err != nil {
		s.direct.subs.Close()
		s.subs.Close()
		return nil, err
	}
	return s, nil
}

// subscriptions puts the allow subject last. If the server limits the number of subscriptions, allow
// is then the one that fails. Other nodes take the checks, and this one can still report the cause.
func (s *Service) subscriptions(id micro.ServiceIdentity) []limiter.Subscription {
	subs := s.discovery(id)
	for i, e := range slices.Backward(s.endpoints) {
		sub := limiter.Subscription{Subject: e.subject, Queue: name, Feature: e.name, Messages: otherQueue, Bytes: otherQueueBytes}
		answer := e.answer
		if answer == nil {
			answer, sub.NeedsPeers = (*Service).answer, true
		}
		if i == 0 {
			sub.Feature = "" // allow is no optional feature
			sub.Messages, sub.Bytes = decisionQueue, decisionQueueBytes
		}
		// Waiters come in crowds: when a peer stops, all that waited there ask again at once.
		if e.op == limiter.OpReserve {
			sub.Messages, sub.Bytes = decisionQueue, decisionQueueBytes
		}
		sub.Handler = s.guarded(func(m *nats.Msg) { answer(s, e, m) })
		subs = append(subs, sub)
	}
	return subs
}

func (s *Service) guarded(handle nats.MsgHandler) nats.MsgHandler {
	return func(m *nats.Msg) {
		if s.safeReply(m.Reply) {
			handle(m)
		} else {
			s.drop("its reply subject is reserved or too long", "reply", m.Reply[:min(len(m.Reply), 80)])
		}
	}
}

// safeReply guards the node's own permissions. NATS lets a client name any reply subject, so it
// could have us publish where it may not: into gossip, or to the server's own API. A subject too
// long for a protocol line would make the server close our connection.
func (s *Service) safeReply(reply string) bool {
	const longest = 1024
	return len(reply) <= longest && !strings.HasPrefix(reply, "$") && !strings.HasPrefix(reply, s.ownSubjects)
}

// drop counts a request that gets no answer, and logs a sample, so that no client can flood the log.
func (s *Service) drop(why, detail, value string) {
	const quiet = int64(10 * time.Second)
	s.dropped.Add(1)
	now := int64(time.Since(s.started))
	last := s.lastWarn.Load()
	if last != 0 && now-last <= quiet {
		return
	}
	if first := s.lastWarn.CompareAndSwap(last, now); first {
		s.log.Warn("left a request unanswered: "+why, detail, value)
	}
}

// Ready reports whether the service is connected and subscribed, and its node is ready.
func (s *Service) Ready() bool { return len(s.Causes()) == 0 }

// Causes says why the service is not ready, and what to change. It is empty while it is.
func (s *Service) Causes() []string {
	if s.Stopping() {
		return []string{"the node is stopping"}
	}
	// The connection comes last, because it holds its lock while it dials a silent server.
	if causes := s.node.Status().Causes; len(causes) > 0 || s.nc.IsConnected() {
		return causes
	}
	return []string{"no connection to NATS"}
}

// Stopping reports whether Stop has been called.
func (s *Service) Stopping() bool { return s.stopping.Load() }

// Stop leaves the queue group, answers every request already received, and flushes the replies.
// Call it before closing the node, which from now on denies every wait for a seat at once. If ctx ends
// first, the remaining requests are abandoned.
//
// If clients have just been sending checks straight to this node, Stop goes on answering those for up to
// 0.6 s, until all such clients have turned elsewhere.
func (s *Service) Stop(ctx context.Context) error {
	s.stopping.Store(true)
	s.subs.Drain()
	// By now NATS has been told to send no more, so the waiters' resends go to other nodes.
	s.node.DismissWaiters()
	defer s.subs.Close()
	defer s.direct.subs.Close()
	defer s.grants.close()
	s.direct.withdraw(ctx)
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for s.nc.IsConnected() && !s.idle() {
		select {
		case <-poll.C:
		case <-ctx.Done():
			return fmt.Errorf("answer the requests in hand: %w", ctx.Err())
		}
	}
	if !s.nc.IsConnected() {
		return nil // no reply could reach its caller
	}
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	if err := s.nc.FlushWithContext(ctx); err != nil {
		return fmt.Errorf("flush the last replies: %w", err)
	}
	return nil
}

func (s *Service) idle() bool {
	return s.subs.Drained() && s.direct.subs.Drained() && s.inHand.Load() == 0
}

// Stats holds a service's running totals.
type Stats struct {
	// Errors counts the refused requests and the refused elements of batches.
	Errors map[limiter.Code]uint64
	// Duration is the time from taking a request off its queue to answering it.
	Duration limiter.Histogram
	// Dropped counts the requests left unanswered: their queue was full, their reply subject was
	// reserved, or the reply could not be sent.
	Dropped uint64
	// Routed counts the checks that clients sent straight to this node.
	Routed uint64
}

// Stats returns the totals since Start.
func (s *Service) Stats() Stats {
	var totals tally.Totals
	for _, e := range s.endpoints {
		e.requests.AddTo(&totals)
	}
	dropped := s.dropped.Load() + s.subs.Dropped() + s.direct.subs.Dropped()
	return Stats{Errors: totals.Errors, Duration: totals.Duration, Dropped: dropped, Routed: s.direct.checks.Load()}
}
