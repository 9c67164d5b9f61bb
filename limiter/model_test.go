package limiter_test

import (
	"cmp"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// This file is an exact model of the limits that docs/reference/rules.md describes. It works on a list of
// every call, in rational numbers, and shares no code with the limiter.
//
// A caller knows only that its check was decided at some instant between sending and the answer. So
// the model gives the least and the most that can have been in use, and a decision is wrong only if
// no choice of those instants makes it right.

// spend is units that were charged at some instant from early to late.
type spend struct {
	early, late time.Time
	units       int64
}

// model is one limit.
type model interface {
	// least returns the least in use at a time, given spends that were all made by then.
	least(spends []spend, at time.Time) *big.Rat
	// most returns the most that a node, at any instant of a span, may reckon to be in use after a
	// wait, had all the spends been made by then.
	most(spends []spend, from, to time.Time, wait time.Duration) *big.Rat
}

// news is how well one node knows of another's spending: it may hear lag late, and misread the
// other's clock by blur.
type news struct{ lag, blur time.Duration }

// modelOf returns the model of an inline check.
func modelOf(check limiter.Check, n news) model {
	switch {
	case check.Calendar != "":
		return calendarStart(check)
	case check.Algorithm == limiter.FixedWindow:
		return periods(func(t time.Time) time.Time { return windowStart(t, check.Window) })
	case check.Algorithm == limiter.RollingWindow:
		return exactLog{check.Window}
	case check.Algorithm == limiter.TokenBucket:
		return exactBucket{big.NewRat(check.Limit, int64(check.Window)), n}
	}
	return spread{check.Window, n.lag}
}

func unitsIf(spends []spend, counts func(spend) bool) *big.Rat {
	sum := int64(0)
	for _, s := range spends {
		if counts(s) {
			sum += s.units
		}
	}
	return big.NewRat(sum, 1)
}

func greater(a, b *big.Rat) *big.Rat {
	if a.Cmp(b) < 0 {
		return b
	}
	return a
}

// periods is a fixed window or a calendar: it returns the start of the period that contains a time.
type periods func(time.Time) time.Time

func windowStart(t time.Time, window time.Duration) time.Time {
	return t.Add(-time.Duration(t.UnixNano() % int64(window)))
}

func calendarStart(check limiter.Check) periods {
	zone, err := time.LoadLocation(check.Timezone)
	if err != nil {
		panic(err)
	}
	return func(t time.Time) time.Time {
		year, month, day := t.In(zone).Date()
		switch check.Calendar {
		case limiter.Week:
			day -= (int(t.In(zone).Weekday()) + 6) % 7
		case limiter.Month:
			day = 1
		}
		return time.Date(year, month, day, 0, 0, 0, 0, zone)
	}
}

func (start periods) least(spends []spend, at time.Time) *big.Rat {
	opened := start(at)
	return unitsIf(spends, func(s spend) bool { return !s.early.Before(opened) })
}

func (start periods) most(spends []spend, from, to time.Time, wait time.Duration) *big.Rat {
	most := new(big.Rat)
	for end := to.Add(wait); !end.Before(from.Add(wait)); end = start(end).Add(-1) {
		opened := start(end)
		most = greater(most, unitsIf(spends, func(s spend) bool { return !s.late.Before(opened) && !s.early.After(end) }))
	}
	return most
}

// exactLog counts each spend for one window. A rolling window may count it a thirtieth longer.
type exactLog struct{ window time.Duration }

func (l exactLog) least(spends []spend, at time.Time) *big.Rat {
	return unitsIf(spends, func(s spend) bool { return at.Sub(s.early) < l.window })
}

func (l exactLog) most(spends []spend, from, _ time.Time, wait time.Duration) *big.Rat {
	return unitsIf(spends, func(s spend) bool { return from.Sub(s.late)+wait <= l.window+l.window/30 })
}

// exactBucket is short of full by the most that any span up to now has spent beyond its refill.
// Late news may be charged as it arrives.
type exactBucket struct {
	perNanosecond *big.Rat
	news
}

func (b exactBucket) debt(spends []spend, at time.Time, when func(spend) time.Time) *big.Rat {
	newestFirst := slices.SortedFunc(slices.Values(spends), func(x, y spend) int { return when(y).Compare(when(x)) })
	// The sums are in parts of a unit, of which a whole number return each nanosecond.
	parts, refill := b.perNanosecond.Denom().Int64(), b.perNanosecond.Num().Int64()
	var spent, debt int64
	for _, s := range newestFirst {
		spent += s.units * parts
		debt = max(debt, spent-refill*int64(max(0, at.Sub(when(s)))))
	}
	return big.NewRat(debt, parts)
}

func (b exactBucket) least(spends []spend, at time.Time) *big.Rat {
	return b.debt(spends, at, func(s spend) time.Time { return s.early.Add(-b.blur) })
}

func (b exactBucket) most(spends []spend, from, _ time.Time, wait time.Duration) *big.Rat {
	return b.debt(spends, from.Add(wait), func(s spend) time.Time { return s.late.Add(b.lag + b.blur) })
}

// spread is a sliding window: this epoch's spending, and what is still in reach of the last one's,
// taken as calls of its smallest cost at even steps from its first spend to its last. Those times
// may be rounded down to microseconds.
type spread struct{ window, lag time.Duration }

// inReach returns how many units of such calls come after cut. It never falls as the units, first
// or last rise.
func inReach(units, cost int64, first, last, cut time.Time) int64 {
	switch {
	case units == 0 || !last.After(cut):
		return 0
	case first.After(cut):
		return units
	}
	steps := big.NewRat(int64(last.Sub(cut)), int64(last.Sub(first)))
	steps.Mul(steps, big.NewRat((units-1)/cost, 1))
	calls := new(big.Int).Quo(steps.Num(), steps.Denom()).Int64()
	if !steps.IsInt() {
		calls++
	}
	return min(units, max(1, calls)*cost)
}

// smallestCosts returns the costs that may be the smallest of some spends, of which only a part are sure.
func smallestCosts(spends []spend, sure func(spend) bool) (costs []int64) {
	for _, s := range slices.SortedFunc(slices.Values(spends), func(a, b spend) int { return cmp.Compare(a.units, b.units) }) {
		costs = append(costs, s.units)
		if sure(s) {
			break
		}
	}
	return slices.Compact(costs)
}

// mayLieIn returns the spends that may have been made from one time up to another.
func mayLieIn(spends []spend, from, to time.Time) []spend {
	return slices.DeleteFunc(slices.Clone(spends), func(s spend) bool { return s.late.Before(from) || !s.early.Before(to) })
}

func (w spread) least(spends []spend, at time.Time) *big.Rat {
	opened := windowStart(at, w.window)
	before := opened.Add(-w.window)
	previous := mayLieIn(spends, before, opened)
	sure := func(s spend) bool { return !s.early.Before(before) && s.late.Before(opened) }
	units, first, last := int64(0), opened, before
	for _, s := range previous {
		first = earlier(first, later(s.early, before))
		if sure(s) {
			units, last = units+s.units, later(last, s.early)
		}
	}
	left := units
	for _, cost := range smallestCosts(previous, sure) {
		left = min(left, inReach(units, cost, first.Truncate(time.Microsecond), last.Truncate(time.Microsecond), at.Add(-w.window)))
	}
	used := unitsIf(spends, func(s spend) bool { return !s.early.Before(opened) })
	return used.Add(used, big.NewRat(left, 1))
}

func (w spread) most(spends []spend, from, to time.Time, wait time.Duration) *big.Rat {
	most := new(big.Rat)
	for end := to.Add(wait); !end.Before(from.Add(wait)); end = windowStart(end, w.window).Add(-1) {
		opened := windowStart(end, w.window)
		before, at := opened.Add(-w.window), later(from.Add(wait), opened)
		previous := mayLieIn(spends, before, opened)
		known := func(s spend) bool {
			return !s.early.Before(before) && s.late.Before(opened) && !s.late.Add(w.lag).After(from)
		}
		units, first, last := int64(0), opened, before
		for _, s := range previous {
			units, last = units+s.units, later(last, earlier(s.late, opened))
			if known(s) {
				first = earlier(first, s.late)
			}
		}
		left := int64(0)
		for _, cost := range smallestCosts(previous, known) {
			left = max(left, inReach(units, cost, first, last, at.Add(-w.window)))
		}
		used := unitsIf(spends, func(s spend) bool { return !s.late.Before(opened) })
		most = greater(most, used.Add(used, big.NewRat(left, 1)))
	}
	return most
}

func earlier(a, b time.Time) time.Time {
	return slices.MinFunc([]time.Time{a, b}, time.Time.Compare)
}

func later(a, b time.Time) time.Time {
	return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare)
}

