package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

// stage is a gatherer before a cluster that answers when it is told to. Use it under synctest.
type stage struct {
	*gatherer
	mu   sync.Mutex
	sent []*sentRequest
}

type sentRequest struct {
	op     limiter.Op
	checks []limiter.Check
	reply  chan error
}

// call is an ask under way.
type call struct {
	over   bool
	result limiter.Result
	err    error
}

// onStage answers each check with its cost as Remaining, except for the keys "bad" and "orphan".
func onStage(t *testing.T, test func(*testing.T, *stage)) {
	synctest.Test(t, func(t *testing.T) {
		s, over := new(stage), make(chan struct{})
		defer close(over)
		s.gatherer = &gatherer{router: newRouter(nil, "", true), maxPayload: func() int64 { return 1 << 20 }, linger: maxLinger, lines: map[lineName]*line{}}
		s.exchange = func(_ context.Context, l *line, c *calls) (err error) {
			checks, out := c.checks, c.out
			r := &sentRequest{op: l.name.op, checks: slices.Clone(checks), reply: make(chan error)}
			s.mu.Lock()
			s.sent = append(s.sent, r)
			s.mu.Unlock()
			select {
			case err = <-r.reply:
			case <-over:
			}
			if err != nil {
				return err
			}
			for i, c := range checks {
				if out[i] != (limiter.Outcome{}) {
					t.Errorf("the outcome of %q starts as %+v", c.Key, out[i])
				}
				out[i].Remaining = c.Cost
				out[i].Degraded = c.Key == "orphan"
				if c.Key == "bad" {
					out[i].Err = &limiter.Error{Code: limiter.BadRequest}
				}
			}
			return nil
		}
		test(t, s)
		pass(maxLinger)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (s *stage) start(ctx context.Context, check limiter.Check) *call {
	c := new(call)
	go func() {
		c.result, c.err = s.ask(ctx, limiter.OpAllow, nil, &check)
		c.over = true
	}()
	synctest.Wait()
	return c
}

// occupy sends as many requests as make the inline checks' line busy.
func (s *stage) occupy() {
	for range busyLineCalls {
		s.start(context.Background(), limiter.Check{Key: "slow"})
	}
}

func (s *stage) reply(request int, err error) {
	s.sent[request].reply <- err
	synctest.Wait()
}

// wantSent compares the keys of the requests from a number on, in any order of the requests.
func (s *stage) wantSent(t *testing.T, from int, want ...string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	var got []string
	for _, r := range s.sent[from:] {
		var keys []string
		for _, c := range r.checks {
			keys = append(keys, c.Key)
		}
		got = append(got, strings.Join(keys, " "))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Fatalf("sent %q, want %q", got, want)
	}
}

func TestALoneCallIsSentAtOnce(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		for i := range 2 * busyLineCalls {
			c := s.start(t.Context(), limiter.Check{Key: "a", Cost: 7})
			s.wantSent(t, i, "a")
			s.reply(i, nil)
			if c.result.Remaining != 7 {
				t.Errorf("got %+v", c)
			}
		}
	})
}

func TestAFewCallsDoNotWaitForEachOther(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		s.wantSent(t, 0, slices.Repeat([]string{"slow"}, busyLineCalls)...)
	})
}

func TestCallsThatShareARequestKeepTheirOwnFates(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		early, cancelEarly := context.WithCancel(t.Context())
		late, cancelLate := context.WithCancel(t.Context())
		unsent := s.start(early, limiter.Check{Key: "unsent", Cost: 1})
		abandoned := s.start(late, limiter.Check{Key: "abandoned", Cost: 2})
		a := s.start(t.Context(), limiter.Check{Key: "a", Cost: 3})
		bad := s.start(t.Context(), limiter.Check{Key: "bad", Cost: 4})
		b := s.start(context.Background(), limiter.Check{Key: "b", Cost: 5})
		cancelEarly()
		s.wantSent(t, busyLineCalls)
		s.reply(0, nil)
		s.wantSent(t, busyLineCalls, "abandoned a bad b")
		cancelLate()
		synctest.Wait()
		if !errors.Is(unsent.err, context.Canceled) || !errors.Is(abandoned.err, context.Canceled) || a.over {
			t.Errorf("before the reply: %+v, %+v, %+v", unsent, abandoned, a)
		}
		s.reply(busyLineCalls, nil)
		if a.result.Remaining != 3 || a.err != nil || b.result.Remaining != 5 || b.err != nil || bad.err == nil {
			t.Errorf("after it: %+v, %+v, %+v", a, bad, b)
		}
	})
}

func TestAnUnansweredBatchIsNotSentAgain(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		a, b := s.start(t.Context(), limiter.Check{Key: "a"}), s.start(t.Context(), limiter.Check{Key: "b"})
		pass(maxLinger)
		s.reply(busyLineCalls, ErrUnavailable)
		pass(time.Minute)
		s.wantSent(t, busyLineCalls, "a b")
		if !errors.Is(a.err, ErrUnavailable) || !errors.Is(b.err, ErrUnavailable) {
			t.Errorf("got %+v, %+v", a, b)
		}
	})
}

