package model

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// This file counts a token bucket by its debt: the units that it is short of full.

const (
	// blur is how far nodes may misread each other's clocks.
	blur = time.Millisecond
	// rounding absorbs the errors of floating point. It is far less than one unit.
	rounding = 1e-6
)

// refill returns what a bucket regains between two times under a limit of units a window.
func (k *key) refill(units int64, from, to time.Time) float64 {
	return float64(units) * float64(max(0, to.Sub(from))) / float64(k.Window)
}

// rates says how fast a bucket may have refilled, in units a window. Until the last change of limit, that can be
// any rate from the slowest to the fastest that it has had. After the change it is the present rate.
type rates struct {
	slowest, fastest, present int64
	changed                   time.Time
}

func (k *key) rates(l limit, now time.Time) rates {
	limits, changed := k.limitsUntil(now)
	r := rates{slowest: math.MaxInt64, present: l.units, changed: changed}
	for _, other := range limits {
		if other.units > 0 {
			r.slowest = min(r.slowest, other.units)
			r.fastest = max(r.fastest, other.units)
		}
	}
	return r
}

// smallestLimit returns a limit under which a bucket owes no more than under any that it has had.
func (k *key) smallestLimit(now time.Time) limit {
	limits, _ := k.limitsUntil(now)
	least := slices.MinFunc(limits, func(a, b limit) int { return cmp.Compare(a.capacity(), b.capacity()) })
	return limit{k.rates(least, now).fastest, max(1, least.capacity())}
}

// leastDebt returns the least debt that a low ledger can leave at a time. A charge that was made under an earlier
// limit, or so soon after it that gossip may carry the two together, can empty the bucket but not overdraw it.
func (k *key) leastDebt(ledger []entry, l limit, at time.Time) int64 {
	r, debt := k.rates(l, at), 0.0
	var clock time.Time
	advance := func(to time.Time) {
		refill := k.refill(r.fastest, clock, earlier(to, r.changed)) + k.refill(r.present, later(clock, r.changed), to)
		// Each side of a split has the whole refill.
		for _, t := range k.record.during(clock, to) {
			if len(t.cuts) > 0 && !k.strict() {
				refill += mostNodes * k.refill(r.fastest, later(clock, t.from), earlier(to, t.until))
			}
		}
		debt = max(0, debt-refill)
		clock = later(clock, to)
	}
	for _, e := range ledger {
		advance(e.at.Add(-blur))
		switch {
		case e.Do == Reset:
			debt = 0
		case e.givesBack():
			debt = max(0, debt-float64(e.units))
		case !r.changed.IsZero() && !e.sent.After(r.changed.Add(k.lag())):
			debt = min(debt+float64(e.units), float64(l.capacity()))
		default:
			debt += float64(e.units)
		}
	}
	advance(at)
	if k.eventual() && !k.record.alone {
		// A node may set refill that went unused against spending that it hears of late.
		debt -= k.refill(r.fastest, at, at.Add(time.Second)) * mostNodes
	}
	return int64(math.Ceil(max(0, debt-rounding)))
}

// mostDebt returns the most debt that a high ledger can leave at a time. A node may date a charge by when it heard
// of it, so each charge is first moved as late as it can be, which leaves the least time for refill.
func (a *act) mostDebt(ledger []entry, l limit, at time.Time) int64 {
	k := a.key
	nextAmendment := at // the date of the next refund or reset, in a walk from the newest entry back
	settled := map[*act]time.Time{}
	for i, e := range slices.Backward(ledger) {
		switch {
		case e.Do == Refund || e.Do == Reset: // the owner collects all charges first
			nextAmendment = earlier(nextAmendment, e.answered.Time)
			ledger[i].at = nextAmendment
		case e.givesBack(): // the node with the ticket has heard of its own charge
			ledger[i].at = earlier(nextAmendment, e.answered.Time)
			settled[e.reservation] = ledger[i].at
		case !settled[e.act].IsZero():
			ledger[i].at = earlier(settled[e.act], earlier(e.order.Time, at).Add(k.lag()))
		default:
			ledger[i].at = earlier(nextAmendment, earlier(e.order.Time, at).Add(k.lag()))
		}
	}
	var amended time.Time
	for i, e := range ledger {
		if e.Do == Refund || e.Do == Reset {
			amended = e.at
		} else if !e.givesBack() {
			// The charge may have come after a refund or a reset, though it was answered first.
			ledger[i].at = later(e.at, later(amended, e.lastAmendedApart(at)))
		}
	}
	slices.SortStableFunc(ledger, func(a, b entry) int { return a.at.Compare(b.at) })
	r, debt := k.rates(l, a.answered.Time), 0.0
	if l != a.limitAt(a.sent.Time) {
		r.changed = at // l is the limit that applies once an override has ended
	}
	var clock time.Time
	advance := func(to time.Time) {
		refill := k.refill(r.slowest, clock, earlier(to, r.changed)) + k.refill(r.present, later(clock, r.changed), to)
		debt = max(0, debt-refill)
		clock = later(clock, to)
	}
	for _, e := range ledger {
		advance(e.at)
		switch {
		case e.Do == Reset:
			debt = 0
		case e.givesBack():
			debt = max(0, debt-float64(e.units))
		default:
			debt += float64(e.units)
		}
	}
	advance(at.Add(-blur))
	if debt == 0 {
		return 0
	}
	return int64(math.Ceil(debt + rounding))
}

// lastAmendedApart returns when a node that was out of a charge's reach last made a refund or a reset before
// a time. That node's copy stands, and dates the charge no sooner.
func (a *act) lastAmendedApart(before time.Time) (last time.Time) {
	for _, b := range a.key.acts {
		amends := (b.Do == Refund || b.Do == Reset) && b.doubtful() && b.out != nil && b.answered.Before(before)
		beganBeforeChargeSpread := func(t *trouble) bool { return a.answered.Add(gossipLag).After(t.from) }
		if amends && slices.ContainsFunc(a.key.record.during(b.sent.Time, b.answered.Time), beganBeforeChargeSpread) {
			last = later(last, b.answered.Time)
		}
	}
	return last
}
