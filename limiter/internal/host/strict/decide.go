package strict

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/pool"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// labelled is how many of a pool's seats keep their labels and times. An entry has no room for those of all.
const labelled = 256

// spare is a writer that spends nothing. A token bucket records under it the units that come back of charges
// whose slots have expired.
const spare = crdt.MaxWriter

// read sets m to the balance under a claim's terms.
func (b *balance) read(m *meter.Meter, c *decide.Claim) {
	b.seats.Advance(b.time)
	*m = meter.Meter{Scope: c.Scope, Limit: c.Limit, Burst: c.Burst, Counter: &b.counter, Marks: &b.marks}
	b.keepsUsage = c.Scope.IsCalendar() && (b.keepsUsage || c.KeepsUsage())
	m.KeepsUsage = b.keepsUsage
	if c.Seated() {
		m.Seats = &b.seats
	}
	if c.Scope.Kind == meter.Bucket {
		m.Load(&b.levels)
	}
	m.Start(b.time)
}

// decide sets a claim's decision, and reports whether it changed the balance. A claim that spends nothing is
// carried out first, and then answered like a peek.
func (b *balance) decide(c *decide.Claim) (changed bool) {
	var m meter.Meter
	b.read(&m, c)
	d := table.Decision{Window: m.Window()}
	amended := b.amend(c, &m, &d)
	b.try(c, &m, &d)
	changed = amended || d.Charged
	if changed && c.Scope.Kind == meter.Bucket {
		m.Save(&b.levels)
	}
	d.Remaining = m.Headroom()
	d.Overdrawn = m.Used() > c.Burst
	d.SetWaits(&m, c.Spends())
	c.Decision = d
	return changed
}

// amend carries out a claim that the limit cannot deny, and reports whether that changed the balance.
func (b *balance) amend(c *decide.Claim, m *meter.Meter, d *table.Decision) (changed bool) {
	switch {
	case c.Op == frame.Reset:
		changed = b.hasSpending() || b.seats.Len() > 0
		// The slots are forgiven and not dropped, so that a ticket from before gives nothing back.
		d.Returned = m.StartAfresh()
		b.levels, b.seats = meter.Levels{}, pool.Pool{}
		b.read(m, c)
	case c.Op == frame.Refund:
		changed = b.hasSpending()
		d.Returned = m.Refund(c.Cost, spare)
	case c.Op == frame.Weigh:
		changed = m.Weigh(c.Need, b.openUnits(m), c.TTL)
		d.Spared = !changed
	case c.Op == frame.Peek && c.Ticket != 0:
		// A node has closed or renewed the receipt of a ticket that the entry lists.
		changed = b.useSeat(c)
	case c.Op == frame.Charge:
		changed = charge(m, c.Cost, d)
	case c.UsesTicket() && c.Seated():
		d.Done = b.useSeat(c)
		changed = d.Done
	case c.Op == frame.Settle:
		changed = b.settle(c, m, d)
	}
	return changed
}

func (b *balance) hasSpending() bool { return b.counter.Size() > 0 || b.levels.Level.Used > 0 }

// settle corrects a reservation to the claim's cost, and reports whether that changed the balance. The node that
// had the receipt has put it into the claim's decision.
func (b *balance) settle(c *decide.Claim, m *meter.Meter, d *table.Decision) (changed bool) {
	reserved := frame.Ticket{Units: c.Decision.Returned, At: c.Decision.ChargedAt, Receipt: c.Decision.Receipt}
	wasListed := b.useSeat(c)
	charged := chargeMore(m, reserved.Receipt.Epoch, c.Cost-reserved.Units, d)
	gaveBack := giveBack(m, table.SpendingOf(&reserved), reserved.Units-c.Cost)
	// If the write loses a race, the claim is decided again, and must still have its receipt.
	d.Returned, d.ChargedAt = reserved.Units, reserved.At
	d.Receipt = reserved.Receipt
	return wasListed || charged || gaveBack
}

// try decides what a claim spends, or a peek. The balance has all of the key's counts, so unlike a node's table
// it can act on whatever Assess finds.
func (b *balance) try(c *decide.Claim, m *meter.Meter, d *table.Decision) {
	need := max(c.Spends(), c.Need, 1)
	d.Remaining = m.Headroom()
	fit := d.Assess(m, c.Spends(), need, c.MaxWait)
	switch {
	case fit == table.AboveHeadroom:
		d.DenyOverLimit(m, need)
		if c.Decides() && m.Served() {
			d.Spared = true
		}
	case fit == table.Fits && c.Op == frame.Spend:
		b.spend(c, m, d)
	}
}

