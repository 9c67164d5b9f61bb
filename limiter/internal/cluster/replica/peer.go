package replica

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/membership"
)

// peerState is how this node stands with another.
//
// A peer gossips each change to the replicas of its own placement, and its spans show no gap to the nodes
// that it leaves out. So this node is sure to have been sent all that it needs only if each of the peer's
// placements has also been its own.
type peerState struct {
	met     bool          // its first heartbeat has been taken in
	wasLive bool          // it was a member at the last noteDepartures
	said    frame.Placing // its latest placement

	// matched is set once the peer's latest placement has also been this node's.
	matched bool
	// missed is set if an earlier one never was, until a pull has been asked for to make up for it.
	missed bool
	// agreedUntil is a time on the peer's clock up to which this node has all that it needs of the peer's
	// changes. That pull goes back to it.
	agreedUntil int64

	// lacks is the segments that are still to be pulled from the peer. It is nil if there are none, so that
	// the state of a settled peer, which is read at every tick, is small.
	lacks *place.Set
	// fill is the one under way, or nil.
	fill *fill

	// asks is set while the peer waits for a confirmation that this node has its counters.
	asks bool
	// confirmed is the peer's own confirmation: a time before which it has this node's counters, under this
	// node's present placement. It is zero if there has been none.
	confirmed int64
}

// followPlacement follows a change of this node's placement.
func (state *peerState) followPlacement(gained, assigned *place.Set) {
	lacks := state.lacksWith(gained)
	lacks.Keep(assigned)
	state.setLacks(lacks)
	// If a segment is lost now and gained again later, the fill under way must not count for it: gossip
	// about it stopped in between.
	if state.fill != nil {
		state.fill.segments.Keep(assigned)
		if state.fill.segments.Empty() {
			state.fill = nil
		}
	}
	state.confirmed = 0
}

// lacksWith returns the segments that are still to be pulled from the peer, and some more.
func (state *peerState) lacksWith(more *place.Set) place.Set {
	lacks := *more
	if state.lacks != nil {
		lacks.Add(state.lacks)
	}
	return lacks
}

func (state *peerState) setLacks(lacks place.Set) {
	state.lacks = nil
	if !lacks.Empty() {
		state.lacks = new(lacks)
	}
}

// MayMoveKeys reports whether a peer's next heartbeat may change the placement or the copies. Ask before the
// roster records the heartbeat. If it does matter, call Update after that and before HearBeat.
func MayMoveKeys(p *roster.Peer, next *frame.Beat) bool {
	previous := p.Data.Beat
	if previous == nil {
		return true
	}
	reportedLoss, reportsLoss := previous.LostUntil != 0, next.LostUntil != 0
	return previous.Placement != next.Placement || reportedLoss != reportsLoss
}

// HearBeat takes in a heartbeat that a member sent at a time on its own clock. The puller must have had the
// heartbeat first.
func (s *Placer) HearBeat(p *roster.Peer, b *frame.Beat, sent int64) {
	state := s.peers.Of(p)
	switch {
	case !state.met:
		s.meet(p, state, b, sent)
	case b.Number < state.said.Number:
		return // a heartbeat with a later placement has overtaken it
	case b.Number > state.said.Number:
		skippedOne := b.Number > state.said.Number+1
		if skippedOne || !state.matched {
			state.missed = true
		}
		state.matched = false
	}
	state.said = b.Placing
	// A request for a confirmation stands until it is answered, or the peer stops placing keys.
	state.asks = b.Placement != 0 && (state.asks || b.Asks)
	// A confirmation under another placement is about other segments.
	if b.Placement == s.placing.Placement && b.CopiedUnder == s.placing.Number {
		state.confirmed = max(state.confirmed, b.Copied)
	}

	agrees := s.checkAgreement(p, state)
	if agrees {
		state.agreedUntil = max(state.agreedUntil, min(sent, s.Puller.Have(p)))
	}
	hasWorkWithPeer := !agrees || state.asks || state.lacks != nil
	// If the members did not all agree, this heartbeat may be the one that Step was waiting for.
	if hasWorkWithPeer || !s.copies.Agreed {
		s.busy = true
	}
}

// meet takes in a peer's first heartbeat. Where keys are placed, no one peer can pass on all that the others
// have, so this node pulls its own segments from each.
func (s *Placer) meet(p *roster.Peer, state *peerState, b *frame.Beat, sent int64) {
	state.met = true
	state.agreedUntil = sent
	peerPlaces, peerJoined := b.Placement != 0, p.State != membership.Joining
	if peerPlaces && peerJoined {
		s.everPlaced = true
	}

	joinsPlacedCluster := s.joining() && s.everPlaced
	placed := s.copies.Map != nil || peerPlaces || joinsPlacedCluster
	// A peer without keys has no counts to give. A joining node fills from it all the same if the peer has
	// joined, and so learns which of the peer's segments are sound.
	worthFilling := b.Keys > 0 || (s.joining() && peerJoined)
	if placed && worthFilling {
		state.setLacks(s.copies.Assigned)
	}
}

// hasSamePlacement reports whether a peer's latest heartbeat named the placement that this node has.
func (s *Placer) hasSamePlacement(state *peerState) bool {
	return state.met && state.said.Placement == s.placing.Placement
}

// checkAgreement reports whether a member has this node's placement, and all that it spent under earlier
// ones is here.
//
// It also acts on a match of the placements. If the member has had one in between that may have left this
// node out, it asks for a pull. That sets Have back, so the two agree only once the pull has ended.
func (s *Placer) checkAgreement(p *roster.Peer, state *peerState) (agrees bool) {
	if !state.met {
		return s.copies.Map == nil // without a placement, a new member changes nothing
	}
	if !s.hasSamePlacement(state) {
		return false
	}
	state.matched = true
	if state.missed {
		state.missed = false
		s.Puller.Want(p, state.agreedUntil)
		s.pullerHasWork = true
	}
	return s.Puller.Have(p) >= state.said.Since
}

// checkCopied reports whether this node has a member's counters in all the segments that it is assigned.
// Like checkAgreement, it may ask for a pull.
func (s *Placer) checkCopied(p *roster.Peer, state *peerState) (hasAll bool) {
	agrees := s.checkAgreement(p, state)
	return agrees && state.lacks == nil
}

// takeConfirmable returns the members that wait for a confirmation which this node can now give, and counts
// them as answered.
func (s *Placer) takeConfirmable() (peers []*roster.Peer) {
	for p := range s.Roster.Members {
		state := s.peers.Of(p)
		if !state.asks {
			continue
		}
		hasAll := s.checkCopied(p, state)
		if hasAll {
			state.asks = false
			peers = append(peers, p)
		}
	}
	return peers
}
