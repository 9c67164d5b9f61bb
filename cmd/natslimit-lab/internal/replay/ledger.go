package replay

import (
	"math/big"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// A ledger counts one key's spending exactly. It uses none of the arithmetic of the limiter that it
// judges. Spends must come in order of time, and so must questions. Each brings the terms of its plan.
type ledger interface {
	spend(at time.Time, units int64, t terms)
	fits(at time.Time, units int64, t terms) bool
}

// newLedger returns an empty ledger for what a key's terms promise.
func newLedger(t terms) ledger {
	switch {
	case t.algorithm == limiter.TokenBucket:
		return &bucket{period: int64(t.window)}
	case t.calendar != "":
		return &spendLog{leaves: func(at time.Time) time.Time { return periodEnd(at.In(t.zone), t.calendar, t.anchor) }}
	case t.algorithm == limiter.FixedWindow:
		return &spendLog{leaves: func(at time.Time) time.Time {
			return at.Add(t.window - time.Duration(at.UnixNano())%t.window)
		}}
	}
	return slidingLog(t)
}

// exactLedger is newLedger, but with a log of the last window for every limit that is about one.
func exactLedger(t terms) ledger {
	if t.algorithm == limiter.FixedWindow && t.calendar == "" {
		return slidingLog(t)
	}
	return newLedger(t)
}

// spendLog remembers each spend until it leaves the window.
type spendLog struct {
	total  int64
	leaves func(spent time.Time) time.Time
	spends []spend
}

type spend struct {
	leaves time.Time
	units  int64
}

// slidingLog returns a log that forgets a spend once it is a whole window old.
func slidingLog(t terms) *spendLog {
	return &spendLog{leaves: func(at time.Time) time.Time { return at.Add(t.window) }}
}

func (l *spendLog) spend(at time.Time, units int64, _ terms) {
	l.spends = append(l.spends, spend{l.leaves(at), units})
	l.total += units
}

func (l *spendLog) used(at time.Time) int64 {
	for len(l.spends) > 0 && !at.Before(l.spends[0].leaves) {
		l.total -= l.spends[0].units
		l.spends = l.spends[1:]
	}
	return l.total
}

func (l *spendLog) fits(at time.Time, units int64, t terms) bool { return l.used(at)+units <= t.limit }

// periodEnd returns the first instant of the next day, week or month in the zone of at.
func periodEnd(at time.Time, period limiter.Calendar, anchor time.Time) time.Time {
	for n := -1; ; n++ {
		if end := firstShown(periodStart(at, n, period, anchor), at.Location()); end.After(at) {
			return end
		}
	}
}

// periodStart returns what clocks show when a period starts, n days, weeks or months after the one that at lies in.
func periodStart(at time.Time, n int, period limiter.Calendar, anchor time.Time) time.Time {
	year, month, day := at.Date()
	switch period {
	case limiter.Week:
		day += 7*n + int(anchor.Weekday()-at.Weekday())
	case limiter.Month:
		month += time.Month(n)
		lastDay := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
		day = min(anchor.Day(), lastDay)
	default:
		day += n
	}
	return time.Date(year, month, day, anchor.Hour(), anchor.Minute(), anchor.Second(), 0, time.UTC)
}

// firstShown returns when the clocks of a zone first show what those of UTC do at reading, or something later. They
// may skip it or show it twice, so it is tried at each offset on the way there.
func firstShown(reading time.Time, zone *time.Location) time.Time {
	at := reading.Add(-24 * time.Hour).In(zone)
	for {
		_, offset := at.Zone()
		_, change := at.ZoneBounds()
		shown := reading.Add(-time.Duration(offset) * time.Second)
		if change.IsZero() || shown.Before(change) {
			return later(at, shown)
		}
		at = change
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// bucket regains rate units every period nanoseconds. The rate is that of the last spend.
type bucket struct {
	rate, period int64
	// full is when the bucket is full again, in Unix nanoseconds times rate so that nothing is rounded.
	full big.Int
}

func product(a, b int64) *big.Int { return new(big.Int).Mul(big.NewInt(a), big.NewInt(b)) }

// debt returns what the bucket lacks once units more are taken, in units times period.
func (b *bucket) debt(at time.Time, units int64) *big.Int {
	debt := new(big.Int).Sub(&b.full, product(at.UnixNano(), b.rate))
	if debt.Sign() < 0 {
		debt.SetInt64(0)
	}
	return debt.Add(debt, product(units, b.period))
}

func (b *bucket) spend(at time.Time, units int64, t terms) {
	debt := b.debt(at, units)
	b.rate = t.limit
	b.full.Add(product(at.UnixNano(), b.rate), debt)
}

func (b *bucket) fits(at time.Time, units int64, t terms) bool {
	return b.debt(at, units).Cmp(product(t.burst, b.period)) <= 0
}
