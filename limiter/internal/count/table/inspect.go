package table

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/natslimit/natslimit/fabric/pace"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/pool"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Selected is a counter that a search found.
type Selected struct {
	policy.Terms
	Key  string
	Used int64
}

// Fullness is what part of a capacity is used.
func Fullness(used, capacity int64) float64 { return float64(used) / float64(max(capacity, 1)) }

// Select returns the n fullest counters whose keys match and that keep accepts, and whether there are
// more. keep gets the terms that a counter was last used under, and may change all but their scope.
// It looks at every counter, and calls rest after every few, with none locked.
func (t *Table) Select(n int, now int64, rest func(), match func(key string) bool, keep func(*policy.Terms, string) bool) (top []Selected, more bool) {
	if n <= 0 {
		return nil, false
	}
	c := &counter{table: t, view: t.cfg.Views.Load()}
	t.scan(rest, func(r *record) bool {
		name, key := r.ID()
		if !match(key) || r.Expires() <= now {
			return true
		}
		scope := c.Scope // records mostly come in runs of one scope
		if scope == nil || scope.Name() != name {
			scope = t.cfg.Scopes.Named(name)
		}
		c.Record, c.Now = r, now
		c.key, c.Terms = key, r.Data.lastTerms(scope)
		if !keep(&c.Terms, key) {
			return true
		}
		var m meter.Meter
		c.read(&m)
		if len(top) == n {
			more = true
		}
		top = rank(top, n, Selected{Terms: c.Terms, Key: key, Used: m.Used()})
		return true
	})
	return top, more
}

// rank puts a counter in its place among the n fullest, if it is one of them.
func rank(top []Selected, n int, found Selected) []Selected {
	if len(top) == n && fullerFirst(found, top[n-1]) >= 0 {
		return top
	}
	i, _ := slices.BinarySearchFunc(top, found, func(a, b Selected) int {
		return cmp.Or(fullerFirst(a, b), cmp.Compare(a.Key, b.Key))
	})
	top = slices.Insert(top, i, found)
	return top[:min(n, len(top))]
}

func fullerFirst(a, b Selected) int {
	return cmp.Compare(Fullness(b.Used, b.Burst), Fullness(a.Used, a.Burst))
}

// scanStride is the number of records after which a search may rest.
const scanStride = 128

func (t *Table) scan(rest func(), f func(*record) bool) {
	for cursor := t.store.Scan(0, scanStride, f); cursor != 0; cursor = t.store.Scan(cursor, scanStride, f) {
		rest()
	}
}

// Reading is how a counter stands. Its waits are those of a peek.
type Reading struct {
	Used, Remaining        int64
	RetryAfter, ResetAfter time.Duration
	// Seats has the first admin.DefaultCount of those that are occupied, the first to expire first.
	Seats   []pool.Seat
	Waiting int
}

// ReadingOf reads a meter that has been started.
func ReadingOf(m *meter.Meter) Reading {
	r := Reading{Used: m.Used(), Remaining: m.Headroom(), ResetAfter: m.Reset()}
	if m.Burst == 0 {
		r.RetryAfter = NeverPasses
	} else if r.Remaining == 0 {
		r.RetryAfter = m.Retry(1)
	}
	if p, seated := m.Seats.(*pool.Pool); seated {
		r.Waiting = p.Waiting()
		for seat := range p.OccupiedSeats {
			if len(r.Seats) == admin.DefaultCount {
				break
			}
			r.Seats = append(r.Seats, seat)
		}
	}
	return r
}

// Read returns how a check's counter, which need not exist, stands under the check's terms.
func (t *Table) Read(check *Check, now int64) Reading {
	var c counter
	var m meter.Meter
	t.open(&c, &check.Terms, check.Key, now)
	defer c.Close()
	c.read(&m)
	return ReadingOf(&m)
}

// Scratch returns an empty table in which the counters of several nodes can be merged and read, as
// those of several state files are. It divides limits in a split as t does.
func (t *Table) Scratch(now int64) *Table {
	cfg := t.cfg
	cfg.MaxKeys = math.MaxInt32
	cfg.Pacer = pace.NewController(pace.DefaultPacing())
	cfg.Wake = func() {}
	cfg.Keeper = nil
	// As a joining node's, the table takes what it merges for old news, and not for spending of this moment.
	cfg.Views = view.NewTracker(t.self)
	cfg.Views.Update(view.Situation{Members: t.cfg.Views.Load().View, State: membership.Joining}, now)
	return New(cfg)
}
