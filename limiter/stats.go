package limiter

import (
	"cmp"
	"runtime"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/membership"
)

// Stats returns the running totals.
func (e *Engine) Stats() Stats {
	s := Stats{Admitted: map[string]uint64{}, OverAdmitted: map[string]uint64{}, Evictions: e.table.Evictions(), Dropped: e.dropped.Load()}
	receipts, _ := e.table.Tickets.Totals()
	s.SeatsHeld = e.table.Tickets.Occupied()
	s.ExpiredTickets = e.table.Tickets.Expired()
	s.OpenTickets = receipts + s.SeatsHeld
	for _, t := range e.book.All() {
		s.Admitted[t.Rule] = t.Admitted()
		s.OverAdmitted[t.Rule] = t.Over.Load()
		t.Each(func(result, path string, n uint64) {
			s.Decisions = append(s.Decisions, DecisionCount{Rule: t.Rule, Result: result, Path: path, Count: n})
		})
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	s.Sent = Traffic(e.links.Sent)
	s.Received = Traffic(e.links.Received)
	s.Repairs = e.puller.Repairs
	waiters, waited := e.board.Waiters()
	s.Waiters = waiters
	s.Waited.Buckets, s.Waited.Count, s.Waited.Sum = waited.Read()
	s.Lag.Buckets, s.Lag.Count, s.Lag.Sum = e.lag.Read()
	return s
}

// about returns what this node's heartbeats say of it.
func (e *Engine) about() *frame.Beat {
	return &frame.Beat{
		Name:      e.cfg.Name,
		Version:   e.cfg.Version,
		Abilities: frame.Folds | frame.Tickets | frame.Marking | frame.Queueing | frame.Planning,
		Keys:      e.table.Len(),
		Decisions: e.book.Decisions(),
		Interval:  int64(e.pacer.Interval()),
		FanOut:    e.pacer.FanOut(),
		Placing:   e.placer.Placing(nil),
	}
}

// Status returns the node's view of its cluster.
func (e *Engine) Status() Status {
	rules := e.rules.Load().hash()
	e.mu.Lock()
	defer e.mu.Unlock()
	s := Status{Ready: e.presence.State() == membership.Ready, Missing: e.roster.Lost(e.now), Replicas: e.placer.InForce()}
	s.Pressure, s.Velocity = e.pacer.Levels()
	s.Members = []Member{memberOf(e.roster.Self, e.presence.State(), e.about())}
	for p := range e.roster.Members {
		m := memberOf(p.ID, p.State, cmp.Or(p.Data.Beat, &frame.Beat{}))
		m.Skew = time.Duration(p.Skew())
		m.RulesDiffer = p.Data.Beat != nil && p.Data.Beat.Rules != rules
		s.Members = append(s.Members, m)
	}
	return s
}

func memberOf(id membership.ID, state membership.State, b *frame.Beat) Member {
	return Member{
		ID:            id.String(),
		State:         state.String(),
		Name:          b.Name,
		Version:       b.Version,
		Keys:          b.Keys,
		Replicas:      b.Replicas,
		LackingCopies: b.Lacking,
		Decisions:     b.Decisions,
		Interval:      time.Duration(b.Interval),
		FanOut:        b.FanOut,
	}
}

// Fullest returns up to n counters, the fullest first by the limits now in force. It looks at every counter.
func (e *Engine) Fullest(n int) []KeyUse { return e.fullest(n, runtime.Gosched) }

// fullest calls rest after every few counters.
func (e *Engine) fullest(n int, rest func()) (top []KeyUse) {
	rules := &e.rules.Load().set
	found, _ := e.table.Select(n, e.clock.now(), rest, func(string) bool { return true }, func(t *policy.Terms, key string) bool {
		return !t.Scope.IsBlock() && rules.Restate(t, key)
	})
	for _, c := range found {
		if c.Used > 0 {
			top = append(top, KeyUse{Rule: c.Scope.Rule, Name: c.Scope.LimitName, Key: c.Key, Used: c.Used, Limit: c.Burst})
		}
	}
	return top
}
