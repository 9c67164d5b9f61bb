package model

import (
	"slices"
	"time"
)

// This file follows blocks. The judge takes a block's start from the answer that first shows it, and
// checks that this answer had cause.

// mayStartBlock reports whether the act can have started a block.
func (a *act) mayStartBlock() bool {
	canCharge := a.spends() || a.Do == Charge || a.Do == Settle
	blockNotRuledOut := a.Blocked || a.doubtful() || a.allOrNone()
	return a.key.Block > 0 && canCharge && blockNotRuledOut
}

// blockKnownFor reports whether the answer to another act must know of a block that this act started or
// lifted. Unlike countsFor it makes no exception for strict keys, since blocks are never strict.
func (a *act) blockKnownFor(other *act) bool {
	return a.out != nil && !a.doubtful() && a.answered.precedes(other.sent) && !a.knownFrom(other.answered.Time).After(other.sent.Time)
}

// mayBeBlockedUntil returns how long a block that was started before the act's answer can last.
func (a *act) mayBeBlockedUntil() (until time.Time) {
	for _, b := range a.key.allActs {
		if b == a || !b.mayStartBlock() || !b.sent.precedes(a.answered) {
			continue
		}
		lifted := slices.ContainsFunc(a.key.allActs, func(r *act) bool { return r.Do == Reset && b.blockKnownFor(r) && r.blockKnownFor(a) })
		if !lifted {
			until = later(until, b.answered.Add(a.key.Block+a.key.Block/30))
		}
	}
	return until
}

// surelyBlockedUntil returns how long a block lasts of which the act's node must know.
func (a *act) surelyBlockedUntil() (until time.Time) {
	for _, b := range a.key.allActs {
		if !b.mayStartBlock() || !b.Blocked || !b.blockKnownFor(a) {
			continue
		}
		if !b.mayBeBlockedUntil().Before(b.sent.Time) {
			continue // b may have met an earlier block, which ends sooner than one of its own would
		}
		mayBeLifted := slices.ContainsFunc(a.key.allActs, func(r *act) bool {
			return r.Do == Reset && r.sent.precedes(a.answered) && !r.blockKnownFor(b)
		})
		if !mayBeLifted {
			until = later(until, b.sent.Add(a.key.Block))
		}
	}
	return until
}

// openUnits returns the units of other calls' reservations that are surely open, and of those that may be.
// The first leaves out units that may no longer count, as when they have left the window.
func (a *act) openUnits() (surely, maybe int64) {
	for _, b := range a.key.acts {
		if b.call == a.call || !b.reserves() || !b.mayTakeEffectBefore(a) {
			continue
		}
		// A request stays counted whatever its settle says. It still passes for reserved if its receipt is all that
		// the ticket has.
		if !b.key.settles() && slices.ContainsFunc(b.acts, func(c *act) bool { return c.key.settles() && !c.uncounted }) && !b.allOrNone() {
			continue
		}
		if b.doubtful() || b.mayBeOpen(a, a.sent.Time) {
			maybe += b.mostTimes() * b.Cost
		}
		recent := b.key.periodOf(b.sent.Time).Equal(b.key.periodOf(a.answered.Time))
		amended := slices.ContainsFunc(a.key.acts, func(r *act) bool { return r.mayHaveEmptied() && r.sent.precedes(a.answered) && !r.countsFor(b) })
		calm := len(a.key.record.during(b.sent.Time, a.answered.Time)) == 0
		stillCounts := recent && !amended && calm && !a.key.bucket() && a.key.settles()
		if b.countsFor(a) && b.surelyOpen(a, a.answered.Time) && stillCounts {
			surely += b.Cost
		}
	}
	return surely, maybe
}

// spentSinceLastBlock reports whether a charge surely follows every block that may have begun.
func (a *act) spentSinceLastBlock() bool {
	return !slices.ContainsFunc(a.key.allActs, func(b *act) bool {
		// A caller whom an override denies is told to wait beyond it, and is not blocked for trying sooner.
		told := b.mayStartBlock() || (b.spends() && !b.Allowed && a.key.changedDuring(b.sent.Time, a.answered.Time))
		if b == a || !told || !b.sent.precedes(a.answered) {
			return false
		}
		return !slices.ContainsFunc(a.key.acts, func(c *act) bool { return c.Do == Allow && c.Delay == 0 && b.blockKnownFor(c) && c.countsFor(a) })
	})
}

// judgeBlock checks an answer that is not doubtful against the key's blocks. need is the cost that was asked for.
func (j *judge) judgeBlock(a *act, l limit, need int64) {
	if !a.Blocked && a.answered.Before(a.surelyBlockedUntil()) && a.Do != Reset {
		j.report("a block was missed", a, "it lasts until %v", a.surelyBlockedUntil())
	}
	if !a.mayBeBlockedUntil().Before(a.sent.Time) || !a.spends() || a.mayBeDivided() {
		return
	}
	surelyOpen, mayBeOpen := a.openUnits()
	if a.Blocked && a.most(l, a.sent.Time, a.answered.Time)-surelyOpen+need <= l.capacity() {
		j.report("a key was blocked without cause", a, "%d units are only reserved", surelyOpen)
	}
	wentOver := !a.Allowed && need <= l.capacity() && a.least(l, a.answered.Time)-mayBeOpen+need > l.capacity()
	// An attempt during one limit's block starts no other.
	blockedElsewhere := slices.ContainsFunc(a.acts, func(b *act) bool { return b.Blocked && !b.mayBeBlockedUntil().Before(a.sent.Time) })
	mustBlock := wentOver && !blockedElsewhere && !a.allOrNone() && !a.overlapped() && a.spentSinceLastBlock()
	if mustBlock && !a.Blocked {
		j.report("a key went over and was not blocked", a, "at most %d units are only reserved", mayBeOpen)
	}
}
