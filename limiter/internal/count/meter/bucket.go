package meter

import (
	"cmp"
	"slices"
	"time"
)

const (
	// maxOthers bounds the levels that a bucket keeps for limits other than the latest.
	maxOthers = 3
	// maxUnused bounds Levels.unused.
	maxUnused = int64(time.Second)
)

// Levels is what is stored of a token bucket. Checks of one key may state different limits, as
// while a rule is being changed. Each limit then has a level of its own, which refills at its own
// rate and is charged with all spending. The zero value is a full bucket.
type Levels struct {
	// Level and Burst are those of the latest check.
	Level Level
	Burst int64
	// Last is when units were last taken. Further down the list, it is when that level's limit was last used.
	Last int64
	// Other is the list of the levels under other limits.
	Other *Levels

	// unused is the time for which the bucket stood full, so that its refill went to waste. Had this node
	// heard of its peers' spending at once, that refill would have paid for some. See Meter.Backdate.
	unused int64
}

// Under reports whether the first level is that of a limit and a burst.
func (l *Levels) Under(limit, burst int64) bool { return l.Level.Rate == limit && l.Burst == burst }

// All yields the levels, the latest first. It yields none for a bucket that was never used.
func (l *Levels) All(yield func(*Levels) bool) {
	for at := l; at != nil && at.Level.Period != 0; at = at.Other {
		if !yield(at) {
			return
		}
	}
}

// Of returns the level under a limit and a burst.
//
// For a limit that has no level yet, it makes one, as if that limit had applied since the last spend. So the
// result does not depend on when a node first meets the limit. A new level is at worst empty, which hides
// part of a larger debt. It is therefore made from the level that owes the most, or else lowering a limit
// and raising it again would forgive that part.
func (l *Levels) Of(limit, burst int64) Levels {
	source := l
	for at := range l.All {
		if at.Under(limit, burst) {
			return Levels{Level: at.Level, Burst: burst, Last: at.Last, unused: at.unused}
		}
		if at.Level.Debt(l.Last) > source.Level.Debt(l.Last) {
			source = at
		}
	}
	carried := source.Level.carried(limit, burst, l.Last)
	return Levels{Level: carried, Burst: burst, Last: l.Last}
}

// FullAt returns when every level that refills is full.
func (l *Levels) FullAt() (full int64) {
	for at := range l.All {
		if at.Level.Rate > 0 {
			full = max(full, at.Level.Until(0))
		}
	}
	return full
}

// Load sets a token bucket's level from what is stored. Call it before Start.
func (m *Meter) Load(l *Levels) {
	m.Last, m.levels = l.Last, l
	if l.Under(m.Limit, m.Burst) {
		m.Level, m.unused = l.Level, l.unused
		return
	}
	own := l.Of(m.Limit, m.Burst)
	m.Level, m.unused = own.Level, own.unused
}

// deepest returns the bucket's level that owes the most, under whichever limit.
func (m *Meter) deepest() Levels {
	deepest := Levels{Level: m.Level, Burst: m.Burst}
	for at := range m.levels.All {
		if !at.Under(m.Limit, m.Burst) && at.Level.Debt(m.now) > deepest.Level.Debt(m.now) {
			deepest = *at
		}
	}
	return deepest
}

// Save stores a token bucket's level, and applies what was taken or given back to the other levels.
func (m *Meter) Save(l *Levels) {
	if l.Level.Period != 0 && !l.Under(m.Limit, m.Burst) {
		// The first level is that of another limit, and moves down the list.
		previous := *l
		previous.Last = m.now
		l.Other = &previous
	}
	l.Level, l.Burst = m.Level, m.Burst
	l.Last, l.unused = m.Last, m.unused
	for other := range l.Other.All {
		debt := other.Level.Debt(m.takenAt)
		overdraws := m.taken > 0 && other.Burst < m.Burst && debt+m.taken > other.Burst
		switch {
		case !overdraws:
			other.Level = other.Level.Add(m.taken, m.takenAt)
		case debt <= other.Burst:
			// What a higher limit admits empties a lower one's bucket, but does not overdraw it.
			other.Level = other.Level.emptied(other.Burst, m.takenAt)
		}
	}
	m.taken = 0
	if l.Other != nil {
		l.prune(m.now)
	}
}

// prune drops the other levels that repeat the first, or have gone unused for as long as they take to
// fill. If too many are left, it drops those that owe the least.
func (l *Levels) prune(now int64) {
	var others []*Levels
	for o := range l.Other.All {
		idle := now - o.Last
		refilled := idle > o.Level.Period && o.Level.refill(o.Level.At+idle) >= o.Burst
		// Of could not make such a level again, since the first one does not show all of its debt.
		owesMore := o.Burst > l.Burst && o.Level.Debt(now) > l.Level.Debt(now)
		repeatsFirst := o.Under(l.Level.Rate, l.Burst)
		if !repeatsFirst && (!refilled || owesMore) {
			others = append(others, o)
		}
	}
	if len(others) > maxOthers {
		slices.SortStableFunc(others, func(a, b *Levels) int { return cmp.Compare(b.Level.Debt(now), a.Level.Debt(now)) })
		others = others[:maxOthers]
	}
	last := l
	for _, o := range others {
		last.Other = o
		last = o
	}
	last.Other = nil
}

// Take lowers a token bucket by units spent at a time, or raises it if they are negative.
func (m *Meter) Take(units, when int64) {
	before := m.Level
	m.Level = before.Add(units, when)
	m.taken = max(-huge, m.taken+units)
	m.takenAt = when
	if units <= 0 {
		return
	}
	m.Last = max(m.Last, when)
	wasFull := m.Level.Used == units
	if wasFull && m.unused < maxUnused {
		stoodFull := max(0, when-before.Until(0))
		m.unused = min(maxUnused, m.unused+stoodFull)
	}
}

// Delay returns how long a token bucket takes to cover a cost above its headroom. It returns zero if the
// check cannot be admitted with a delay: that would be longer than maxWait, or this is no token bucket.
func (m *Meter) Delay(cost, maxWait int64) time.Duration {
	if maxWait == 0 || cost == 0 {
		return 0
	}
	if m.Scope.Kind != Bucket || cost > m.capacity() {
		return 0
	}
	if wait := m.Retry(cost); int64(wait) <= maxWait {
		return wait
	}
	return 0
}

// AboutToRefill reports whether an empty token bucket is very close to its next unit. This node's level may
// be a copy of the owner's, by whose clock the unit is there already, so it must not deny on its own.
func (m *Meter) AboutToRefill() bool {
	const (
		clockError = int64(2 * time.Millisecond)
		// A fast bucket is always within clockError of a unit, so only this last part of each unit counts.
		partOfAUnit = 32
	)
	if m.Scope.Kind != Bucket {
		return false
	}
	untilNextUnit := m.Level.Until(m.Burst-1) - m.now
	return untilNextUnit <= min(clockError, m.Level.Period/(partOfAUnit*max(m.Limit, 1)))
}

// Backdate corrects a level for a peer's spending that was taken in one lump, at the time of its last unit.
// The peer may have spent it at any time from since on, and refill would have paid for some of it meanwhile.
// So the level is dated back by refill that went unused, each moment of which pays only once. It is never
// dated back so far that the bucket is full before notBefore.
func (m *Meter) Backdate(since, notBefore int64) {
	by := min(m.unused, m.Level.At-since, m.Level.Until(0)-notBefore)
	if by > 0 {
		m.Level.At -= by
		m.unused -= by
	}
}
