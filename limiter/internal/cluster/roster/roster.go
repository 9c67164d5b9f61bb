// Package roster records what this node knows of the other nodes: who they are, what they last said
// of themselves, and how long they take to answer. Package presence feeds it, and every other part
// of the protocol reads it. It sends nothing.
//
// A peer is any other node that the roster knows. A member is a peer that is live. The other peers
// have said goodbye, have timed out, or are known only by hearsay: some frame named them.
//
// # Invariants
//
//   - Peers are always walked in the order of their ids, so a simulation repeats from its seed.
//   - Of the sides of a split, at most one has a majority (see [Roster.MajorityUntil]).
//   - The roster is bounded, and a [PerPeer] forgets the peers that the roster has forgotten.
//
// # Lost, late and repeated heartbeats
//
// A heartbeat vouches for its sender for one [Lease], counted from when it was sent. So a late or
// repeated heartbeat does not lengthen the lease, and the lease runs out if heartbeats are lost.
//
// # Locks
//
// The roster has none, and relies on the engine's. Only [Roster.OwnerTimeout], [Roster.AskTime] and
// [Roster.RoundTrip] are safe without it.
package roster

import (
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/membership"
)

// Peer is another node, live or lately departed.
type Peer = membership.Peer[Facts]

// Facts is what a peer's heartbeats tell, and what the parts keep for it.
type Facts struct {
	// Beat is the heartbeat that arrived last, or nil if none has.
	Beat *frame.Beat
	// RoundTrip is zero until it has been measured.
	RoundTrip int64
	// BeatSent is when the newest heartbeat was sent, on the peer's clock. BeatAt is the same moment
	// on this node's clock.
	BeatSent, BeatAt int64
	// Agreed is the BeatAt of the last heartbeat that named the same ready nodes as this node had.
	Agreed int64

	states partStates
}

// Roster lists the peers.
type Roster struct {
	*membership.Table[Facts]
	Self membership.ID

	setTimeout       int64        // the owner timeout that was configured, or zero
	longestRoundTrip atomic.Int64 // to any member
	echoTurn         int          // counts through the peers, to pick whose clock is echoed next
	parts            int          // how many of PerPeer have been made
}

// New makes a roster. If ownerTimeout is zero, the owner timeout follows the measured round trips.
func New(self membership.ID, ownerTimeout, partitionTimeout time.Duration) *Roster {
	return &Roster{
		Table:      membership.NewTable[Facts](self, partitionTimeout),
		Self:       self,
		setTimeout: int64(ownerTimeout),
	}
}

// Members yields the live peers in the order of their ids. This node is not among them.
func (r *Roster) Members(yield func(*Peer) bool) {
	for _, p := range r.All() {
		if !p.Live() {
			continue
		}
		if !yield(p) {
			return
		}
	}
}

// Member returns the peer with an id if it is live, and otherwise nil.
func (r *Roster) Member(id membership.ID) *Peer {
	if p := r.Find(id); p != nil && p.Live() {
		return p
	}
	return nil
}

// RanSince reports whether a node is known to have run after a time: it is this node, or a member,
// or this node has heard it since then.
func (r *Roster) RanSince(id membership.ID, since int64) bool {
	if id == r.Self {
		return true
	}
	p := r.Find(id)
	if p == nil {
		return false
	}
	// For a peer known by hearsay, Heard is when it was first named, which may be long after it stopped.
	heardFirstHand := p.Data.Beat != nil
	return p.Live() || (heardFirstHand && p.Heard() > since)
}

// HearBeat records a heartbeat that a peer sent at a time on its own clock.
func (r *Roster) HearBeat(p *Peer, b *frame.Beat, sent int64) {
	p.Name = b.Name
	p.Present, p.Whole = b.Present, b.Whole
	p.Data.Beat = b
	// Heartbeats can overtake each other, and the older one must not shorten the lease.
	p.Data.BeatSent = max(p.Data.BeatSent, sent)
	p.Data.BeatAt = max(p.Data.BeatAt, sent-p.Skew())
	for _, echo := range b.Echoes {
		if echo.Node == r.Self {
			r.hearEcho(p, echo, sent)
		}
	}
}

// Expire removes and returns the members that have been silent for too long.
func (r *Roster) Expire(now int64) (lost []*Peer) {
	lost = r.Table.Expire(now)
	r.updateLongestRoundTrip()
	return lost
}
