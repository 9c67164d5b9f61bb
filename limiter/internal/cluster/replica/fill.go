package replica

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/pull"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/membership"
)

const (
	// fillPatience is how long a joining node waits for fills that do not move. A member that has died is
	// removed in that time.
	fillPatience = int64(membership.Timeout + membership.Beat)
	// joinRest is the time that a joining node rests between the chunks of a fill. No key lacks a copy
	// meanwhile, so it can afford to leave its peers room for checks.
	joinRest = 4 * due.Pause
)

// fill is a transfer of some segments from a peer. They are among those that this node lacks from it.
type fill struct {
	*pull.Transfer
	segments place.Set
}

// stepFills starts fills and goes on with them, and returns when to call it next.
func (s *Placer) stepFills(now int64) int64 {
	most, rest := s.fillPace()
	running := 0
	for p := range s.Roster.Members {
		if s.peers.Of(p).fill != nil {
			running++
		}
	}
	next := due.Never
	for p := range s.membersAfterSelf {
		state := s.peers.Of(p)
		// A peer with another placement may not gossip to this node what changes after the fill.
		if state.fill == nil && running < most && s.hasSamePlacement(state) {
			s.startFill(p, state, rest)
			if state.fill != nil {
				running++
			}
		}
		if state.fill != nil {
			next = min(next, state.fill.Step(now))
		}
	}
	return next
}

// fillPace returns how many fills may run at once, and the rest between the chunks of each. A joining node
// fills from one peer at a time, or from more if they are so far away that it would mostly wait.
func (s *Placer) fillPace() (most int, rest int64) {
	if !s.joining() {
		return pull.MaxPulls, due.Pause
	}
	return int(min(1+s.Roster.LongestRoundTrip()/(4*joinRest), pull.MaxPulls)), joinRest
}

// membersAfterSelf yields all members by id, from the one after this node and round to the one before it.
// So the nodes of a cluster do not all fill from the same peers first.
func (s *Placer) membersAfterSelf(yield func(*roster.Peer) bool) {
	for _, wantHigher := range []bool{true, false} {
		for p := range s.Roster.Members {
			higher := p.ID > s.Roster.Self
			if higher != wantHigher {
				continue
			}
			if !yield(p) {
				return
			}
		}
	}
}

// startFill begins a fill from a peer, if there is anything to pull from it now.
func (s *Placer) startFill(p *roster.Peer, state *peerState, rest int64) {
	if state.lacks == nil {
		return
	}
	// Segments that this node is assigned only until a joining node is ready can wait. Otherwise the first
	// ready node of a cluster would pull every key.
	segments := *state.lacks
	segments.Keep(s.copies.Map.Lasting(s.Roster.Self))
	if segments.Empty() {
		return
	}
	transfer := s.Puller.Begin(p, frame.Pull{Segments: segments.Wire(), Fill: true})
	transfer.Rest = rest
	state.fill = &fill{Transfer: transfer, segments: segments}
}

// fillAgain has some segments pulled from every peer, even if they have been before. Fills under way start
// afresh, since they may already have passed the counters in question.
func (s *Placer) fillAgain(segments *place.Set) {
	for _, p := range s.Roster.All() {
		if state := s.peers.Of(p); state.met {
			state.setLacks(state.lacksWith(segments))
			state.fill = nil
		}
	}
}

// HearChunk takes in a chunk whose entries have all been merged.
func (s *Placer) HearChunk(p *roster.Peer, chunk *frame.Chunk, now int64) {
	state := s.peers.Of(p)
	if state.fill == nil {
		return
	}
	awaited := state.fill.Hear(chunk, now)
	if !awaited {
		return
	}
	s.fillMovedAt = now
	if !state.fill.Ended() {
		return
	}
	// A segment that was filled from a sound copy is sound here too. A peer that names none has every key.
	sound := place.All
	if chunk.Sound != "" {
		sound = place.Read(chunk.Sound)
	}
	sound.Keep(&state.fill.segments)
	s.copies.Sound.Add(&sound)

	state.setLacks(state.lacks.Without(&state.fill.segments))
	state.fill = nil
}

// FillingUntil returns until when a joining node should wait for its fills, or zero if it has them all.
func (s *Placer) FillingUntil() int64 {
	if s.copies.Filled == s.copies.Assigned {
		return 0
	}
	return s.fillMovedAt + fillPatience + 2*s.Roster.LongestRoundTrip()
}

// IsFillChunk reports whether a chunk belongs to the fill that is under way from a peer.
func (s *Placer) IsFillChunk(p *roster.Peer, chunk *frame.Chunk) bool {
	fill := s.peers.Of(p).fill
	return fill != nil && fill.ID == chunk.ID
}
