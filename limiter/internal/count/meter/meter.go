package meter

import (
	"math"
	"sort"
	"time"

	"github.com/natslimit/natslimit/crdt"
)

// forever is an epoch after all others.
const forever = math.MaxInt64 >> 1

// Side is one side of a split cluster, which may use Present over Whole of a limit.
type Side struct {
	Present, Whole int64
	// Ours and Theirs tell which side a writer is on. A node that left earlier is on neither.
	Ours, Theirs func(writer uint64) bool
}

// Seats is what a meter reads of a concurrency limit. See pool.Pool.
type Seats interface {
	// Used returns the units of the occupied seats.
	Used() int64
	// Waiting returns the length of the queue.
	Waiting() int
	// FallsTo returns the time at which so many seats have expired that at most target units are used.
	FallsTo(target int64) int64
	// UsualHold returns for how long a seat has lately stayed occupied.
	UsualHold(now int64) int64
}

// Meter reads and charges one counter at one time. It lives on its caller's stack for one operation:
//
//  1. Set the exported fields.
//  2. For a token bucket, call Load.
//  3. Call Start.
//  4. Read, charge or give back.
//  5. For a token bucket that is to keep the changes, call Save.
type Meter struct {
	Scope *Scope
	// Limit is the units in a window. Burst is the most available at once: for all but a token
	// bucket, the same.
	Limit, Burst int64
	Counter      *crdt.Counter
	// Level is the state of a token bucket under Limit and Burst.
	Level Level
	// Last is when units were last taken from a token bucket. In a window that slides, a charge sets it to
	// the time of the epoch's latest units.
	Last int64
	// Seats is the state of a concurrency limit, advanced to the meter's time. Nil is an empty one.
	Seats Seats
	// Marks may be nil for a counter that has none, unless it is to be refunded, reset or blocked.
	Marks *Marks
	// Side is nil unless a split divides the limit.
	Side *Side
	// KeepsUsage is set if the counter keeps a finished period's slots. See kept.go.
	KeepsUsage bool

	// Start sets these.
	now    int64
	epoch  int64 // the epoch that holds now
	oldest int64 // the first epoch that counts

	// These take a token bucket from Load to Save.
	unused  int64   // see Levels.unused
	taken   int64   // the net units taken, which Save applies to the levels of other limits
	takenAt int64   // when the latest of them were taken
	levels  *Levels // what is stored
}

// Start sets the time.
func (m *Meter) Start(now int64) {
	m.now = now
	m.epoch = m.Scope.Epoch(now)
	m.oldest = m.Scope.oldest(now, m.epoch)
	if m.Scope.Kind == Bucket {
		period := int64(m.Scope.Window)
		if m.Side != nil && m.Side.Present > 0 {
			// One side of a split gets its fraction of the refill, by taking longer over each period.
			period = ceilOf(period, m.Side.Whole, m.Side.Present)
		}
		m.Level = m.Level.Tuned(m.Limit, period, now)
	}
}

// Epoch returns the epoch that a charge goes into.
func (m *Meter) Epoch() int64 { return m.epoch }

// Window returns the span that the limit covers now.
func (m *Meter) Window() time.Duration { return m.Scope.WindowAt(m.now) }

// Used returns the units that count against the limit now. It may exceed Burst.
func (m *Meter) Used() int64 {
	switch m.Scope.Kind {
	case Sliding, Rolling:
		leaving, later := m.Counter.SumFrom(m.oldest)
		return later + m.stillIn(leaving)
	case Bucket:
		return m.Level.Debt(m.now)
	case Concurrency:
		if m.Seats == nil {
			return 0
		}
		return m.Seats.Used()
	default:
		return m.Counter.Sum(m.epoch, m.epoch, nil)
	}
}

// usedBy is Used for the writers that only picks. It is for windows alone.
func (m *Meter) usedBy(only func(uint64) bool) int64 {
	if m.Scope.Kind.slides() {
		leaving := m.Counter.Sum(m.oldest, m.oldest, only)
		later := m.Counter.Sum(m.oldest+1, forever, only)
		return later + m.stillIn(leaving)
	}
	return m.Counter.Sum(m.epoch, m.epoch, only)
}

// capacity returns Burst, or in a split this side's fraction of it.
func (m *Meter) capacity() int64 {
	if m.Side == nil {
		return m.Burst
	}
	return floorOf(m.Burst, m.Side.Present, m.Side.Whole)
}

// Headroom returns the units that may be spent now.
func (m *Meter) Headroom() int64 {
	used := m.Used()
	switch {
	case m.Seats != nil && m.Seats.Waiting() > 0:
		return 0 // a new check may not overtake the queue
	case m.Side == nil:
		return max(0, m.Burst-used)
	case m.Scope.Kind == Bucket || m.Scope.Kind == Concurrency:
		return max(0, m.capacity()-used)
	}
	return m.sideHeadroom(used)
}

// sideHeadroom returns a window's headroom on one side of a split.
//
// What nodes spent that had left before the split comes off the limit first. This side's nodes together may
// then use its fraction of the rest. Both sides can compute that from the slots alone, and whatever a side
// spent before it noticed the split counts against its own fraction.
func (m *Meter) sideHeadroom(used int64) int64 {
	ours := m.usedBy(m.Side.Ours)
	theirs := m.usedBy(m.Side.Theirs)
	departed := max(0, used-ours-theirs)
	fraction := floorOf(max(0, m.Burst-departed), m.Side.Present, m.Side.Whole)
	return max(0, min(m.Burst-used, fraction-ours))
}

