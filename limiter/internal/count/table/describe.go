package table

import (
	"math"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

// Extent is how much of a counter an entry carries.
type Extent uint8

// The extents.
const (
	NoSlots    Extent = iota // only the terms and the flags
	OwnSlots                 // the slots that this node wrote
	allSlots                 // those of every writer
	Everything               // all slots, a token bucket's levels, and a pool's seats and waiters
	TakenSeats               // of a pool, only what decides whether a seat is free
)

// ChangeSlack allows for a check that read the clock well before it changed its counter.
const ChangeSlack = int64(2 * time.Second)

// describe sets entry to a record's slots from an epoch on. It reuses the entry's memory.
func (t *Table) describe(entry *frame.Entry, r *record, extent Extent, from, now int64) {
	s := &r.Data
	scope, key := r.ID()
	resetEntry(entry, policy.Wire(scope, s.limit, s.burst(), s.flags), key)
	if s.account.HadLastCall() {
		entry.Flags |= frame.HadLastCall
	}
	if extent == NoSlots {
		return
	}
	b := s.bucket()
	if b != nil {
		retireSlots(r, t.cfg.Scopes.Named(scope), now)
		// This node has lately spent under a higher limit. Slots alone would seem to have been spent under the
		// present one, and overdraw it.
		if b.Own.Burst(now) > b.Burst {
			extent = Everything
		}
	}

	if extent == OwnSlots {
		entry.Slots = r.AppendSlots(entry.Slots, from, func(writer uint64) bool { return view.NodeOf(writer) == t.self })
	} else {
		entry.Slots = r.AppendSlots(entry.Slots, from, nil)
	}
	kind := meter.KindOf(scope)
	entry.Times = meter.AppendTimes(entry.Times, kind, &r.Counter, entry.Slots)
	if extent == Everything && kind == meter.Concurrency {
		entry.Tickets = t.seatsSince(t.cfg.Scopes.Named(scope), key, 0)
	}
	if extent == TakenSeats {
		entry.Tickets = t.takenSeats(t.cfg.Scopes.Named(scope), key)
	}
	if age := int32(millis(now) - s.spent); s.spent != 0 && age > 0 {
		entry.Age = int64(age)
	}
	if s.more != nil {
		entry.Marks = frame.Marks(s.more.Marks)
	}
	if b == nil {
		return
	}

	// A receiver with a backlog charges no more than this pressure, so it is rounded up to the hundredths in which
	// it travels, and not smoothed.
	percentOwed := math.Ceil(100 * float64(b.Level.Debt(now)) / float64(max(b.Burst, 1)))
	entry.Pressure = min(1, percentOwed/100)
	if extent == Everything {
		putBucket(entry, b, s.limit, b.Burst, now)
	} else {
		entry.FullIn = 1 + max(0, b.Level.Until(0)-now)
	}
}

// resetEntry makes an entry that of an empty counter, and keeps its memory.
func resetEntry(entry *frame.Entry, terms frame.Terms, key string) {
	*entry = frame.Entry{Terms: terms, Key: key, Slots: entry.Slots[:0], Times: entry.Times[:0]}
}

// Describe sets entry to a check's counter, which need not exist, under the check's terms. It
// returns this node's spending that the owner has not confirmed.
func (t *Table) Describe(entry *frame.Entry, check *Check, extent Extent, now int64) (unconfirmed int64) {
	var c counter
	t.open(&c, &check.Terms, check.Key, now)
	defer c.Close()
	terms := check.Wire()
	if c.Record == nil {
		resetEntry(entry, terms, check.Key)
		return 0
	}
	oldest := firstKept(c.Scope, c.Flags, now)
	// A bucket that was last used under another limit goes whole, or its slots would seem spent under this one.
	b := c.Record.Data.bucket()
	otherLimit := b != nil && !b.Under(c.Limit, c.Burst) && extent != NoSlots
	if otherLimit {
		extent = Everything
	}
	t.describe(entry, c.Record, extent, oldest, now)
	if otherLimit {
		putBucket(entry, b, c.Limit, c.Burst, now)
	}
	terms.Flags |= entry.Flags &^ policy.RuleFlags
	entry.Terms = terms
	entry.Held = t.heldToReport(c.Scope, check.Key)
	return c.Record.Data.account.Unconfirmed()
}

// Reader is how far a peer has been sent the log.
type Reader struct {
	Position uint64
	// AsOf is a time before which it has been sent every change, and AllAsOf the same of all peers.
	AsOf, AllAsOf int64
	// Segments is the segments of which it is a replica, or nil for all.
	Segments *place.Set
}

// Changes sets entry to each counter that a peer has not been sent and calls send, until that
// returns false. It returns the position reached.
//
// A bounded counter ships only this node's slots. An eventual one ships all, which spreads third
// parties' news. Epochs that closed before the peer was last brought up to date are left out. A token
// bucket ships its levels too if its slots may not explain them.
func (t *Table) Changes(peer Reader, now int64, entry *frame.Entry, send func() bool) uint64 {
	var scope *meter.Scope
	var keeps frame.TermFlags
	var oldest, unsent int64
	wasAway := t.cfg.Views.Load().LatelyAway(now)
	return t.store.ChangesTagged(peer.Position, tagsOf(peer.Segments), func(r *record) bool {
		if name, _ := r.ID(); scope == nil || name != scope.Name() || keeps != r.Data.flags&frame.KeepUsage {
			scope, keeps = t.cfg.Scopes.Named(name), r.Data.flags&frame.KeepUsage
			oldest = firstKept(scope, keeps, now)
			unsent = max(oldest, scope.Epoch(peer.AsOf-ChangeSlack))
		}
		amended := r.Data.amendedSince(peer.AllAsOf-ChangeSlack, now)
		switch {
		case scope.Kind == meter.Bucket && (amended || wasAway):
			t.describe(entry, r, Everything, oldest, now)
		case amended || r.Data.has(frame.Eventual):
			t.describe(entry, r, allSlots, oldest, now)
		default:
			t.describe(entry, r, OwnSlots, unsent, now)
		}
		if scope.Kind == meter.Concurrency {
			entry.Tickets = t.seatsSince(scope, entry.Key, peer.AsOf) // seats change on this goroutine, and so need no slack
		}
		entry.Pressure = max(entry.Pressure, t.cfg.Pacer.Pressure(r.Data.signals, max(0, now-r.Data.seen)))
		entry.Held = t.heldToReport(scope, entry.Key)
		return send()
	})
}

// Pulled sets entry to each counter that a pull asks for and calls send, until that returns false
// or many have been passed over. It returns the cursor to go on from, or zero at the end.
func (t *Table) Pulled(pull *frame.Pull, now int64, entry *frame.Entry, send func() bool) uint64 {
	const budget = 1 << 13
	since := seconds(pull.Since)
	segments := place.Read(pull.Segments)
	where := locator{scopes: t.cfg.Scopes}
	// Only a fill can skip records by their tags. Other pulls also want what has come to lie on every node.
	var wantsTag func(crdt.Tag) bool
	if pull.Fill && pull.Segments != "" {
		wantsTag = tagsOf(&segments)
	}
	wants := func(r *record) bool {
		if r.Data.touched < since || r.Expires() <= now {
			return false
		}
		if pull.Segments == "" {
			return true
		}
		hash, placed := where.home(r)
		if !placed {
			return !pull.Fill
		}
		return segments.Has(place.Of(hash))
	}
	return t.store.ScanTo(pull.Cursor, pull.End, budget, wantsTag, func(r *record) bool {
		if !wants(r) {
			return true
		}
		t.describe(entry, r, Everything, 0, now)
		// In a chunk, Age is the milliseconds since the counter changed, counted from the end of that second.
		changedAt := (int64(r.Data.touched) + 1) * 1e3
		entry.Age = min(max(0, now/1e6-changedAt), math.MaxUint32)
		return send()
	})
}

// Export sets entry to each of some counters from a cursor on, as they are to be stored, and calls
// store. It returns the cursor to go on from, or zero at the end.
func (t *Table) Export(cursor uint64, now int64, entry *frame.Entry, store func()) uint64 {
	const budget = 1024
	return t.store.Scan(cursor, budget, func(r *record) bool {
		t.describe(entry, r, Everything, 0, now)
		entry.Flags &^= frame.HadLastCall // a last call is between running nodes
		store()
		return true
	})
}
