package limiter

import (
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/budget"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/limiter/route"
)

const (
	// hintSample bounds the checks that one hint is worked out from.
	hintSample = 64
	// A batch waits for its slowest check. So checks are sent to their owners once one in ownerNeededBy needs it.
	ownerNeededBy = 8
)

// Hint does what [Engine.Hint] does.
func (n *Node) Hint(about *Check, checks []Check, out []Outcome) route.Hint {
	return n.engine.Hint(about, checks, out)
}

// Hint tells a client where to send further checks of the same kind as one that it has sent. It judges by
// the checks of that kind among some that have just been decided, and by their outcomes. It never blocks.
func (e *Engine) Hint(about *Check, checks []Check, out []Outcome) route.Hint {
	v := e.views.Load()
	hint := route.Hint{Map: route.Map{Nodes: v.Owners}}
	if placement := v.Placement(); placement != nil {
		hint.Map = route.Map{Nodes: placement.Ready, Segments: place.Segments}
	}
	if len(hint.Nodes) < 2 {
		return hint
	}
	if about.Ticket != "" {
		hint.Direct = true // only one node has the receipt
		return hint
	}
	rules, now := e.rules.Load(), e.clock.now()
	var terms table.Check
	if _, err := rules.resolveTerms(about, now, &terms); err != nil || terms.Scope == nil {
		return hint
	}
	hint.Seed = terms.Scope.HomeSeed()
	sampled, needy := 0, 0
	for i := 0; i < len(checks) && sampled < hintSample; i++ {
		c := &checks[i]
		if c.Rule != about.Rule || c.Limit != about.Limit || out[i].Err != nil {
			continue
		}
		sampled++
		_, err := rules.resolveTerms(c, now, &terms)
		// An override may give a key another window, and with that an owner which the seed does not lead to.
		sameSeed := err == nil && terms.Scope != nil && terms.Scope.HomeSeed() == hint.Seed
		if sameSeed && needsOwner(v, &terms, &out[i].Result) {
			needy++
		}
	}
	hint.Direct = needy > 0 && needy*ownerNeededBy >= sampled
	return hint
}

// needsOwner estimates whether a node other than the owner would have to ask about a check like one that got
// a result. It cannot go by whether this node did ask, since the owner never does.
func needsOwner(v *view.View, check *table.Check, r *Result) bool {
	if check.Eventual() {
		return false
	}
	placement := v.Placement()
	someLackCounts := placement != nil && check.Placed() && placement.Replicas < len(placement.Ready)
	if someLackCounts || check.Strict || check.Seated() {
		return true
	}
	// Every node denies a spent key by itself. A flood on such a key is better spread over them all.
	if !r.Allowed && r.Remaining == 0 && r.RetryAfter > time.Second {
		return false
	}
	return budget.OftenAsks(check.Cost, budget.Room{Headroom: r.Remaining, Burst: check.Burst, Nodes: int64(len(v.Members))})
}
