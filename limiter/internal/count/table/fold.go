package table

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Every start of a node adds a writer to the counters that it spends on. So that a long quota does
// not grow with history, its owner collects every member's copy and folds the slots of the nodes
// that have gone into one, whose writer says when. A node that meets a later fold than its own
// drops the slots of the writers that had gone by then, and takes none back from older copies.

const (
	// FoldTick is how finely a fold is dated.
	FoldTick = int64(100 * time.Millisecond)
	// A counter is crowded if its writers are more than twice the members and spareWriters. While nodes are
	// missing, and may be spending unseen, splitWriters takes the place of that.
	spareWriters, splitWriters = 8, 64
	// maxCrowded bounds the list of crowded counters.
	maxCrowded = 1024
)

// crowded lists the counters that may need a fold. One that finds it full is listed again by its
// next new writer. Its lock is taken after a counter's.
type crowded struct {
	mu   sync.Mutex
	list []Check
}

// add lists a check's counter, unless it is listed already or the list is full.
func (s *crowded) add(check Check) {
	s.mu.Lock()
	defer s.mu.Unlock()
	same := func(other Check) bool { return other.Identity() == check.Identity() }
	if len(s.list) < maxCrowded && !slices.ContainsFunc(s.list, same) {
		s.list = append(s.list, check)
	}
}

// Crowded returns the counters that have become crowded since the last call.
func (t *Table) Crowded() []Check {
	t.crowded.mu.Lock()
	defer t.crowded.mu.Unlock()
	list := t.crowded.list
	t.crowded.list = nil
	return list
}

// crowded reports whether the present epoch has enough writers to be worth a fold.
func (c *counter) crowded() bool {
	most := 2*len(c.view.Members) + spareWriters
	if c.view.Split != nil {
		most += splitWriters - spareWriters
	}
	// The size is the cheaper to find, and nearly always settles it.
	return c.Record.Size() > most && c.Record.Writers(c.Scope.Epoch(c.Now)) > most
}

// noteGrowth lists a counter that has just gained a slot, if it is crowded and may be this node's to fold.
func (c *counter) noteGrowth() {
	if !c.crowded() {
		return
	}
	// A joining node owns no key yet, but may own this one once it is ready.
	if !c.view.Joining && !c.owned() {
		return
	}
	_, key := c.Record.ID() // the record's own string keeps no frame or request alive
	c.table.crowded.add(Check{Terms: c.Terms, Key: key})
	c.table.cfg.Wake()
}

// Fold sums up the slots of the nodes that gone accepts, if the counter is crowded, and reports
// whether it did. This node must have every member's copy of them.
func (t *Table) Fold(check *Check, gone func(membership.ID) bool, now int64) bool {
	var c counter
	t.open(&c, &check.Terms, check.Key, now)
	defer c.Close()
	r, epoch := c.Record, c.Scope.Epoch(c.Now)
	if r == nil || !c.crowded() {
		return false
	}
	into := crdt.FirstFold + uint64((c.Now-c.Scope.Start(epoch))/FoldTick)
	if into <= r.Fold(epoch) {
		return false // peers would not take it for the later fold
	}
	folded := func(writer uint64) bool { return gone(view.NodeOf(writer)) }
	owed := r.Net(epoch, epoch, folded)
	r.Remove(epoch, folded)
	// An empty slot would not travel, so the fold spends at least one unit, and undoes what that is too much.
	r.Merge(crdt.Slot{Epoch: epoch, Writer: into, Value: max(owed, 1)})
	if owed <= 0 {
		r.Merge(crdt.Slot{Epoch: epoch, Writer: into, Kind: crdt.Undone, Value: 1 - owed})
	}
	c.amended()
	return true
}

// alignFolds brings the counter and a peer's slots, which are in the order of their epochs, to the later of their
// folds in each epoch. It returns the slots that are left to merge, in the memory of those given.
func (c *counter) alignFolds(slots []crdt.Slot, ranSince func(membership.ID, int64) bool) []crdt.Slot {
	left := slots[:0]
	for len(slots) > 0 {
		n := 1
		for n < len(slots) && slots[n].Epoch == slots[0].Epoch {
			n++
		}
		var resend bool
		left, resend = alignFold(&c.Record.Counter, c.Scope, left, slots[:n], ranSince)
		if resend {
			c.amended()
		}
		slots = slots[n:]
	}
	return left
}

// alignFold is alignFolds for the slots of one epoch. It appends those that are left to dst, and reports whether
// the counter r is to be sent to peers again.
func alignFold(r *crdt.Counter, scope *meter.Scope, dst, slots []crdt.Slot, ranSince func(membership.ID, int64) bool) (_ []crdt.Slot, resend bool) {
	epoch := slots[0].Epoch
	var theirs uint64
	for _, s := range slots {
		if crdt.IsFold(s.Writer) {
			theirs = max(theirs, s.Writer)
		}
	}
	mine := r.Fold(epoch)
	latest := max(mine, theirs)
	// A fold does not list its writers. They are those whose nodes have not run since it was made.
	folded := func(writer uint64) bool {
		foldedAt := scope.Start(epoch) + int64(latest-crdt.FirstFold)*FoldTick
		return !ranSince(view.NodeOf(writer), foldedAt)
	}

	if theirs > mine {
		r.Remove(epoch, folded)
		// Peers may have refused departed nodes' slots from this node while its copy was the older, so any that
		// are left are sent again.
		departed := func(writer uint64) bool { return !ranSince(view.NodeOf(writer), math.MaxInt64) }
		resend = r.Sum(epoch, epoch, departed) > 0
	}

	for _, s := range slots {
		var counts bool
		switch {
		case crdt.IsFold(s.Writer):
			counts = s.Writer == latest // a later fold contains the earlier ones
		case theirs == latest:
			counts = true // the peer has dropped what the fold contains
		default:
			// The peer's copy is from before the fold, which may contain this slot. It does not if the writer
			// still has a slot here.
			counts = !folded(s.Writer) || r.Get(epoch, s.Writer, crdt.Spent) > 0
		}
		if counts {
			dst = append(dst, s)
		}
	}
	return dst, resend
}
