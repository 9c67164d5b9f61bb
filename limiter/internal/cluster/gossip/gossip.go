// Package gossip sends this node's changes to its peers.
//
// The table keeps a log of the counters that changed here, and the sender remembers how far each peer
// has been sent that log. A round draws some of the peers that are behind, and sends each of them all
// the rest. The pacer says how often a round starts and how many peers it draws. While nothing
// changes, there are no rounds.
//
// The entries go out in runs of about one frame. Each run ends in a span, which names the positions in
// the log that the run covers.
//
// # Invariants
//
//   - A peer's spans follow each other without a gap, from the moment that it was last met.
//   - Only a span that reaches the end of the log names a time. The peer has then been sent every
//     change before that time.
//   - The log is trimmed only as far as every member has been sent it.
//
// # Lost, late and repeated frames
//
// Gossip is neither acknowledged nor sent again. Entries carry absolute values, so a late or repeated
// one does no harm. After a loss, the next span or heartbeat shows the receiver a gap, and the
// receiver repairs it: see package pull.
//
// # Locks
//
// A Sender has none, and relies on the engine's. The table locks its own shards while it is read.
package gossip

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/fabric/pace"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

const (
	// bytesPerStep is about how much one Step sends. The rest of a round waits, so that checks get their turn.
	bytesPerStep = 2 * link.MaxFrame
	// maxWidening is how many times wider a round may be where keys are placed.
	maxWidening = 4
)

// Table is what a Sender needs of a [table.Table].
type Table interface {
	Log() table.Log
	Changes(peer table.Reader, now int64, entry *frame.Entry, send func() bool) uint64
}

// Sender runs the rounds of gossip.
type Sender struct {
	roster *roster.Roster
	table  Table
	log    table.Log
	links  *link.Links
	views  *view.Tracker
	pacer  *pace.Controller
	rand   *rand.Rand

	peers       roster.PerPeer[progress]
	collectedAt int64 // the log has every change before this time
	idleAt      int64 // when all peers were last seen to have been sent everything
	behind      bool  // some member has not been sent all of the log
	urgent      bool  // the next round goes to all peers, at once

	// The latest round.
	roundBegan int64
	allAsOf    int64          // when it began, all members had been sent every change before this time
	drawn      []*roster.Peer // those that it has yet to bring up to date
	resumeAt   int64          // when it goes on, after a Step that sent bytesPerStep

	// The table describes each counter in entry and then calls putEntry, which adds it to run. The
	// function is made once, since a closure that is passed to an interface is allocated each time.
	entry    frame.Entry
	run      link.Run
	putEntry func() (more bool)
}

// progress is how far a peer has been sent the log.
type progress struct {
	position uint64
	asOf     int64 // it has been sent every change before this time
	// concernedUnder is a placement under which the log has a change for it beyond position, or nil if none is
	// known. That stays true until the peer's turn, which in a large cluster is many rounds away.
	concernedUnder *place.Map
}

// New makes a sender.
func New(r *roster.Roster, t Table, links *link.Links, views *view.Tracker, pacer *pace.Controller, rand *rand.Rand) *Sender {
	s := &Sender{
		roster: r,
		table:  t,
		log:    t.Log(),
		links:  links,
		views:  views,
		pacer:  pacer,
		rand:   rand,
		peers:  roster.NewPerPeer[progress](r),
	}
	s.putEntry = func() bool { return s.run.Put(&s.entry) }
	return s
}

// Meet starts a new or returning peer at the end of the log. What came before may have been trimmed,
// and the peer pulls it.
func (s *Sender) Meet(p *roster.Peer, now int64) {
	s.collect(now)
	*s.peers.Of(p) = progress{position: s.log.Head(), asOf: now}
}

// Hurry makes the next round go to all peers, at once.
func (s *Sender) Hurry() { s.urgent = true }

// Unsent reports whether some peer has not been sent some change.
func (s *Sender) Unsent() bool { return s.behind || s.log.Dirty() }

// Sent returns the position in the log up to which a peer has been sent it, or every member if p is
// nil. all says that there is no change beyond that position.
func (s *Sender) Sent(p *roster.Peer) (position uint64, all bool) {
	position = s.log.Head()
	for member := range s.roster.Members {
		if p == nil || p == member {
			position = min(position, s.peers.Of(member).position)
		}
	}
	return position, position == s.log.Head() && !s.log.Dirty()
}

// collect adds to the log the changes that checks have made since the last call.
func (s *Sender) collect(now int64) {
	s.collectedAt = now
	if s.log.Dirty() {
		s.log.Collect()
		s.behind = true
	}
}