// Retry returns the wait until a cost passes. The cost must be above Headroom, and at most Burst.
func (m *Meter) Retry(cost int64) time.Duration {
	switch {
	case m.Side != nil && cost > m.capacity():
		return m.Window() // it cannot pass on this side, and nobody knows when the split ends
	case m.Scope.Kind == Bucket:
		return m.waitFor(m.Level.Until(m.capacity() - cost))
	case m.Scope.Kind == Concurrency:
		return m.seatsFree(cost)
	case m.Side != nil:
		return m.sideRetry(cost)
	}
	return m.waitFor(m.fallsTo(m.Burst - cost))
}

// sideRetry is Retry for a window on one side of a split. The headroom there depends on three groups of
// writers, whose units leave at different times, so the wait is found by bisection.
func (m *Meter) sideRetry(cost int64) time.Duration {
	passesAfter := func(ms int) bool {
		later := *m
		later.Start(m.now + int64(ms)*int64(time.Millisecond))
		return later.Headroom() >= cost
	}
	longest := int(m.Reset() / time.Millisecond)
	return time.Duration(sort.Search(longest, passesAfter)) * time.Millisecond
}

// seatsFree returns the wait until some units of a concurrency limit are free, if no ticket is settled or renewed.
// Behind waiters, that is no sooner than when all present holders have gone.
func (m *Meter) seatsFree(units int64) time.Duration {
	switch {
	case m.Seats == nil:
		return 0
	case m.Seats.Waiting() > 0:
		return max(time.Millisecond, m.waitFor(m.Seats.FallsTo(0)))
	}
	return m.waitFor(m.Seats.FallsTo(m.capacity() - units))
}

// Vacancy returns the units of a concurrency limit that no seat occupies. They go to its waiters first.
func (m *Meter) Vacancy() int64 { return m.capacity() - m.Used() }

// UsualHold returns how long the seats of a concurrency limit have lately stayed occupied, or zero.
func (m *Meter) UsualHold() time.Duration {
	if m.Seats == nil {
		return 0
	}
	return m.waitFor(m.now + m.Seats.UsualHold(m.now))
}

// fallsTo returns the time at which a window's use has fallen to target.
func (m *Meter) fallsTo(target int64) int64 {
	if m.Scope.Kind.slides() {
		return m.windowFallsTo(target)
	}
	// A peer whose clock is ahead may have spent in the next epoch already.
	epoch := m.epoch + 1
	for m.Counter.Sum(epoch, epoch, nil) > target {
		epoch++
	}
	return m.Scope.Start(epoch)
}

// Reset returns the wait until the whole limit is available.
func (m *Meter) Reset() time.Duration {
	if m.Scope.Kind == Bucket {
		if m.Limit == 0 || m.Level.Used == 0 {
			return 0
		}
		return m.waitFor(m.Level.Until(0))
	}
	if m.Scope.Kind == Concurrency {
		return m.seatsFree(m.capacity())
	}
	newest := m.Counter.Newest()
	if newest < m.oldest {
		return 0
	}
	if m.Scope.Kind.slides() {
		return m.waitFor(m.lastIn(newest) + int64(m.Scope.Window))
	}
	return m.waitFor(m.Scope.Gone(newest))
}

// waitFor returns the time until t. It rounds up to milliseconds, the unit of a reply, so that a caller
// who waits that long is not early.
func (m *Meter) waitFor(t int64) time.Duration {
	wait := time.Duration(max(0, t-m.now)) + time.Millisecond - 1
	return wait - wait%time.Millisecond
}

// Expiry returns the time until which a counter that was just charged must be kept.
func (m *Meter) Expiry() int64 {
	gone := m.Scope.KeptUntil(m.epoch, m.KeepsUsage)
	if m.Scope.Kind == Bucket && m.Limit > 0 {
		return max(gone, m.Level.Until(0))
	}
	return gone
}

// Charge adds to a writer's spending. It reports false, and charges nothing, if the slot is full.
func (m *Meter) Charge(writer uint64, units int64) bool {
	charged := m.charge(writer, units)
	m.CoverByBlock()
	return charged
}

func (m *Meter) charge(writer uint64, units int64) bool {
	m.Counter.Drop(m.firstKept())
	if m.Scope.Kind.slides() {
		// Record when in the epoch the units were spent, in ticks. Only a sliding window uses the least cost.
		start := m.epoch * m.Scope.span
		at := m.now - start
		least := int64(1)
		if m.Scope.Kind == Sliding {
			at /= microsecond
			least = units
		}
		// Extend does in one pass what mergeTimes and Add do below, and serves nearly every charge.
		if last, ok := m.Counter.Extend(m.epoch, writer, units, at, least); ok {
			m.Last = start + last*m.Scope.tick()
			return true
		}
		m.Scope.mergeTimes(m.Counter, crdt.Times{Epoch: m.epoch, First: at, Last: at, Least: least})
		m.Last = m.runOf(m.epoch, 0).last
	}
	added := m.Counter.Add(crdt.Slot{Epoch: m.epoch, Writer: writer, Value: units})
	if !added {
		return false
	}
	if m.Scope.Kind == Bucket {
		m.Take(units, m.now)
	}
	return true
}
