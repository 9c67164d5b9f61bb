package operator

import (
	"cmp"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// row is a counter that an inspection may list.
type row struct {
	// check names the counter, and has the terms under which it is read.
	check table.Check
	// shown is what the operator gets.
	shown admin.Counter
	// inForce is set if the terms are those that this node's rules give the key. place is then the index of the
	// limit in its rule.
	inForce bool
	place   int
	// otherAnchor is set if a check needs an anchor of its own to reach the counter.
	otherAnchor bool
	// exists is set if a node has sent the counter, or JetStream has it.
	exists bool
	// last has the numbers of the counter's last check, if it exists. progress is the sum of the slots that came
	// with them.
	last     policy.Terms
	progress int64
}

// isUnder reports whether the row is a counter of a limit, under any anchor.
func (r *row) isUnder(limit *policy.Terms) bool {
	scope := r.check.Scope
	if scope == nil || limit.Scope == nil {
		return false
	}
	return r.check.Strict == limit.Strict && scope.SameButForAnchor(limit.Scope)
}

// usualAnchor gives the periods that every calendar has without one: it is a Monday and the first of a month.
const usualAnchor = "2024-01-01"

// putInForce gives the row the terms of the limit that it is under, and keeps its own anchor.
func (r *row) putInForce(place int, e *override.Explanation) {
	scope := r.check.Scope
	r.inForce, r.place = true, place
	r.check.Terms = e.Counted
	r.check.Scope = scope
	r.otherAnchor = scope != nil && scope.Anchor != e.Counted.Scope.Anchor

	r.shown.Stale = false
	r.shown.Name = e.Name
	r.shown.Plan = e.Plan
	r.shown.Override = clone(e.Override)
	r.shown.FileOverride = e.FileOverride
	r.shown.Terms = e.Terms.Describe()
	if e.Terms.Scope != nil {
		r.shown.Anchor = r.check.Describe().Anchor
	}
	if r.otherAnchor && scope.Anchor == 0 {
		r.shown.Anchor = usualAnchor // a check without an anchor would get the limit's
	}
}

// hear notes the terms that a node has sent with the counter. Slots only grow, so of several nodes the one with the
// greatest sum has heard of the latest check.
func (r *row) hear(terms policy.Terms, slots []crdt.Slot) {
	var progress int64
	for _, slot := range slots {
		progress += slot.Value
	}
	if !r.exists || progress > r.progress {
		r.last, r.progress = terms, progress
	}
	r.exists = true
}

// show fills in what the operator gets from a reading of the counter. The time left of a block must be
// set by then.
func (r *row) show(reading table.Reading, now int64) {
	c := &r.shown
	if !r.inForce {
		c.Terms = r.check.Describe()
	}
	c.Shadow = r.check.Shadow
	c.Used = reading.Used
	c.Remaining = reading.Remaining
	c.RetryAfterMS = reading.RetryAfter.Milliseconds()
	c.ResetAfterMS = max(reading.ResetAfter.Milliseconds(), c.BlockedForMS)
	neverPasses := c.RetryAfterMS < 0
	if c.BlockedForMS > 0 && !neverPasses {
		c.Remaining = 0
		c.RetryAfterMS = max(c.RetryAfterMS, c.BlockedForMS)
	}
	c.Waiting = reading.Waiting
	for _, seat := range reading.Seats {
		// Nodes of earlier releases do not say when a seat was taken. Its latest change stands in.
		takenAt := cmp.Or(seat.Since, seat.Version)
		occupied := time.Duration(max(0, now-takenAt)).Milliseconds()
		left := time.Duration(seat.Expires - now).Milliseconds()
		c.Seats = append(c.Seats, admin.Seat{Units: seat.Units, ExpiresInMS: left})
		c.Holders = append(c.Holders, admin.Holder{Holder: seat.Holder, Units: seat.Units, HeldMS: occupied, ExpiresInMS: left})
	}
}

// worthListing reports whether a row tells more than that a rule would apply to its key.
func (r *row) worthListing() bool {
	c := &r.shown
	switch {
	case c.Used > 0:
		return true
	case r.exists && !c.Stale:
		return true
	case !r.inForce:
		return false
	}
	isDenied := c.Denied > 0 || c.RetryAfterMS != 0
	isOverridden := c.Override != nil || c.FileOverride
	return isDenied || isOverridden
}

// fullness takes a counter that would deny for at least full, as a blocked key may have used nothing.
func fullness(c *admin.Counter) float64 {
	used := table.Fullness(c.Used, cmp.Or(c.Burst, c.Limit))
	if c.Remaining == 0 {
		return max(1, used)
	}
	return used
}
