package model

import (
	"cmp"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// rule is a schedule's rule, taken apart into its limits.
type rule struct {
	limiter.Rule // as it was before any change
	limits       []*terms
}

func newRule(written limiter.Rule) *rule {
	r := &rule{Rule: written}
	if !r.several() {
		r.limits = []*terms{{Rule: written}}
	}
	for _, l := range written.Limits {
		r.limits = append(r.limits, &terms{limitName: l.Name, Rule: limiter.Rule{
			Name: written.Name, Plans: written.Plans, Overrides: written.Overrides,
			Limit: l.Limit, Burst: l.Burst, Window: l.Window, Algorithm: l.Algorithm,
			Calendar: l.Calendar, Timezone: l.Timezone, Anchor: l.Anchor, KeepUsage: l.KeepUsage,
			Consistency: l.Consistency, OnPartition: l.OnPartition, Block: l.Block, Shadow: l.Shadow, Counts: l.Counts,
		}})
	}
	return r
}

// several reports whether the rule has a list of limits in place of its own.
func (r *rule) several() bool { return len(r.Limits) > 0 }

func (r *rule) has(is func(*terms) bool) bool { return slices.ContainsFunc(r.limits, is) }

// index returns the index of the limit with a name, or -1.
func (r *rule) index(name string) int {
	return slices.IndexFunc(r.limits, func(t *terms) bool { return t.limitName == name })
}

func (r *rule) hasPlan(name string) bool {
	return slices.ContainsFunc(r.Plans, func(p limiter.Plan) bool { return p.Name == name })
}

// terms is one limit of a rule, and what has become of its numbers.
type terms struct {
	// Rule is the limit as it was before any change, written as a rule of its own.
	limiter.Rule
	limitName string
	changes   []change
	// allActs has the acts under every anchor, in the order in which they were sent. A block holds under them all.
	allActs []*act
}

func (t *terms) strict() bool   { return t.Consistency == limiter.Strict }
func (t *terms) eventual() bool { return t.Consistency == limiter.Eventual }
func (t *terms) seated() bool   { return t.Algorithm == limiter.Concurrency }
func (t *terms) bucket() bool   { return t.Algorithm == limiter.TokenBucket }
func (t *terms) calendar() bool { return t.Calendar != "" }
func (t *terms) shadow() bool   { return t.Shadow }

// settles reports whether a settle can change what a reservation has taken.
func (t *terms) settles() bool { return t.seated() || t.Counts != limiter.CountsRequests }

// costOf returns the cost that a call has under this limit.
func (t *terms) costOf(c *call) int64 {
	switch {
	case t.Counts != limiter.CountsRequests:
		return c.Cost
	case c.Do == Settle:
		return limiter.AsReserved
	}
	return min(c.Cost, 1)
}

// limit is what may change in a rule without a fresh start.
type limit struct {
	units, burst int64
}

var unlimited = limit{units: limiter.MaxUnits}

func (l limit) capacity() int64 { return cmp.Or(l.burst, l.units) }

// layer is where a change is made. A change in a later layer beats those in earlier ones.
type layer int

const (
	inFile      layer = iota // the rule's own numbers
	forRule                  // an override that names no limit
	forOneLimit              // an override that names the limit
	layers
)

// change is a new limit for the rule, or an override. It came into force between from and by.
type change struct {
	limit
	plan     string // of an override that has it in place of a limit
	layer    layer
	lasts    time.Duration // how long an override lasts; zero means for good
	from, by time.Time
}

func (t *terms) change(c change) { t.changes = append(t.changes, c) }

// planned returns what a plan makes of the limit, given the rule's own numbers.
func (t *terms) planned(plan string, own limit) limit {
	for _, p := range t.Plans {
		for _, l := range p.Limits {
			switch {
			case p.Name != plan || l.Name != t.limitName:
			case l.Unlimited:
				return unlimited
			default:
				return limit{l.Limit, l.Burst}
			}
		}
	}
	return own
}

// filed returns the limit that the file gives a check with a plan. Every override in a schedule's file is for its key.
func (t *terms) filed(plan string, own limit) limit {
	for _, o := range t.Overrides {
		if o.Plan != "" {
			plan = o.Plan
		} else if o.Name == t.limitName {
			return limit{o.Limit, o.Burst}
		}
	}
	return t.planned(plan, own)
}

// limitAt returns the limit of a check with a plan at a time. It counts only the changes that had begun by the
// time madeBy.
func (t *terms) limitAt(plan string, at, madeBy time.Time) limit {
	own := limit{t.Limit, t.Burst}
	var standing, timed [layers]*change
	for i, c := range t.changes {
		switch {
		case c.from.After(madeBy):
			continue
		case c.layer == inFile:
			own = c.limit
		case c.lasts == 0:
			standing[c.layer], timed[c.layer] = &t.changes[i], nil
		default:
			timed[c.layer] = &t.changes[i]
		}
	}
	for _, c := range []*change{timed[forOneLimit], standing[forOneLimit], timed[forRule], standing[forRule]} {
		switch {
		case c == nil:
		case c.lasts != 0 && !at.Before(c.from.Add(c.lasts)):
		case c.plan != "":
			return t.planned(c.plan, own)
		default:
			return c.limit
		}
	}
	return t.filed(plan, own)
}

// changedDuring reports whether a change may have begun or ended within a span.
func (t *terms) changedDuring(from, to time.Time) bool {
	return slices.ContainsFunc(t.changes, func(c change) bool {
		within := func(after time.Duration) bool { return !c.from.Add(after).After(to) && !c.by.Add(after).Before(from) }
		return within(0) || within(c.lasts)
	})
}
