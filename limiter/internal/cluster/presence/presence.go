package presence

import (
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/gossip"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/pull"
	"github.com/natslimit/natslimit/limiter/internal/cluster/replica"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Config is what a Presence works with.
type Config struct {
	Roster *roster.Roster
	Views  *view.Tracker
	Links  *link.Links
	Gossip *gossip.Sender
	Puller *pull.Puller
	Placer *replica.Placer
	Rand   *rand.Rand
	Log    *slog.Logger
	// OwnerTimeout is the setting, or zero if there is none.
	OwnerTimeout time.Duration
	// About returns a new heartbeat with what the node says of itself.
	About func() *frame.Beat
	// Rules returns the hash of the node's rules.
	Rules func() uint64
	// Losses, if set, returns those for a heartbeat to a peer, or to all if p is nil.
	Losses func(p *roster.Peer) []frame.Loss
}

// Presence is one node's state in its cluster.
type Presence struct {
	Config
	state membership.State

	listeningSince int64 // when the join began, or the node last woke during it
	leavingSince   int64
	leaveBy        int64 // the deadline of the goodbye
	leftAt         int64

	nextBeat int64 // when the next heartbeat to all is due
	hello    bool  // that heartbeat asks every peer to answer

	// See standing.go for these.
	standing      frame.Standing
	trustedUntil  int64
	disagreements roster.PerPeer[disagreement]

	// See report.go for these.
	reported         roster.PerPeer[reported]
	reportedReplicas int
}

// New makes the presence of a node that starts to join at its first Step.
func New(cfg Config) *Presence {
	return &Presence{
		Config:           cfg,
		disagreements:    roster.NewPerPeer[disagreement](cfg.Roster),
		reported:         roster.NewPerPeer[reported](cfg.Roster),
		reportedReplicas: cfg.Placer.Replicas,
	}
}

// State returns the node's state.
func (s *Presence) State() membership.State { return s.state }

// become changes the node's state, and has the peers told at once.
func (s *Presence) become(state membership.State, now int64) {
	s.state = state
	s.Links.State = state
	s.beatSoon()
	s.Refresh(now)
}

// Refresh brings the view up to date with the roster and the pulls.
func (s *Presence) Refresh(now int64) { s.refresh(false, now) }

// refreshAfterAbsence is Refresh for when some node may have been deciding out of this one's sight.
func (s *Presence) refreshAfterAbsence(now int64) { s.refresh(true, now) }

func (s *Presence) refresh(away bool, now int64) {
	members := s.Roster.View(s.state, now)
	copies, placementChanged := s.Placer.Update(members, s.state, away, now)
	if placementChanged {
		s.beatSoon() // fills start only between nodes that know that they have the same placement
	}
	s.reportReplicas()

	situation := view.Situation{
		Members:    members,
		State:      s.state,
		Pulling:    s.Puller.Needed(),
		Away:       away,
		Mixed:      s.hasMemberWithoutMarks(),
		LacksPlans: s.Roster.AnyUnable(frame.Planning),
		Copies:     copies,
	}
	keysMoved := s.Views.Update(situation, now)
	if keysMoved {
		s.Gossip.Hurry() // their new owners need this node's counts
	}
	// Checks run meanwhile. If trust came back before the view said that counts are lacking, a check in
	// between could give an unmarked answer from the old counts.
	s.judgeStanding(now)
}

// Step moves a join or a goodbye on, sends the heartbeats that are due, and returns when to call it next.
func (s *Presence) Step(work Work, now int64) int64 {
	next, copiesChanged, toConfirm := s.Placer.Step(now)
	if copiesChanged {
		s.Refresh(now)
	}
	for _, p := range toConfirm {
		s.greet(p, now)
	}
	switch s.state {
	case membership.Joining:
		next = min(next, s.stepJoin(now))
	case membership.Leaving:
		next = min(next, s.stepLeave(work, now))
	}
	if now >= s.nextBeat {
		s.beatToAll(now)
	}
	return min(next, s.nextBeat)
}

// Resume is for a node that was frozen for some time, or whose connection is back. Its peers may have
// decided its keys meanwhile. The package comment tells the steps.
func (s *Presence) Resume(frozen, now int64) {
	mayBeRemoved := frozen > int64(membership.Timeout)
	if mayBeRemoved {
		s.Views.Wake(now)
		s.Puller.Wake()
	}
	s.Roster.Excuse(now)
	s.refreshAfterAbsence(now)
	s.hello = true
	s.beatSoon()
	if s.state == membership.Joining {
		// It was not listening, and must not conclude from the silence that it is alone.
		s.listeningSince = now
	}
}
