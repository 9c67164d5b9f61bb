package model

import (
	"math"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// judgeSummary checks that the result of a check under several limits agrees with the results of its acts.
func (j *judge) judgeSummary(acts []*act, r limiter.Result) {
	first := acts[0]
	j.judgeWholeTicket(acts, r)
	// A ticket that no node knows has no limits to tell of.
	unknownTicket := first.reservation != nil && !r.Settled && !r.Renewed
	if first.key.limitName == "" || first.doubtful() || unknownTicket {
		return
	}
	inOrder := slices.EqualFunc(acts, r.Limits.All(), func(a *act, l limiter.LimitResult) bool { return a.key.limitName == l.Name })
	i := slices.IndexFunc(acts, func(a *act) bool { return a.key.limitName == r.LimitName })
	if !inOrder || i < 0 {
		j.report("a limit had no result", first, "the check names %q, and has %d results", r.LimitName, len(r.Limits.All()))
		return
	}
	named := acts[i]
	denies := func(a *act) bool { return !a.Allowed && !a.key.Shadow }
	if r.Allowed == slices.ContainsFunc(acts, denies) {
		j.report("a check disagreed with its limits", first, "allowed is %t", r.Allowed)
	}
	if r.Limit != named.Limit || r.Remaining != named.Remaining || r.RetryAfter != named.RetryAfter {
		j.report("a check disagreed with its limits", named, "it has %d of %d left, and waits %v", r.Remaining, r.Limit, r.RetryAfter)
	}
	for _, a := range acts {
		deniesLonger := denies(a) && (!denies(named) || a.wait() > named.wait())
		hasLessLeft := r.Allowed && !a.key.Shadow && a.shareLeft() < named.shareLeft()-rounding
		_, sure := a.limit()
		_, sureOfNamed := named.limit()
		if deniesLonger || (hasLessLeft && sure && sureOfNamed && a.reservation == nil) {
			j.report("a check named the wrong limit", a, "it names %s", r.LimitName)
		}
	}
}

// judgeWholeTicket checks that a settle or a renewal succeeds if it has under every limit that it can change.
func (j *judge) judgeWholeTicket(acts []*act, r limiter.Result) {
	changed := slices.DeleteFunc(slices.Clone(acts), func(a *act) bool { return a.reservation == nil || a.uncounted || !a.key.settles() })
	if len(changed) == 0 || changed[0].doubtful() {
		return
	}
	allDone := !slices.ContainsFunc(changed, func(a *act) bool { return !a.done() })
	if allDone && !r.Settled && !r.Renewed {
		j.report("a check disagreed with its limits", changed[0], "its ticket was not open")
	}
}

// wait returns the act's RetryAfter, with Never as the longest.
func (a *act) wait() time.Duration {
	if a.RetryAfter == limiter.Never {
		return math.MaxInt64
	}
	return a.RetryAfter
}

// shareLeft returns the part of its capacity that the act's answer says is left.
func (a *act) shareLeft() float64 {
	l, _ := a.limit()
	return float64(a.Remaining) / float64(max(l.capacity(), 1))
}
