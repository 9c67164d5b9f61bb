package envoy

import (
	"context"
	"slices"
	"time"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/api/tracing"
	"github.com/natslimit/natslimit/limiter"
)

// verdict is what became of a hit.
type verdict struct {
	limiter.Result
	// over is set if the hit is over its limit, even if that limit is a shadow.
	over bool
	// guessed is set if the deadline came before the node's decision.
	guessed bool
	// err is set if there is no decision.
	err *limiter.Error
}

// denies reports whether the descriptor's code is OVER_LIMIT.
func (v *verdict) denies() bool { return v.over && !v.ShadowDenied }

func verdictOf(outcome limiter.Outcome) verdict {
	switch {
	case outcome.Err != nil:
		return verdict{err: outcome.Err}
	case outcome.Reason == limiter.Unavailable:
		return verdict{err: refuse(undecided, "no decision could be had")}
	}
	// A shadow limit beside enforced ones neither excuses a denial, nor makes one of a hit that was charged.
	if results.Any(outcome.Result, isEnforced) {
		outcome.ShadowDenied = false
	}
	return verdict{Result: outcome.Result, over: !outcome.Allowed || outcome.ShadowDenied}
}

func isEnforced(limit limiter.Result) bool { return !results.IsShadow(limit) }

// decider has a node decide the hits of calls.
type decider struct {
	node        *limiter.Node
	sparePassed bool
	guesses     guesses
}

// decide returns a verdict for each hit, in time for the deadline of ctx.
func (d *decider) decide(ctx context.Context, hits []hit, span *tracing.Span) []verdict {
	r := round{decider: d, hits: hits, verdicts: make([]verdict, len(hits)), giveUpAt: timeToGiveUp(ctx), span: span}
	var together []int
	for i := range hits {
		switch h := &hits[i]; {
		case !h.counted():
		case d.sparePassed && !h.check.Peek && !h.givesBack:
			together = append(together, i)
		default:
			// A hit must see what an earlier one of the same call has done to its counter.
			if r.isBusyWith(h.counter()) {
				r.await(ctx)
			}
			r.start(i)
		}
	}
	r.await(ctx)
	if len(together) == 0 {
		return r.verdicts
	}
	// A hit that spends nothing can deny the call too. As part of the group, it has the others spared.
	if denier := slices.IndexFunc(r.verdicts, func(v verdict) bool { return v.denies() }); denier >= 0 {
		together = slices.Insert(together, 0, denier)
	}
	for group := range slices.Chunk(together, limiter.MaxAll) {
		r.start(group...)
	}
	r.await(ctx)
	return r.verdicts
}

// timeToGiveUp leaves a third of a call's time for the reply to travel. It is zero if there is no deadline;
// the node then answers within its own timeouts.
func timeToGiveUp(ctx context.Context) time.Time {
	deadline, ok := ctx.Deadline()
	if !ok {
		return time.Time{}
	}
	return deadline.Add(-time.Until(deadline) / 3)
}

// round is the deciding of one call.
type round struct {
	*decider
	hits     []hit
	verdicts []verdict
	giveUpAt time.Time
	span     *tracing.Span
	// open has the tasks that wait for another node.
	open []*task
}

// task is the deciding of one hit, or of several that are charged all or none. It runs to its end even if the
// call does not wait for it, so that no cost is lost.
type task struct {
	// indexes has the places of its hits in the call.
	indexes []int
	hits    []hit
	// verdicts may be read once done is closed.
	verdicts []verdict
	done     chan struct{}
}

func (r *round) isBusyWith(c counter) bool {
	return slices.ContainsFunc(r.open, func(t *task) bool { return t.hits[0].counter() == c })
}

// start decides hits on the spot if it can, and otherwise opens a task for them.
func (r *round) start(indexes ...int) {
	op := limiter.OpAllow
	if len(indexes) > 1 {
		op = limiter.OpAllowAll
	} else if r.hits[indexes[0]].givesBack {
		op = limiter.OpRefund
	}
	checks := make([]limiter.Check, len(indexes))
	for n, i := range indexes {
		checks[n] = r.hits[i].check
	}
	outcomes, pending := r.submit(op, checks...)
	if pending != nil {
		r.span.Waited()
	}
	if pending == nil && op == limiter.OpAllow {
		if v, final := r.concludeHere(&r.hits[indexes[0]], outcomes[0]); final {
			r.verdicts[indexes[0]] = v
			return
		}
	}
	t := &task{indexes: slices.Clone(indexes), done: make(chan struct{})}
	for _, i := range indexes {
		t.hits = append(t.hits, r.hits[i])
	}
	r.open = append(r.open, t)
	go r.finish(t, outcomes, pending)
}

