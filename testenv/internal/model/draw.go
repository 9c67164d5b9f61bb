package model

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

const ms = time.Millisecond

var (
	changes = []Action{Start, Start, Stop, Stop, Roll, Rollout}
	faults  = []Action{Kill, Freeze, Split, Split, Split, Cut, Disconnect, Disconnect, Outage, Garble, Heal, Heal, Heal, Heal, Heal}
)

// Draw makes the schedule of a seed. A quarter of all schedules leave the cluster alone, a quarter make
// only planned changes, and the rest have faults too.
//
// A seed must keep its schedule, so the order in which this file draws random numbers must not change by accident.
func Draw(seed uint64) Schedule {
	d := dice{rand.New(rand.NewPCG(seed, 21))}
	s := Schedule{Seed: seed, Nodes: oneOf(d, 1, 2, 3, 3, 3, 3, 4, 5), Replicas: oneOf(d, 0, 0, 0, 0, 1, 2, 2, 3)}
	for range oneOf(d, 1, 1, 2, 3) {
		s.Rules = append(s.Rules, d.rule())
	}
	s.Steps = d.steps(s, func(index int) aim { return aim{s.Rules[index], func(*Step) {}} })
	return s
}

// aim is the limit that a step is drawn to suit, and what completes the step if it is a call or a change of limit.
type aim struct {
	rule     limiter.Rule
	complete func(*Step)
}

// steps draws the steps of a schedule. aimAt takes the index of a rule.
func (d dice) steps(s Schedule, aimAt func(int) aim) (steps []Step) {
	events := [][]Action{nil, changes, faults, slices.Concat(changes, faults)}[s.Seed%4]
	// Some faults show only where other things do not get in the way, so each schedule leaves some out.
	if events != nil && d.oneIn(3) {
		events = []Action{oneOf(d, events...), oneOf(d, events...), Heal}
	}
	overlaps := d.oneIn(3)
	relimits := d.oneIn(3)
	light := d.oneIn(4) // the costs are small, so the keys seldom reach their limits
	for range 20 + d.IntN(50) {
		index := d.IntN(len(s.Rules))
		target := aimAt(index)
		rule := target.rule
		switch kind := d.IntN(100); {
		case kind < 16:
			steps = append(steps, d.pause(rule))
		case kind < 28 && events != nil:
			step := d.event(oneOf(d, events...), index)
			if step.Do == Roll {
				target.complete(&step)
			}
			steps = append(steps, step)
			if d.oneIn(2) {
				steps = append(steps, Step{Do: Pass, For: d.millis(1, 300, 2600, 5000, 5000, 25_000)})
			}
		case kind >= 90 && relimits:
			step := d.relimit(index, rule)
			target.complete(&step)
			steps = append(steps, step)
		default:
			step := d.call(index, rule, len(s.Rules))
			if light && step.Cost > 0 {
				step.Cost = 1 + step.Cost/20
			}
			step.Overlap = overlaps && d.oneIn(2)
			target.complete(&step)
			steps = append(steps, step)
		}
	}
	return steps
}

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// oneOf draws one of some choices. A choice is listed several times to make it likelier.
func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d dice) millis(choices ...int) time.Duration { return time.Duration(oneOf(d, choices...)) * ms }

func (d dice) rule() limiter.Rule {
	r := limiter.Rule{
		Limit:       oneOf[int64](d, 1, 3, 10, 10, 100, 100, 1000, 10_000),
		Window:      d.millis(100, 1000, 4000, 10_000, 60_000, 60_000, 3_600_000, 3_600_000),
		Algorithm:   oneOf(d, limiter.SlidingWindow, limiter.FixedWindow, limiter.RollingWindow, limiter.TokenBucket, limiter.TokenBucket, limiter.Concurrency),
		Consistency: oneOf(d, "", "", "", "", limiter.Eventual, limiter.Strict),
	}
	switch {
	case r.Algorithm == limiter.Concurrency:
		r.Window = 0
		r.Consistency = oneOf(d, "", "", "", limiter.Strict)
		r.Limit = min(r.Limit, 1000) // a strict pool has at most 4,096 seats
		return r
	case r.Algorithm == limiter.TokenBucket:
		r.Burst = oneOf(d, 0, 0, r.Limit/10, 20*r.Limit)
	case r.Algorithm == limiter.FixedWindow && d.oneIn(3):
		r.Window = 0
		r.Calendar = oneOf(d, limiter.Day, limiter.Month)
		r.Timezone = oneOf(d, "", "Europe/Berlin")
	case d.oneIn(10):
		r.OnPartition = limiter.PartitionShare
	}
	if d.oneIn(5) {
		r.Block = d.millis(700, 3000, 30_000)
	}
	return r
}

