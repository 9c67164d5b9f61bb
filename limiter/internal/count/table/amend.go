package table

import (
	"sync"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// amendment is the memory of one call of amend. It cannot lie on the stack, since it is passed to an unknown
// function, and every settle needs it.
type amendment struct {
	counter counter
	meter   meter.Meter
	marks   meter.Marks
}

var idleAmendments = sync.Pool{New: func() any { return new(amendment) }}

// amend calls change on a check's counter, if that exists, and queues all of the counter for gossip.
func (t *Table) amend(check *Check, now int64, change func(*counter, *meter.Meter)) {
	a := idleAmendments.Get().(*amendment)
	defer idleAmendments.Put(a)
	*a = amendment{}
	c, m := &a.counter, &a.meter
	t.open(c, &check.Terms, check.Key, now)
	defer c.Close()
	if c.Record == nil {
		return
	}
	c.read(m)
	s := &c.Record.Data
	// Most counters never get a mark, so the record is given room for marks only if the change leaves one.
	if m.Marks == nil {
		m.Marks = &a.marks
	}
	if b := s.bucket(); b != nil {
		// A copy that misses this change stays in debt for as long as this one would have.
		b.OwedUntil = max(b.OwedUntil, b.FullAt())
	}
	change(c, m)
	c.write(m)
	c.hearMarks(*m.Marks)
	if c.ownsBucket() {
		c.publishBucket()
	}
	s.flags &^= frame.Denied
	c.amended()
}

// Return is some units of a charge that only the key's owner can give back.
type Return struct {
	Units   int64
	Receipt frame.Receipt
}

// giveBack returns some units of a charge whose receipt lies here. It says how many came back at once, and how
// many are left for the key's owner to give back.
//
// contested says that the owner may be forgiving or folding this node's slots just now. It could then cancel
// the same units, so all are left to it.
func (c *counter) giveBack(m *meter.Meter, charge meter.Spending, units int64, contested bool) (back, left int64) {
	units = min(units, m.Owes(charge))
	// An owner of an earlier release knows no Return. Nor can any owner tell, without Since, whether the counter
	// has been cleared after the charge.
	ownerHelps := charge.Since != 0 && !c.view.Mixed
	allToOwner := contested && ownerHelps
	if units > 0 && !allToOwner {
		back = m.GiveBack(charge, units, c.spare())
		c.keep(m.Expiry())
	}
	if !ownerHelps {
		return back, 0
	}
	return back, units - back
}

// Undo takes back a charge that this node made a moment ago, and closes its ticket. It returns what is left for
// the key's owner to give back. contested says that the owner may be forgiving this node's slots just now.
func (t *Table) Undo(check *Check, receipt frame.Receipt, contested bool, now int64) Return {
	if check.Seated() {
		t.Tickets.UseSeat(check, 0, now)
		return Return{}
	}
	t.Tickets.Drop(check.Ticket)
	rest := Return{Receipt: receipt}
	t.amend(check, now, func(c *counter, m *meter.Meter) {
		if receipt.Since == 0 {
			// The charge was a credit's, or made in a mixed cluster. Whatever has been forgiven since is taken from
			// what the slot owed then, so that the undo cannot cancel later spending.
			forgiven := c.Record.Get(receipt.Epoch, c.writer(), crdt.Forgiven) - receipt.Forgiven
			m.Undo(receipt.Epoch, c.writer(), min(check.Cost, receipt.Owed-forgiven))
			return
		}
		charge := SpendingOf(&frame.Ticket{Units: check.Cost, At: c.Now, Writer: c.writer(), Receipt: receipt})
		_, rest.Units = c.giveBack(m, charge, check.Cost, contested)
	})
	return rest
}

// The rest of this file is for a key's owner, after a last call.

// Return gives back a check's cost of the charge with a receipt.
func (t *Table) Return(check *Check, receipt frame.Receipt, now int64) {
	t.amend(check, now, func(c *counter, m *meter.Meter) {
		m.Return(SpendingOf(&frame.Ticket{Receipt: receipt}), check.Cost, c.spare())
	})
}

// Refund gives back up to a check's cost of what any node has spent, and returns how much that was.
func (t *Table) Refund(check *Check, now int64) (returned int64) {
	t.amend(check, now, func(c *counter, m *meter.Meter) { returned = m.Refund(check.Cost, c.spare()) })
	return returned
}

// Reset gives back all that is spent, or all seats, and returns how much that was.
func (t *Table) Reset(check *Check, now int64) (returned int64) {
	t.amend(check, now, func(c *counter, m *meter.Meter) {
		if c.Seated() {
			returned = c.freeSeats()
		} else {
			returned = m.StartAfresh()
		}
	})
	return returned
}
