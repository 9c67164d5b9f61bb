package meter

import (
	"cmp"
	"math/bits"

	"github.com/natslimit/natslimit/crdt"
)

// huge is where arithmetic saturates: as a wait, about 73 years.
const huge = crdt.MaxValue

// mulDiv returns a*b/c and the remainder, for values that are not negative. The product may exceed 64 bits.
// The quotient saturates at huge, which is also the result if c is zero.
func mulDiv(a, b, c int64) (quotient, remainder int64) {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	if hi >= uint64(c) {
		return huge, 0
	}
	q, r := bits.Div64(hi, lo, uint64(c))
	return int64(min(q, huge)), int64(r)
}

// floorOf returns a*b/c, rounded down.
func floorOf(a, b, c int64) int64 {
	q, _ := mulDiv(a, b, c)
	return q
}

// ceilOf returns a*b/c, rounded up.
func ceilOf(a, b, c int64) int64 {
	q, r := mulDiv(a, b, c)
	return min(q+min(r, 1), huge)
}

// Level is a token bucket's state: it was last full at At, Used units have been taken since, and
// Rate units return every Period. Counting from a fixed time loses no fraction of a unit.
// The zero value is a full bucket.
type Level struct {
	Used, At     int64
	Rate, Period int64
}

// refill returns the whole units that have come back between At and a time, even beyond Used.
func (l Level) refill(now int64) int64 {
	if now <= l.At || l.Period == 0 {
		return 0
	}
	return floorOf(l.Rate, now-l.At, l.Period)
}

// Refills returns how many units come back in some time, rounded up.
func (l Level) Refills(span int64) int64 { return ceilOf(l.Rate, span, l.Period) }

// Debt returns how many units the bucket is short of full. It may exceed the capacity.
func (l Level) Debt(now int64) int64 { return max(0, l.Used-l.refill(now)) }

// Add returns the level after units were taken at a time, or given back if they are negative.
// A time before the bucket was last full counts as that moment, which errs towards the limit.
func (l Level) Add(units, when int64) Level {
	if l.Debt(when) == 0 {
		l.Used, l.At = 0, max(l.At, when)
	} else if periods := (when - l.At) / l.Period; l.Used > huge/4 && periods > 0 {
		// In a bucket that is never full, Used only grows. Before it saturates, move At on by whole
		// periods, which loses no fraction of a unit.
		l.Used, l.At = l.Used-periods*l.Rate, l.At+periods*l.Period
	}
	l.Used = min(max(0, l.Used+units), huge)
	return l
}

// Tuned returns the level with a rate and a period. A zero level has neither yet. The period changes when a
// split begins or ends: a side with half of the nodes has twice the period, and owes half of the debt.
func (l Level) Tuned(rate, period, now int64) Level {
	l.Rate = rate
	if period == l.Period {
		return l
	}
	if debt := l.Debt(now); debt > 0 {
		return Level{Used: ceilOf(debt, l.Period, period), At: max(now, l.At), Rate: rate, Period: period}
	}
	return Level{At: l.At, Rate: rate, Period: period}
}

// carried returns the level as it is if another limit and burst apply from a time on. A debt above the new
// burst is cut to it, so the bucket is at worst empty.
func (l Level) carried(limit, burst, since int64) Level {
	since = max(since, l.At)
	debt := l.Debt(since)
	next := Level{Used: min(debt, burst), At: since, Rate: limit, Period: l.Period}
	if debt > 0 && debt <= burst {
		// A part of the next unit has refilled already. Date the level back by the time that the new limit
		// takes for that part.
		_, part := mulDiv(l.Rate, since-l.At, l.Period)
		next.At -= part / limit
	}
	return next
}

// emptied returns the level of a bucket that is just empty at a time. It still counts from about when the bucket was
// last full, or every open ticket would pass for one that the refill has made good.
func (l Level) emptied(burst, when int64) Level {
	next := Level{At: max(l.At, when), Rate: l.Rate, Period: l.Period}
	if l.Rate > 0 && l.Debt(when) > 0 && when > l.At {
		// Going back by whole units leaves no part of the next one refilled.
		next.At -= ceilOf(l.refill(when)+1, l.Period, l.Rate)
	}
	next.Used = min(burst+next.refill(when), huge)
	return next
}

// Until returns the time at which the debt has fallen to the given one.
func (l Level) Until(debt int64) int64 {
	if l.Used <= debt {
		return l.At
	}
	return l.At + ceilOf(l.Used-debt, l.Period, l.Rate)
}

// compare orders two levels by what they owe. The time until they are full saturates, so it only
// breaks ties.
func compare(a, b Level) int {
	at := max(a.At, b.At)
	return cmp.Or(cmp.Compare(a.Debt(at), b.Debt(at)), cmp.Compare(a.Until(0), b.Until(0)))
}
