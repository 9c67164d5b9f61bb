package envoy

import (
	"sync"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

// guess answers a hit from this node's own counts, for a call whose deadline comes before the decision. The
// node goes on deciding the hit, and closes decided when it has.
func (d *decider) guess(h *hit, decided <-chan struct{}) verdict {
	// A charge of nothing reads the counter without asking its owner, and counts as no decision.
	look := h.check
	look.Cost = 0
	look.Peek = true
	outcomes, pending := d.submit(limiter.OpCharge, look)
	if pending != nil {
		return verdict{err: refuse(undecided, "no decision came before the call's deadline, and this node has no copy of the counter")}
	}
	v := verdictOf(outcomes[0])
	if v.err != nil {
		return v
	}
	v.guessed = true
	v.Degraded = true
	switch {
	case h.givesBack:
		v.over = false
	case h.check.Peek && !h.native():
		v.over = outcomes[0].Overdrawn
	case !h.check.Peek && !v.over:
		var admitted bool
		v.Remaining, admitted = d.guesses.admit(h.counter(), h.check.Cost, v.Result, decided)
		v.over = !admitted
		v.ShadowDenied = v.over && !results.Any(v.Result, isEnforced)
	}
	return v
}

// guesses has the costs that were admitted by a guess, and that the node has not yet counted. Without it,
// every call would find the same room for as long as an owner is silent. It has no more entries than the node
// has checks in hand, which the node bounds.
type guesses struct {
	mu     sync.Mutex
	spends map[counter]spend
}

// spend is some hits, and the sum of their costs.
type spend struct{ hits, cost int64 }

// leaves returns what a spend leaves of a limit, which is negative if it does not fit.
func (s spend) leaves(limit limiter.Result) int64 {
	if limit.CountsRequests {
		return limit.Remaining - s.hits
	}
	return limit.Remaining - s.cost
}

// admit takes a cost from the room that earlier guesses have left in a peek, until decided is closed.
func (g *guesses) admit(c counter, cost int64, peek limiter.Result, decided <-chan struct{}) (remaining int64, admitted bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	total := spend{g.spends[c].hits + 1, g.spends[c].cost + cost}
	remaining = total.leaves(peek)
	isFull := func(limit limiter.Result) bool { return isEnforced(limit) && total.leaves(limit) < 0 }
	if remaining < 0 || results.Any(peek, isFull) {
		return 0, false
	}
	if g.spends == nil {
		g.spends = map[counter]spend{}
	}
	g.spends[c] = total
	go func() {
		<-decided
		g.forget(c, cost)
	}()
	return remaining, true
}

func (g *guesses) forget(c counter, cost int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.spends[c] = spend{g.spends[c].hits - 1, g.spends[c].cost - cost}
	if g.spends[c].hits == 0 {
		delete(g.spends, c)
	}
}
