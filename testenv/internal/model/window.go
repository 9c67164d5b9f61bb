package model

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// This file counts the windows, as docs/reference/rules.md describes them.

// periodOf returns the start of the window, slice or calendar period that contains a time.
func (k *key) periodOf(t time.Time) time.Time {
	if k.Calendar == "" {
		length := k.Window
		if k.Algorithm == limiter.RollingWindow {
			length = k.slice()
		}
		return t.Add(-time.Duration(t.UnixNano() % int64(length)))
	}
	return k.calendarPeriodOf(t)
}

// slice returns the length of the thirtieth parts in which a rolling window counts.
func (k *key) slice() time.Duration { return (k.Window + 29) / 30 }

// charges plays a ledger, and returns its charges with what is left of each. A refund takes from the newest
// first. A settle takes from its own charge. If a refund has already taken from that, the settle takes the rest
// from charges of the same period or earlier ones. high says which of the two ledgers it is.
func (k *key) charges(ledger []entry, high bool) (charges []entry) {
	take := func(units int64, from func(entry) bool) int64 {
		for i, c := range slices.Backward(charges) {
			if from(c) {
				taken := min(units, c.units)
				charges[i].units -= taken
				units -= taken
			}
		}
		return units
	}
	for _, e := range ledger {
		switch {
		// Part of a sliding window's last period has left, so a refund of what is in use can clear more than its cost.
		case e.Do == Reset, !high && k.Algorithm == limiter.SlidingWindow && e.mayHaveEmptied():
			for i := range charges {
				charges[i].units = 0
			}
		case e.Do == Refund:
			take(e.units, func(entry) bool { return true })
		case e.givesBack():
			period := k.periodOf(e.reservation.answered.Time)
			if high {
				period = k.periodOf(e.reservation.sent.Time)
			}
			rest := take(e.units, func(c entry) bool { return c.act == e.reservation })
			take(rest, func(c entry) bool { return !k.periodOf(c.at).After(period) })
		default:
			charges = append(charges, e)
			slices.SortStableFunc(charges, func(a, b entry) int { return a.at.Compare(b.at) })
		}
	}
	return charges
}

// since sums the charges from a time on.
func since(charges []entry, from time.Time) (units int64) {
	for _, c := range charges {
		if !c.at.Before(from) {
			units += c.units
		}
	}
	return units
}

func (a *act) leastInWindow(ledger []entry, at time.Time) int64 {
	k := a.key
	charges := k.charges(ledger, false)
	switch k.Algorithm {
	case limiter.RollingWindow:
		return since(charges, at.Add(-k.Window+1))
	case limiter.FixedWindow:
		return since(charges, k.periodOf(at))
	}
	opened := k.periodOf(at)
	current := since(charges, opened)
	return current + a.lastWindow(opened).least(since(charges, opened.Add(-k.Window))-current, at.Add(-k.Window))
}

func (a *act) mostInWindow(ledger []entry, from, to time.Time) int64 {
	k := a.key
	charges := k.charges(ledger, true)
	switch k.Algorithm {
	case limiter.RollingWindow:
		return since(charges, k.periodOf(from.Add(-k.Window)))
	case limiter.FixedWindow:
		return since(charges, k.periodOf(from))
	}
	opened := k.periodOf(from)
	current := since(charges, opened)
	previous := since(charges, opened.Add(-k.Window)) - current
	straddles := slices.ContainsFunc(charges, func(c entry) bool { return c.sent.Before(opened) && !c.at.Before(opened) })
	if straddles || !k.periodOf(to).Equal(opened) {
		return current + previous
	}
	return current + a.lastWindow(opened).most(previous, from.Add(-k.Window))
}

// stretch is what a caller can know of the calls in a sliding window's previous period. The limiter counts
// their units as calls of the smallest cost, at even steps from the first to the last. A call keeps its time and its cost
// when its units come back.
type stretch struct {
	earliestFirst, latestFirst time.Time
	earliestLast, latestLast   time.Time
	// costs lists the costs that may be the smallest.
	costs []int64
}

// lastWindow returns the stretch of the period that ended at a time.
func (a *act) lastWindow(end time.Time) stretch {
	start := end.Add(-a.key.Window)
	s := stretch{earliestFirst: end, latestFirst: end, earliestLast: start, latestLast: start}
	smallestKnown := int64(limiter.MaxUnits)
	for _, b := range a.key.acts {
		mayHaveCharged := b.units() > 0 && (b.mostTimes() > 0 || b.mayHold()) && b.sent.precedes(a.answered)
		if !mayHaveCharged || b.answered.Before(start) || !b.sent.Before(end) {
			continue
		}
		s.costs = append(s.costs, b.units())
		s.earliestFirst = earlier(s.earliestFirst, later(b.sent.Time, start))
		s.latestLast = later(s.latestLast, earlier(b.answered.Time, end))
		heard := b.countsFor(a) && !b.answered.Add(a.key.lag()).After(a.sent.Time)
		if heard && !b.sent.Before(start) && b.answered.Before(end) {
			s.latestFirst = earlier(s.latestFirst, b.answered.Time)
			s.earliestLast = later(s.earliestLast, b.sent.Time)
			smallestKnown = min(smallestKnown, b.units())
		}
	}
	s.costs = slices.DeleteFunc(s.costs, func(cost int64) bool { return cost > smallestKnown })
	return s
}

// least returns the least of the period's units that can lie after a cut, and so still count.
func (s stretch) least(units int64, cut time.Time) int64 {
	least := units
	for _, cost := range s.costs {
		least = min(least, after(cut, units, cost, s.earliestFirst.Add(-time.Microsecond), s.earliestLast.Add(-time.Microsecond)))
	}
	return least
}

// most returns the most of the period's units that can lie after a cut.
func (s stretch) most(units int64, cut time.Time) (most int64) {
	for _, cost := range s.costs {
		most = max(most, after(cut, units, cost, s.latestFirst, s.latestLast))
	}
	return most
}

// after returns how many units of calls at even steps from first to last come after a cut.
func after(cut time.Time, units, cost int64, first, last time.Time) int64 {
	switch {
	case units == 0 || !last.After(cut):
		return 0
	case first.After(cut):
		return units
	}
	steps, whole := (units-1)/cost, int64(last.Sub(first))
	calls := (steps*int64(last.Sub(cut)) + whole - 1) / whole
	return min(units, max(1, calls)*cost)
}
