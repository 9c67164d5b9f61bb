package meter

import (
	"time"

	"github.com/natslimit/natslimit/crdt"
)

// Units come back in three ways:
//
//   - A refund names an amount, and takes it from whichever slots owe.
//   - A reset takes all.
//   - A settle or an undo names the charge that the units came from.
//
// After a refund, a settle may find its own slot short, and then takes the rest from other slots. But it must
// not take from spending that followed a fresh start, or more than the limit would pass. So a reset, or a
// refund that leaves nothing in use, marks the counter as cleared, and that voids every earlier charge.
//
// Several functions take spare, a writer of this node that spends nothing. A token bucket can owe units whose
// slots have expired, and records under that writer when those come back.

const (
	// gossipLag is how long a change may take to reach every node.
	gossipLag = int64(3 * time.Second)
	// MarkLife is how far apart two nodes' clocks may be, and so how long a counter must outlast a mark.
	MarkLife = int64(maxClockLead)
)

// Spending is a charge, as its receipt describes it.
type Spending struct {
	// Epoch and Writer name the slot that was charged.
	Epoch  int64
	Writer uint64
	Units  int64
	// Forgiven is how much of that slot had been forgiven before the charge.
	Forgiven int64
	// At is when the charge was made.
	At int64
	// Since is what Meter.Since gave then. It is zero if a node of an earlier release, which leaves no mark,
	// may clear the counter.
	Since int64
}

// Since returns the time to put in the receipt of a charge that is made now. Any clearing that follows the
// charge has a mark after that time, even if it is made on a node whose clock is behind.
func (m *Meter) Since() int64 {
	if m.Marks == nil {
		return m.now - MarkLife
	}
	return max(m.now-MarkLife, m.Marks.Cleared)
}

// Owes returns how much of a charge can still come back.
func (m *Meter) Owes(c Spending) int64 {
	switch {
	case m.lapsed(c):
		return 0
	case c.Since == 0 || m.clearedInLaterPeriod(c):
		// Without marks, a refund cannot be told from a reset, and so counts as one. The mark of a later period says
		// nothing of this charge, but may have replaced one that did.
		forgiven := max(0, m.Counter.Get(c.Epoch, c.Writer, crdt.Forgiven)-c.Forgiven)
		return max(0, c.Units-forgiven)
	case m.Marks != nil && m.Marks.Cleared > c.Since:
		return 0
	}
	return c.Units
}

// lapsed reports whether time alone has given a charge back.
func (m *Meter) lapsed(c Spending) bool {
	if m.Scope.Kind == Bucket {
		return m.fullSince(c)
	}
	return c.Epoch < m.firstKept()
}

// fullSince reports whether a token bucket has been full at some time since a charge. It must have been under every
// limit: the level of a limit that has come since starts when it was made, and only looks as if it was full then.
func (m *Meter) fullSince(c Spending) bool {
	for other := range m.levels.All {
		refills := other.Level.Rate > 0
		if refills && !other.Under(m.Limit, m.Burst) && !m.levelFullSince(other.Level, c) {
			return false
		}
	}
	return m.levelFullSince(m.Level, c) && m.levelFullSince(m.deepest().Level, c)
}

func (m *Meter) levelFullSince(level Level, c Spending) bool {
	if level.Used > 0 && level.Debt(m.now) == 0 {
		return true
	}
	// The level says that the bucket was last full at level.At. But an owner dates a lump of gossip by its
	// last unit, so a level may start a little after a charge that it still owes. The gap proves something
	// only if it is longer than gossip takes, or long enough to refill the charge.
	gap := level.At - c.At
	if gap > gossipLag {
		return true
	}
	return gap > 0 && floorOf(level.Rate, gap, level.Period) >= c.Units
}

