package replay

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// terms is what one limit of a rule allows one key under one plan.
type terms struct {
	unlimited    bool
	algorithm    limiter.Algorithm
	limit, burst int64
	window       time.Duration
	calendar     limiter.Calendar // in place of window
	zone         *time.Location
	// anchor has the day and the time of day at which periods start. The zero time is a Monday and a first.
	anchor time.Time
	block  time.Duration
	// countsRequests is set if a request spends 1 whatever its cost, and keepsUsage if it spends even when unlimited.
	countsRequests, keepsUsage bool
}

// ownTerms returns the terms of a key that has no override and no plan. A check's anchor beats the limit's.
func ownTerms(l limiter.Limit, anchor string) (terms, error) {
	t := terms{
		algorithm: l.Algorithm, window: l.Window, calendar: l.Calendar, block: l.Block,
		countsRequests: l.Counts == limiter.CountsRequests, keepsUsage: l.KeepUsage,
	}
	t.setNumbers(l.Limit, l.Burst, l.Unlimited)
	var err error
	t.zone, err = time.LoadLocation(l.Timezone)
	anchor = cmp.Or(anchor, l.Anchor)
	switch {
	case err != nil || anchor == "":
	case len(anchor) == len(time.DateOnly):
		t.anchor, err = time.Parse(time.DateOnly, anchor)
	default:
		t.anchor, err = time.Parse(time.RFC3339, strings.ToUpper(anchor))
		t.anchor = t.anchor.In(t.zone)
	}
	return t, err
}

func (t *terms) setNumbers(limit, burst int64, unlimited bool) {
	t.limit, t.burst = limit, cmp.Or(burst, limit)
	t.unlimited = unlimited
	if limit == 0 {
		t.burst = 0
	}
}

// changedBy returns the terms of the limit with a name, for a key with an override or none, and a request with a plan.
func (t terms) changedBy(name string, o *limiter.Override, plans []limiter.Plan, plan string) terms {
	if o != nil && o.Plan == "" {
		t.setNumbers(o.Limit, o.Burst, o.Unlimited)
		if o.Window != 0 {
			t.window, t.calendar = o.Window, ""
		}
		return t
	}
	if o != nil {
		plan = o.Plan
	}
	i := slices.IndexFunc(plans, func(p limiter.Plan) bool { return p.Name == plan })
	if i < 0 {
		return t
	}
	for _, l := range plans[i].Limits {
		if l.Name == name {
			t.setNumbers(l.Limit, l.Burst, l.Unlimited)
		}
	}
	return t
}

// spends returns the units that an admitted request of some cost spends.
func (t *terms) spends(cost int64) int64 {
	switch {
	case t.unlimited && !t.keepsUsage:
		return 0
	case t.countsRequests:
		return min(cost, 1)
	}
	return cost
}

// needs returns the units that must be free for a request to pass. One that costs nothing is a peek.
func (t *terms) needs(cost int64) int64 { return max(t.spends(cost), 1) }
