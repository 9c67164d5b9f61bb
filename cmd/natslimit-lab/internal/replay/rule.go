package replay

import (
	"cmp"
	"errors"
	"slices"

	"github.com/natslimit/natslimit/limiter"
)

// limitsOf returns a rule's limits, each with what it inherits. A rule's own limit has no name.
func limitsOf(rule limiter.Rule) []limiter.Limit {
	limits := slices.Clone(rule.Limits)
	if len(limits) == 0 {
		limits = []limiter.Limit{{
			Limit: rule.Limit, Window: rule.Window, Algorithm: rule.Algorithm, Burst: rule.Burst, Calendar: rule.Calendar,
			Unlimited: rule.Unlimited, KeepUsage: rule.KeepUsage, Counts: rule.Counts,
		}}
	}
	for i := range limits {
		l := &limits[i]
		l.Timezone = cmp.Or(l.Timezone, rule.Timezone)
		l.Anchor = cmp.Or(l.Anchor, rule.Anchor)
		l.Consistency = cmp.Or(l.Consistency, rule.Consistency, limiter.Bounded)
		l.Block = cmp.Or(l.Block, rule.Block)
	}
	return limits
}

// promisesSpan reports whether a limit is about any span of one window. Buckets and calendar quotas are not.
func promisesSpan(l limiter.Limit) bool {
	return l.Calendar == "" && l.Algorithm != limiter.TokenBucket
}

func limitsConcurrency(l limiter.Limit) bool { return l.Algorithm == limiter.Concurrency }

// fitRule changes the rule to one that the simulator can decide, and returns the names of the limits that it
// leaves out.
func (s *Setup) fitRule() (leftOut []string, _ error) {
	limits := limitsOf(s.Rule)
	for _, l := range limits {
		if limitsConcurrency(l) {
			leftOut = append(leftOut, l.Name)
		}
	}
	if len(leftOut) == len(limits) {
		return nil, errors.New("a concurrency limit cannot be replayed, since a trace does not say how long each request ran")
	}
	s.Rule = without(s.Rule, leftOut)

	// The simulator has no JetStream, and needs none. Alone, a strict limit decides as one node does. Beside
	// others it decides as a bounded one does, since a replay has no faults.
	if left := limitsOf(s.Rule); len(left) == 1 && left[0].Consistency == limiter.Strict {
		s.Nodes = 1
	}
	inMemory := func(c *limiter.Consistency) {
		if *c == limiter.Strict {
			*c = limiter.Bounded
		}
	}
	inMemory(&s.Rule.Consistency)
	s.Rule.Shadow = false
	for i := range s.Rule.Limits {
		inMemory(&s.Rule.Limits[i].Consistency)
		s.Rule.Limits[i].Shadow = false
	}
	return leftOut, nil
}

// without returns a copy of a rule that lacks some limits, and whatever its plans and overrides say of them.
func without(rule limiter.Rule, names []string) limiter.Rule {
	gone := func(name string) bool { return slices.Contains(names, name) }
	rule.Limits = slices.DeleteFunc(slices.Clone(rule.Limits), func(l limiter.Limit) bool { return gone(l.Name) })
	rule.Overrides = slices.DeleteFunc(slices.Clone(rule.Overrides), func(o limiter.Override) bool { return gone(o.Name) })
	rule.Plans = slices.Clone(rule.Plans)
	for i, plan := range rule.Plans {
		rule.Plans[i].Limits = slices.DeleteFunc(slices.Clone(plan.Limits), func(l limiter.PlanLimit) bool { return gone(l.Name) })
	}
	return rule
}
