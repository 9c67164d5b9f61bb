package presence

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/replica"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/membership"
)

// beatSoon has the next Step send a heartbeat to all.
func (s *Presence) beatSoon() { s.nextBeat = 0 }

func (s *Presence) beatToAll(now int64) {
	beat := s.newBeat(nil, now)
	beat.Echoes = s.Roster.NextEchoes(now)
	beat.Hello = s.hello
	s.Links.Beat(nil, beat)
	s.hello = false
	s.nextBeat = now + int64(membership.Beat)
}

// greet sends a peer a heartbeat of its own.
func (s *Presence) greet(p *roster.Peer, now int64) {
	beat := s.newBeat(p, now)
	beat.Echoes = []frame.NodeTime{roster.Echo(p, now)}
	s.Links.Beat(p, beat)
}

// newBeat makes a heartbeat for a peer, or for all if p is nil.
func (s *Presence) newBeat(p *roster.Peer, now int64) *frame.Beat {
	b := s.About()
	b.Standing = s.standing
	b.Spread, b.Clean = s.Gossip.Sent(p)
	b.Rules = s.Rules()
	b.Orphans = s.Puller.Orphans(now)
	b.Placing = s.Placer.Placing(p)
	if s.Losses != nil {
		b.Losses = s.Losses(p)
	}
	// The roster sees a split as soon as a member is overdue. Peers take over the fraction that they are
	// told, so it is reported only once a member has been removed.
	split := s.Roster.Split(now)
	if split != nil && s.Roster.Lost(now) > 0 {
		b.Present, b.Whole = split.Present, split.Whole
	}
	return b
}

// HearBeat takes in a heartbeat that a peer sent at a time on its own clock.
func (s *Presence) HearBeat(p *roster.Peer, b *frame.Beat, sent, now int64) {
	previous := p.Data.Beat
	if previous == nil {
		s.Log.Info("met a member", "member", p.ID.String(), "name", b.Name)
	}
	// This compares with the previous heartbeat, so it comes before the roster records the new one.
	mayMoveKeys := replica.MayMoveKeys(p, b)
	if previous != nil && sent < p.Data.BeatSent {
		// A later heartbeat has overtaken this one, whose standing is therefore out of date.
		b.Standing = previous.Standing
	}
	s.Roster.HearBeat(p, b, sent)
	s.reportDifferences(p)

	lacksCounts := s.Puller.HearBeat(p, b, sent, now)
	s.hearStanding(p, previous, now)
	// Checks that need plans are refused from the moment that a member is known to lack them.
	foundToLackPlans := previous == nil && b.Abilities&frame.Planning == 0
	if lacksCounts || mayMoveKeys || foundToLackPlans {
		s.Refresh(now)
	}
	if !p.Live() {
		return
	}
	s.Placer.HearBeat(p, b, sent)
	if b.Hello {
		s.greet(p, now)
	}
}