// GiveBack gives back some units of a charge that Owes them, and says how many. It takes them from the charge's
// own slot, which only the node with the receipt may do. If a window's slot is short, the rest is left for
// Return. A token bucket always gives back all.
func (m *Meter) GiveBack(c Spending, units int64, spare uint64) int64 {
	if m.Scope.Kind != Bucket {
		return m.Undo(c.Epoch, c.Writer, units)
	}
	m.Counter.Drop(m.oldest)
	// A peer drops news about a slot that has expired, so the slot must outlast the gossip.
	everyNodeHasSlot := m.now+gossipLag < m.Scope.Gone(c.Epoch)
	if everyNodeHasSlot && m.Counter.Owed(c.Epoch, c.Writer) >= units {
		return m.Undo(c.Epoch, c.Writer, units)
	}
	m.Counter.Add(crdt.Slot{Epoch: m.epoch, Writer: spare, Kind: crdt.Undone, Value: units})
	m.Take(-units, m.now)
	return units
}

// Undo takes back up to some units that a writer spent in an epoch, and says how many.
func (m *Meter) Undo(epoch int64, writer uint64, units int64) int64 {
	units = min(units, m.Counter.Owed(epoch, writer))
	if units <= 0 {
		return 0
	}
	m.Counter.Add(crdt.Slot{Epoch: epoch, Writer: writer, Kind: crdt.Undone, Value: units})
	if m.Scope.Kind == Bucket {
		m.Take(-units, m.now)
	}
	return units
}

// The rest of this file forgives other writers' slots. Two nodes that did so at once would cancel the same
// units, so it is for the key's owner, after a last call.

// Return gives back some units of a charge from any slots of its epoch or of earlier ones. Those are the
// units that refunds would have taken, had the charge been smaller. One period never pays for another.
func (m *Meter) Return(c Spending, units int64, spare uint64) {
	c.Units, c.At = units, m.now
	m.forgive(m.Owes(c), min(m.oldest, c.Epoch), c.Epoch, spare)
}

// Refund gives back up to units of what is spent, newest first, and returns by how much Used fell.
func (m *Meter) Refund(units int64, spare uint64) int64 {
	used := m.Used()
	owed := used
	if m.Scope.Kind == Bucket {
		// A refund that covers this level may leave a debt under another limit, which Clear would forgive.
		owed = m.deepest().Level.Debt(m.now)
	}
	if units >= owed {
		return m.Clear()
	}
	m.forgive(units, m.oldest, m.lastCounted(), spare)
	return used - m.Used()
}

// Clear gives back all that is spent, voids every earlier charge, and returns how much was in use.
func (m *Meter) Clear() int64 {
	used := m.Used()
	m.Counter.Drop(m.firstKept())
	m.Counter.ForgiveAllWithin(m.oldest, m.lastCounted())
	if m.Scope.Kind == Bucket {
		m.Take(-huge, m.now)
	}
	// The mark must rise even if the last one came from a clock that is ahead.
	m.Marks.Cleared = max(m.now, m.Marks.Cleared+1)
	return used
}

// lastCounted returns the last epoch that counts. A fixed window ignores one that a peer has opened early.
func (m *Meter) lastCounted() int64 {
	if m.Scope.Kind.slides() || m.Scope.Kind == Bucket {
		return forever
	}
	return m.epoch
}

// forgive gives back units from any writers' slots, newest first. In a window, it takes only the epochs from
// first to last.
func (m *Meter) forgive(units, first, last int64, spare uint64) {
	m.Counter.Drop(m.firstKept())
	if m.Scope.Kind != Bucket {
		m.Counter.ForgiveWithin(units, first, last)
		return
	}
	// What a bucket owes beyond its slots is recorded too, or a copy that misses this would never learn of it.
	beyond := units - m.Counter.Sum(0, forever, nil)
	m.Counter.Forgive(units, forever)
	if beyond > 0 {
		m.Counter.Add(crdt.Slot{Epoch: m.epoch, Writer: spare, Kind: crdt.Undone, Value: beyond})
	}
	m.Take(-units, m.now)
}