// await collects the verdicts of the open tasks, and guesses those that come too late.
func (r *round) await(ctx context.Context) {
	if len(r.open) == 0 {
		return
	}
	if !r.giveUpAt.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, r.giveUpAt)
		defer cancel()
	}
	for _, t := range r.open {
		select {
		case <-t.done:
		case <-ctx.Done():
		}
		// If both are ready, select takes either, and a decision is better than a guess.
		decided := isClosed(t.done)
		for n, i := range t.indexes {
			if decided {
				r.verdicts[i] = t.verdicts[n]
			} else {
				r.verdicts[i] = r.guess(&t.hits[n], t.done)
			}
		}
	}
	r.open = nil
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// submit starts an operation. Its outcomes may be read once pending is closed, or at once if that is nil.
func (d *decider) submit(op limiter.Op, checks ...limiter.Check) (outcomes []limiter.Outcome, pending <-chan struct{}) {
	outcomes = make([]limiter.Outcome, len(checks))
	done := make(chan struct{})
	if d.node.Submit(op, checks, outcomes, func() { close(done) }) {
		return outcomes, nil
	}
	return outcomes, done
}

// finish waits for the outcomes of a task's hits, and does what they leave to do.
func (d *decider) finish(t *task, outcomes []limiter.Outcome, pending <-chan struct{}) {
	defer close(t.done)
	if pending != nil {
		<-pending
	}
	t.verdicts = make([]verdict, len(t.hits))
	// One invalid check keeps a whole group from being decided. The others must still be limited.
	refused := len(t.hits) > 1 && slices.ContainsFunc(outcomes, func(o limiter.Outcome) bool { return o.Err != nil })
	for n := range t.hits {
		h := &t.hits[n]
		if refused {
			outcomes[n] = d.do(limiter.OpAllow, h.check)
		}
		v, final := d.concludeHere(h, outcomes[n])
		if !final {
			v = d.overdraw(h, v)
		}
		t.verdicts[n] = v
	}
}

// do waits for an operation on one check.
func (d *decider) do(op limiter.Op, check limiter.Check) limiter.Outcome {
	outcomes, pending := d.submit(op, check)
	if pending != nil {
		<-pending
	}
	return outcomes[0]
}

// concludeHere returns the verdict on a hit, and reports whether it is final.
//
// envoyproxy/ratelimit adds a cost first, and denies if the count is then above the limit. A node denies
// first, and adds nothing. So after a denial the cost has yet to be counted, and a hit without a cost has yet
// to be judged: the node denied it because nothing remains, but it is over only if the limit has been passed.
func (d *decider) concludeHere(h *hit, outcome limiter.Outcome) (v verdict, final bool) {
	v = verdictOf(outcome)
	if h.givesBack {
		v.over = false
	}
	switch {
	case !v.over || !h.countsDenied:
		return v, true
	case h.native():
		return v, false // Overdraw would leave the waits on other nodes too short
	case !h.check.Peek && h.windowEndsSoon():
		return v, true // the cost must not count in the next window
	}
	return v, d.node.Overdraw(h.check)
}

// overdraw charges a hit that was denied, and judges it by the count that this leaves.
func (d *decider) overdraw(h *hit, denial verdict) verdict {
	charged := d.do(limiter.OpCharge, h.check)
	after := verdictOf(charged)
	switch {
	case after.err != nil:
		denial.Degraded = true
	case h.check.Peek:
		denial.over = charged.Overdrawn
	case h.native() && after.LimitName != denial.LimitName:
		// The charge has left another of the rule's limits the furthest from room.
		denial.LimitName, denial.Limit = after.LimitName, after.Limit
		denial.Window = after.Window
		fallthrough
	case h.native():
		denial.RetryAfter = after.RetryAfter
		denial.ResetAfter = after.ResetAfter
	}
	return denial
}
