package table

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
	"github.com/natslimit/natslimit/membership"
)

// Tickets is a table's reservations: the receipts of those that were charged here, and the seats of
// every concurrency limit.
type Tickets struct {
	*ticket.Register
	seating seating
	table   *Table
}

// Room returns how many more receipts or occupied seats may be kept.
func (t *Tickets) Room() int64 { return t.Register.Room() - t.seating.occupied.Load() }

// openTicket keeps the receipt of a charge that this node has just made.
func (c *counter) openTicket(check *Check, d *Decision) {
	charge := frame.Ticket{
		ID:      check.Ticket,
		Units:   check.Cost,
		At:      c.Now,
		Expires: c.Now + check.TTL,
		Origin:  c.table.self,
		Writer:  c.writer(),
		Receipt: d.Receipt,
	}
	c.table.Tickets.Open(ticket.Receipt{Ticket: charge, Terms: c.Terms, Key: c.key})
	d.Done = true
}

// Keep keeps the receipt of an allowed reservation for which no node has kept one: it was
// charged on JetStream, by an owner of release 6f0ec3c, or not at all.
func (t *Tickets) Keep(check *Check, d *Decision, now int64) {
	r := ticket.Receipt{
		Ticket: frame.Ticket{ID: check.Ticket, At: now, Expires: now + check.TTL, Origin: t.table.self},
		Terms:  check.Terms,
		Key:    check.Key,
	}
	if r.Terms.Scope == nil {
		r.Terms = policy.Unlimited
	}
	if d.Charged {
		r.Units, r.Receipt = check.Cost, d.Receipt
		r.Charger = d.Issuer // zero for JetStream
	}
	if t.table.cfg.Views.Load().Mixed {
		r.Receipt.Since = 0 // a member may clear the counter without leaving a mark
	}
	t.Open(r)
	d.Issuer, d.Done = t.table.self, true
}

// Settlement is what is left to do after Settle.
type Settlement struct {
	// Tell is set if peers must hear of the units that came back, since they might deny for want of them, or of
	// a charge to a finished period.
	Tell bool
	// Return is the units that the key's owner is to give back.
	Return Return
	// Undo is the units that Charger is to take back. That is a node of release 6f0ec3c, which keeps no receipts.
	Undo    int64
	Charger membership.ID
	// Strict is the receipt, if its charge lies on JetStream and is to be corrected there.
	Strict *ticket.Receipt
}

// Settle closes a check's ticket, and corrects its charge to the check's cost. A negative cost leaves the charge
// as reserved. It sets d to a peek made afterwards. contested says that the key's owner may be forgiving this
// node's slots just now. The package comment goes through the cases.
func (t *Tickets) Settle(check *Check, contested bool, now int64, d *Decision) Settlement {
	r, open := t.useReceipt(check, 0, now, d)
	if !open {
		return Settlement{}
	}
	// The check has the limit as it is now, and the receipt as it was.
	current := Check{Terms: check.Terms, Key: r.Key}
	var rest Settlement
	switch {
	case check.Cost < 0 || r.Units == 0:
		// The charge stands as it is, or there was none.
		t.table.Peek(&current, now, d)
	case r.Writer == 0 && r.Charger == 0:
		// No node has the charge, so it lies on JetStream.
		rest.Strict = new(r)
	case check.Cost >= r.Units:
		current.Cost = check.Cost - r.Units
		// Peers are told of a late charge at once, so that no crash takes it from a period that has ended.
		rest.Tell = t.table.chargeFinished(&current, r.Receipt.Epoch, now)
		if rest.Tell {
			current.Cost = 0
		}
		t.table.Force(&current, now, d)
	case r.Charger != 0:
		rest = Settlement{Undo: r.Units - check.Cost, Charger: r.Charger}
		t.table.Peek(&current, now, d)
	default:
		rest = t.settleForLess(&current, &r.Ticket, r.Units-check.Cost, contested, now)
		t.table.Peek(&current, now, d)
	}
	d.Done, d.Contended = true, false
	d.Returned, d.Receipt = r.Units, r.Receipt
	return rest
}

// settleForLess gives back the unused units of a reservation on a check's counter.
func (t *Tickets) settleForLess(check *Check, reserved *frame.Ticket, unused int64, contested bool, now int64) Settlement {
	// The owner's calls do not reach a node that is no replica of the key, so it cannot know of a contest.
	contested = contested || !t.table.HasCounts(check)
	rest := Settlement{Return: Return{Receipt: reserved.Receipt}}
	t.table.amend(check, now, func(c *counter, m *meter.Meter) {
		// With little spent, gossip is soon enough: every node sees headroom, and the owner makes a last call
		// before it denies.
		busy := m.Used() >= c.Burst/8 || c.Record.Data.account.HadLastCall()
		back, left := c.giveBack(m, SpendingOf(reserved), unused, contested)
		rest.Return.Units = left
		rest.Tell = back > 0 && busy && !c.Eventual()
	})
	return rest
}

// SpendingOf returns the charge that a receipt stands for.
func SpendingOf(t *frame.Ticket) meter.Spending {
	return meter.Spending{
		Epoch:    t.Receipt.Epoch,
		Writer:   t.Writer,
		Units:    t.Units,
		Forgiven: t.Receipt.Forgiven,
		At:       t.At,
		Since:    t.Receipt.Since,
	}
}

// OpenUnits returns the units of a check's counter that the receipts on this node may yet give back.
func (t *Tickets) OpenUnits(check *Check, now int64) (units int64) {
	var c counter
	var m meter.Meter
	t.table.open(&c, &check.Terms, check.Key, now)
	defer c.Close()
	c.read(&m)
	for _, r := range t.Of(check.Hash(), now) {
		if r.Writer != 0 {
			units = min(units+m.Owes(SpendingOf(&r)), crdt.MaxValue)
		}
	}
	return units
}

// Renew keeps a check's ticket for its TTL from now, and sets d to a peek.
func (t *Tickets) Renew(check *Check, now int64, d *Decision) {
	_, open := t.useReceipt(check, now+check.TTL, now, d)
	if open {
		t.table.Peek(check, now, d)
		d.Done, d.Contended = true, false
	}
}

// useReceipt keeps the receipt of a check's ticket until a time, or closes it if that is zero. If the ticket
// is not open here, it sets d to the answer.
func (t *Tickets) useReceipt(check *Check, until, now int64, d *Decision) (r ticket.Receipt, open bool) {
	r, state := t.Use(check.Ticket, check.Scope.Name(), check.Key, until, now)
	if state != ticket.Open {
		t.table.Peek(check, now, d)
	}
	// In the answer about a ticket, Contended means that the receipt is on its way to another node, and that the
	// caller should ask again. Units that the peek found held must not be taken for that.
	d.Contended = false
	if state == ticket.Moving {
		t.table.Contend(d)
	}
	return r, state == ticket.Open
}
