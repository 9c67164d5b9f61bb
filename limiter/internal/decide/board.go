package decide

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

// maxPending bounds the claims that wait for a peer or for JetStream. Further requests are shed.
const maxPending = 1 << 15

// StrictTimeouts is how many owner timeouts a strict check may take, where others have two. By default
// that is less than the Go client waits, so the caller hears the denial.
const StrictTimeouts = 3

// Request is those checks of one call that could not be answered on the spot.
type Request struct {
	Claims []Claim
	// All is set for an all-or-none request.
	All bool
	// Done is for whoever takes the request from [Board.Finished] to call.
	Done func()

	arrived, deadline int64
	// open counts the claims that are under way.
	open int
	// resolved is set once every claim has its decision and, if the request is all-or-none, its charges
	// stand or are undone. Only follow-ups are left then.
	resolved bool
	// undoing is set once an all-or-none request is denied, and its charges are being undone for good.
	undoing bool
	// doubted is set if the node doubted that it had the whole cluster when the request arrived.
	doubted bool
	// several is set if the claims are the limits of one check that spends; see boardbundle.go. waited is set
	// while such a request waits for its seat.
	several, waited bool
}

// Checks yields the claims of each of the request's checks: one, or one for each limit of its rule.
func (r *Request) Checks(yield func([]Claim) bool) {
	for rest := r.Claims; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Index == rest[0].Index {
			n++
		}
		if !yield(rest[:n]) {
			return
		}
		rest = rest[n:]
	}
}

// weight returns what the request adds to Board.pending. The limits of one check count as one, so that none is
// left pending while their request waits for a seat.
func (r *Request) weight() int64 {
	if r.several {
		return 1
	}
	return int64(len(r.Claims))
}

// BoardConfig is what a Board works with. Its functions are called from any goroutine.
type BoardConfig struct {
	Table *table.Table
	Views *view.Tracker
	// OwnerTimeout returns the owner timeout, two of which a request may take.
	OwnerTimeout func() int64
	// TermsAt sets a check's Terms and Until to those that its rule will give its key at a time, on a plan.
	TermsAt func(check *table.Check, plan string, at int64)
}

// Board keeps the requests in hand. Its exported methods are safe for concurrent use, but for Finished and
// Waiters, which belong with the Router's.
type Board struct {
	table        *table.Table
	views        *view.Tracker
	ownerTimeout func() int64
	termsAt      func(check *table.Check, plan string, at int64)

	closed     atomic.Bool
	dismissing atomic.Bool
	// pending counts the claims of unfinished requests, but for those that wait for a seat.
	pending atomic.Int64

	// mu guards added and returned, through which other goroutines hand work to the router's.
	mu       sync.Mutex
	added    []*Request
	returned []*Claim
	// anyReturned is set while returned has claims. pending does not tell, since it leaves out the owner's writes.
	anyReturned atomic.Bool

	// The rest belongs to the router's goroutine. nextMove serves the first four in this order, so that work in
	// hand ends before new work begins.
	continuing moves
	cameBack   []*Claim
	starting   moves
	unstarted  []*Request

	paused   []paused
	waiters  waiters
	finished []*Request
}

// paused is a claim that starts again at a time.
type paused struct {
	claim *Claim
	until int64
}

// NewBoard makes a board.
func NewBoard(cfg BoardConfig) *Board {
	return &Board{table: cfg.Table, views: cfg.Views, ownerTimeout: cfg.OwnerTimeout, termsAt: cfg.TermsAt}
}

// Close makes the board take no more requests. It takes the lock so that no request slips in after the node
// has found itself idle and left.
func (b *Board) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed.Store(true)
}

// Closed reports whether Close was called.
func (b *Board) Closed() bool { return b.closed.Load() }

func (b *Board) busy() bool {
	return b.pending.Load() > 0 || b.waiters.count() > 0 || b.waiters.confirming > 0
}

// Add takes a request, which comes back from Finished. If the board is closed or full, it instead concludes
// the request at once, and returns how many checks it has denied as unavailable.
func (b *Board) Add(r *Request, now int64) (added bool, shed int) {
	r.arrived = now
	r.deadline = now + 2*b.ownerTimeout()
	for i := range r.Claims {
		c := &r.Claims[i]
		c.request = r
		c.callerOp = c.Op
		c.Deadline = b.deadlineOf(c)
	}
	b.mu.Lock()
	added = !b.closed.Load() && b.pending.Load() < maxPending
	if added {
		b.pending.Add(r.weight())
		b.added = append(b.added, r)
	}
	b.mu.Unlock()
	if added {
		return true, 0
	}
	return false, b.shed(r, now)
}

// shed concludes a request that there is no room for, and returns how many of its checks were undecided.
func (b *Board) shed(r *Request, now int64) (undecided int) {
	for i := range r.Claims {
		c := &r.Claims[i]
		if !c.Decision.Made {
			c.denyAsUnavailable()
			undecided++
		}
	}
	if r.All && !r.resolved {
		b.resolveHere(r, now)
	}
	b.conclude(r, now)
	return min(undecided, int(r.weight()))
}

func (b *Board) deadlineOf(c *Claim) int64 {
	if c.Strict {
		return c.request.arrived + StrictTimeouts*b.ownerTimeout()
	}
	return c.request.deadline
}

// Return hands back claims that the Store has decided.
func (b *Board) Return(claims []*Claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.returned = append(b.returned, claims...)
	b.anyReturned.Store(true)
}

