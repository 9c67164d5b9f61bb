package table

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// unknownHeadroom is the Remaining of an undecided check on a node that cannot see the headroom. A node asks
// the owner for no more at a time than it sees, and expects to deny the rest itself. This one never can, so it
// must not keep asks back.
const unknownHeadroom = policy.MaxUnits

// outcome is how one try at a check ended.
type outcome uint8

const (
	decided     outcome = iota
	unavailable         // it is denied, and the decision needs no waits
	undecided           // it takes a higher role
	storeFull           // it would pass, but there is no room for its counter
	hasRoom             // the counts have room for it, and it is yet to be admitted
)

// Try decides a check if the role suffices for that, and charges it if it passes. Otherwise d is not Made.
func (t *Table) Try(check *Check, role Role, now int64, d *Decision) {
	var c counter
	for {
		t.open(&c, &check.Terms, check.Key, now)
		result := c.try(check, role, d)
		c.Close()
		if result != storeFull {
			return
		}
		t.evict(c.addNeed(crdt.Need{}), now)
	}
}

// try is Try for a counter that is open.
func (c *counter) try(check *Check, role Role, d *Decision) outcome {
	var m meter.Meter
	result := c.judge(&m, check, role, d)
	switch {
	case result != hasRoom:
	case role == AsDryRun:
		// It passes as far as this node can see, and a dry run charges nothing.
		result = decided
	default:
		result = c.admit(&m, check, role, d)
	}
	if result == decided {
		c.complete(&m, check, d)
	}
	return result
}

// complete gives a decision its waits, and makes it Made.
func (c *counter) complete(m *meter.Meter, check *Check, d *Decision) {
	d.Degraded = d.Degraded || c.lost
	d.SetWaits(m, check.Cost)
}

// judge reads the counter into m, and denies a check or finds room for it. Assess says how the cost stands to the
// counts that this node has. The cases below then ask whether those counts can be relied on.
func (c *counter) judge(m *meter.Meter, check *Check, role Role, d *Decision) outcome {
	c.read(m)
	*d = Decision{}
	d.Remaining = m.Headroom()
	d.Window = m.Window()
	maxWait := check.MaxWait
	if role == AsLastResort {
		maxWait = 0 // its even part is of the headroom, and does not reach into the future
	}
	fit := d.Assess(m, check.Cost, check.need(), maxWait)

	switch {
	case fit == AboveBurst:
		// The denial follows from the terms alone, so any node may make it.
		return decided
	case c.view.Astray && !c.Eventual() && role <= AsQueued:
		// This node's clock is wrong, so it may be reading the wrong epochs.
		d.Remaining = unknownHeadroom
		return undecided
	case c.copyState >= view.Filling && !c.hasCollected(role):
		// The counts lie on the key's replicas. An empty counter here does not mean that nothing is spent.
		if role == AsLastResort {
			*d = check.Unavailable()
			return unavailable
		}
		d.Remaining, d.Delay = unknownHeadroom, 0
		return undecided
	case c.Seated() && !c.decidesSeats(role):
		// A seat may have been freed a moment ago, so only the owner can say even that there is none.
		return giveUp(role, d)
	case check.Seat != nil && c.mustQueue(check, d.Remaining):
		if !c.ensureRecord() {
			return storeFull
		}
		c.queue(m, check, d)
		return decided
	case fit == AboveHeadroom:
		return c.deny(m, check, role, d)
	}
	return hasRoom
}

// giveUp ends a try for which the role does not suffice. The last resort has nobody left to ask, and denies.
func giveUp(role Role, d *Decision) outcome {
	if role != AsLastResort {
		return undecided
	}
	d.Denial, d.RetryAfter = Unavailable, membership.Beat
	return decided
}

// admit charges a cost that the counter has room for, if the role permits that.
func (c *counter) admit(m *meter.Meter, check *Check, role Role, d *Decision) outcome {
	basis, result := c.clear(check, role, d)
	if result != hasRoom {
		return result
	}
	if check.Cost > 0 {
		if !c.ensureRecord() {
			return storeFull
		}
		c.charge(m, check, d.Delay > 0, d)
		c.account(basis, check.Cost, d)
	}
	return decided
}

// clear asks whether a role may admit a check that the counter has room for. If so, the outcome stays hasRoom.
func (c *counter) clear(check *Check, role Role, d *Decision) (basis, outcome) {
	basis := c.permit(check, role, d.Remaining)
	if basis == refused {
		return refused, giveUp(role, d)
	}
	// An eventual check never waits for counts, so its answer says when they were lacking.
	d.Degraded = c.Eventual() && role == AsEntry && c.lacksCounts()
	if check.Ticket != 0 && c.table.Tickets.Room() <= 0 {
		// Without a receipt, the charge could never be settled.
		d.Denial, d.Delay = TooManyTickets, 0
		return refused, decided
	}
	return basis, hasRoom
}

// deny decides a cost above the headroom, if the role suffices for that.
//
// Held units may yet come back. If the cost would fit without them, the denial is only Contended, and the
// check is worth trying again in a moment. The wait in any other denial counts them, since they mostly
// stay charged.
func (c *counter) deny(m *meter.Meter, check *Check, role Role, d *Decision) outcome {
	var held HeldUnits
	if c.table.Holds.Any() {
		held = c.table.Holds.Of(check.Hash())
		if c.Eventual() {
			held.Heard = 0 // an eventual check asks no owner, so it cannot learn how peers' holds end
		}
	}
	need, free := check.need(), d.Remaining
	if held.Own+held.Heard > 0 {
		free = min(free, c.Burst-m.Used()) // what comes back first pays off an overdraft
	}

	if need > free+held.Own+held.Heard {
		if !c.mayDeny(m, check, role, d.Remaining) {
			return undecided
		}
		d.DenyOverLimit(m, need)
		d.Spared = m.Served()
		if c.Record != nil && check.Cost > 0 {
			c.noteDenial(m, check.Cost)
		}
		return decided
	}

	if role == AsDryRun {
		return undecided
	}
	// An owner knows its own holds exactly. Those of peers may have ended, which only a last call shows.
	ownHoldsExplain := role >= AsOwner && need <= free+held.Own
	if c.Eventual() || role >= AsInformed || ownHoldsExplain {
		c.table.Contend(d)
		// A short window may have room before the hold ends, even if the held units stand.
		if wait := m.Retry(need); wait > 0 {
			d.RetryAfter = min(d.RetryAfter, wait)
		}
		return decided
	}
	return undecided
}

// noteDenial raises the key's pressure. The first denial after an admission is gossiped, so that
// peers keep the counter when they evict.
func (c *counter) noteDenial(m *meter.Meter, cost int64) {
	s := &c.Record.Data
	// Under a new limit, a token bucket's level was worked out just now. It is stored, so that the next check
	// finds the level from which this denial's wait was reckoned.
	if b := s.bucket(); b != nil && (b.Level != m.Level || b.Burst != m.Burst) {
		c.write(m)
		c.keep(m.Expiry())
	}
	c.observe(cost, 1)
	if !s.has(frame.Denied) {
		s.flags |= frame.Denied
		c.changed()
	}
}
