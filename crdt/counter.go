package crdt

import (
	"cmp"
	"math"
	"slices"
)

// Bounds on a counter.
const (
	MaxValue  = 1 << 61   // the highest value of a slot, and of any sum
	MaxWriter = 1<<54 - 1 // the highest number of a writer
	maxSpan   = 1<<8 - 1  // the most that the newest epoch can be ahead of the oldest
)

// A cell's key packs three fields into one word. From the high bits down, they are the epoch less
// the counter's base (8 bits), the writer (54 bits) and the kind (2 bits). Sorting by key therefore
// puts a writer's slots of one epoch side by side, with Spent first.
const (
	writerShift = 2
	epochShift  = 56
	kindMask    = 1<<writerShift - 1
)

// Kind tells a writer's three slots in one epoch apart. What the writer owes is Spent minus the
// other two, and never less than zero, so no order of merges can create budget.
type Kind uint8

// The kinds of slot.
const (
	Spent    Kind = iota // raised only by its writer
	Undone               // spending that its writer took back; raised only by the writer
	Forgiven             // spending refunded or reset; raised by whoever applies that
)

// Slot is one value of a counter, as it travels between nodes. The value only grows.
type Slot struct {
	Epoch  int64
	Writer uint64
	Kind   Kind
	Value  int64
}

// Counter is a grow-only counter (a G-Counter) for each of its newest 256 epochs. The zero value is
// empty. It is not safe for concurrent use.
type Counter struct {
	cells []cell // sorted by key
	base  int64  // the epoch that keys count from; no cell is older
}

// cell is a slot as a counter stores it, in two words. An epoch's Times are stored in cells too.
type cell struct {
	key   uint64
	value int64
}

func (x cell) writer() uint64 { return x.key >> writerShift & MaxWriter }
func (x cell) kind() Kind     { return Kind(x.key & kindMask) }

func (c *Counter) epochOf(x cell) int64 { return c.base + int64(x.key>>epochShift) }

func (c *Counter) slotOf(x cell) Slot {
	return Slot{c.epochOf(x), x.writer(), x.kind(), x.value}
}

func (c *Counter) keyOf(epoch int64, writer uint64, kind Kind) uint64 {
	return uint64(epoch-c.base)<<epochShift | writer<<writerShift | uint64(kind)
}

// canAddress reports whether an epoch fits in a key, given the present base.
func (c *Counter) canAddress(epoch int64) bool { return epoch >= c.base && epoch-c.base <= maxSpan }

// search returns the index of the first cell whose key is at least the given one.
func (c *Counter) search(key uint64) int {
	const mostForLinearSearch = 8
	if len(c.cells) > mostForLinearSearch {
		i, _ := slices.BinarySearchFunc(c.cells, key, func(x cell, key uint64) int { return cmp.Compare(x.key, key) })
		return i
	}
	for i, x := range c.cells {
		if x.key >= key {
			return i
		}
	}
	return len(c.cells)
}

// startOf returns the index of the first cell in or after an epoch.
func (c *Counter) startOf(epoch int64) int {
	switch {
	case epoch <= c.base:
		return 0
	case len(c.cells) > 0 && c.epochOf(c.cells[0]) >= epoch:
		return 0
	case epoch-c.base > maxSpan:
		return len(c.cells)
	}
	return c.search(c.keyOf(epoch, 0, 0))
}

// find returns a slot's cell, or nil. The pointer is valid until a cell is added or deleted.
func (c *Counter) find(epoch int64, writer uint64, kind Kind) *cell {
	if !c.canAddress(epoch) {
		return nil
	}
	key := c.keyOf(epoch, writer, kind)
	if i := c.search(key); i < len(c.cells) && c.cells[i].key == key {
		return &c.cells[i]
	}
	return nil
}

