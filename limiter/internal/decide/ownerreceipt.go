package decide

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// receiptLacksCounter reports whether a ticket's receipt lies here and its counter elsewhere, as after a goodbye that
// handed the receipt to a node that is no replica of the key.
func (o *owner) receiptLacksCounter(ticketID uint64) bool {
	if o.views.Load().Copies == nil {
		return false
	}
	receipt, open := o.table.Tickets.Get(ticketID)
	return open && !o.table.HasCounts(&table.Check{Terms: receipt.Terms, Key: receipt.Key})
}

// useReceipt settles or renews a ticket whose receipt may lie here, whoever owns its key. If the receipt does not
// lie here, the answer is not Done, and the asker searches on.
func (o *owner) useReceipt(c *Claim, now int64) {
	if running := o.corrections[c.Ticket]; running != nil {
		if c == running.write {
			o.endCorrection(running, now)
		} else {
			// The ticket is closed only if the write succeeds, so a repeat of the settle cannot be answered yet.
			o.answerContended(c, now)
		}
		return
	}
	var d table.Decision
	var rest table.Settlement
	if c.Op == frame.Renew {
		o.table.Tickets.Renew(&c.Check, now, &d)
	} else {
		rest = o.table.Tickets.Settle(&c.Check, o.isContested(&c.Check, now), now, &d)
	}
	switch {
	case rest.Strict != nil:
		o.startCorrection(c, rest.Strict)
	case rest.Return.Units > 0:
		c.Decision = d
		o.startErrand(c, rest.Return, now)
	default:
		o.answerSettled(c, &rest, &d, now)
	}
}

// answerSettled answers a settle or a renewal for which this node has done all that was needed.
func (o *owner) answerSettled(c *Claim, rest *table.Settlement, d *table.Decision, now int64) {
	// The receipt was made here for a charge on a node that keeps no receipts, and only that node can take it back.
	if charger := o.roster.Member(rest.Charger); charger != nil {
		undo := frame.Note{Op: frame.Undo, Cost: rest.Undo, Receipt: d.Receipt}
		o.put(charger, &c.Check, table.NoSlots, undo, now)
	}
	// An asker reports a charge by taking its copy of the counter to the owner. If it has none, this node tells
	// the replicas instead.
	askerCannotReport := d.Report && !c.isLocal() && c.Placed() && !o.views.Load().IsReplica(c.peer.ID, c.Home())
	// With neither the receipt nor the counter, this node leaves it to the owner to say how the counter stands.
	if !d.Done && !o.table.HasCounts(&c.Check) {
		d.Report = true
	}
	d.Issuer = o.roster.Self
	if rest.Tell || askerCannotReport {
		c.Decision = *d
		o.tell(now, c)
	} else {
		o.answer(c, d, now)
	}
}
