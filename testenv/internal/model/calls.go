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
	}
	p.Send(c.node, operations[step.Do], checks, func(out []limiter.Outcome) {
		c.out = out
		c.answered = p.moment(p.Now())
		for i, a := range c.acts {
			a.Result = out[i].Result
			if a.Ticket != "" {
				p.tickets = append(p.tickets, a)
			}
		}
	})
	if !step.Overlap && !p.frozen[c.node] {
		p.Pass(patience, func() bool { return c.out != nil })
	}
	return c
}

// checksOf gives a call its acts, and returns their checks. It returns nil for a call that cannot be made.
func (p *player) checksOf(c *call) (checks []limiter.Check) {
	if c.Do == Settle || c.Do == Renew {
		if len(p.tickets) == 0 {
			return nil
		}
		reservation := p.tickets[len(p.tickets)-1-c.Ticket%len(p.tickets)]
		c.acts = []*act{{call: c, key: reservation.key, reservation: reservation}}
		return []limiter.Check{{Ticket: reservation.Ticket, Cost: c.Cost, TTL: c.For}}
	}
	rules := []int{c.Rule}
	if c.allOrNone() {
		rules = append(rules, c.Other%len(p.keys))
	}
	for _, rule := range rules {
		k := p.keys[rule]
		seatless := !c.reserves() && c.Do != Peek && c.Do != Reset
		if k.seated() && seatless {
			return nil
		}
		if k.strict() && c.allOrNone() {
			return nil
		}
		c.acts = append(c.acts, &act{call: c, key: k})
		checks = append(checks, limiter.Check{Rule: ruleName(rule), Key: Key, Cost: c.Cost, Peek: c.Do == Peek, TTL: c.For, MaxWait: c.MaxWait})
	}
	return checks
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
