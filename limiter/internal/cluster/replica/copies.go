package replica

import (
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/membership"
)

// A fill that ends does not prove that a segment's counts are all here: its replicas may all have vanished,
// and the other members then had nothing to send. So a node also tracks which of its segments are sound,
// which means that its copy descends from a full one. While the copies say Lost, answers about the other
// segments are degraded.

// review works out the copies from how this node stands with each member, and publishes them.
func (s *Placer) review() {
	c := &s.copies
	var lacks place.Set // the segments that are still to be pulled from some member
	allAgree, anyAsks := true, false
	for p := range s.Roster.Members {
		state := s.peers.Of(p)
		if !state.met && c.Map != nil {
			lacks = place.All // until its first heartbeat, it may have counts of any segment
		}
		if state.lacks != nil {
			lacks.Add(state.lacks)
		}
		agrees := s.checkAgreement(p, state)
		allAgree = allAgree && agrees
		anyAsks = anyAsks || state.asks
	}
	c.Agreed = allAgree
	s.busy = anyAsks || !allAgree || !lacks.Empty()

	complete := c.Assigned.Without(&lacks)
	if s.joining() {
		// A joining node has yet to meet every member, so a segment that seemed filled may turn out not to be.
		c.Filled = complete
	} else {
		c.Filled.Add(&complete)
	}
	if c.Agreed {
		c.Steady.Add(&complete)
	}
	c.Steady.Keep(&c.Filled)
	if !s.joining() && !c.Lost {
		// No replica is missed, so what the members had is all that there is.
		c.Sound.Add(&c.Filled)
	}
	s.publish()
}

// publish sets the copies that the view is given. The pointer changes only if they have changed, which is
// how Step and the view tell.
func (s *Placer) publish() {
	c := &s.copies
	hasEveryKey := c.Map == nil && c.Steady == place.All
	mayLackCounts := c.Lost && c.Sound != place.All
	switch {
	case hasEveryKey && !mayLackCounts:
		s.published = nil
	case s.published == nil || *s.published != *c:
		s.published = new(*c)
	}
}

// noteDepartures takes in the peers that have gone, and works out whether counts may have gone with them.
func (s *Placer) noteDepartures(now int64) {
	var missedUntil int64 // until when a peer that vanished is missed
	memberReportsLoss := false
	for _, p := range s.Roster.All() {
		state := s.peers.Of(p)
		if state.wasLive && !p.Live() {
			s.noteDeparture(p, state, now)
		}
		state.wasLive = p.Live()
		switch {
		case p.Data.Beat == nil:
			// It never sent a heartbeat here, as when it is known only by hearsay.
		case p.Live():
			memberReportsLoss = memberReportsLoss || p.Data.Beat.LostUntil != 0
		case p.State != membership.Left:
			missedUntil = max(missedUntil, p.Heard()+int64(s.PartitionTimeout))
		}
	}

	until := max(missedUntil, s.lostUntil)
	if !s.everPlaced || until <= now {
		until = 0
	}
	// Heartbeats leave out what members report. If they repeated it, two nodes would keep each other's
	// report alive for ever.
	s.placing.LostUntil = until
	s.copies.Lost = until != 0 || (s.everPlaced && memberReportsLoss)
}

// noteDeparture takes in a peer that has just stopped being a member.
func (s *Placer) noteDeparture(p *roster.Peer, state *peerState, now int64) {
	latest := now + int64(s.PartitionTimeout)
	saidGoodbye := p.State == membership.Left
	if state.lacks != nil {
		// It went before this node had filled from it. Others may have had from it what this node has not.
		s.fillAgain(state.lacks)
		if saidGoodbye {
			s.lostUntil = latest // a peer that said goodbye is not missed, so nothing else would tell of this
		}
	}
	if b := p.Data.Beat; saidGoodbye && b != nil && b.LostUntil != 0 {
		// It may have been the last node to know of a loss, so this node takes the report over.
		reported := b.LostUntil - p.Skew()
		s.lostUntil = max(s.lostUntil, min(reported, latest))
	}
}

// Sound returns what a state file says of the segments that it covers. That is empty, which stands for all
// of them, unless keys have been placed.
func (s *Placer) Sound() string {
	if !s.everPlaced {
		return ""
	}
	return s.copies.Sound.Wire()
}

// Restored takes in what a restored state file says of the segments that it covers.
func (s *Placer) Restored(sound string, now int64) {
	if sound == "" {
		return
	}
	covered := place.Read(sound)
	s.copies.Sound.Add(&covered)
	if covered != place.All {
		// The other segments lie in other nodes' files, which may not come back.
		s.everPlaced = true
		s.lostUntil = now + int64(s.PartitionTimeout)
	}
}
