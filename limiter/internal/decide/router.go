package decide

import (
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/prepay"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

// Config is what a Router works with.
type Config struct {
	Board   *Board
	Roster  *roster.Roster
	Table   *table.Table
	Credits *prepay.Credits
	Links   *link.Links
	Views   *view.Tracker
	// Hurry asks for a round of gossip to all peers.
	Hurry func()
	// Suspected is told that a peer has just become suspect, and is to publish a view that takes this in.
	Suspected func(now int64)
	// PartitionTimeout is how long a node that has vanished may still be running.
	PartitionTimeout time.Duration
}

// Store decides strict claims on JetStream. Submit never blocks. The store sets the claim's Decision, and
// gives the claim back with [Board.Return].
type Store interface {
	Submit(c *Claim)
}

// Router moves claims from state to state. It is not safe for concurrent use.
type Router struct {
	cfg   Config
	board *Board
	asker *asker
	owner *owner
	store Store // nil without JetStream
}

// NewRouter makes a router.
func NewRouter(cfg Config) *Router {
	return &Router{cfg: cfg, board: cfg.Board, asker: newAsker(cfg), owner: newOwner(cfg)}
}

// UseStore lets the router decide strict claims. Call it before the first Step.
func (r *Router) UseStore(store Store) { r.store = store }

// route carries out a move, and then all that follow from it.
func (r *Router) route(m move, now int64) {
	for {
		switch m.to {
		case unchanged:
		case queued:
			r.asker.enqueue(m.claim)
		case asking:
			m.to = r.asker.send(m.claim, now)
			continue
		case owning:
			r.owner.take(m.claim, now)
		case storing:
			r.submitToStore(m.claim)
		case decided:
			r.asker.land(m.claim)
			r.board.takeBack(m.claim)
		}
		m = r.nextMove(now)
		if m.none() {
			// An ended call goes on only when nothing else moves; see continueCall.
			continued := r.owner.continueCall(now)
			if !continued {
				return
			}
		}
	}
}

// drain carries out the moves that the parts have ready.
func (r *Router) drain(now int64) { r.route(move{}, now) }

// nextMove takes a move from the first part that has one. Claims that are nearest to their answer go first.
func (r *Router) nextMove(now int64) move {
	m := r.owner.moves.pop()
	if m.none() {
		m = r.asker.nextMove(now)
	}
	if m.none() {
		m = r.board.nextMove(now)
	}
	return m
}

func (r *Router) submitToStore(c *Claim) {
	// A node whose clock is astray would write epochs that mean nothing to the others.
	if r.store == nil || r.cfg.Views.Load().Astray {
		c.Decision = c.Unavailable()
		c.Decision.Unwritten = true
		r.board.takeBack(c)
		return
	}
	r.store.Submit(c)
}

// Step starts the requests that have been added, and moves on every claim whose time has come. It returns
// when it next has something to do.
func (r *Router) Step(now int64) (next int64) {
	r.board.takeIn()
	r.drain(now)
	r.retryLateAsks(now)
	r.owner.expireCalls(now)
	r.drain(now)
	r.owner.startFolds(now)
	pausedUntil := r.resumePaused(now)
	seatsDue := r.stepSeats(now)
	return min(pausedUntil, seatsDue, r.asker.due, r.owner.calls.due)
}

func (r *Router) retryLateAsks(now int64) {
	for _, late := range r.asker.takeLate(now) {
		newlySuspect := r.asker.blame(late)
		if newlySuspect {
			r.cfg.Suspected(now)
		}
		r.route(move{late.claim, r.asker.retry(late, now)}, now)
	}
}

// resumePaused restarts the claims whose pause is over, and returns when the next one's is.
func (r *Router) resumePaused(now int64) int64 {
	for {
		m, next := r.board.unpause(now)
		if m.none() {
			return next
		}
		r.route(m, now)
	}
}

// stepSeats expires seats, serves queues, and sends the seats that have changed. Each of those can lead to
// the others. It returns when something is next due.
func (r *Router) stepSeats(now int64) int64 {
	self := r.cfg.Roster.Self
	hearHere := func(entry *frame.Entry) { r.board.hearSeats(self, self, entry, now) }
	r.cfg.Table.Tickets.ExpireSeats(now)
	r.board.wakeWaiters(now)
	for more := true; more; {
		r.drain(now)
		more = r.owner.serveQueues(now)
		if !more {
			more = r.owner.spreadSeats(now, hearHere)
		}
	}
	next := min(r.cfg.Table.Tickets.SeatsDue(), r.board.waitersDue())
	// What is overdue has been left for the next step, so that checks come in between.
	return max(next, now+due.Pause)
}

// Sweep forgets what has outlived its time and has no deadline of its own. Call it now and then.
func (r *Router) Sweep(now int64) { r.owner.sweep(now) }

// HearNote acts on the note of a peer's entry. Call it once for each note, after the entry's counts have been
// merged.
func (r *Router) HearNote(from *roster.Peer, entry *frame.Entry, terms *policy.Terms, now int64) {
	var m move
	note := &entry.Note
	switch note.Op {
	case frame.Spend, frame.Peek, frame.Charge, frame.Weigh,
		frame.Refund, frame.Reset, frame.Return,
		frame.Undo, frame.Commit, frame.Settle, frame.Renew:
		c := claimIn(note, from, terms, entry.Key, now)
		if note.Op == frame.Spend && note.Parts > 0 {
			r.owner.hearPart(c, note, now)
		} else {
			r.owner.take(c, now)
		}
	case frame.Call, frame.Tell:
		r.owner.hearCall(from, note, &table.Check{Terms: *terms, Key: entry.Key}, now)
	case frame.Ack:
		r.owner.hearAck(from, entry)
	case frame.Verdict:
		m = r.asker.hearVerdict(from, entry, terms, now)
	case frame.Redirect:
		m = r.asker.hearRedirect(from, note, now)
	}
	r.route(m, now)
}

// HearSeats takes in what a peer's entry of a concurrency limit says of the claims that are parked here.
func (r *Router) HearSeats(from *roster.Peer, entry *frame.Entry, now int64) {
	r.board.hearSeats(from.ID, r.cfg.Roster.Self, entry, now)
}

// Hear notes a peer's sign of life, so that calls wait for it again.
func (r *Router) Hear(p *roster.Peer) { r.owner.hear(p) }

// Forget stops waiting for a peer that has departed.
func (r *Router) Forget(p *roster.Peer, now int64) {
	for _, stranded := range r.asker.takeStranded(p) {
		r.route(move{stranded.claim, r.asker.reroute(stranded, now)}, now)
	}
	r.owner.forget(p)
	r.drain(now)
}

// Restored notes that this node has read the state file of a node that had some peers.
func (r *Router) Restored(peers int) { r.owner.restored(peers) }

// Busy reports whether any claim is in hand, this node's or a peer's.
func (r *Router) Busy() bool { return r.board.busy() || r.owner.busy() }

// LastCharged returns when this node last charged for a peer, which may yet send an undo.
func (r *Router) LastCharged() int64 { return r.owner.lastCharged }
