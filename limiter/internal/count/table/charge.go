package table

import (
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// hotGap is the most time between the checks of a hot key.
const hotGap = int64(2 * time.Microsecond)

// charge spends a check's cost, and queues the counter for gossip. overdraws says that the charge may pass the
// limit and is meant to, so that peers do not count it as admitted by mistake.
func (c *counter) charge(m *meter.Meter, check *Check, overdraws bool, d *Decision) {
	s := &c.Record.Data
	if c.Seated() {
		c.takeSeat(m, check, d)
	} else {
		c.spend(m, check, d)
	}
	if check.Held {
		// This is done under the counter's lock, so that no check finds the units spent and not yet held.
		c.table.Holds.Add(check.Hash(), check.Cost)
	}
	c.write(m)
	if b := s.bucket(); b != nil {
		b.Own.Note(c.Burst, c.Now)
		b.Taken.Note(c.Burst, c.Now)
	}
	s.spent = millis(c.Now)
	s.flags &^= frame.Denied | frame.Overdrawn
	if overdraws {
		s.flags |= frame.Overdrawn
	}
	c.changed()

	d.Charged, d.Issuer = true, c.table.self
	d.Remaining = max(0, d.Remaining-check.Cost)
	d.Hot = c.Overtaken && c.Now-s.seen < hotGap
	c.observe(check.Cost, 1-float64(d.Remaining)/float64(max(c.Burst, 1)))
}

// spend adds a check's cost to this node's slot, and gives d a receipt if the check may need one.
func (c *counter) spend(m *meter.Meter, check *Check, d *Decision) {
	r := c.Record
	m.Counter, m.KeepsUsage = &r.Counter, c.keepsUsage() // the record may have been made since m was read
	size := r.Size()
	for !m.Charge(c.writer(), check.Cost) {
		r.Data.life++ // the slot is full, so go on under a new writer
	}
	if r.Size() > size {
		c.noteGrowth()
	}
	c.keep(m.Expiry())

	reserves := check.Ticket != 0
	if check.Undoable || reserves {
		epoch, writer := m.Epoch(), c.writer()
		d.Receipt = frame.Receipt{Epoch: epoch, Owed: r.Owed(epoch, writer), Forgiven: r.Get(epoch, writer, crdt.Forgiven)}
	}
	// Since tells later whether the counter has been cleared. A member of an earlier release would clear it
	// without leaving a mark, so in a mixed cluster a receipt goes without.
	if (check.Held || reserves) && !c.view.Mixed {
		d.Receipt.Since = m.Since()
	}
	if reserves {
		c.openTicket(check, d)
	}
}

// account enters a charge in the key's budget. For an owner's charge, it gives d the ceiling to grant the asker.
func (c *counter) account(basis basis, cost int64, d *Decision) {
	account := &c.Record.Data.account
	if basis == byShare {
		account.SpendAlone(cost)
		return
	}
	account.SpendAsOwner()
	if len(c.view.Members) > 1 {
		c.publishBucket()
	}
	d.Ceiling = account.Ceiling(c.Burst)
	// The claims that waited for a last call may spend all of the headroom, so none of them brings shares back.
	if basis == byOwner && d.Remaining > d.Ceiling {
		account.Raise(cost, c.room(d.Remaining))
		d.Ceiling = account.Ceiling(c.Burst)
	}
}