func (d dice) pause(rule limiter.Rule) Step {
	window := min(cmp.Or(rule.Window, time.Second), 10*time.Second)
	return Step{Do: Pass, For: oneOf(d, ms, 30*ms, window/4, window/2, window, 1100*ms, 3500*ms)}
}

func (d dice) event(do Action, rule int) Step {
	step := Step{Do: do, Node: d.IntN(5)}
	switch do {
	case Roll:
		step.Rule = rule
		step.Cost = 1
		step.Times = oneOf(d, 1, 1, 2, 3, 20, 20)
	case Split:
		step.Times = oneOf(d, 1, 1, 2)
	case Cut:
		step.Other = d.IntN(5)
	}
	return step
}

func (d dice) relimit(index int, rule limiter.Rule) Step {
	step := Step{Do: oneOf(d, Relimit, Override), Rule: index}
	step.Limit = oneOf(d, rule.Limit, rule.Limit+1, 2*rule.Limit, max(1, rule.Limit/2), max(1, rule.Limit/100))
	if rule.Burst != 0 && d.oneIn(2) {
		step.Burst = oneOf(d, max(1, step.Limit/2), 20*step.Limit)
	}
	if step.Do == Override && d.oneIn(2) {
		step.For = d.millis(500, 2000, 8000)
		step.Limit = oneOf(d, step.Limit, step.Limit, 0)
	}
	return step
}

func (d dice) call(index int, rule limiter.Rule, rules int) Step {
	step := Step{Node: d.IntN(5), Rule: index}
	if rule.Algorithm == limiter.Concurrency {
		step.Do = oneOf(d, Reserve, Reserve, Reserve, Reserve, ReserveAll, Settle, Settle, Settle, Renew, Peek, oneOf(d, Peek, Reset))
	} else {
		step.Do = oneOf(d, Allow, Allow, Allow, Allow, Allow, Peek, Peek, Reserve, Reserve, Reserve, Settle, Settle, Settle, Refund,
			oneOf(d, AllowAll, ReserveAll), oneOf(d, Charge, Renew), oneOf(d, Refund, Reset))
	}
	room := cmp.Or(rule.Burst, rule.Limit)
	cost := max(1, oneOf(d, 1, 1, room/25, room/10, room/3, room/2, room/2, room))
	ttl := d.millis(300, 3000, 3_600_000, 3_600_000, 3_600_000)
	switch step.Do {
	case Settle:
		step.Rule = 0 // the ticket decides the rule
		step.Ticket = oneOf(d, 0, 0, 1, 2, 5)
		step.Cost = oneOf(d, 0, 0, 0, 1, limiter.AsReserved, cost)
	case Renew:
		step.Rule = 0
		step.Ticket = oneOf(d, 0, 1, 2)
		step.For = ttl
	case Charge, Refund:
		step.Cost = cost
	case Allow, AllowAll, Reserve, ReserveAll:
		step.Cost = cost
		step.Retry = d.oneIn(6)
		if step.Do == Reserve || step.Do == ReserveAll {
			step.For = ttl
		}
		if step.Do == AllowAll || step.Do == ReserveAll {
			step.Other = d.IntN(rules)
		}
		if rule.Algorithm == limiter.TokenBucket && d.oneIn(5) {
			step.MaxWait = oneOf(d, rule.Window/2, 3*rule.Window)
		}
	}
	return step
}
