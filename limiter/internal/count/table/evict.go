package table

import (
	"math"
	"math/bits"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// deniedWeight is how much more a counter is worth once it has denied a check.
const deniedWeight = 4

// addNeed adds the room that the counter needs, unless it has usage that keeps it in the table.
func (c *counter) addNeed(need crdt.Need) crdt.Need {
	switch {
	case !c.keepsUsage():
		need.Unpinned++
	case c.record().Size() == 0:
		need.Pinned++
	}
	return need
}

// evict drops a few of the counters whose loss matters least, to make room for others. One that keeps usage is
// dropped only if such counters alone fill the table. The caller must have no counter open.
func (t *Table) evict(need crdt.Need, now int64) {
	rate := func(r *record) (float64, crdt.Class) {
		var m meter.Meter
		t.readRecord(&m, r, now)
		worth, class := worthOf(&m, r.Data.has(frame.Denied))
		if m.KeepsUsage {
			worth += float64(total(&r.Counter)) // its units matter even if the key is unlimited, or the period over
		}
		return worth, class
	}
	nextLife := func() { t.life.Add(1) }
	dropped := t.store.EvictFor(need, rate, nextLife, func(r *record) { t.noteEviction(r, now) })
	t.evictions.Add(uint64(dropped))
	t.evictedAt.Store(now)
}

// worthOf returns what dropping a counter would lose: how long its spending still counts, times the
// square of how full it is, since a key that is far from its limit will seldom reach it.
//
// By that measure alone, a flood of long quotas would free every key that a short limit is denying.
// So a counter that is half full or denying has a class, and is spared in a flood of any other. A
// class is windows within a factor of 16 of each other, and either denying or not.
func worthOf(m *meter.Meter, denied bool) (worth float64, class crdt.Class) {
	full := min(1, float64(m.Used())/float64(max(m.Burst, 1)))
	worth = full * full * float64(m.Reset())
	class = 2 * crdt.Class(bits.Len64(uint64(m.Scope.Length()))/4)
	switch {
	case m.Seats != nil && (full > 0 || m.Seats.Waiting() > 0):
		return math.MaxFloat64, class + 1 // without the record, its seats would reach no new node
	case denied:
		return worth * deniedWeight, class + 1
	case full >= 0.5:
		return worth, class
	}
	return worth, 0
}

// Evictions returns the number of counters that were dropped before their time.
func (t *Table) Evictions() uint64 { return t.evictions.Load() }
