package table

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/membership"
)

// A counter that keeps usage has the slots of its previous period too (see meter.Scope.FirstKept), and is pinned in
// the store. Once it keeps usage it always does. Otherwise one check by a node with older rules would drop them.

// Keeper is told of what concerns kept usage. Its methods are called with a counter locked.
type Keeper interface {
	// Adopts reports whether a counter that has kept no usage is to start, since its limit now does.
	Adopts(scope *meter.Scope) bool
	// Evicted says that a counter is dropped which has usage of the time from one period's start to another's end.
	Evicted(scope *meter.Scope, from, until int64)
}

// keepsUsage reports whether the counter does, or will once it is made.
func (c *counter) keepsUsage() bool { return c.KeepsUsage() && c.Scope.IsCalendar() }

// adopt makes terms keep usage if this node's rules say so. Those of a peer may not say so yet.
func (t *Table) adopt(terms *policy.Terms) {
	mayAdopt := t.cfg.Keeper != nil && terms.Scope.IsCalendar() && !terms.KeepsUsage()
	if mayAdopt && t.cfg.Keeper.Adopts(terms.Scope) {
		terms.Flags |= frame.KeepUsage
	}
}

// startKeeping makes a counter with a record keep usage, if its terms do and it does not yet.
func (c *counter) startKeeping() {
	r := c.Record
	if r.Data.has(frame.KeepUsage) || !c.keepsUsage() {
		return
	}
	r.Data.flags |= frame.KeepUsage
	c.Pin()
	if newest := r.Newest(); newest >= 0 {
		c.Keep(c.Scope.KeptUntil(newest, true))
	}
}

// Adopt makes some of the counters from a cursor on keep usage, if their limits have come to. Without it, those of
// idle keys would end with their period. It returns the cursor to go on from, or zero at the end.
func (t *Table) Adopt(cursor uint64, now int64) uint64 {
	var adopted []Check
	cursor = t.store.Scan(cursor, sweepBudget, func(r *record) bool {
		if r.Data.has(frame.KeepUsage) {
			return true
		}
		name, key := r.ID()
		terms := r.Data.lastTerms(t.cfg.Scopes.Named(name))
		t.adopt(&terms)
		if terms.KeepsUsage() {
			adopted = append(adopted, Check{Terms: terms, Key: key})
		}
		return true
	})
	for i := range adopted {
		var c counter
		t.open(&c, &adopted[i].Terms, adopted[i].Key, now)
		if c.Record != nil {
			c.startKeeping()
		}
		c.Close()
	}
	return cursor
}

// firstKept returns the first epoch whose slots a counter of a scope needs, given its flags.
func firstKept(scope *meter.Scope, flags frame.TermFlags, now int64) int64 {
	if flags&frame.KeepUsage != 0 && scope.IsCalendar() {
		return scope.FirstKept(now)
	}
	oldest, _ := scope.Live(now)
	return oldest
}

// chargeFinished adds a check's cost to an earlier epoch, and reports whether it did. It does only if that is a
// period which has ended and whose usage is kept.
func (t *Table) chargeFinished(check *Check, epoch, now int64) (charged bool) {
	if !check.KeepsUsage() || check.Cost == 0 || epoch >= check.Scope.Epoch(now) {
		return false
	}
	var c counter
	var m meter.Meter
	t.openOrCreate(&c, &check.Terms, check.Key, now)
	defer c.Close()
	c.read(&m)
	if !m.IsFinished(epoch) {
		return false
	}
	for !m.ChargeFinished(epoch, c.writer(), check.Cost) {
		c.Record.Data.life++ // the slot is full, so go on under a new writer
	}
	c.keep(c.Scope.KeptUntil(epoch, true))
	c.amended()
	return true
}

// noteEviction tells the keeper of a counter that keeps usage and is about to be evicted, unless it has none.
func (t *Table) noteEviction(r *record, now int64) {
	name, _ := r.ID()
	scope := t.cfg.Scopes.Named(name)
	slots := r.AppendSlots(nil, scope.FirstKept(now), nil)
	if len(slots) > 0 && t.cfg.Keeper != nil {
		t.cfg.Keeper.Evicted(scope, scope.Start(slots[0].Epoch), scope.Gone(slots[len(slots)-1].Epoch)-1)
	}
}

// Watcher is shown counters of calendars. Each is locked meanwhile, and the key stays valid.
type Watcher func(scope *meter.Scope, key string)

// watchers is the Watchers of a table. The list is replaced, never changed, so that checks read it without a lock.
type watchers struct {
	changing sync.Mutex
	list     atomic.Pointer[[]*Watcher]
}

func (w *watchers) all() []*Watcher {
	if list := w.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (w *watchers) change(edit func([]*Watcher) []*Watcher) {
	w.changing.Lock()
	defer w.changing.Unlock()
	w.list.Store(new(edit(slices.Clone(w.all()))))
}

// Watch shows a watcher every calendar's counter that the table has, and returns when it has. It goes on to show
// each that is made, until stop is called. A counter may be shown twice. rest is as for Select.
func (t *Table) Watch(watcher Watcher, rest func()) (stop func()) {
	// The watcher is added first, so that a counter which is made behind the scan is shown too.
	t.watchers.change(func(list []*Watcher) []*Watcher { return append(list, &watcher) })
	where := locator{scopes: t.cfg.Scopes}
	t.scan(rest, func(r *record) bool {
		if scope, key := where.scopeOf(r); scope.IsCalendar() {
			watcher(scope, key)
		}
		return true
	})
	isThis := func(w *Watcher) bool { return w == &watcher }
	return func() {
		t.watchers.change(func(list []*Watcher) []*Watcher { return slices.DeleteFunc(list, isThis) })
	}
}

// showWatchers shows them a counter that has just been made.
func (c *counter) showWatchers() {
	if !c.Scope.IsCalendar() {
		return
	}
	for _, watcher := range c.table.watchers.all() {
		_, key := c.Record.ID() // the record's own string keeps no frame or request alive
		(*watcher)(c.Scope, key)
	}
}

// AppendSlots appends the slots that a counter has of one epoch.
func (t *Table) AppendSlots(dst []crdt.Slot, scope *meter.Scope, key string, epoch, now int64) []crdt.Slot {
	var h crdt.Handle[state]
	t.store.Open(&h, &scope.Scope, key, now)
	defer h.Close()
	if h.Record == nil {
		return dst
	}
	dst = h.Record.AppendSlots(dst, epoch, nil)
	for len(dst) > 0 && dst[len(dst)-1].Epoch > epoch {
		dst = dst[:len(dst)-1]
	}
	return dst
}

// DroppingSince returns when the latest pass began that drops strays, or zero.
func (t *Table) DroppingSince() int64 { return t.droppingSince.Load() }

// Total joins the copies that several nodes have of one epoch of a counter. The zero value is empty.
type Total struct {
	counter crdt.Counter
}

// Merge takes in one copy's slots, which are at least one. It may change them.
func (t *Total) Merge(scope *meter.Scope, slots []crdt.Slot, ranSince func(membership.ID, int64) bool) {
	slots, _ = alignFold(&t.counter, scope, slots[:0], slots, ranSince)
	scope.Merge(&t.counter, slots, nil)
}

// Used returns what all copies together show to be spent in the epoch.
func (t *Total) Used(epoch int64) int64 { return t.counter.Sum(epoch, epoch, nil) }
