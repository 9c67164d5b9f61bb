package model

import (
	"cmp"
	"slices"
	"time"
)

// This file follows tickets and seats.

func (a *act) ttl() time.Duration { return cmp.Or(a.For, time.Minute) }

func (a *act) renews(reservation *act) bool { return a.Do == Renew && a.reservation == reservation }

// closes reports whether an act ends a reservation if it is carried out. A reset frees all seats.
func (a *act) closes(reservation *act) bool {
	return (a.Do == Settle && a.reservation == reservation) || (a.Do == Reset && a.key.seated())
}

// surelyOpen reports whether the act, a reservation, must still be open at a time, as another act sees it.
func (a *act) surelyOpen(other *act, at time.Time) bool {
	expires := a.sent.Add(a.ttl())
	for _, b := range a.key.acts {
		if b == other || !b.mayTakeEffectBefore(other) {
			continue
		}
		if b.closes(a) && !b.countsFor(a) {
			return false
		}
		if !b.renews(a) {
			continue
		}
		if b.countsFor(other) && !b.overlapped() && !a.renewalsInDoubt(other) {
			expires = b.sent.Add(b.ttl())
		} else {
			expires = earlier(expires, b.sent.Add(b.ttl()))
		}
	}
	return at.Add(blur).Before(expires)
}

// renewalsInDoubt reports whether a renewal of the reservation may take effect after a later one.
func (a *act) renewalsInDoubt(other *act) bool {
	return slices.ContainsFunc(a.key.acts, func(b *act) bool {
		return b != other && b.renews(a) && b.doubtful() && b.sent.precedes(other.answered)
	})
}

// mayBeOpen reports whether the act, a reservation, may still be open at a time, as another act sees it.
func (a *act) mayBeOpen(other *act, at time.Time) bool {
	expires := a.answered.Add(a.ttl())
	var renewals []*act
	for _, b := range a.key.acts {
		if b == other || !b.mayTakeEffectBefore(other) {
			continue
		}
		if b.renews(a) {
			renewals = append(renewals, b)
		}
	}
	closed := slices.ContainsFunc(a.key.acts, func(b *act) bool {
		if b == other || !b.closes(a) || !b.countsFor(other) {
			return false
		}
		if b.Do == Reset && (b.doubtful() || !a.countsFor(b)) {
			return false // the reset may not have known of the seat
		}
		// A seat that is renewed out of sight of its settle lives on.
		return !slices.ContainsFunc(renewals, func(r *act) bool { return a.key.seated() && r.unseenBy(b, other.answered.Time) })
	})
	for _, b := range renewals {
		if b.countsFor(other) && !b.overlapped() && !a.renewalsInDoubt(other) {
			expires = b.answered.Add(b.ttl())
		} else {
			expires = later(expires, b.answered.Add(b.ttl()))
		}
	}
	return !closed && at.Add(-blur).Before(expires)
}

// fewestSeats is least for a concurrency limit.
func (a *act) fewestSeats(at time.Time) (units int64) {
	for _, b := range a.key.acts {
		if b == a || !b.reserves() {
			continue
		}
		if (b.countsFor(a) || b.racedWith(a)) && b.surelyOpen(a, at) {
			units += b.Cost
		}
	}
	return units
}

// mostSeats is most for a concurrency limit.
func (a *act) mostSeats(at time.Time) (units int64) {
	for _, b := range a.key.acts {
		if b.call == a.call || !b.reserves() || !b.sent.precedes(a.answered) {
			continue
		}
		switch {
		case b.doubtful() && at.Before(b.answered.Add(b.ttl()+blur)):
			units += b.mostTimes() * b.Cost // a seat whose verdict was lost has no ticket to settle
		case b.done() && b.mayBeOpen(a, at), b.mayHold() && b.overlaps(a.call):
			units += b.Cost
		}
	}
	return units
}

// judgeTicket checks that a settle or a renewal finds its ticket just while that is open.
func (j *judge) judgeTicket(a *act) {
	if a.doubtful() {
		return
	}
	r := a.reservation
	found := a.Settled || a.Renewed
	mayBeLost := a.key.record.crashedDuring(r.sent.Time, a.answered.Time)
	switch {
	case found && !r.mayBeOpen(a, a.sent.Time):
		j.report("a closed ticket was used", a, "it is that of %v", r)
	case !found && !mayBeLost && r.surelyOpen(a, a.answered.Time):
		j.report("an open ticket was not found", a, "it is that of %v", r)
	}
}
