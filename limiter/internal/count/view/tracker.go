package view

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/membership"
)

// Tracker keeps the current view, and how far it can be trusted. Load, Overdue, Doubts and HasConnection are
// safe for concurrent use. The other methods need the engine's lock.
type Tracker struct {
	// Connected, if set, reports whether the node has its connection. Set it before any use.
	Connected func() bool

	current      atomic.Pointer[View]
	renewedUntil atomic.Int64 // see Renew
	trustedUntil atomic.Int64 // see Trust

	// A node that woke from a freeze long enough to be removed is cut off until it hears a peer afresh, or
	// a transition has passed. Its keys were decided elsewhere, so meanwhile it admits nothing on its own word.
	wokeAt, cutOffUntil int64
}

// NewTracker starts with the view of a node that is joining, and has met nobody.
func NewTracker(self membership.ID) *Tracker {
	t := &Tracker{}
	t.trustedUntil.Store(due.Never)
	alone := membership.View{Members: []membership.ID{self}}
	t.current.Store(&View{View: alone, Self: self, Version: 1, Joining: true})
	return t
}

// Load returns the current view.
func (t *Tracker) Load() *View { return t.current.Load() }

// Renew vouches for the view until a time. The engine calls it on every tick. When a frozen process runs again,
// a check can come before the next tick, and only the lapsed renewal tells it that the view is stale.
func (t *Tracker) Renew(until int64) { t.renewedUntil.Store(until) }

// Overdue returns for how long the view has gone without renewal. Above zero, the process may have
// been frozen, and the view is not to be trusted.
func (t *Tracker) Overdue(now int64) int64 { return now - t.renewedUntil.Load() }

// Trust notes until when the node is in touch with a majority that sees the cluster as it does. Until then, no
// other part of the cluster can give answers that are not marked degraded.
func (t *Tracker) Trust(until int64) { t.trustedUntil.Store(until) }

// Doubts reports whether other nodes may be deciding without this one, so that its answers are degraded.
func (t *Tracker) Doubts(now int64) bool {
	return now >= t.trustedUntil.Load() || !t.HasConnection()
}

// HasConnection reports false if the node knows that it has none.
func (t *Tracker) HasConnection() bool { return t.Connected == nil || t.Connected() }

// Wake notes that the node was frozen for long enough to be removed.
func (t *Tracker) Wake(now int64) {
	t.wokeAt = now
	t.cutOffUntil = now + transition
}

// CutOff reports whether, at a time, the node had woken and not yet heard a peer.
func (t *Tracker) CutOff(at int64) bool { return at < t.cutOffUntil }

// Hear notes a frame, and reports whether it ends a cut-off. One that was sent before the node woke does not:
// it may have waited in a buffer all through the freeze, and says nothing about the cluster now.
func (t *Tracker) Hear(sent, now int64) (back bool) {
	if !t.CutOff(now) || sent < t.wokeAt {
		return false
	}
	t.cutOffUntil = now
	return true
}

// Situation is what a view is made from.
type Situation struct {
	Members membership.View
	State   membership.State
	// Pulling is set while a pull is under way without which the node lacks counts.
	Pulling bool
	// Away says that the node was out of touch with some of the cluster, whose decisions it may not know.
	Away bool
	// Mixed, LacksPlans and Copies go into the View as they are.
	Mixed, LacksPlans bool
	Copies            *Copies
}

// Update publishes a new view if anything changed, and reports whether keys may have moved.
func (t *Tracker) Update(s Situation, now int64) (moved bool) {
	old := t.Load()
	next := *old
	next.View = s.Members
	next.Joining = s.State == membership.Joining
	next.Astray = s.State == membership.Astray
	next.Mixed = s.Mixed
	next.LacksPlans = s.LacksPlans
	next.Copies = s.Copies
	// A joining node lacks counts as soon as it has a peer, even before its pull has begun.
	next.fetching = s.Pulling || (next.Joining && len(next.Members) > 1)

	moved = s.Away || !next.placesLike(old)
	if !moved && next.standsLike(old) {
		return false
	}
	next.Side = sideOf(next.Split)
	if moved {
		next.startHandOver(old, s.Away, now)
	}
	if s.Away {
		next.doubtUntil = max(now+doubtTime, t.cutOffUntil)
	}
	t.current.Store(&next)
	return moved
}

// placesLike reports whether two views have the same nodes, and put every key on the same ones.
func (v *View) placesLike(other *View) bool {
	sameNodes := slices.Equal(v.Members, other.Members) && slices.Equal(v.Owners, other.Owners)
	return sameNodes && v.Placement() == other.Placement()
}

// standsLike reports whether two views agree in the rest of what a Situation gives them.
func (v *View) standsLike(other *View) bool {
	sameState := v.Joining == other.Joining && v.Astray == other.Astray
	sameCounts := v.fetching == other.fetching && v.Copies == other.Copies
	samePeers := v.Mixed == other.Mixed && v.LacksPlans == other.LacksPlans && v.Split.Equal(other.Split)
	return sameState && sameCounts && samePeers
}

// startHandOver notes, in a view that is not yet published, that keys may have moved since the old one.
func (v *View) startHandOver(old *View, away bool, now int64) {
	// A transition that is still running keeps its former owners, whose counts may not have arrived yet.
	if old.Stable(now) {
		v.former = old.Owners
		v.away = false
	}
	v.former = slices.Concat(v.former, v.Owners) // a new slice, since checks may be reading the old one
	slices.Sort(v.former)
	v.former = slices.Compact(v.former)

	// Counts finds the keys that were always this node's by ranking the former owners. That fails if this node
	// was no owner, since others then had the keys for which it ranks first. It also fails if the ranking has
	// changed, which is by the segment under a placement, and by the key without one.
	wasOwner := slices.Contains(old.Owners, v.Self)
	reranked := (v.Placement() == nil) != (old.Placement() == nil)
	if away || !wasOwner || reranked {
		v.away = true
	}
	v.Version = v.Version%math.MaxUint8 + 1
	v.stableAt = now + transition
}