func TestSlowRequestsHoldUpLaterCallsOnlyBriefly(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		for i := range 5 {
			s.start(t.Context(), limiter.Check{Key: "a"})
			pass(maxLinger)
			s.wantSent(t, busyLineCalls+i, "a")
		}
	})
}

func TestWhatMayBeStrictTravelsApart(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		checks := []limiter.Check{{Key: "a"}, {Key: "b", Consistency: limiter.Strict}, {Key: "c", Rule: "c"}, {Key: "d", Rule: "d"}}
		for range busyLineCalls + 2 {
			for _, check := range checks {
				s.start(t.Context(), check)
			}
		}
		pass(maxLinger)
		s.wantSent(t, busyLineCalls*len(checks), "a a", "b b", "c c", "d d")
	})
}

func TestCallsTravelAloneWhileAnOwnerIsGone(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		s.start(t.Context(), limiter.Check{Key: "orphan"})
		pass(maxLinger + slowAnswer)
		s.reply(busyLineCalls, nil)
		both := func() {
			s.start(t.Context(), limiter.Check{Key: "a"})
			s.start(t.Context(), limiter.Check{Key: "b"})
		}
		both()
		s.wantSent(t, busyLineCalls+1, "a", "b")
		pass(caution)
		both()
		pass(maxLinger)
		s.wantSent(t, busyLineCalls+3, "a b")
	})
}

func TestABatchThatIsRefusedAsTooLargeIsSplit(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		four := func() (calls []*call) {
			for i, key := range []string{"a", "b", "c", "d"} {
				calls = append(calls, s.start(t.Context(), limiter.Check{Key: key, Cost: int64(i)}))
			}
			pass(maxLinger)
			return calls
		}
		calls := four()
		s.reply(busyLineCalls, &limiter.Error{Code: limiter.TooLarge})
		s.wantSent(t, busyLineCalls+1, "a b", "c d")
		s.reply(busyLineCalls+1, nil)
		s.reply(busyLineCalls+2, nil)
		for i, c := range calls {
			if !c.over || c.err != nil || c.result.Remaining != int64(i) {
				t.Errorf("call %d: %+v", i, c)
			}
		}
		four()
		s.wantSent(t, busyLineCalls+3, "a b", "c d")
	})
}

func TestAWaitingPlaceIsKeptWhenItsCallerHasGone(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.closeTickets([]limiter.Outcome{{}, {Result: limiter.Result{Ticket: "queued", Delay: time.Second}}})
		synctest.Wait()
		want := []limiter.Check{{Ticket: "queued", Cost: limiter.AsReserved}}
		if len(s.sent) != 1 || s.sent[0].op != limiter.OpSettle || !slices.Equal(s.sent[0].checks, want) {
			t.Errorf("sent %+v", s.sent)
		}
	})
}

func TestGroupsAreSentAloneForAWhileAfterANodeHasRefusedThemTogether(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		left := map[string]int64{}
		start := func(ctx context.Context, key string, cost int64) {
			go func() {
				out := make([]limiter.Outcome, 2)
				err := s.decide(ctx, limiter.OpAllowAll, nil, []limiter.Check{{Key: key}, {Key: key, Cost: cost}}, out)
				s.mu.Lock()
				defer s.mu.Unlock()
				if err == nil {
					left[key] = out[1].Remaining
				}
			}()
			synctest.Wait()
		}
		for range busyLineCalls {
			start(t.Context(), "slow", 0)
		}
		ctx, cancel := context.WithCancel(t.Context())
		start(t.Context(), "a", 1)
		start(ctx, "unsent", 2)
		start(t.Context(), "b", 3)
		cancel()
		pass(maxLinger)
		s.wantSent(t, busyLineCalls, "a a b b")
		s.reply(busyLineCalls, &limiter.Error{Code: limiter.BadRequest})
		s.wantSent(t, busyLineCalls+1, "a a", "b b")
		s.reply(busyLineCalls+1, nil)
		s.reply(busyLineCalls+2, nil)
		if want := map[string]int64{"a": 1, "b": 3}; !maps.Equal(left, want) {
			t.Errorf("the calls got %v, want %v", left, want)
		}

		pass(longCaution - time.Second)
		start(t.Context(), "c", 0)
		start(t.Context(), "d", 0)
		s.wantSent(t, busyLineCalls+3, "c c", "d d")
		pass(time.Second)
		start(t.Context(), "e", 0)
		start(t.Context(), "f", 0)
		pass(maxLinger)
		s.wantSent(t, busyLineCalls+5, "e e f f")
	})
}

