package model

import (
	"math/rand/v2"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// DrawPlans is Draw for rules with several limits, plans, anchors and kept usage.
//
// A seed must keep its schedule, as in draw.go.
func DrawPlans(seed uint64) Schedule {
	d := dice{rand.New(rand.NewPCG(seed, 22))}
	s := Schedule{Seed: seed, Nodes: oneOf(d, 1, 2, 3, 3, 3, 3, 4, 5), Replicas: oneOf(d, 0, 0, 0, 0, 1, 2, 2, 3)}
	s.Routing = oneOf(d, AtRandom, AtRandom, AtRandom, AtRandom, ByMap, ByPastMap)
	var customers []*customer
	for range oneOf(d, 1, 1, 1, 2) {
		c := d.customer(s.Start())
		customers = append(customers, c)
		s.Rules = append(s.Rules, c.rule.Rule)
	}
	s.Steps = d.steps(s, func(index int) aim { return customers[index].aim(d) })
	return s
}

// customer is the caller of one rule. It keeps its plan and its anchor for some calls, and then draws others.
type customer struct {
	rule           *rule
	plans, anchors []string
	plan, anchor   string
	// patience is how many calls it makes between two draws, on average.
	patience int
}

func (d dice) customer(start time.Time) *customer {
	zone := oneOf(d, "", "Europe/Berlin")
	anchors := d.anchors(start, zones()[zone])
	written := d.limitOfPlans(zone, anchors)
	if !d.oneIn(4) {
		written = d.severalLimits(zone, anchors)
	}
	c := &customer{plans: []string{""}, anchors: anchors, patience: oneOf(d, 1, 3, 12)}
	limits := newRule(written).limits
	for _, name := range []string{"p", "q"}[:oneOf(d, 0, 1, 2, 2)] {
		written.Plans = append(written.Plans, d.plan(name, limits))
		c.plans = append(c.plans, name)
	}
	if d.oneIn(8) {
		l := oneOf(d, limits...)
		o := limiter.Override{Key: Key, Plan: oneOf(d, c.plans...)}
		if o.Plan == "" {
			o.Name, o.Limit = l.limitName, 2*l.Limit
		}
		written.Overrides = append(written.Overrides, o)
	}
	c.rule = newRule(written)
	if d.oneIn(2) {
		c.anchors = []string{oneOf(d, anchors...)}
	}
	if !c.rule.has((*terms).calendar) {
		c.anchors = []string{""}
	}
	c.anchor = c.anchors[0]
	return c
}

// anchors returns anchors whose periods turn soon after a start, whether those are days, weeks or months. Some
// give the same periods as others.
func (d dice) anchors(start time.Time, zone *time.Location) []string {
	// That many days before the start, the day of the week and of the month were the same, and it was winter.
	const daysAgo = 455
	turning := func(seconds ...int) time.Time {
		return start.Add(time.Duration(oneOf(d, seconds...))*time.Second).In(zone).AddDate(0, 0, -daysAgo)
	}
	soon := turning(3, 5, 8, 12)
	return []string{"", "2029-01-01", soon.Format(time.RFC3339), soon.In(time.FixedZone("", -8*3600)).Format(time.RFC3339), turning(15, 20, 40).Format(time.RFC3339)}
}

// limitOfPlans draws one limit, as a rule of its own.
func (d dice) limitOfPlans(zone string, anchors []string) limiter.Rule {
	r := d.rule()
	if r.Calendar != "" || d.oneIn(4) {
		r = limiter.Rule{
			Limit: r.Limit, Consistency: r.Consistency, Block: r.Block, Algorithm: limiter.FixedWindow,
			Calendar: oneOf(d, limiter.Day, limiter.Week, limiter.Month), Timezone: zone,
			Anchor: oneOf(d, "", oneOf(d, anchors...)), KeepUsage: !d.oneIn(3),
		}
	}
	if d.oneIn(5) {
		r.Counts = limiter.CountsRequests
		r.Limit = oneOf[int64](d, 1, 3, 10, 30)
		r.Burst = 0
	}
	return r
}

func (d dice) severalLimits(zone string, anchors []string) (r limiter.Rule) {
	// Limits of like size take turns at denying.
	size := oneOf[int64](d, 10, 100, 1000)
	hasStrict := false
	for _, name := range []string{"a", "b", "c", "d"}[:oneOf(d, 1, 2, 2, 3, 3, 4)] {
		l := d.limitOfPlans(zone, anchors)
		if l.Counts == "" && !d.oneIn(5) {
			limit := size * oneOf[int64](d, 1, 1, 2)
			l.Limit, l.Burst = limit, l.Burst*limit/l.Limit
		}
		if l.Algorithm == limiter.Concurrency {
			l.Limit = min(l.Limit, 1000)
		}
		if l.Consistency == limiter.Strict && hasStrict {
			l.Consistency = ""
		}
		hasStrict = hasStrict || l.Consistency == limiter.Strict
		r.Limits = append(r.Limits, limiter.Limit{
			Name: name, Limit: l.Limit, Burst: l.Burst, Window: l.Window, Algorithm: l.Algorithm,
			Calendar: l.Calendar, Timezone: l.Timezone, Anchor: l.Anchor, KeepUsage: l.KeepUsage,
			Consistency: l.Consistency, OnPartition: l.OnPartition, Block: l.Block, Counts: l.Counts,
			// A shadow limit hides its blocks from the caller, and so from the judge.
			Shadow: l.Block == 0 && d.oneIn(8),
		})
	}
	return r
}

func (d dice) plan(name string, limits []*terms) limiter.Plan {
	plan := limiter.Plan{Name: name}
	for i, t := range limits {
		if i > 0 && d.oneIn(3) {
			continue
		}
		l := limiter.PlanLimit{Name: t.limitName, Limit: oneOf(d, t.Limit+1, 2*t.Limit, 4*t.Limit, max(1, t.Limit/2), max(1, t.Limit/10))}
		if t.bucket() && d.oneIn(3) {
			l.Burst = oneOf(d, max(1, l.Limit/2), 20*l.Limit)
		}
		if d.oneIn(8) {
			l = limiter.PlanLimit{Name: t.limitName, Unlimited: true}
		}
		plan.Limits = append(plan.Limits, l)
	}
	return plan
}

// aim picks one of the rule's limits for the next step.
func (c *customer) aim(d dice) aim {
	if d.oneIn(c.patience) {
		c.plan = oneOf(d, c.plans...)
	}
	if d.oneIn(2 * c.patience) {
		c.anchor = oneOf(d, c.anchors...)
	}
	t := oneOf(d, c.rule.limits...)
	rule := t.Rule
	if l := t.planned(c.plan, unlimited); l != unlimited && !t.seated() {
		rule.Limit, rule.Burst = l.units, l.burst
	}
	// Seats are taken only by reservations, which the calls of a concurrency limit are.
	if c.rule.has((*terms).seated) && !d.oneIn(4) {
		rule.Algorithm = limiter.Concurrency
		rule.Burst = 0
	}
	return aim{rule, func(step *Step) {
		switch {
		case step.Do == Override && len(c.plans) > 1 && d.oneIn(2):
			*step = Step{Do: Override, Rule: step.Rule, Plan: oneOf(d, c.plans[1:]...), For: step.For}
		case step.Do == Override || step.Do == Relimit:
			step.Name = t.limitName
			if t.Consistency == limiter.Strict && t.seated() {
				step.Limit = min(step.Limit, 4000)
			}
		case step.Do != Settle && step.Do != Renew:
			step.Plan, step.Anchor = c.plan, c.anchor
		}
	}}
}