// insert adds a cell with the value zero for a slot that has none. A new epoch pushes out those that
// are more than maxSpan older. If the epoch is itself that much older than the newest, insert returns nil.
func (c *Counter) insert(epoch int64, writer uint64, kind Kind) *cell {
	c.Drop(epoch - maxSpan)
	if len(c.cells) == 0 {
		c.base = epoch
	} else if epoch < c.base {
		newest := c.epochOf(c.cells[len(c.cells)-1])
		if newest-epoch > maxSpan {
			return nil
		}
		c.rebase(epoch)
	}
	if n := len(c.cells); n == cap(c.cells) {
		// Most counters stay at a few slots, so doubling, as append does, would waste memory on every key.
		c.cells = append(make([]cell, 0, n+1+n/8), c.cells...)
	}
	key := c.keyOf(epoch, writer, kind)
	i := c.search(key)
	c.cells = slices.Insert(c.cells, i, cell{key: key})
	return &c.cells[i]
}

// rebase makes the keys count from another epoch. Every cell must be addressable from it.
func (c *Counter) rebase(base int64) {
	// When the base rises, the shift wraps around and the addition subtracts.
	shift := uint64(c.base-base) << epochShift
	for i := range c.cells {
		c.cells[i].key += shift
	}
	c.base = base
}

// Drop forgets the epochs before the given one.
func (c *Counter) Drop(before int64) {
	if before <= c.base || len(c.cells) == 0 {
		return
	}
	c.cells = slices.Delete(c.cells, 0, c.startOf(before))
	c.rebase(before)
}

// Get returns a slot's value, or zero if there is none.
func (c *Counter) Get(epoch int64, writer uint64, kind Kind) int64 {
	if x := c.find(epoch, writer, kind); x != nil {
		return x.value
	}
	return 0
}

// Owed returns what one writer owes in one epoch.
func (c *Counter) Owed(epoch int64, writer uint64) int64 {
	return max(0, c.Get(epoch, writer, Spent)-c.Get(epoch, writer, Undone)-c.Get(epoch, writer, Forgiven))
}

// Add raises a slot by s.Value. It reports false, and adds nothing, if that would pass MaxValue or
// the epoch is too old to keep.
func (c *Counter) Add(s Slot) bool {
	x := c.find(s.Epoch, s.Writer, s.Kind)
	if x == nil {
		x = c.insert(s.Epoch, s.Writer, s.Kind)
	}
	if x == nil || s.Value > MaxValue-x.value {
		return false
	}
	x.value += s.Value
	return true
}

// Merge raises a slot to s.Value, and reports whether it was lower. It ignores a slot whose epoch is
// too old to keep.
func (c *Counter) Merge(s Slot) bool {
	x := c.find(s.Epoch, s.Writer, s.Kind)
	if x == nil && s.Value > 0 {
		x = c.insert(s.Epoch, s.Writer, s.Kind)
	}
	if x == nil || x.value >= s.Value {
		return false
	}
	x.value = s.Value
	return true
}

// owedAt returns what the writer of cell i owes in that cell's epoch, and the index of the first cell
// of another writer or epoch. Cell i must be the writer's first in the epoch.
func (c *Counter) owedAt(i int) (owed int64, next int) {
	first := c.cells[i]
	if first.kind() == Spent {
		owed = first.value
	}
	// Shifting the kind out of a key leaves its epoch and writer.
	for i++; i < len(c.cells) && c.cells[i].key>>writerShift == first.key>>writerShift; i++ {
		// A cell of Times lands here if its First happens to equal the writer's number.
		if c.cells[i].kind() != timesKind {
			owed -= c.cells[i].value
		}
	}
	return max(owed, 0), i
}

// Sum returns what is owed in the epochs from first to last. If only is not nil, just the writers
// that it accepts count.
func (c *Counter) Sum(first, last int64, only func(writer uint64) bool) int64 {
	var sum int64
	for i := c.startOf(first); i < len(c.cells) && c.epochOf(c.cells[i]) <= last; {
		writer := c.cells[i].writer()
		owed, next := c.owedAt(i)
		if only == nil || only(writer) {
			sum = min(sum+owed, MaxValue)
		}
		i = next
	}
	return sum
}

