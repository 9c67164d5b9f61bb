package model

import (
	"fmt"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// Finding is an answer that the manual rules out.
type Finding struct {
	// Kind is the same for all findings of one sort.
	Kind, Detail string
}

func (f Finding) String() string { return f.Kind + ": " + f.Detail }

type judge struct {
	findings []Finding
}

func (j *judge) report(kind string, a *act, format string, args ...any) {
	j.findings = append(j.findings, Finding{kind, a.String() + "; " + fmt.Sprintf(format, args...)})
}

// Judge returns what is wrong with the answers, in the order of their calls.
func (r *Record) Judge() []Finding {
	var j judge
	for _, c := range r.calls {
		j.judgeCall(c)
		if _, err := limiter.Combine(c.out); c.out == nil || err != nil {
			continue
		}
		for i, acts := range c.checks {
			j.judgeSummary(acts, c.out[i].Result)
		}
		for i, a := range c.acts {
			j.judgeAct(a, c.acts[:i])
		}
	}
	return j.findings
}

func (j *judge) judgeCall(c *call) {
	first := c.acts[0]
	r := first.key.record
	crashed := r.crashedDuring(time.Time{}, c.answered.Time)
	calm := !crashed && len(r.during(c.sent.Time, c.answered.Time)) == 0
	if _, err := limiter.Combine(c.out); err != nil {
		j.report("a call was refused", first, "%v", err)
	} else if c.out == nil && !crashed {
		j.report("a call was not answered", first, "no node crashed")
	} else if c.doubtful() && calm {
		j.report("an answer was marked without a fault", first, "the reason is %q", first.Reason)
	}
	deniedAgain := c.promised != nil && !c.passed() && !c.doubtful()
	if deniedAgain && c.promised.waitBinds(c) {
		j.report("a wait was too short", first, "the caller had waited as told at %v", c.promised.acts[0])
	}
}

// waitBinds reports whether a retry had to pass, given that its caller sat out the wait of this denial.
func (c *call) waitBinds(retry *call) bool {
	return !c.doubtful() && !slices.ContainsFunc(c.acts, func(a *act) bool {
		_, mayBeOpen := a.openUnitsIfBlocking()
		troubled := len(a.key.record.during(c.sent.Time, retry.answered.Time)) > 0
		// Each node dates what it hears of an eventual bucket, and rounds its wait by itself.
		rounded := a.key.eventual() && a.key.bucket() && retry.node != c.node && retry.acts[0].RetryAfter <= blur
		mayHaveChanged := mayBeOpen > 0 || a.mayBeDivided() || troubled || a.overlapped()
		mayBeOutdated := a.mayLackNews() && !a.newsHasSpread()
		// A limit that has room is not asked about the time after its override, as in an all-or-none request.
		overrideEnded := a.key.limitName != "" && a.Allowed && a.key.changedDuring(c.sent.Time, retry.answered.Time)
		return rounded || mayHaveChanged || mayBeOutdated || overrideEnded
	})
}

// openUnitsIfBlocking is openUnits for a rule with blocks, where the end of a reservation can start one.
func (a *act) openUnitsIfBlocking() (surely, maybe int64) {
	if a.key.Block == 0 {
		return 0, 0
	}
	return a.openUnits()
}

// mayLackNews reports whether the manual lets a denial's wait leave out what gossip has yet to bring.
func (a *act) mayLackNews() bool {
	mayBeUnheard := func(b *act) bool { return b.Delay > 0 }
	return a.key.eventual() || a.allOrNone() || slices.ContainsFunc(a.key.acts, mayBeUnheard)
}

// newsHasSpread reports whether every node has heard of all that was done to the key before the act.
func (a *act) newsHasSpread() bool {
	return !slices.ContainsFunc(a.key.acts, func(b *act) bool {
		changes := b.Do != Peek && b.Do != Renew && (b.mostTimes() > 0 || b.mayHold() || b.Blocked)
		return b.call != a.call && changes && b.sent.precedes(a.answered) && b.answered.Add(a.key.lag()).After(a.sent.Time)
	})
}

// mayBeDivided reports whether a split may have left the act's node only a fraction of the limit.
func (a *act) mayBeDivided() bool {
	r := a.key.record
	missing := r.crashedDuring(time.Time{}, a.answered.Time) || len(r.during(a.sent.Time, a.answered.Time)) > 0
	return a.key.OnPartition == limiter.PartitionShare && missing
}

// judgeAct checks one answer. before lists the earlier checks of the same call.
func (j *judge) judgeAct(a *act, before []*act) {
	// Among several limits, only those that a settle can change say whether the ticket was open.
	tellsOfTicket := len(a.acts) == 1 || a.key.settles()
	if a.reservation != nil && tellsOfTicket && !a.uncounted {
		j.judgeTicket(a)
	}
	l, sure := a.limit()
	// A ticket is settled where it was charged, even if an override has since made the key unlimited, or limited it.
	keepsItsTerms := a.reservation != nil && (a.uncounted || l == unlimited)
	if a.doubtful() || !sure || keepsItsTerms {
		return
	}
	if a.Limit != l.units {
		j.report("the wrong limit applied", a, "it is %d, not %d", a.Limit, l.units)
		return
	}
	if l == unlimited {
		if !a.Allowed {
			j.report("an unlimited key was denied", a, "the reason is %q", a.Reason)
		}
		return
	}
	need := max(a.Cost, 1)
	for _, b := range before {
		if b.key == a.key {
			need += b.Cost
		}
	}
	if a.key.Block > 0 {
		j.judgeBlock(a, l, need)
	}
	if !a.spends() && a.Do != Peek {
		return
	}
	switch {
	case a.Allowed && a.done():
		j.judgeAdmission(a, l, need)
	case !a.Allowed && !a.mayBeDivided():
		j.judgeDenial(a, l, need)
	}
	seesWholeCount := !a.Blocked && !a.mayBeDivided() && a.newsHasSpread()
	if a.Do == Peek && seesWholeCount {
		j.judgeRemaining(a, l)
	}
}

// judgeAdmission checks that the cost fits when the caller may start.
func (j *judge) judgeAdmission(a *act, l limit, need int64) {
	var delay time.Duration
	for _, b := range a.acts {
		delay = max(delay, b.Delay)
	}
	if delay > a.MaxWait {
		j.report("a delay was too long", a, "it is %v", delay)
	}
	if a.key.bucket() && slices.ContainsFunc(a.acts, func(b *act) bool { return b.key != a.key && b.Delay > a.Delay }) {
		j.report("a bucket was charged for another time than the start", a, "its delay is %v of %v", a.Delay, delay)
	}
	if a.Delay > 0 && a.key.changedDuring(a.answered.Time, a.answered.Add(a.Delay)) {
		return
	}
	if a.Delay > 0 && a.overlapped() {
		return // a call that overlapped it may have the next place
	}
	if used := a.least(l, a.answered.Add(a.Delay)); used+need > l.capacity() {
		j.report("a check was wrongly admitted", a, "at least %d of %d were in use", used, l.capacity())
	}
}

// judgeDenial checks that the cost may not have fitted, and that the wait is no longer than it need be.
func (j *judge) judgeDenial(a *act, l limit, need int64) {
	fitsAfter := func(wait time.Duration) bool {
		from := a.sent.Add(wait)
		to := a.answered.Add(wait)
		then := a.limitAt(from)
		return then == a.limitAt(to) && a.most(then, from, to)+need <= then.capacity()
	}
	if !a.Blocked && fitsAfter(0) {
		j.report("a check was wrongly denied", a, "at most %d of %d were in use", a.most(l, a.sent.Time, a.answered.Time), l.capacity())
		return
	}
	if a.RetryAfter == limiter.Never {
		// The limit may be higher just after a timed override, or for good.
		if need <= a.limitAt(forever).capacity() && need > l.capacity() {
			j.report("a check was told that no wait helps", a, "its override ends")
		}
		return
	}
	sooner := a.RetryAfter - 2*blur
	mayBeBlocked := a.Blocked && sooner < a.key.Block+a.key.Block/30
	waitIsFromCount := !mayBeBlocked && !a.overlapped()
	if sooner > 0 && waitIsFromCount && fitsAfter(sooner) {
		j.report("a wait was too long", a, "it is %v", a.RetryAfter)
	}
}

func (j *judge) judgeRemaining(a *act, l limit) {
	least := a.least(l, a.answered.Time)
	most := a.most(l, a.sent.Time, a.answered.Time)
	if a.Remaining > max(0, l.capacity()-least) || a.Remaining < l.capacity()-most {
		j.report("remaining was wrong", a, "it is %d of %d, with from %d to %d in use", a.Remaining, l.capacity(), least, most)
	}
}
