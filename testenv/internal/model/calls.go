package model

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// This file plays the steps that call a node.

var operations = map[Action]limiter.Op{
	Allow: limiter.OpAllow, Peek: limiter.OpAllow, AllowAll: limiter.OpAllowAll, Charge: limiter.OpCharge,
	Reserve: limiter.OpReserve, ReserveAll: limiter.OpReserveAll, Settle: limiter.OpSettle, Renew: limiter.OpRenew,
	Refund: limiter.OpRefund, Reset: limiter.OpReset,
}

// call makes a step's call, and returns nil if no node is ready or the call would be refused.
func (p *player) call(step Step) *call {
	ready := slices.DeleteFunc(slices.Clone(p.running), func(node int) bool { return !p.Ready(node) })
	if len(ready) == 0 {
		return nil
	}
	c := &call{Step: step, node: ready[step.Node%len(ready)], answered: never}
	checks := p.checksOf(c)
	if checks == nil {
		return nil
	}
	c.node = p.entryNode(c, &checks[0], ready)
	c.sent = p.moment(p.Now())
	p.calls = append(p.calls, c)
	for _, a := range c.acts {
		a.key.acts = append(a.key.acts, a)
		a.key.allActs = append(a.key.allActs, a)
	}
	p.Send(c.node, operations[step.Do], checks, func(out []limiter.Outcome) {
		c.out = out
		c.answered = p.moment(p.Now())
		for i, acts := range c.checks {
			p.hear(acts, out[i].Result)
		}
	})
	if !step.Overlap && !p.frozen[c.node] {
		p.Pass(patience, func() bool { return c.out != nil })
	}
	return c
}

// ticket is what a caller has of a reservation, and the acts that made it.
type ticket struct {
	text string
	acts []*act
}

// hear gives the acts of one check their results.
func (p *player) hear(acts []*act, result limiter.Result) {
	if result.Ticket != "" {
		p.tickets = append(p.tickets, ticket{result.Ticket, acts})
	}
	for _, a := range acts {
		a.Result = result
		for _, l := range result.Limits.All() {
			if l.Name == a.key.limitName {
				a.Result = l.Result
			}
		}
		a.Allowed = a.Allowed && !a.ShadowDenied
		a.uncounted = a.Limit == unlimited.units && !a.key.KeepUsage
		if a.reservation != nil {
			a.uncounted = a.reservation.uncounted || (a.key.Shadow && !a.reservation.unopposed())
		}
		if a.uncounted {
			a.key.acts = slices.DeleteFunc(a.key.acts, func(b *act) bool { return b == a })
			a.key.allActs = slices.DeleteFunc(a.key.allActs, func(b *act) bool { return b == a })
		}
	}
}

// checksOf gives a call its acts, and returns their checks. It returns nil for a call that cannot be made.
func (p *player) checksOf(c *call) (checks []limiter.Check) {
	if c.Do == Settle || c.Do == Renew {
		if len(p.tickets) == 0 {
			return nil
		}
		t := p.tickets[len(p.tickets)-1-c.Ticket%len(p.tickets)]
		for _, reservation := range t.acts {
			c.acts = append(c.acts, &act{call: c, key: reservation.key, Cost: reservation.key.costOf(c), reservation: reservation})
		}
		c.checks = [][]*act{c.acts}
		return []limiter.Check{{Ticket: t.text, Cost: c.Cost, TTL: c.For}}
	}
	for _, index := range p.rulesOf(c) {
		r := p.rules[index]
		if !c.suits(r) {
			return nil
		}
		var acts []*act
		for _, t := range r.limits {
			acts = append(acts, &act{call: c, key: p.keyOf(t, c.Anchor), Cost: t.costOf(c)})
		}
		c.checks = append(c.checks, acts)
		c.acts = append(c.acts, acts...)
		checks = append(checks, limiter.Check{
			Rule: r.Name, Key: Key, Plan: c.Plan, Anchor: c.Anchor, Cost: c.Cost, Peek: c.Do == Peek, TTL: c.For, MaxWait: c.MaxWait,
		})
	}
	return checks
}

// rulesOf returns the indexes of the rules that a call names.
func (p *player) rulesOf(c *call) []int {
	if c.allOrNone() {
		return []int{c.Rule, c.Other % len(p.rules)}
	}
	return []int{c.Rule}
}

// suits reports whether the call can be made under a rule, and be judged.
func (c *call) suits(r *rule) bool {
	// Among several limits, a charge or a refund passes over the seats.
	passesOver := r.several() && (c.Do == Charge || c.Do == Refund)
	seatless := !c.reserves() && c.Do != Peek && c.Do != Reset && !passesOver
	switch {
	case c.Plan != "" && !r.hasPlan(c.Plan), c.Anchor != "" && !r.has((*terms).calendar):
		return false
	case r.has((*terms).seated) && seatless:
		return false
	case r.has((*terms).strict) && c.allOrNone():
		return false
	case r.has((*terms).shadow):
		// A shadow limit hides its delay, and what another check's denial did to it.
		return c.MaxWait == 0 && !c.allOrNone()
	}
	return true
}

// callAndRetry makes a step's call. If the step has Retry and the call is denied, the caller tries again on other
// nodes: once after four fifths of the wait that it was told, and once after all of it.
func (p *player) callAndRetry(step Step) {
	if !step.Retry {
		p.call(step)
		return
	}
	p.await()
	step.Overlap = false
	denied := p.call(step)
	if denied == nil || denied.out == nil {
		return
	}
	told, err := limiter.Combine(denied.out)
	if err != nil || told.RetryAfter <= 0 || told.RetryAfter > longestRetry {
		return
	}
	due := denied.answered.Add(told.RetryAfter)
	p.sleep(told.RetryAfter * 4 / 5)
	step.Node++
	if early := p.call(step); early == nil || early.passed() {
		return
	}
	p.sleep(max(due.Sub(p.Now()), time.Duration(0)))
	step.Node++
	if again := p.call(step); again != nil {
		again.promised = denied
	}
}
