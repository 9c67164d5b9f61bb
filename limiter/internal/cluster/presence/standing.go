package presence

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/membership"
)

// An answer that is not marked degraded must be exact. So of all the nodes that could decide a key without
// hearing each other, only one group may leave its answers unmarked. A node trusts itself while all of
// these are true:
//
//   - It hears more than half of the nodes that it knew (see roster.MajorityUntil).
//   - No member that sees as many ready nodes says that it is outnumbered. A node that joined the minority
//     of a split has never known the other side, and can learn of it only in this way.
//   - No member disagrees about who is ready, beyond the moment that a join or a goodbye takes. Otherwise
//     two nodes that cannot hear each other, but both hear a third, would each own the same keys.
//
// A node's standing is what its heartbeats say about these things.
//
// Trust is given until a time, so a node that is frozen or hears nothing loses it without having to run.
// A node that regains it may have been removed meanwhile. Whoever takes it back says so in the same
// heartbeat that renews the trust. The node then pulls, and takes no share until it has.

// littleTrust is how little of its trust a node has left when it renews that at a heartbeat, and not at its next
// tick. It is below what is left when heartbeats come on time. After a change of placement, all members send theirs
// in one instant, and half of those would otherwise each cost a walk over all members.
const littleTrust = roster.Lease - int64(membership.Beat+membership.Beat/10)

// disagreement records since when a member and this node have had two given, different sets of ready
// nodes. It starts afresh when either set changes, so a series of joins does not add up to a long one.
type disagreement struct {
	theirs, mine uint64 // the digests of the sets
	since        int64
}

// digestOf returns a digest of a set of nodes. It is never zero, which stands for an earlier release.
func digestOf(ids []membership.ID) uint64 {
	var sum uint64
	for _, id := range ids {
		sum += membership.Score(id, 0)
	}
	return sum>>2 + 1
}

// judgeStanding works out the node's standing, and until when it may trust itself.
func (s *Presence) judgeStanding(now int64) {
	v := s.Views.Load()
	before := s.standing
	until := s.Roster.MajorityUntil(now)
	s.standing.Owners = len(v.Owners)
	s.standing.OwnersDigest = digestOf(v.Owners)
	s.standing.Outnumbered = until <= now

	anyLost, known := s.Roster.Lost(now) > 0, s.Roster.Known(now)
	for p := range s.Roster.Members {
		if p.Data.Beat == nil || !roster.Fresh(p, now) {
			continue // there is no recent word from it to compare with
		}
		s.trackAgreement(p, now)
		if s.contradicts(p, anyLost, known, now) {
			until = 0
		}
	}
	s.trustedUntil = until
	s.Views.Trust(until)

	// Peers judge themselves by this node's standing. In a fault they must not wait a heartbeat for it.
	changedInSplit := s.standing != before && v.Split != nil
	if changedInSplit || s.standing.Outnumbered != before.Outnumbered {
		s.beatSoon()
	}
}

// agreesWith reports whether a member's standing names the same ready nodes as this node's.
func (s *Presence) agreesWith(theirs frame.Standing) bool {
	return isOfEarlierRelease(theirs) || theirs.OwnersDigest == s.standing.OwnersDigest
}

// trackAgreement records when a member last agreed about who is ready, or since when it has not.
func (s *Presence) trackAgreement(p *roster.Peer, now int64) {
	theirs := p.Data.Beat.Standing
	d := s.disagreements.Of(p)
	switch {
	case theirs.Outnumbered:
		// contradicts judges such a member by the number of its ready nodes alone.
	case s.agreesWith(theirs):
		p.Data.Agreed = p.Data.BeatAt
		*d = disagreement{}
	case d.theirs != theirs.OwnersDigest || d.mine != s.standing.OwnersDigest:
		*d = disagreement{theirs: theirs.OwnersDigest, mine: s.standing.OwnersDigest, since: now}
	}
}

// contradicts reports whether a member's last heartbeat gives this node cause to doubt itself. anyLost says
// that this node misses a member that it removed, and known is the number of nodes that it has lately heard.
func (s *Presence) contradicts(p *roster.Peer, anyLost bool, known int, now int64) bool {
	theirs := p.Data.Beat.Standing
	switch {
	case theirs.Outnumbered:
		// If the member sees as many ready nodes, this node is in the same minority. If it sees fewer, the
		// fault is its own, and it marks its own answers.
		return theirs.Owners >= s.standing.Owners
	case s.agreesWith(theirs):
		return false
	case p.State == membership.Joining:
		return false // it is still meeting the members
	}
	// Every join and goodbye causes a short disagreement. So one counts only if it has lasted, or if there
	// is another sign of a fault.
	theyLost := p.Data.Beat.Whole != 0
	hearsStrangers := theirs.Owners > known
	signOfFault := anyLost || theyLost || hearsStrangers
	lasted := now-s.disagreements.Of(p).since > roster.Lease
	return signOfFault || lasted
}

// hearStanding takes in the standing in a peer's latest heartbeat. previous is its heartbeat before, or nil.
func (s *Presence) hearStanding(p *roster.Peer, previous *frame.Beat, now int64) {
	theirs := p.Data.Beat.Standing
	tookMemberBack := previous != nil && theirs.Returns > previous.Returns
	if tookMemberBack && p.Live() && s.state != membership.Joining {
		// The heartbeat does not say which member. It may be this node, which the peer had then removed
		// and decided without, even if this node heard the peer all along.
		s.Puller.Meet(p, true)
		s.refreshAfterAbsence(now)
		return
	}
	// Judging walks all members, so it is not done for each heartbeat of each of them.
	changed := previous == nil || theirs != previous.Standing
	trustEndsSoon := s.trustedUntil-now < littleTrust
	if changed || trustEndsSoon {
		s.judgeStanding(now)
	}
}
