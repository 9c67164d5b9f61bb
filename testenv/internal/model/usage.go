package model

import (
	"slices"
	"time"
)

// This file follows kept usage: the total of each period of a calendar.

// period is one period of a calendar. It includes its start, and not its end.
type period struct {
	start, end time.Time
}

// periodAround returns the calendar period that contains a time.
func (k *key) periodAround(t time.Time) period {
	p := period{start: k.periodOf(t)}
	for p.end = p.start; p.end.Equal(p.start); t = t.Add(12 * time.Hour) {
		p.end = k.periodOf(t)
	}
	return p
}

// dated returns the act by whose time this one is counted. Where usage is kept, a settle corrects the period of
// its reservation, however late it comes.
func (a *act) dated() *act {
	if a.Do == Settle && a.key.KeepUsage {
		return a.reservation
	}
	return a
}

func (p period) surelyHolds(a *act) bool { return !a.sent.Before(p.start) && a.answered.Before(p.end) }
func (p period) mayHold(a *act) bool     { return a.sent.Before(p.end) && !a.answered.Before(p.start) }

// usage returns the least and the most that a period's total can be when the act is answered. Refunds and resets
// change only the period in which they are made.
//
// The least is that of a report which does not call itself incomplete, and so may lack nothing that a crash took.
func (a *act) usage(p period) (least, most int64) {
	a.key.record.lossless = true
	charged := a.lowLedger()
	a.key.record.lossless = false
	low := slices.DeleteFunc(charged, func(e entry) bool {
		if e.givesBack() {
			return !p.mayHold(e.dated())
		}
		return !p.surelyHolds(e.dated())
	})
	high := slices.DeleteFunc(a.highLedger(), func(e entry) bool {
		if e.givesBack() {
			return !p.surelyHolds(e.dated())
		}
		return !p.mayHold(e.dated())
	})
	return since(a.key.charges(low, false), time.Time{}), since(a.key.charges(high, true), time.Time{})
}

// mayShareAPeriod reports whether a reset or a refund may have been made in the period of a reservation.
func (a *act) mayShareAPeriod(reservation *act) bool {
	return !a.key.periodOf(a.sent.Time).After(reservation.answered.Time)
}

// surelySharesAPeriod is the same for one that must have been.
func (a *act) surelySharesAPeriod(reservation *act) bool {
	return !a.key.periodOf(a.answered.Time).After(reservation.sent.Time)
}