// takeIn brings what was added and returned over to the router's goroutine.
func (b *Board) takeIn() {
	if b.pending.Load() == 0 && !b.anyReturned.Load() {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.unstarted = append(b.unstarted, b.added...)
	b.added = nil
	b.cameBack = append(b.cameBack, b.returned...)
	b.returned = nil
	b.anyReturned.Store(false)
}

// takeBack takes a claim that has its decision.
func (b *Board) takeBack(c *Claim) { b.cameBack = append(b.cameBack, c) }

// nextMove works on the board's claims until one of them is to leave it, or nothing is left to do.
func (b *Board) nextMove(now int64) move {
	for {
		if m := b.continuing.pop(); !m.none() {
			return m
		}
		if last := len(b.cameBack) - 1; last >= 0 {
			c := b.cameBack[last]
			b.cameBack[last] = nil
			b.cameBack = b.cameBack[:last]
			b.review(c, now)
			continue
		}
		m := b.starting.pop()
		if !m.none() || len(b.unstarted) == 0 {
			return m
		}
		r := b.unstarted[0]
		b.unstarted[0] = nil
		b.unstarted = b.unstarted[1:]
		b.start(r, now)
	}
}

// start sends out the undecided claims of a request.
func (b *Board) start(r *Request, now int64) {
	if r.several {
		b.advance(r, now)
		return
	}
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.Decision.Made {
			continue
		}
		if c.Strict {
			c.Path = tally.Strict
		}
		// A node that is still fetching counts may not have heard that the key is blocked.
		c.degraded = c.Block != nil && b.views.Load().Fetching()
		r.open++
		if c.SeatOrNone().Queues() {
			b.admitWaiter(c, now)
		} else {
			b.starting.push(c, c.firstState())
		}
	}
	b.advance(r, now)
}

// review looks at a claim that has come back decided. Either that decision is its last, or the claim is
// parked, paused or sent out again.
func (b *Board) review(c *Claim, now int64) {
	r, d := c.request, &c.Decision
	b.waiters.endAsk(c)
	switch {
	case c.confirmBy != 0:
		b.endConfirmation(c, now)
		return
	case r == nil:
		// The owner made this claim for work of its own, and waits for it.
		b.continuing.push(c, owning)
		return
	case c.original != nil:
		b.endFollowUp(c, now)
	case d.Queued:
		b.park(c)
		return
	case c.SeatOrNone().Queues() && d.Allowed():
		b.waiters.waited.Observe(time.Duration(now - r.arrived))
	case d.Contended && c.outwaitsContention() && b.hasTime(r, now):
		b.pause(c, now)
		return
	case d.Contended && c.usesReceipt():
		// The receipt is still on its way to another node, or being settled. The ticket may be open.
		*d = c.Unavailable()
	case c.mustSearchOn():
		c.searched = append(c.searched, d.Issuer)
		b.continuing.push(c, asking)
		return
	}
	r.open--
	b.advance(r, now)
}

// outwaitsContention reports whether a claim that met held units is tried again by itself. An all-or-none
// request retries its claims in an order of its own, and an eventual or a shadow check never waits.
func (c *Claim) outwaitsContention() bool {
	neverWaits := c.Eventual() || c.Shadow
	return c.usesReceipt() || (c.Decides() && !c.request.All && !neverWaits)
}

// mustSearchOn reports whether a node has answered that it lacks the claim's receipt, which another may have.
func (c *Claim) mustSearchOn() bool {
	notThere := !c.Decision.Done && c.Decision.Denial != table.Unavailable
	return c.usesReceipt() && notThere && !c.exhausted
}

// advance takes a request's next step if none of its claims is under way: it resolves an all-or-none request,
// then makes the follow-ups, and then finishes the request.
func (b *Board) advance(r *Request, now int64) {
	for r.open == 0 && !r.resolved {
		switch {
		case r.several:
			r.resolved = b.advanceSeveral(r, now)
		case r.All:
			r.resolved = b.advanceAll(r, now)
		default:
			r.resolved = true
		}
	}
	if r.open > 0 {
		return
	}
	for i := range r.Claims {
		started := b.startFollowUp(&r.Claims[i], now)
		if started {
			r.open++
		}
	}
	if r.open == 0 && r.several {
		b.startLeaving(r, now)
	}
	if r.open == 0 {
		b.conclude(r, now)
		b.pending.Add(-r.weight())
		b.finished = append(b.finished, r)
	}
}

// hasTime reports whether a request can afford to try one of its checks again.
func (b *Board) hasTime(r *Request, now int64) bool { return r.deadline-now > b.ownerTimeout()/2 }

// pause makes a claim start afresh after a moment.
func (b *Board) pause(c *Claim, now int64) {
	c.Op = c.callerOp
	c.Deadline = b.deadlineOf(c)
	c.mustChargeAgain = false
	c.trail = trail{}
	b.paused = append(b.paused, paused{c, now + due.Pause})
}

// unpause returns the move of a claim whose pause is over. If there is none, it returns when there will be.
// All pauses are equally long, so the list is in order of their ends.
func (b *Board) unpause(now int64) (m move, next int64) {
	if len(b.paused) == 0 {
		return move{}, due.Never
	}
	first := b.paused[0]
	if now < first.until {
		return move{}, first.until
	}
	b.paused[0] = paused{}
	b.paused = b.paused[1:]
	return move{first.claim, first.claim.firstState()}, now
}

// Finished returns the requests that have ended since the last call. The list is valid until the Router is
// next called.
func (b *Board) Finished() []*Request {
	finished := b.finished
	b.finished = b.finished[:0]
	return finished
}
