package operator

import (
	"cmp"
	"slices"
	"time"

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
	// inForce is set if the terms are those that this node's rules give the key.
	inForce bool
	// exists is set if a node has sent the counter, or JetStream has it.
	exists bool
}

// search gathers the rows of one inspection.
type search struct {
	rules *override.Rules
	// rows has them in the order in which they were found, and byID has the same.
	rows []*row
	byID map[rowID]*row
}

// rowID tells a counter in JetStream from one in memory, since a rule may have changed its consistency.
type rowID struct {
	table.Identity
	strict bool
}

// add returns the row of a counter, which it makes if there is none.
func (s *search) add(terms policy.Terms, rule, key string) *row {
	scope := "\x00" + rule // for a rule that counts nothing, and so has no scope
	if terms.Scope != nil {
		scope = terms.Scope.Name()
	}
	id := rowID{Identity: table.Identity{Scope: scope, Key: key}, strict: terms.Strict}
	r := s.byID[id]
	if r == nil {
		r = &row{check: table.Check{Terms: terms, Key: key}, shown: admin.Counter{Rule: rule, Key: key}}
		s.byID[id] = r
		s.rows = append(s.rows, r)
	}
	return r
}

// addInForce adds the counter that a rule gives a key. It returns nil if this node has no such rule.
func (s *search) addInForce(rule, key string) *row {
	var terms policy.Terms
	index, o := s.rules.Explain(rule, key, &terms)
	if index < 0 {
		return nil
	}
	described := terms.Describe()
	if terms.Scope == nil {
		// The key is unlimited. Show the counter that it would have without an override set at run time.
		s.rules.Rules.Find(rule, key, "", &terms)
	}
	r := s.add(terms, rule, key)
	r.inForce = true
	r.check.Terms = terms
	r.shown.Terms = described
	r.shown.Override = clone(o)
	r.shown.FileOverride = o == nil && s.rules.Overridden(rule, key)
	return r
}

// addFound adds a counter that a node has named, and beside it the one that this node's rules give its
// key. The counter of a block gets no row of its own, and addFound then returns nil: it shows on the other.
func (s *search) addFound(terms policy.Terms, key string) *row {
	rule := ruleOf(terms.Scope)
	inForce := s.addInForce(rule, key)
	if terms.Scope.IsBlock() {
		return nil
	}
	r := s.add(terms, rule, key)
	r.shown.Stale = inForce != nil && r != inForce
	return r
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

// counters returns the rows that are worth listing, the fullest first.
func (s *search) counters() []admin.Counter {
	list := []admin.Counter{}
	for _, r := range s.rows {
		if r.shown.Unlimited {
			r.shown.Remaining = policy.MaxUnits
			r.shown.RetryAfterMS = 0
			r.shown.ResetAfterMS = 0
		}
		if r.worthListing() {
			list = append(list, r.shown)
		}
	}
	slices.SortStableFunc(list, func(a, b admin.Counter) int {
		return cmp.Or(
			cmp.Compare(fullness(&b), fullness(&a)),
			cmp.Compare(b.Denied, a.Denied),
			cmp.Compare(a.Key, b.Key),
			cmp.Compare(a.Rule, b.Rule),
			cmp.Compare(a.Window, b.Window),
		)
	})
	return list
}

// fullness takes a counter that would deny for at least full, as a blocked key may have used nothing.
func fullness(c *admin.Counter) float64 {
	used := table.Fullness(c.Used, cmp.Or(c.Burst, c.Limit))
	if c.Remaining == 0 {
		return max(1, used)
	}
	return used
}
