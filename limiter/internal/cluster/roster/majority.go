package roster

import (
	"slices"

	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/membership"
)

// Lease is how long a heartbeat shows that its sender still counts this node as a member.
//
// Suppose that the link fails just after the heartbeat was sent. The sender had then heard this node
// within the last membership.Beat, and removes it only after membership.Timeout of silence. The lease
// ends before that, so this node starts to doubt itself before the sender goes on without it.
const Lease = int64(2 * membership.Beat)

// Fresh reports whether a member's lease still runs.
func Fresh(p *Peer, now int64) bool { return now < leaseEnd(p) }

// leaseEnd returns when a member's lease ends. A member that was just met has one from that moment,
// since its first frame need not be a heartbeat.
func leaseEnd(p *Peer) int64 { return max(p.Data.BeatAt, p.Met()) + Lease }

// Known returns the number of nodes that were members within the last Lease, this one included.
func (r *Roster) Known(now int64) int {
	known := 1
	for _, p := range r.All() {
		heardLately := p.Met() != 0 && now-p.Heard() < Lease
		if p.Live() || heardLately {
			known++
		}
	}
	return known
}

// MajorityUntil returns until when this node hears more than half of the nodes that it knew, if no
// further heartbeat comes. It returns zero if this side of a split is too small already. Of the sides
// of a split, at most one has a majority.
func (r *Roster) MajorityUntil(now int64) int64 {
	leaseEnds := make([]int64, 0, len(r.All()))
	for _, p := range r.All() {
		if r.Missing(p, now) && !r.hasMajorityWithout(p, now) {
			return 0
		}
		if p.Live() {
			leaseEnds = append(leaseEnds, leaseEnd(p))
		}
	}
	if len(leaseEnds) == 0 {
		return due.Never
	}
	// This node has a vote itself, so half of the members, rounded up, make a majority with it.
	// That many leases last at least until the middle one ends.
	slices.Sort(leaseEnds)
	return leaseEnds[len(leaseEnds)/2]
}

// hasMajorityWithout reports whether this side has more than half of the nodes that were members when
// a missing one was last heard.
func (r *Roster) hasMajorityWithout(missing *Peer, now int64) bool {
	const timeout = int64(membership.Timeout)
	lastHeard := missing.Heard()
	ours, theirs := 1, 0
	for _, p := range r.All() {
		// A node that came later has no vote, since the other side may have gained as many.
		if p.Met() == 0 || p.Met() > lastHeard {
			continue
		}
		alsoMissing := r.Missing(p, now)
		inTouch := p.Live() && !alsoMissing
		// A node that agreed with this one after the missing node was removed has taken this side.
		// Its vote stays here even if it departs later.
		wentOnWithout := p.Data.Agreed > lastHeard+timeout
		wasMemberThen := lastHeard-p.Heard() <= timeout
		switch {
		case inTouch || wentOnWithout:
			ours++
		case alsoMissing && wasMemberThen:
			theirs++
		}
	}
	return ours > theirs
}
