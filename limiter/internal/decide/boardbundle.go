package decide

import (
	"slices"

	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
)

// A check that spends under a rule with several limits is a request of its own, with a claim for each limit. It is
// charged to all of them or to none, in up to three steps:
//
//  1. If the check may wait for a seat, it does that first, so that it spends nothing while it waits.
//  2. The other limits that count in memory are decided together, as a bundle.
//  3. A strict limit goes last, since nothing takes a charge on JetStream back. Until it has answered, the units
//     of the bundle are held.
//
// Most checks have only the second step. If a later step denies, the earlier ones are undone.

// TrySeveral starts such a request, and decides its bundle if this node can. mayAdmit is false if the request must
// not overtake an earlier one of its key.
func (b *Board) TrySeveral(r *Request, mayAdmit bool, now int64) {
	r.All = true
	r.several = true
	r.forbidUnevenDelays()
	for i := range r.Claims {
		c := &r.Claims[i]
		b.Screen(&c.Check, &c.Decision)
		if c.Block != nil && !c.Decision.Made {
			b.denyIfBlocked(&c.Check, now, &c.Decision)
		}
	}
	switch {
	case r.Denied():
		// It is blocked, or the node is leaving.
	case r.waitingSeat() != nil:
		// It takes no place in the queue if another limit is known to be spent.
		b.dryRunBundle(r, now)
	case mayAdmit:
		b.tryBundleHere(r, table.AsEntry, now)
	default:
		b.tryBundleHere(r, table.AsQueued, now)
	}
	switch {
	case !r.Denied():
		r.resolved = r.allMade()
	case !r.onlyContended():
		b.answerUndecided(r, now)
		r.spareIfBlocked()
		r.resolved = true
	}
}

// spareIfBlocked keeps an attempt during one limit's block from starting another's, which would prolong the wait.
func (r *Request) spareIfBlocked() {
	blocked := false
	for i := range r.Claims {
		c := &r.Claims[i]
		blocked = blocked || (c.Decision.Blocked && !c.Shadow)
	}
	for i := range r.Claims {
		d := &r.Claims[i].Decision
		d.Spared = d.Spared || blocked
	}
}

func (r *Request) allMade() bool {
	for i := range r.Claims {
		if !r.Claims[i].Decision.Made {
			return false
		}
	}
	return true
}

// waitingSeat returns the request's undecided claim that may wait for a seat, or nil.
func (r *Request) waitingSeat() *Claim {
	for i := range r.Claims {
		if c := &r.Claims[i]; !c.Decision.Made && c.SeatOrNone().Queues() {
			return c
		}
	}
	return nil
}

// undecidedStrict returns the request's strict claim if that has no decision yet, or else nil.
func (r *Request) undecidedStrict() *Claim {
	for i := range r.Claims {
		if c := &r.Claims[i]; !c.Decision.Made && c.Strict {
			return c
		}
	}
	return nil
}

// appendBundle appends the undecided claims that count in memory and do not wait.
func (r *Request) appendBundle(parts []*Claim) []*Claim {
	strictFollows := r.undecidedStrict() != nil
	for i := range r.Claims {
		c := &r.Claims[i]
		if !c.Decision.Made && !c.Strict && !c.SeatOrNone().Queues() {
			c.Held, c.Undoable = strictFollows, strictFollows
			parts = append(parts, c)
		}
	}
	return parts
}

// tryBundleHere decides a request's bundle if this node can.
func (b *Board) tryBundleHere(r *Request, role table.Role, now int64) {
	var memory [table.MaxParts]*Claim
	parts := r.appendBundle(memory[:0])
	if len(parts) > 0 {
		tryBundle(b.table, parts, allAs(role), now)
	}
}

// dryRunBundle decides those parts of a request's bundle that this node can see cannot pass, if any is enforced.
func (b *Board) dryRunBundle(r *Request, now int64) {
	var memory [table.MaxParts]*Claim
	parts := r.appendBundle(memory[:0])
	for _, part := range parts {
		b.table.Try(&part.Check, table.AsDryRun, now, &part.Decision)
	}
	if r.Denied() {
		return
	}
	for _, part := range parts {
		part.Decision = table.Decision{}
	}
}

// answerUndecided gives a decision to the claims that a denied request has not come to. One that cannot be judged
// here is put to its owner or to JetStream in a follow-up, since its wait may be the longest.
func (b *Board) answerUndecided(r *Request, now int64) {
	r.doubtWaits()
	for i := range r.Claims {
		c := &r.Claims[i]
		if !c.Decision.Made && !c.Strict {
			b.table.Try(&c.Check, table.AsDryRun, now, &c.Decision)
		}
		if !c.Decision.Made {
			c.Decision = table.Decision{Made: true, Guessed: true}
		}
	}
}

