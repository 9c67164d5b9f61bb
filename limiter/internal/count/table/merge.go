package table

import (
	"math"
	"slices"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Source is where an entry came from. Its times are on this node's clock.
type Source struct {
	Peer membership.ID // zero for a snapshot
	// Sent is when the entry was made, and Skew what to take from the times in it.
	Sent, Skew int64
	// Had is a time before which this node had all of the peer's spending already.
	Had int64
	// Sync is set for a chunk of a joining node's first pull, or of a fill. Its counters keep the time at which they
	// changed, or a later pull from this node would fetch them all.
	Sync bool
	// Released is set for a peer of an earlier release.
	Released bool
	// RanSince reports whether a node is known to have been running after a time.
	RanSince func(node membership.ID, since int64) bool
}

// Merge takes in an entry, whose slots it may change. It reports whether the entry had anything
// new, and how many units that shows to have been admitted over the limit.
func (t *Table) Merge(entry *frame.Entry, terms *policy.Terms, from *Source, now int64) (news bool, over int64) {
	if t.unwanted(entry, terms, from) {
		return false, 0
	}
	// A hold is noted before its units are merged, and its end only afterwards. In the other order, a check in
	// between would find units spent and not held, and be denied for good.
	if entry.Held > 0 {
		t.mergeHeld(entry, terms, from, now)
	}
	if terms.Seated() {
		news = t.Tickets.mergeSeats(entry, terms, now)
	} else {
		news, over = t.mergeCounts(entry, terms, from, now)
	}
	if entry.Held == 0 && t.Holds.Any() {
		t.mergeHeld(entry, terms, from, now)
	}
	return news, over
}

// epochs is a range of epochs, both ends included.
type epochs struct{ oldest, newest int64 }

func (e epochs) has(s crdt.Slot) bool   { return s.Epoch >= e.oldest && s.Epoch <= e.newest }
func (e epochs) lacks(s crdt.Slot) bool { return !e.has(s) }

// liveEpochs returns those that are worth keeping under some terms.
func liveEpochs(terms *policy.Terms, now int64) (live epochs) {
	live.oldest, live.newest = terms.Scope.Live(now)
	if terms.KeepsUsage() {
		live.oldest = firstKept(terms.Scope, terms.Flags, now)
	}
	return live
}

// merging is what the steps of one merge pass on to each other.
type merging struct {
	// made is set if the counter was made for this entry, and news if any slot rose.
	made, news bool
	// added is by how much the slots' total rose. It is negative if more came back than was spent.
	added int64

	// The rest is a token bucket's. hasLevel is set if the entry has one, and backlog if its slots may be old.
	hasLevel, backlog bool
	// theirs is nil unless the entry is a whole copy. Then ourSlots is this node's slots from before.
	theirs   *meter.State
	ourSlots []crdt.Slot
}

// mergeCounts is Merge for all but a concurrency limit. It leaves out the slots outside the live epochs, so
// that a peer with a wrong clock can neither fill a counter nor push its epochs out.
func (t *Table) mergeCounts(entry *frame.Entry, terms *policy.Terms, from *Source, now int64) (news bool, over int64) {
	live := liveEpochs(terms, now)
	hasLevel := terms.Scope.Kind == meter.Bucket && entry.Level.Period != 0
	freshMark := entry.Marks.Cleared+meter.MarkLife > now
	if !hasLevel && !freshMark && !slices.ContainsFunc(entry.Slots, live.has) {
		// Nothing in the entry is worth making a counter for.
		if entry.Flags&frame.Denied != 0 {
			t.markDenied(terms, entry.Key, now)
		}
		return false, 0
	}

	var c counter
	g := merging{hasLevel: hasLevel}
	g.made = t.openOrCreate(&c, terms, entry.Key, now)
	defer c.Close()
	if c.keepsUsage() {
		live.oldest = c.Scope.FirstKept(now) // it may keep usage though the sender's copy does not
		c.startKeeping()
	}
	c.mergeSlots(&g, entry, from, live)
	marks := meter.Marks(entry.Marks)
	if c.Scope.Kind == meter.Bucket {
		marks.Cleared = 0 // it orders the copies, and so is taken only together with a copy's levels
	}
	c.hearMarks(marks)
	if !g.news && !g.hasLevel && !g.made {
		return false, 0
	}

	over = c.mergeUse(&g, entry, from)
	if c.excessIsExpected(&g) {
		return g.news, 0
	}
	// Only what this entry added is counted, so that no later one counts the same excess again.
	return g.news, max(0, min(g.added, over))
}

// mergeSlots takes in an entry's live slots and its flags, and leaves only those slots in the entry.
func (c *counter) mergeSlots(g *merging, entry *frame.Entry, from *Source, live epochs) {
	r := c.Record
	bucket := c.Scope.Kind == meter.Bucket
	if bucket {
		g.theirs, live.oldest = c.alignPasts(entry, from, live.oldest)
	}
	r.Drop(live.oldest)
	before, size := total(&r.Counter), r.Size()
	entry.Slots = slices.DeleteFunc(entry.Slots, live.lacks)
	entry.Slots = c.alignFolds(entry.Slots, from.RanSince)
	if g.theirs != nil {
		g.ourSlots = r.AppendSlots(nil, 0, nil)
	}
	g.backlog = bucket && c.isBacklog(entry.Slots, live.oldest)

	g.news = c.Scope.Merge(&r.Counter, entry.Slots, entry.Times)
	if r.Size() > size {
		c.noteGrowth()
	}
	g.added = total(&r.Counter) - before
	r.Data.hearFlags(entry.Flags, g.made || c.catchingUp(), g.added)
	if c.copyState == view.Elsewhere {
		r.Data.touched = seconds(c.Now) // the stray is about to be used, and must not be dropped
	}
	if n := len(entry.Slots); n > 0 {
		c.keep(c.Scope.KeptUntil(min(entry.Slots[n-1].Epoch, live.newest), c.keepsUsage()))
		c.evenOutOwnSlots(entry.Slots)
	}
}

// mergeUse brings the rest of the counter up to date with the slots that mergeSlots took in, above all a token
// bucket's levels. It returns how far the counter is then above its limit, which is negative if it is below.
func (c *counter) mergeUse(g *merging, entry *frame.Entry, from *Source) (over int64) {
	s := &c.Record.Data
	bucket := c.Scope.Kind == meter.Bucket
	debtChanged := false
	if g.theirs != nil {
		ours := meter.Copy{Slots: g.ourSlots, Lacks: g.added}
		theirs := meter.Copy{State: *g.theirs, Slots: entry.Slots}
		debtChanged = c.mergeCopy(ours, theirs, g.backlog)
	}
	var m meter.Meter
	c.read(&m)
	if g.added > 0 {
		m.CoverByBlock() // the node that charged may not have known of the block
	}
	over = m.Used() - c.Burst
	if bucket && g.theirs == nil {
		over = c.mergeNews(&m, entry, from, g.added, g.backlog)
	}
	if bucket && c.Limit > 0 {
		c.keep(m.Level.Until(0))
	}
	c.write(&m)
	if g.hasLevel && g.theirs == nil {
		s.more.Explain(&m)
	}

	if g.news || g.made || debtChanged {
		changedAt := c.Now
		if from.Sync {
			changedAt -= entry.Age * int64(time.Millisecond)
		}
		s.touched = max(s.touched, seconds(changedAt))
	}
	// New spending that comes without these flags, and leaves the counter under half full, shows that the key has
	// recovered since they were set.
	outdated := (frame.Denied | frame.Overdrawn) &^ entry.Flags
	if g.added > 0 && s.has(outdated) && m.Used() < c.Burst/2 {
		s.flags &^= outdated
	}
	return over
}

// excessIsExpected reports whether a merge can leave the counter above its limit though no check was wrongly
// admitted. Such an excess is not reported.
func (c *counter) excessIsExpected(g *merging) bool {
	if c.Scope.Kind == meter.Bucket {
		// All but the owner hear of a bounded bucket's spending in lumps that may exceed its burst.
		lumped := !g.backlog && !c.Eventual() && !c.ownsBucket()
		// After a split, each side's debt was of its own fraction.
		divided := g.backlog && c.Flags&frame.Share != 0
		if lumped || divided {
			return true
		}
	}
	// A node that is catching up hears of old excesses, an overdraft was meant, and a block admits nobody.
	return c.catchingUp() || c.Record.Data.has(frame.Overdrawn) || c.Scope.IsBlock()
}

// hearMarks takes in marks. A receipt cannot tell a mark that this node has forgotten from a new one, so
// the record is kept for as long as the mark matters.
func (c *counter) hearMarks(marks meter.Marks) {
	if marks != (meter.Marks{}) {
		c.Record.Data.extended().MergeMarks(marks)
		c.Keep(min(marks.Cleared, c.Now) + meter.MarkLife)
	}
}

// evenOutOwnSlots is for units that this node undid while an owner, out of its sight, forgave them too. Its
// slot has then been given back more than it spent, which would hide its next spending. So what it has spent is
// raised to what came back.
func (c *counter) evenOutOwnSlots(merged []crdt.Slot) {
	r, writer := c.Record, c.writer()
	for _, s := range merged {
		if s.Kind != crdt.Forgiven || s.Writer != writer {
			continue
		}
		back := min(r.Get(s.Epoch, writer, crdt.Undone)+r.Get(s.Epoch, writer, crdt.Forgiven), crdt.MaxValue)
		raised := r.Merge(crdt.Slot{Epoch: s.Epoch, Writer: writer, Kind: crdt.Spent, Value: back})
		if raised {
			c.amended()
		}
	}
}

// catchingUp reports whether this node is only now getting the key's counts.
func (c *counter) catchingUp() bool { return c.view.Joining || c.copyState >= view.Filling }

// markDenied takes in a denial by a node that has spent nothing on the counter itself.
func (t *Table) markDenied(terms *policy.Terms, key string, now int64) {
	var c counter
	t.open(&c, terms, key, now)
	defer c.Close()
	if c.Record != nil {
		c.Record.Data.flags |= frame.Denied
	}
}

// total returns what was spent in all of a counter's epochs, less what came back.
func total(c *crdt.Counter) int64 { return c.Net(0, math.MaxInt64>>1, nil) }

// hearFlags takes in the flags of an entry that added some units. missedCalls says that the key's last calls
// may not have reached this copy.
func (s *state) hearFlags(flags frame.TermFlags, missedCalls bool, added int64) {
	s.flags |= flags & (frame.Overdrawn | frame.Everywhere)
	if flags&frame.Denied != 0 {
		s.flags |= frame.Denied
	} else if added < 0 {
		s.flags &^= frame.Denied // units have come back
	}
	// After a last call the owner keeps no margin for a full share, so this node must start without one.
	if missedCalls && flags&frame.HadLastCall != 0 {
		s.account.Stop()
	}
}
