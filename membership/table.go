package membership

import (
	"cmp"
	"slices"
	"time"
)

const (
	// Beat is the time between heartbeats.
	Beat = time.Second
	// Timeout is the silence that removes a node: three missed heartbeats.
	Timeout = 3*Beat + Beat/4
	// MaxSkew is the furthest that two clocks may be apart and still count as agreeing.
	MaxSkew = 5 * time.Second

	// overdue is the silence after which a member counts as missing: one missed heartbeat.
	overdue = Beat + Beat/2
	// forgetAfter is how long the table remembers a departed node that is not missing.
	forgetAfter = 10 * time.Minute
	// maxPeers bounds the table. It includes departed nodes, which are forgotten early to make room.
	maxPeers = 4096
)

// Peer is another node, live or lately departed, with the table's user's Data.
type Peer[T any] struct {
	ID    ID
	State State
	// Name is set by the user, and can outlast a restart. A new node with the name of a missing one shows that
	// the old run has ended, so that one no longer counts as missing.
	Name string
	// Suspect is set by the user when the peer fails to answer, and cleared by any sign of life.
	Suspect bool
	// Present and Whole are set by the user to the fraction that the peer reports for its side of a split.
	// They are zero if it reports none.
	Present, Whole int

	live     bool  // it is a member
	drawn    bool  // Draw has picked it in the present pass
	met      int64 // when it was first heard; zero if other nodes have only named it
	heard    int64 // when it was last heard, or else first named
	lastSent int64 // when its latest frame was sent, on its own clock
	clock    clockReadings

	// Data comes last, so that however large it is, a walk over the peers finds the fields above side by side.
	Data T
}

// Live reports whether the peer is a member.
func (p *Peer[T]) Live() bool { return p.live }

// Heard returns when the peer was last heard. For a peer that was never heard, it is when the peer was
// first remembered.
func (p *Peer[T]) Heard() int64 { return p.heard }

// Met returns when the peer was first heard, or zero if other nodes have only named it.
func (p *Peer[T]) Met() int64 { return p.met }

// Event is what a frame changed.
type Event uint8

// The events.
const (
	None     Event = iota // nothing that affects the view
	Met                   // a new member
	Returned              // a member that had timed out
	Changed               // a member's state changed, or it is no longer suspect
	Departed              // a goodbye
)

// Table is one node's record of the others. It is not safe for concurrent use.
type Table[T any] struct {
	self     ID
	patience int64 // the silence after which a node that timed out no longer counts as missing
	byID     map[ID]*Peer[T]
	all      []*Peer[T] // sorted by id, so that every walk is repeatable

	// splitSince is when the split that this node sees began, or zero if it sees none.
	splitSince int64
	// lateJoinerUntil is set while this node knows of a split only from its members' reports, as it does
	// if it joined after the split began. It is the latest time until which that split can last.
	lateJoinerUntil int64
}

// NewTable makes a table. A node that vanishes counts as missing until it has been silent for patience.
func NewTable[T any](self ID, patience time.Duration) *Table[T] {
	return &Table[T]{self: self, patience: int64(patience), byID: map[ID]*Peer[T]{}}
}

// All lists the peers, live and departed, by id. The list is valid until the table next changes.
func (t *Table[T]) All() []*Peer[T] { return t.all }

// Find returns a peer, or nil.
func (t *Table[T]) Find(id ID) *Peer[T] { return t.byID[id] }

// Remember returns a peer, and adds it if it is unknown. That does not make it a member. It returns nil for
// this node, and for a new one when the table is full of members.
func (t *Table[T]) Remember(id ID, now int64) *Peer[T] {
	if p := t.byID[id]; p != nil {
		return p
	}
	if id == t.self {
		return nil
	}
	if len(t.all) >= maxPeers {
		// A node that the table refuses is ignored, and its spending with it. So departed nodes make room.
		if forgot := t.forgetLongestSilent(); !forgot {
			return nil
		}
	}
	p := &Peer[T]{ID: id, heard: now}
	i, _ := slices.BinarySearchFunc(t.all, id, func(p *Peer[T], id ID) int { return cmp.Compare(p.ID, id) })
	t.all = slices.Insert(t.all, i, p)
	t.byID[id] = p
	return p
}

// forgetLongestSilent forgets the peer that has been silent longest among those that are not members.
// It reports false if all are members.
func (t *Table[T]) forgetLongestSilent() bool {
	oldest := -1
	for i, p := range t.all {
		if !p.live && (oldest < 0 || p.heard < t.all[oldest].heard) {
			oldest = i
		}
	}
	if oldest < 0 {
		return false
	}
	delete(t.byID, t.all[oldest].ID)
	t.all = slices.Delete(t.all, oldest, oldest+1)
	return true
}

// Hear records a frame that a node in the given state sent at a time on its own clock. It returns the
// sender, which is nil where Remember would return nil, and what the frame changed.
func (t *Table[T]) Hear(id ID, state State, sent, now int64) (*Peer[T], Event) {
	p := t.Remember(id, now)
	if p == nil {
		return nil, None
	}
	if p.State == Left {
		// A frame that the goodbye overtook must not make the node a member again. It would own keys
		// that nobody answers for, and then count as missing.
		return p, None
	}
	p.heard = now
	p.clock.add(sent-now, now)
	event := None
	if p.Suspect {
		p.Suspect = false
		event = Changed
	}
	// A frame that a newer one has overtaken must not bring back the state that it carries, such as
	// Joining after Ready. A goodbye is the last state, so it counts whatever its time.
	if sent >= p.lastSent || state == Left {
		p.lastSent = sent
		if state != p.State {
			p.State = state
			event = Changed
		}
	}
	switch {
	case state == Left:
		p.live = false
		event = Departed
	case p.met == 0:
		p.live = true
		p.met = now
		event = Met
	case !p.live:
		p.live = true
		event = Returned
	}
	return p, event
}

// Excuse restarts every member's timeout. Call it when this node was frozen or disconnected: the silence
// was then its own, and Expire would otherwise remove all members at once.
func (t *Table[T]) Excuse(now int64) {
	for _, p := range t.all {
		if p.live {
			p.heard = now
		}
	}
}

// Expire ends the membership of the peers that have been silent for Timeout, and returns them. It also
// forgets the nodes that departed long ago, unless they still count as missing.
func (t *Table[T]) Expire(now int64) (lost []*Peer[T]) {
	for _, p := range t.all {
		silence := now - p.heard
		if p.live && silence > int64(Timeout) {
			p.live = false
			lost = append(lost, p)
		} else if !p.live && silence > int64(forgetAfter) && !t.Missing(p, now) {
			delete(t.byID, p.ID)
		}
	}
	if len(t.byID) < len(t.all) {
		t.all = slices.DeleteFunc(t.all, func(p *Peer[T]) bool { return t.byID[p.ID] == nil })
	}
	return lost
}
