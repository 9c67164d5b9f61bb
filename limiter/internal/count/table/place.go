package table

import (
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

// A stray is a counter on a node that is no replica of its key. It comes from an earlier placement, from a state
// file, or from deciding for a peer whose placement differs. No check relies on a stray. It is sent to its
// replicas like any counter, and dropped once they have it.

// copyStateOf returns this node's standing with a key, and whether its counts may have been lost.
func copyStateOf(v *view.View, terms *policy.Terms, key string) (_ view.CopyState, lost bool) {
	if v.Copies == nil || !terms.Placed() {
		return view.Steady, false
	}
	seg := place.Of(terms.Scope.Home(key))
	return v.Copies.Of(seg), v.Copies.Lost && !v.Copies.Sound.Has(seg)
}

// HasCounts reports whether this node has been given the counts of a check's key. If not, they are
// unknown here, whether or not it has a counter.
func (t *Table) HasCounts(check *Check) bool {
	copyState, _ := copyStateOf(t.cfg.Views.Load(), &check.Terms, check.Key)
	return copyState <= view.Moving
}

// Lost reports whether the counts of a check's key may have gone with its replicas.
func (t *Table) Lost(check *Check) bool {
	_, lost := copyStateOf(t.cfg.Views.Load(), &check.Terms, check.Key)
	return lost
}

// unwanted reports whether a peer's entry would only make a stray: this node is no replica of its key, and is
// not to act on it.
func (t *Table) unwanted(entry *frame.Entry, terms *policy.Terms, from *Source) bool {
	switch entry.Note.Op {
	case 0, frame.Verdict, frame.Call, frame.Tell:
		copyState, _ := copyStateOf(t.cfg.Views.Load(), terms, entry.Key)
		return copyState == view.Elsewhere && from.Peer != 0 && entry.Flags&frame.Everywhere == 0
	default:
		return false // this node is asked to decide, or has asked for these counts
	}
}

// changeFlags is for terms whose EverywhereFlags differ from the record's. Each keeps a counter on every node, so
// under a placement the change may move it.
func (c *counter) changeFlags() {
	s := &c.Record.Data
	if c.view.Placement() == nil || s.has(frame.Everywhere) {
		return
	}
	if s.has(policy.EverywhereFlags) {
		s.flags |= frame.Everywhere // it has been on every node, and stays there
	} else {
		c.amended() // it was on its replicas alone, which send it to the others whole
	}
}

// locator finds the places of records. Those mostly come in runs of one scope, so it remembers the latest.
type locator struct {
	scopes *policy.Scopes
	scope  *meter.Scope
}

// home returns the home of a record's key, or false if the counter lies on every node.
func (l *locator) home(r *record) (home uint64, placed bool) {
	if r.Data.has(policy.EverywhereFlags | frame.Everywhere) {
		return 0, false
	}
	scope, key := l.scopeOf(r)
	return scope.Home(key), !scope.IsBlock()
}

// scopeOf returns a record's scope and key.
func (l *locator) scopeOf(r *record) (*meter.Scope, string) {
	name, key := r.ID()
	if l.scope == nil || l.scope.Name() != name {
		l.scope = l.scopes.Named(name)
	}
	return l.scope, key
}

// Strayed reports whether a stray has been made since the last call.
func (t *Table) Strayed() bool { return t.strayed.Load() && t.strayed.Swap(false) }

// Pass is one walk over the counters, under one placement. It drops strays, and counts what is amiss.
type Pass struct {
	// Copied is a time before which all replicas have this node's counters. Older strays are dropped.
	Copied int64
	// Began is when a pass that drops began.
	Began int64
	// Short is the segments that lack copies.
	Short place.Set

	// Strays counts those that had to stay, and Lacking the counters in Short that this node owns.
	Strays, Lacking int
	cursor          uint64
}

// Continue takes a pass a step further, and reports whether it has more to do.
func (t *Table) Continue(p *Pass) (more bool) {
	const budget = 512
	v := t.cfg.Views.Load()
	where := locator{scopes: t.cfg.Scopes}
	if p.cursor == 0 && p.Copied != 0 {
		t.life.Add(1) // a counter that is made again must not reuse its writer
		t.droppingSince.Store(p.Began)
	}
	// This node's segments that have all their copies can be skipped.
	mine := v.Placement().SegmentsOf(t.self)
	settled := mine.Without(&p.Short)
	unsettled := place.All.Without(&settled)

	p.cursor = t.store.Prune(p.cursor, budget, tagsOf(&unsettled), func(r *record) (drop bool) {
		home, placed := where.home(r)
		if !placed {
			return false
		}
		if seg := place.Of(home); mine.Has(seg) {
			if p.Short.Has(seg) && v.Owns(home) {
				p.Lacking++
			}
			return false
		}
		name, key := r.ID()
		hash := where.scope.Hash(key, 0)
		if t.strayIsNeeded(r, hash, p.Copied) {
			p.Strays++
			return false
		}
		if seats := t.Tickets.seating.find(hash, Identity{name, key}); seats != nil {
			t.Tickets.seating.drop(seats)
		}
		return true
	})
	return p.cursor != 0
}

// strayIsNeeded reports whether a stray may have changed since its replicas copied it, or has held units that
// may yet be undone here.
func (t *Table) strayIsNeeded(r *record, hash uint64, copied int64) bool {
	changedBefore := (int64(r.Data.touched) + 1) * int64(time.Second)
	if changedBefore > copied {
		return true
	}
	return t.Holds.Any() && t.Holds.Of(hash).Own > 0
}