// Step starts a round if one is due, or goes on with one, and returns when to call it next.
func (s *Sender) Step(now int64) int64 {
	s.pacer.Update(now)
	if len(s.drawn) == 0 {
		if !s.Unsent() {
			s.urgent = false
			s.idleAt = now
			return due.Never
		}
		if next := s.nextRound(); now < next && !s.urgent {
			return next
		}
		s.beginRound(now)
	}
	if now >= s.resumeAt {
		s.continueRound(now)
	}
	switch {
	case len(s.drawn) > 0:
		return s.resumeAt
	case s.urgent:
		return now
	case s.Unsent():
		return s.nextRound()
	}
	return due.Never
}

func (s *Sender) nextRound() int64 { return s.roundBegan + int64(s.pacer.Interval()) }

// beginRound draws the peers of a round.
func (s *Sender) beginRound(now int64) {
	s.collect(now)
	fanOut := s.pacer.FanOut()
	if s.urgent {
		fanOut = len(s.roster.All())
	}
	s.urgent = false
	s.roundBegan = now
	s.allAsOf = now
	for p := range s.roster.Members {
		s.allAsOf = min(s.allAsOf, s.peers.Of(p).asOf)
	}
	if placement := s.views.Load().Placement(); placement != nil {
		s.drawn = s.drawReplicas(placement, fanOut)
	} else {
		s.drawn = s.roster.Draw(s.rand, fanOut, s.isBehind)
	}
}

func (s *Sender) isBehind(p *roster.Peer) bool { return s.peers.Of(p).position < s.log.Head() }

// drawReplicas draws the peers of a round where each key has R replicas among N nodes.
//
// A peer then keeps only R in N of the keys. So the round is N/R times wider, and a key reaches as
// many of its replicas as it would in a cluster of R nodes.
//
// A peer that is a replica of no changed key needs no entries. But it does need a span, to know that
// it lacks nothing. Up to fanOut such peers are added, the furthest behind first.
func (s *Sender) drawReplicas(placement *place.Map, fanOut int) []*roster.Peer {
	var unconcerned []*roster.Peer
	isConcerned := func(p *roster.Peer) bool {
		concerned := s.hasChangeFor(p, placement)
		if !concerned && s.isBehind(p) {
			unconcerned = append(unconcerned, p)
		}
		return concerned
	}
	widening := min(max(len(placement.Ready)/placement.Replicas, 1), maxWidening)
	drawn := s.roster.Draw(s.rand, fanOut*widening, isConcerned)

	slices.SortStableFunc(unconcerned, func(a, b *roster.Peer) int {
		return cmp.Compare(s.peers.Of(a).position, s.peers.Of(b).position)
	})
	return append(drawn, unconcerned[:min(len(unconcerned), fanOut)]...)
}

// hasChangeFor reports whether a peer has yet to be sent a change of a key of which it is a replica.
func (s *Sender) hasChangeFor(p *roster.Peer, placement *place.Map) bool {
	sent := s.peers.Of(p)
	if sent.concernedUnder != placement && s.log.HasFor(placement.SegmentsOf(p.ID), sent.position) {
		sent.concernedUnder = placement
	}
	return sent.concernedUnder == placement
}

// continueRound brings the drawn peers up to date in turn, until it has sent bytesPerStep. At the end
// of the round it trims the log.
func (s *Sender) continueRound(now int64) {
	stopAt := s.links.Sent.Bytes + bytesPerStep
	for len(s.drawn) > 0 {
		if s.links.Sent.Bytes >= stopAt {
			s.resumeAt = now + due.Pause
			return
		}
		p := s.drawn[0]
		done := true // with a peer that has departed since it was drawn
		if p.Live() {
			done = s.sendRun(p, now)
		}
		if done {
			s.drawn = s.drawn[1:]
		}
	}
	sentToAll, _ := s.Sent(nil)
	s.log.Trim(sentToAll)
	s.behind = sentToAll < s.log.Head()
}

// sendRun sends a peer its next run of the log, and reports whether that reached the end.
func (s *Sender) sendRun(p *roster.Peer, now int64) (done bool) {
	sent := s.peers.Of(p)
	reader := table.Reader{
		Position: sent.position,
		AsOf:     max(sent.asOf, s.idleAt),
		AllAsOf:  max(s.allAsOf, s.idleAt),
		Segments: s.views.Load().Placement().SegmentsOf(p.ID),
	}
	s.run = s.links.Begin(p)
	sent.position = s.table.Changes(reader, now, &s.entry, s.putEntry)
	sent.concernedUnder = nil

	span := frame.Span{After: reader.Position, Through: sent.position}
	done = sent.position == s.log.Head()
	if done {
		// The time is not now: checks may have made changes since the log was last collected.
		sent.asOf = s.collectedAt
		span.AsOf = s.collectedAt
	}
	s.run.End(frame.Header{Span: &span}, 0)
	return done
}
