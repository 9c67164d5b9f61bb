package model

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// entry is an act as one of the two ledgers takes it.
type entry struct {
	*act
	// at is the time at which it is taken to have had effect, and order decides its place among the others.
	at    time.Time
	order moment
	// units is what it adds, or with a refund or a settle takes away.
	units int64
}

func sorted(entries []entry) []entry {
	slices.SortStableFunc(entries, func(a, b entry) int {
		if !a.order.Equal(b.order.Time) {
			return a.order.Compare(b.order.Time)
		}
		return a.order.order - b.order.order
	})
	return entries
}

// givesBack reports whether the act gives units back.
func (a *act) givesBack() bool { return a.Do == Refund || a.Do == Reset || a.units() < 0 }

// givenBack returns the most that a refund or a settle takes away.
func (a *act) givenBack() int64 {
	if a.Do == Refund {
		return a.Cost
	}
	return -a.units()
}

// lowLedger lists the acts so that the least is in use when one of them is decided: only the charges
// that it must count, each as early as can be, and all that may have come back, as late as can be.
func (a *act) lowLedger() (entries []entry) {
	for _, b := range a.key.acts {
		if b == a || !b.sent.precedes(a.answered) {
			continue
		}
		switch {
		case b.units() > 0 && (b.countsFor(a) || b.racedWith(a)):
			entries = append(entries, entry{b, b.dated().sent.Time, b.sent, b.units()})
		case b.givesBack() && b.mostTimes() > 0 && !b.surelyVoid():
			order := b.answered
			if known := b.knownFrom(a.answered.Time); known.After(order.Time) && !a.key.strict() {
				order = moment{known, never.order}
			}
			entries = append(entries, entry{b, earlier(order.Time, a.answered.Time), order, b.givenBack()})
		}
	}
	return sorted(entries)
}

// racedWith reports whether two admissions overlapped, of which this one was answered first. Whichever was
// decided later had to count the other.
func (a *act) racedWith(other *act) bool {
	bothAdmitted := a.spends() && a.done() && !a.doubtful() && a.Delay == 0 && other.spends() && other.done()
	mine, sure := a.limit()
	theirs, _ := other.limit()
	hidden := a.knownFrom(other.answered.Time).After(a.answered.Time)
	sameLimit := sure && mine == theirs
	answeredFirst := a.overlaps(other.call) && a.answered.precedes(other.answered)
	return bothAdmitted && sameLimit && answeredFirst && !hidden
}

// highLedger lists the acts so that the most is in use: every charge that may have been made, each as
// late as can be, and only what has surely come back, as early as can be.
func (a *act) highLedger() (entries []entry) {
	now := a.answered.Time
	for _, b := range a.key.acts {
		if b == a || !b.sent.precedes(a.answered) {
			continue
		}
		switch {
		case b.call == a.call:
			continue // judgeAct adds up the checks of one call
		case b.units() > 0:
			times := b.mostTimes()
			if b.mayHold() && b.overlaps(a.call) {
				times = max(times, 1) // even a denied all-or-none request has a hold on its units for a while
			}
			order := b.answered
			if known := b.knownFrom(now); known.After(order.Time) && !a.key.strict() {
				order = moment{known, never.order}
			}
			entries = append(entries, entry{b, earlier(b.dated().answered.Time, now), order, times * b.units()})
		case b.givesBack() && b.countsFor(a) && b.surelyGivesBack(now):
			entries = append(entries, entry{b, b.sent.Time, b.earliestEffect(), b.givenBack()})
		}
	}
	return sorted(entries)
}

// earliestEffect returns a moment before which a refund, reset or settle knew of every charge.
func (a *act) earliestEffect() moment {
	troubles := a.key.record.during(a.sent.Time, a.answered.Time)
	if !a.doubtful() || a.Do == Settle || len(troubles) == 0 {
		return a.sent
	}
	return moment{Time: troubles[0].from.Add(-gossipLag)}
}

