package limiter

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/budget"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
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
	var memory [MaxLimits]countedLimit
	limits := rules.countedLimits(memory[:0], about, now)
	if len(limits) == 0 {
		return hint
	}
	hint.Seed = limits[0].Scope.HomeSeed()
	sampled, needy := 0, 0
	for i := 0; i < len(checks) && sampled < hintSample; i++ {
		c := &checks[i]
		if c.Rule != about.Rule || c.Limit != about.Limit || out[i].Err != nil {
			continue
		}
		sampled++
		result := &out[i].Result
		// An override may give a key another window, and with that an owner which the seed does not lead to.
		asks := func(l countedLimit) bool {
			return l.Scope.HomeSeed() == hint.Seed && needsOwner(v, &l.Check, l.resultIn(result))
		}
		if slices.ContainsFunc(rules.countedLimits(memory[:0], c, now), asks) {
			needy++
		}
	}
	hint.Direct = needy > 0 && needy*ownerNeededBy >= sampled
	return hint
}

// countedLimit is a limit that counts a check's key, with its place among those of its rule.
type countedLimit struct {
	table.Check
	index int
}

// countedLimits appends the limits that count a check's key. It appends none if the check is wrong.
func (r *resolver) countedLimits(limits []countedLimit, c *Check, now int64) []countedLimit {
	var check table.Check
	rule, err := r.resolveTerms(c, now, &check)
	if err != nil {
		return limits
	}
	terms := [MaxLimits]policy.Terms{check.Terms}
	if rule.hasSeveral() {
		r.set.FindEachAt(c.Rule, c.Key, c.Plan, now, terms[:len(rule.limitNames)])
	}
	for i := range max(1, len(rule.limitNames)) {
		if terms[i].Scope == nil {
			continue
		}
		limit := countedLimit{Check: table.Check{Terms: terms[i], Key: c.Key, Cost: check.Cost}, index: i}
		if limit.PerRequest {
			limit.Cost = 1
		}
		limits = append(limits, limit)
	}
	return limits
}

// resultIn returns the limit's own part of a check's result.
func (l *countedLimit) resultIn(r *Result) *Result {
	if each := r.Limits.All(); l.index < len(each) {
		return &each[l.index].Result
	}
	return r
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
	return check.NoShare || budget.OftenAsks(check.Cost, budget.Room{Headroom: r.Remaining, Burst: check.Burst, Nodes: int64(len(v.Members))})
}
