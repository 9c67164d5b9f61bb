package limiter

import (
	"time"

	"github.com/natslimit/natslimit/limiter/internal/cluster/presence"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/membership"
)

// sweepPause is the gap between the parts of a long sweep of the table, in which other work goes on.
const sweepPause = int64(5 * time.Millisecond)

// Step does what is due: it sends frames and calls the done functions of Submit. It returns how
// long the caller may wait before the next Step, unless Wake or Receive comes first.
func (e *Engine) Step() time.Duration {
	e.enter()
	next := e.now + e.stallLimit()/2
	if e.presence.State() != membership.Left {
		next = e.step()
	}
	wait := time.Duration(max(0, next-e.now))
	outgoing := e.links.Take()
	finished := e.board.Finished()
	e.mu.Unlock()

	// Frames go first, so that peers are sent a seat or a charge before its caller can act on it.
	for _, f := range outgoing {
		e.env.Transport.Send(f.To, f.Data)
	}
	for _, r := range finished {
		r.Done()
	}
	clear(finished)
	return wait
}

// step gives each part its turn, and returns the time at which something is next due.
func (e *Engine) step() int64 {
	if e.now >= e.nextTick {
		e.tick()
	}
	claimsDue := e.router.Step(e.now)
	tickDue := e.nextTick
	creditsDue := e.credits.Expire(e.now)
	gossipDue := e.gossip.Step(e.now)
	pullsDue := e.puller.Step(e.now)

	// A goodbye waits for all of this work.
	work := presence.Work{
		Busy:      e.router.Busy(),
		UndoUntil: e.router.LastCharged() + max(e.stallLimit(), e.roster.AskTime()),
	}
	work.Receipts = e.mover.Step(e.leaving(), e.now)
	presenceDue := e.presence.Step(work, e.now)
	return min(claimsDue, tickDue, creditsDue, gossipDue, pullsDue, presenceDue)
}

// tick does the work that has no deadline of its own.
func (e *Engine) tick() {
	// During a sweep, ticks come much more often than the rest needs.
	renewalIsDue := e.views.Overdue(e.now) > -e.stallLimit()/2
	if !e.sweeping || renewalIsDue {
		e.tidyUp()
		e.views.Renew(e.now + e.stallLimit())
	}
	e.nextTick = e.now + e.stallLimit()/2
	// No counter is swept before it has had its chance to keep usage.
	e.sweeping = e.adopt() || e.table.Sweep(e.now)
	if e.sweeping {
		e.nextTick = e.now + sweepPause
	}
}

// tidyUp follows the clock and the transport, and lets go of what has expired: peers, holds, receipts and waiters.
func (e *Engine) tidyUp() {
	jump := e.clock.follow()
	if jump > 0 {
		e.log.Warn("the wall clock moved forward; following it", "step", jump)
	}
	e.links.SetMaxPayload(e.env.Transport.MaxPayload())
	for _, lost := range e.presence.Expire(e.now) {
		e.forget(lost)
	}
	e.presence.CheckClock(e.now)
	e.witness.Review(e.now)
	e.router.Sweep(e.now)
	e.table.Tickets.Sweep(e.now)
	e.table.Tickets.ReviewQueues(e.now, e.restate)
}

// restate gives the terms of a pool the limit that is now in force for its key.
func (e *Engine) restate(terms *policy.Terms, key string) {
	var present policy.Terms
	rules := &e.rules.Load().set
	found, _ := rules.FindOf(terms.Scope, key, rules.PlanOf(terms), e.now, &present)
	if found && present.Seated() && !present.Strict {
		*terms = present
	}
}

// forget stops waiting for a peer that departed.
func (e *Engine) forget(p *roster.Peer) {
	e.router.Forget(p, e.now)
	e.witness.Departed(p, e.now)
	e.presence.Forget(p)
}