// surelyGivesBack reports whether a refund, reset or settle that was carried out gave back all that it names.
// Two that are made out of each other's sight may cancel the same units.
func (a *act) surelyGivesBack(now time.Time) bool {
	switch {
	case a.Do == Reset:
		return true
	case a.Do == Settle && a.mayBeVoid():
		return false
	case a.key.strict():
		return true
	}
	return !slices.ContainsFunc(a.key.acts, func(b *act) bool {
		if b == a || !b.givesBack() || b.mostTimes() == 0 {
			return false
		}
		if a.Do == Settle && b.Do == Settle {
			return false // each gives back only units of its own reservation
		}
		return b.unseenBy(a, now) && (a.doubtful() || b.doubtful() || len(a.key.record.during(a.sent.Time, now)) > 0)
	})
}

// unseenBy reports whether two acts may have been carried out without either knowing of the other.
func (a *act) unseenBy(other *act, now time.Time) bool {
	return a.knownFrom(now).After(other.sent.Time) && other.knownFrom(now).After(a.sent.Time)
}

// surelyVoid reports whether the act is a settle whose ticket is void. A void ticket gives nothing back. A ticket
// is void once its counter has been empty since the reservation: after a reset, after a refund of all that was
// in use, or once a token bucket has refilled.
func (a *act) surelyVoid() bool {
	if a.Do != Settle {
		return false
	}
	return slices.ContainsFunc(a.key.acts, func(b *act) bool {
		if a.key.KeepUsage && !b.surelySharesAPeriod(a.reservation) {
			return false
		}
		return b.surelyEmptied() && a.reservation.countsFor(b) && b.countsFor(a) && !a.doubtful()
	})
}

// mayBeVoid reports whether the ticket of the act, a settle, may be void.
func (a *act) mayBeVoid() bool {
	now := a.answered.Time
	emptied := slices.ContainsFunc(a.key.acts, func(b *act) bool {
		if a.key.KeepUsage && !b.mayShareAPeriod(a.reservation) {
			return false // a finished period's total stays as it is
		}
		return b.mayHaveEmptied() && b.sent.precedes(a.answered) && (!b.countsFor(a.reservation) || a.reservation.doubtful())
	})
	if emptied || !a.key.bucket() {
		return emptied
	}
	// A bucket owes less on a node that has not heard of all spending.
	alone := []entry{{a.reservation, a.reservation.sent.Time, a.reservation.sent, a.reservation.Cost}}
	return a.key.leastDebt(alone, a.key.smallestLimit(now), now) == 0
}

// surelyEmptied reports whether the act is a reset or a refund that left nothing in use.
func (a *act) surelyEmptied() bool {
	l, sure := a.limit()
	leftNothing := a.Do == Refund && a.Refunded > 0 && sure && a.Remaining == l.capacity() && len(a.key.changes) == 0
	return !a.doubtful() && (a.Do == Reset || leftNothing) && !a.overlapped()
}

// mayHaveEmptied reports whether the act is a reset or a refund that may have left nothing in use.
func (a *act) mayHaveEmptied() bool {
	if a.Do != Refund {
		return a.Do == Reset
	}
	l, sure := a.limit()
	leftSome := sure && !a.Blocked && a.Remaining < l.capacity() && a.key.OnPartition != limiter.PartitionShare
	return a.doubtful() || !leftSome || a.overlapped() || a.key.eventual()
}

// overlapped reports whether another call on the key overlapped the act.
func (a *act) overlapped() bool {
	return slices.ContainsFunc(a.key.acts, func(b *act) bool { return b.overlaps(a.call) })
}

// least returns the least that can be in use under a limit at a time, if nobody spends after the act.
func (a *act) least(l limit, at time.Time) int64 {
	switch {
	case a.key.seated():
		return a.fewestSeats(at)
	case a.key.bucket():
		return a.key.leastDebt(a.lowLedger(), l, at)
	}
	return a.leastInWindow(a.lowLedger(), at)
}

// most returns the most that can be in use under a limit at any time within a span, if nobody spends after the act.
func (a *act) most(l limit, from, to time.Time) int64 {
	switch {
	case a.key.seated():
		return a.mostSeats(from)
	case a.key.bucket():
		return a.mostDebt(a.highLedger(), l, from)
	}
	return a.mostInWindow(a.highLedger(), from, to)
}