// SumFrom returns what all writers owe within one epoch, and what they owe in all later ones. It is a
// fast path that gives the results of two calls of Sum in one pass.
func (c *Counter) SumFrom(epoch int64) (within, later int64) {
	// The walk goes backwards, so it meets a writer's Forgiven and Undone slots just before its Spent
	// slot. givenBack has their sum, under the key of that Spent slot.
	var givenBack cell
	for i := len(c.cells) - 1; i >= 0; i-- {
		x := c.cells[i]
		switch x.kind() {
		case Spent:
			owed := x.value
			if x.key == givenBack.key {
				owed = max(0, owed-givenBack.value)
			}
			if spentIn := c.epochOf(x); spentIn > epoch {
				later = min(later+owed, MaxValue)
			} else if spentIn == epoch {
				within = min(within+owed, MaxValue)
			}
		case Undone, Forgiven:
			spentKey := x.key &^ kindMask
			if spentKey != givenBack.key {
				givenBack = cell{key: spentKey}
			}
			givenBack.value += x.value
		}
	}
	return within, later
}

// Net is Sum less what writers have undone beyond their own spending, so it can be negative. A token
// bucket needs that: when units come back after the slot that they were charged to has expired, it
// records them in an Undone slot that has no spending to match.
func (c *Counter) Net(first, last int64, only func(writer uint64) bool) int64 {
	net := c.Sum(first, last, only)
	for _, x := range c.cells[c.startOf(first):] {
		s := c.slotOf(x)
		if s.Kind != Undone || s.Epoch > last {
			continue
		}
		if only == nil || only(s.Writer) {
			beyondSpending := max(0, s.Value-c.Get(s.Epoch, s.Writer, Spent))
			net = max(-MaxValue, net-beyondSpending)
		}
	}
	return net
}

// Newest returns the newest epoch in which anything is owed, or math.MinInt64.
func (c *Counter) Newest() int64 {
	for i := len(c.cells) - 1; i >= 0; i-- {
		if x := c.cells[i]; x.kind() == Spent {
			if owed, _ := c.owedAt(i); owed > 0 {
				return c.epochOf(x)
			}
		}
	}
	return math.MinInt64
}

// Forgive cancels up to units of what is owed, newest epoch first, in epochs up to last.
//
// Two copies that forgive out of each other's sight raise the same slots. After a merge only the larger
// of the two amounts counts for each slot, so the same units are never given back twice.
func (c *Counter) Forgive(units, last int64) { c.ForgiveWithin(units, math.MinInt64, last) }

// ForgiveWithin is Forgive that leaves the epochs before first alone.
func (c *Counter) ForgiveWithin(units, first, last int64) {
	for i := len(c.cells) - 1; i >= 0 && units > 0; i-- {
		s := c.slotOf(c.cells[i])
		if s.Kind != Spent || s.Epoch < first || s.Epoch > last {
			continue
		}
		if owed, _ := c.owedAt(i); owed > 0 {
			forgiven := min(owed, units)
			// A new Forgiven cell sorts after cell i, so the cells that are still to be visited stay in place.
			c.Add(Slot{Epoch: s.Epoch, Writer: s.Writer, Kind: Forgiven, Value: forgiven})
			units -= forgiven
		}
	}
}

// ForgiveAll cancels all that is owed in epochs up to last, even if that is more than MaxValue.
func (c *Counter) ForgiveAll(last int64) { c.ForgiveAllWithin(0, last) }

// ForgiveAllWithin is ForgiveAll that leaves the epochs before first alone.
func (c *Counter) ForgiveAllWithin(first, last int64) {
	for c.Sum(first, last, nil) > 0 {
		c.ForgiveWithin(MaxValue, first, last)
	}
}

// Spent returns what was spent in the epochs from first on, whether or not it came back.
func (c *Counter) Spent(first int64) (spent int64) {
	for _, x := range c.cells[c.startOf(first):] {
		if x.kind() == Spent {
			spent = min(spent+x.value, MaxValue)
		}
	}
	return spent
}

// HasBefore reports whether the counter has anything from before an epoch, which Drop would forget.
func (c *Counter) HasBefore(epoch int64) bool {
	return len(c.cells) > 0 && c.epochOf(c.cells[0]) < epoch
}

// AppendSlots appends the slots of epoch first and later, oldest first. If only is not nil, it
// appends just those of the writers that it accepts.
func (c *Counter) AppendSlots(dst []Slot, first int64, only func(writer uint64) bool) []Slot {
	for _, x := range c.cells[c.startOf(first):] {
		if s := c.slotOf(x); s.Kind != timesKind && (only == nil || only(s.Writer)) {
			dst = append(dst, s)
		}
	}
	return dst
}