// advanceSeveral takes the next step of such a request, which has no claim under way, and reports whether it is resolved.
func (b *Board) advanceSeveral(r *Request, now int64) (resolved bool) {
	for i := range r.Claims {
		r.Claims[i].parts = nil
	}
	if r.undoing {
		return true
	}
	if r.Denied() {
		b.denySeveral(r, now)
		return false
	}
	if seat := r.waitingSeat(); seat != nil {
		r.open++
		r.waited = true
		b.admitWaiter(seat, now)
		return false
	}
	// The time that it waited for its seat does not count.
	if r.waited {
		r.waited = false
		r.arrived = now
		r.deadline = now + 2*b.ownerTimeout()
	}
	if lead := b.formBundle(r); lead != nil {
		r.open++
		b.starting.push(lead, asking)
		return false
	}
	// Shadow limits are charged all or none among themselves too, as they would be if they were enforced.
	if r.shadowDenies() {
		if undoing := b.spareShadows(r, now); undoing {
			return false
		}
	}
	if strict := r.undecidedStrict(); strict != nil {
		r.open++
		strict.Path = tally.Strict
		strict.Deadline = b.deadlineOf(strict)
		b.starting.push(strict, storing)
		return false
	}
	b.commit(r)
	return true
}

func (r *Request) shadowDenies() bool {
	for i := range r.Claims {
		if c := &r.Claims[i]; c.Shadow && c.Decision.Denial != 0 {
			return true
		}
	}
	return false
}

// spareShadows leaves a request's shadow limits uncharged. It reports whether it must undo a charge for that, as when
// the limit that denies is a strict one.
func (b *Board) spareShadows(r *Request, now int64) (undoing bool) {
	for i := range r.Claims {
		switch c := &r.Claims[i]; {
		case !c.Shadow:
		case !c.Decision.Made:
			c.Decision = table.Decision{Made: true, Guessed: true}
		case c.Decision.Charged && c.Held:
			c.Deadline = now + b.ownerTimeout()
			b.undo(c, now)
			undoing = true
		}
	}
	return undoing
}

// formBundle makes a bundle of a request's undecided claims that count in memory, and returns the part that leads.
func (b *Board) formBundle(r *Request) (lead *Claim) {
	parts := r.appendBundle(make([]*Claim, 0, len(r.Claims)))
	if len(parts) == 0 {
		return nil
	}
	for _, part := range parts {
		part.Deadline = r.deadline
	}
	lead = parts[0]
	lead.parts = parts
	// A node that is still fetching counts may not have heard that the key is blocked.
	hasBlock := func(part *Claim) bool { return part.Block != nil }
	lead.degraded = slices.ContainsFunc(parts, hasBlock) && b.views.Load().Fetching()
	return lead
}

// denySeveral goes on with a request that a step has denied. A bundle that only met held units is tried again.
// Otherwise the earlier steps are undone.
func (b *Board) denySeveral(r *Request, now int64) {
	if r.onlyContended() && b.hasTime(r, now) {
		for i := range r.Claims {
			if c := &r.Claims[i]; c.wasInBundle() {
				c.Decision = table.Decision{}
				c.partOfBundle = partOfBundle{}
			}
		}
		r.open++
		b.pause(b.formBundle(r), now)
		return
	}
	r.undoing = true
	b.answerUndecided(r, now)
	for i := range r.Claims {
		c := &r.Claims[i]
		// A seat that was offered to a waiter is Done without being Charged.
		if c.Decision.Charged || c.Decision.Done {
			c.Seat = nil
			c.Deadline = now + b.ownerTimeout()
			b.undo(c, now)
		}
	}
}

// startLeaving gives up the place of a named waiter that another limit denies. Its caller may not come back, and the
// place would be offered a seat that nobody takes.
func (b *Board) startLeaving(r *Request, now int64) {
	var waiter *Claim
	deniedByAnother := false
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.SeatOrNone().Named() && c.Seated() {
			waiter = c
		} else if c.Decision.Denial != 0 && c.Decision.Denial != table.Unavailable && !c.Shadow {
			deniedByAnother = true
		}
	}
	if waiter != nil && deniedByAnother && waiter.stage == noFollowUp {
		waiter.stage = leaveQueue
		r.open++
		b.sendFollowUp(waiter, now)
	}
}

// wasInBundle reports whether a claim's decision, if it has one, came from its request's bundle.
func (c *Claim) wasInBundle() bool {
	return c.Scope != nil && !c.Strict && !c.SeatOrNone().Queues() && !c.Decision.Blocked
}

// onlyContended reports whether every denial of a request is for want of held units, and is worth waiting out.
func (r *Request) onlyContended() bool {
	for i := range r.Claims {
		c := &r.Claims[i]
		denies := c.Decision.Denial != 0 && !c.Shadow
		mayPassSoon := c.Decision.Contended && c.wasInBundle() && !c.Eventual()
		if denies && !mayPassSoon {
			return false
		}
	}
	return true
}
