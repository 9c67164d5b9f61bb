package replica

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/pull"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Table is what a Placer needs of a [table.Table].
type Table interface {
	Strayed() bool
	Continue(*table.Pass) (more bool)
}

// Config is what a Placer works with.
type Config struct {
	Roster *roster.Roster
	Table  Table
	Puller *pull.Puller
	// Replicas is this node's setting. Zero means that every node keeps every key.
	Replicas int
	// PartitionTimeout is how long answers say that a key's replicas were lost.
	PartitionTimeout time.Duration
}

// Placer keeps a node's placement, and the state of its copies.
type Placer struct {
	Config
	peers     roster.PerPeer[peerState]
	state     membership.State // this node's, as of the last Update
	placing   frame.Placing    // what heartbeats say
	copies    view.Copies      // changed in place
	published *view.Copies     // what the view is given: a clone of copies, or nil while this node has every key
	shedding  shedding

	// everPlaced is set once this node has been in a cluster that places its keys. From then on, counts can
	// be lost with the nodes that vanish.
	everPlaced bool
	// lostUntil is until when counts may be missing for a reason other than a vanished peer.
	lostUntil int64
	// busy is set while Step has work with some member: to agree with it, to fill from it, or to confirm to it.
	busy bool
	// fillMovedAt is when a fill last got a chunk, or the placement last changed.
	fillMovedAt int64
	// pullerHasWork is set if a pull has been asked for since the last Step.
	pullerHasWork bool
}

// New makes the placer of a node that has met nobody.
func New(cfg Config) *Placer {
	return &Placer{
		Config:  cfg,
		peers:   roster.NewPerPeer[peerState](cfg.Roster),
		placing: frame.Placing{Replicas: cfg.Replicas},
		copies:  view.Copies{Assigned: place.All, Filled: place.All, Steady: place.All, Agreed: true},
	}
}

func (s *Placer) joining() bool { return s.state == membership.Joining }

// largestSetting returns the number of replicas that is to be in force: the largest that this node or a
// member has set. Zero stands for every node, and so is larger than all others.
func (s *Placer) largestSetting() int {
	if s.Replicas == 0 {
		return 0
	}
	largest := s.Replicas
	for p := range s.Roster.Members {
		b := p.Data.Beat
		if b == nil {
			continue
		}
		// A joining node has yet to meet every member. If one that has joined places no keys, it knows of
		// a member whose setting is zero.
		knowsOfZero := s.joining() && p.State != membership.Joining && b.Placement == 0
		if b.Replicas == 0 || knowsOfZero {
			return 0
		}
		largest = max(largest, b.Replicas)
	}
	return largest
}

// nodes returns what the placement follows from.
func (s *Placer) nodes(members membership.View) place.Nodes {
	nodes := place.Nodes{Replicas: s.largestSetting(), Ready: members.Owners}
	if nodes.Replicas > 0 {
		nodes.Joining = s.joiningNodes()
	}
	return nodes
}

// joiningNodes lists the members that are joining, and this node if it is, by id.
func (s *Placer) joiningNodes() (ids []membership.ID) {
	for p := range s.Roster.Members {
		if p.State == membership.Joining {
			ids = append(ids, p.ID)
		}
	}
	if s.joining() {
		ids = append(ids, s.Roster.Self)
		slices.Sort(ids)
	}
	return ids
}

// Update follows a change of the members or of this node's state. apart says that some node may have been
// deciding out of this node's sight.
//
// It returns the copies for the view, which are nil while this node has every key. It also reports whether
// the placement changed, which every peer must be told at once.
func (s *Placer) Update(members membership.View, state membership.State, apart bool, now int64) (_ *view.Copies, changed bool) {
	s.state = state
	nodes := s.nodes(members)
	placed := nodes.Replicas > 0
	digest := nodes.Digest()
	changed = digest != s.placing.Placement
	if changed {
		s.placing.Placement = digest
		s.placing.Number++
		s.placing.Since = now
		s.adopt(place.New(nodes), now)
	}
	if placed && !s.joining() {
		s.everPlaced = true
	}

	neverHadPlacement := s.placing.Number == 0
	if neverHadPlacement && !s.everPlaced && !s.busy {
		// This is the default. The join has brought a full copy of every key.
		if !s.joining() {
			s.copies.Sound = place.All
		}
		return nil, false
	}
	if apart && placed {
		// Under a placement of their own, the nodes out of sight may have spent on any segment.
		s.copies.Steady = place.Set{}
	}
	s.noteDepartures(now)
	s.review()
	return s.published, changed
}

// adopt puts a new placement in force. It is nil if every node is to keep every key.
func (s *Placer) adopt(placement *place.Map, now int64) {
	c := &s.copies
	assigned := placement.SegmentsOf(s.Roster.Self)
	moved, short := place.Changes(c.Map, placement)
	gained := assigned.Without(&c.Assigned)
	lost := c.Assigned.Without(assigned)
	if c.Map == nil && s.joining() {
		// Without a placement the node was assigned every segment, and counted on its sync to bring them.
		// Under a placement the sync brings none, so they must all be filled.
		gained = *assigned
	}

	c.Map = placement
	c.Assigned = *assigned
	c.Filled.Keep(assigned)
	c.Steady = c.Steady.Without(&moved)
	for _, p := range s.Roster.All() {
		if state := s.peers.Of(p); state.met {
			state.followPlacement(&gained, assigned)
		}
	}
	s.fillMovedAt = now
	s.shedding.followPlacement(placement, &short, !lost.Empty())
}

// Step goes on with fills and with dropping strays. It returns when to call it next, whether Update has new
// copies for the view, and the peers that are to be sent a confirmation, in a heartbeat of their own.
func (s *Placer) Step(now int64) (next int64, copiesChanged bool, toConfirm []*roster.Peer) {
	next = due.Never
	before := s.published
	if s.busy {
		s.review()
		next = s.stepFills(now)
		toConfirm = s.takeConfirmable()
	}
	if s.copies.Map != nil {
		next = min(next, s.stepShedding(now))
	}
	if s.pullerHasWork {
		// The engine steps the puller before the placer, so the pull starts only in another step.
		s.pullerHasWork = false
		next = now
	}
	return next, s.published != before, toConfirm
}

// Placing returns what a heartbeat says of the placement. The heartbeat is for a peer, or for all if p is
// nil. One for all may ask for confirmations, and one for a peer may give one.
func (s *Placer) Placing(p *roster.Peer) frame.Placing {
	placing := s.placing
	placing.Lacking = s.shedding.lacking
	switch {
	case p == nil:
		placing.Asks = s.shedding.unconfirmed || s.shedding.strays
	case s.copies.Map != nil:
		state := s.peers.Of(p)
		hasAll := s.checkCopied(p, state)
		if hasAll {
			placing.Copied = s.Puller.Have(p)
			placing.CopiedUnder = state.said.Number
		}
	}
	return placing
}

// InForce returns the number of replicas of each key, or zero if every node keeps every key.
func (s *Placer) InForce() int {
	if s.copies.Map == nil {
		return 0
	}
	return s.copies.Map.Replicas
}
