package table

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// Nodes and state files of the releases c601a18 and 6f0ec3c have a token bucket's level without a lineage, so
// it cannot be told which of two copies is the later. A frame that is too small for all of a bucket's slots
// leaves the lineage out too. This file merges such a level.

// reconcile takes in a level that came without a lineage, and returns its debt. The meter has been charged
// with the entry's news; mine and last are its Level and Last from before.
func (c *counter) reconcile(m *meter.Meter, entry *frame.Entry, from *Source, mine meter.Level, last int64) (theirDebt int64) {
	now, sent := c.Now, entry.Level
	theirs := meter.Level{Used: sent.Used, At: from.localTime(sent.At, now), Period: sent.Period}
	theirs = theirs.Tuned(m.Limit, mine.Period, now)
	theirsCharged := theirs.Add(c.lackedBy(entry.Slots), now)

	// The peer's level may lower this node's if the peer owns the key, or if this node is new to the bucket and owes
	// nothing but what it was charged for slots.
	fromOwner := c.view.Owner(c.Scope.Home(entry.Key)) == from.Peer
	onlyFromSlots := c.catchingUp() && mine.Used <= total(m.Counter)
	m.Level = meter.Reconcile(mine, m.Level, theirs, theirsCharged, fromOwner || onlyFromSlots)
	if sent.Last != 0 {
		m.Last = max(last, min(now, sent.Last-from.Skew))
	}

	theirDebt = theirs.Debt(now)
	if entry.Note.Op == frame.Tell && theirDebt == 0 {
		m.Forget() // without marks, this is all that shows of a reset
	}
	return theirDebt
}