// spend charges a claim that fits, or gives it a seat.
func (b *balance) spend(c *decide.Claim, m *meter.Meter, d *table.Decision) {
	if c.Seated() {
		taken := b.takeSeat(c)
		if taken {
			d.Charged, d.Done = true, true
		} else {
			d.Denial = table.PoolFull
		}
		return
	}
	d.Charged = charge(m, c.Cost, d)
	// Units that may yet come back start no block, so under a rule with blocks the entry lists the open tickets, as
	// seats. If there is no room for this one, its units count as spent for good.
	if c.Block != nil && c.Ticket != 0 {
		b.takeSeat(c)
	}
}

// takeSeat gives a claim's ticket a seat. It reports false if the entry has no room for another.
func (b *balance) takeSeat(c *decide.Claim) bool {
	if b.seats.Occupied() >= policy.MaxStrictSeats {
		return false
	}
	seat := b.seats.Vacant(0) // there is one copy, so one giver will do
	seat.Ticket, seat.Units = c.Ticket, c.Cost
	seat.Expires = b.time + c.TTL
	if seat.Number < labelled {
		seat.Since, seat.Holder = b.time, c.SeatOrNone().Holder
	}
	b.setSeat(seat)
	return true
}

// setSeat changes a seat. There is no other copy for it to outlast.
func (b *balance) setSeat(seat pool.Seat) {
	seat.Version = max(b.time, seat.Version+1)
	b.seats.Merge(seat, b.time)
}

// openUnits returns what the listed tickets may yet give back. A ticket is dated by its last renewal.
func (b *balance) openUnits(m *meter.Meter) (units int64) {
	for seat := range b.seats.OccupiedSeats {
		charge := meter.Spending{Epoch: m.Scope.Epoch(seat.Version), Units: seat.Units, At: seat.Version, Since: seat.Version}
		units = min(units+m.Owes(charge), crdt.MaxValue)
	}
	return units
}

// giveBack returns some units of a charge, if they are above zero, and reports whether it did.
func giveBack(m *meter.Meter, charge meter.Spending, units int64) bool {
	units = min(units, m.Owes(charge))
	if units <= 0 {
		return false
	}
	// A refund may have left the charge's own slot short. The rest then comes from other slots, but only if the
	// receipt can tell that the counter has not been cleared since.
	back := m.GiveBack(charge, units, spare)
	if back < units && charge.Since != 0 {
		m.Return(charge, units-back, spare)
	}
	return true
}

// charge spends some units, if they are above zero, and reports whether it did. It gives d the receipt.
func charge(m *meter.Meter, units int64, d *table.Decision) bool {
	if units <= 0 {
		return false
	}
	// Writes to an entry take turns, so all nodes spend as writer zero. The next is used only if that slot is full.
	var writer uint64
	for !m.Charge(writer, units) {
		writer++
	}
	d.Receipt = frame.Receipt{Epoch: m.Epoch(), Forgiven: m.Counter.Get(m.Epoch(), 0, crdt.Forgiven), Since: m.Since()}
	return true
}

// chargeMore is charge for what a reservation in an epoch has cost beyond its units. If that epoch is a finished
// period whose usage is kept, they go there.
func chargeMore(m *meter.Meter, epoch, units int64, d *table.Decision) bool {
	if units <= 0 || !m.IsFinished(epoch) {
		return charge(m, units, d)
	}
	var writer uint64
	for !m.ChargeFinished(epoch, writer, units) {
		writer++
	}
	return true
}

// useSeat keeps the seat of a claim's ticket for the claim's TTL. A settle, or a claim without a TTL, frees the
// seat instead. It reports whether the ticket had one.
func (b *balance) useSeat(c *decide.Claim) bool {
	seat, found := b.seats.Find(c.Ticket)
	if !found {
		return false
	}
	seat.Expires = b.time + c.TTL
	if c.Op == frame.Settle || c.TTL == 0 {
		seat = seat.Closed()
	}
	b.setSeat(seat)
	return true
}