// call is a check as its caller saw it.
type call struct {
	spend
	limiter.Result
	answered bool
}

// history is all the calls on one key.
type history struct {
	check limiter.Check
	calls []*call
}

func (h *history) capacity() int64 { return cmp.Or(h.check.Burst, h.check.Limit) }

func (h *history) fits(used *big.Rat, units int64) bool {
	return used.Cmp(big.NewRat(h.capacity()-units, 1)) <= 0
}

// charges returns how often a call may have been charged. If an owner's answer was lost, the owner,
// its stand-in and the asking node may each have done so.
func (c *call) charges() int64 {
	switch {
	case !c.answered || (c.Degraded && c.Allowed):
		return 3
	case c.Degraded:
		return 2
	case c.Allowed:
		return 1
	}
	return 0
}

// surely returns what was admitted by a time.
func (h *history) surely(by time.Time) (spends []spend) {
	for _, c := range h.calls {
		if c.Allowed && !c.late.After(by) {
			spends = append(spends, c.spend)
		}
	}
	return spends
}

// possibly returns all that may have been charged by the time that a call was answered.
func (h *history) possibly(by *call) (spends []spend) {
	sentBefore := true
	for _, c := range h.calls {
		sentBefore = sentBefore && c != by
		if sentBefore || c.early.Before(by.late) {
			for range c.charges() {
				spends = append(spends, c.spend)
			}
		}
	}
	return spends
}