func TestStrictTicketsTravelApart(t *testing.T) {
	t.Parallel()
	nc := apitest.Connect(t, apitest.Server(t, &server.Options{JetStream: true, StoreDir: t.TempDir()}))
	ending := func(name string, last limiter.Consistency) limiter.Rule {
		return limiter.Rule{Name: name, Limits: []limiter.Limit{
			{Name: "first", Limit: 5, Window: time.Minute}, {Name: "last", Limit: 5, Window: time.Hour, Consistency: last},
		}}
	}
	node := apitest.Join(t, nc, limiter.Config{}, ending("plain", ""), ending("strict", limiter.Strict))
	lineFor := func(check limiter.Check) lineName {
		result, err := node.Reserve(t.Context(), check)
		if err != nil || result.Ticket == "" {
			t.Fatalf("reserved %+v, %v", result, err)
		}
		return nameLine(limiter.OpSettle, []limiter.Check{{Ticket: result.Ticket}})
	}
	plain := lineFor(limiter.Check{Key: "a", Limit: 5, Window: time.Hour})
	if other := lineFor(limiter.Check{Key: "b", Limit: 9, Window: time.Minute}); other != plain {
		t.Errorf("two plain tickets take the lines %+v and %+v", plain, other)
	}
	if strict := lineFor(limiter.Check{Key: "a", Limit: 5, Window: time.Hour, Consistency: limiter.Strict}); strict == plain {
		t.Errorf("a strict ticket takes the line %+v of plain ones", strict)
	}
	if strict := lineFor(limiter.Check{Key: "a", Rule: "strict"}); strict == lineFor(limiter.Check{Key: "a", Rule: "plain"}) {
		t.Errorf("a ticket with a strict limit among several takes the line %+v of those with none", strict)
	}
}

func TestLinesAreBounded(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		for i := range 2 * maxLines {
			s.start(t.Context(), limiter.Check{Rule: fmt.Sprint(i)})
		}
		if len(s.lines) != maxLines || len(s.sent) != 2*maxLines {
			t.Errorf("%d lines sent %d requests", len(s.lines), len(s.sent))
		}
		s.reply(0, nil)
		s.start(t.Context(), limiter.Check{Rule: "new"})
		if s.lines[nameLine(limiter.OpAllow, []limiter.Check{{Rule: "new"}})] == nil {
			t.Error("an idle line did not make room")
		}
	})
}

func TestACrowdIsChargedExactlyInFewRequests(t *testing.T) {
	t.Parallel()
	const callers, each = 64, 20
	for maxPayload, padding := range map[int32]int{1 << 20: 0, 4096: 0, 4097: 900} {
		srv := apitest.Server(t, &server.Options{MaxPayload: maxPayload})
		served := apitest.Connect(t, srv)
		svc := apitest.Serve(t, served, apitest.Join(t, served, limiter.Config{OwnerTimeout: 250 * time.Millisecond}))
		nc := apitest.Connect(t, srv)
		c, err := New(nc, Options{Fallback: ReturnError, Timeout: apitest.Patience})
		apitest.Must(t, err)
		var crowd sync.WaitGroup
		for n := range int64(callers) {
			crowd.Go(func() {
				check := limiter.Check{Key: fmt.Sprint(strings.Repeat("k", padding), n), Limit: 100 + n, Window: apitest.Year}
				for i := range int64(each) {
					got, err := c.Allow(t.Context(), check)
					if err != nil || got.Limit != check.Limit || got.Remaining != check.Limit-i-1 || got.Window != check.Window {
						t.Errorf("max_payload %d, call %d of caller %d: %+v, %v", maxPayload, i, n, got, err)
					}
				}
			})
		}
		crowd.Wait()
		if sent, refused := nc.Stats().OutMsgs, svc.Stats().Errors[limiter.TooLarge]; sent > callers*each*3/4 || refused > 0 {
			t.Errorf("max_payload %d: %d requests, of which %d were too large", maxPayload, sent, refused)
		}
	}
}

func TestEachCallOfACrowdTimesOutAndFallsBack(t *testing.T) {
	t.Parallel()
	const callers = 50
	nc := apitest.Connect(t, apitest.Server(t, &server.Options{}))
	var arrived, told atomic.Int64
	_, err := nc.Subscribe("limiter.allow", func(m *nats.Msg) { arrived.Add(int64(strings.Count(string(m.Data), "the-key"))) })
	apitest.Must(t, err)
	c, err := New(nc, Options{Fallback: FailOpen, Timeout: 50 * time.Millisecond, OnUnavailable: func(err error) {
		if errors.Is(err, nats.ErrTimeout) {
			told.Add(1)
		}
	}})
	apitest.Must(t, err)
	var crowd sync.WaitGroup
	for range callers {
		crowd.Go(func() {
			if got, err := c.Allow(t.Context(), limiter.Check{Key: "the-key"}); err != nil || !got.Allowed || !got.Degraded {
				t.Errorf("got %+v, %v", got, err)
			}
		})
	}
	crowd.Wait()
	apitest.Until(t, "each check has arrived once", func() bool { return arrived.Load() == callers })
	if told.Load() != callers {
		t.Errorf("%d of %d callers were told", told.Load(), callers)
	}
}