// wrongAdmissions describes each admission that left more in use than the limit allows.
func (h *history) wrongAdmissions(m model) (wrong []string) {
	for _, c := range h.calls {
		if !c.Allowed {
			continue
		}
		if used := m.least(h.surely(c.late), c.late); !h.fits(used, 0) {
			wrong = append(wrong, fmt.Sprintf("%v was admitted, which made at least %s", c, used.FloatString(3)))
		}
	}
	return wrong
}

// wrongDenials describes each denial of a cost that fitted.
func (h *history) wrongDenials(m model) (wrong []string) {
	for _, c := range h.calls {
		if c.Reason != limiter.OverLimit {
			continue
		}
		if used := m.most(h.possibly(c), c.early, c.late, 0); h.fits(used, c.units) {
			wrong = append(wrong, fmt.Sprintf("%v was denied with at most %s in use", c, used.FloatString(3)))
		}
	}
	return wrong
}

// longWaits describes each denial whose cost would have fitted a millisecond before it said.
func (h *history) longWaits(m model) (wrong []string) {
	for _, c := range h.calls {
		if c.Reason != limiter.OverLimit {
			continue
		}
		if used := m.most(h.possibly(c), c.early, c.late, c.RetryAfter-time.Millisecond); h.fits(used, c.units) {
			wrong = append(wrong, fmt.Sprintf("%v was told to wait %v, though at most %s was in use just before", c, c.RetryAfter, used.FloatString(3)))
		}
	}
	return wrong
}

// shortWaits describes each denial whose cost would not have fitted when it said. That binds only a
// node that knows of every spend.
func (h *history) shortWaits(m model) (wrong []string) {
	for _, c := range h.calls {
		if c.Reason != limiter.OverLimit {
			continue
		}
		if used := m.least(h.surely(c.early.Add(-1)), c.late.Add(c.RetryAfter)); !h.fits(used, c.units) {
			wrong = append(wrong, fmt.Sprintf("%v was told to wait %v, and at least %s was in use then", c, c.RetryAfter, used.FloatString(3)))
		}
	}
	return wrong
}

func (c *call) String() string {
	return fmt.Sprintf("a cost of %d at %s (+%v)", c.units, c.early.UTC().Format("15:04:05.000000"), c.late.Sub(c.early))
}
