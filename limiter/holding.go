package limiter

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
)

// Holding is a decision whose tickets are renewed until they are settled. Its methods are for one
// goroutine at a time.
type Holding struct {
	AllResult
	reserver Reserver
	// work is the context that the caller works under, and endWork ends it.
	work    context.Context
	endWork context.CancelCauseFunc
	// lasting has the values of the caller's context, and never ends. It carries the requests that must
	// be made even after the caller has gone.
	lasting context.Context
	// granted is when the decision came, from which its delays count.
	granted time.Time
	// tickets has an entry for each result, which is nil unless its ticket may be open.
	tickets []*openTicket
}

// openTicket is a ticket of a Holding that is not known to be closed. A goroutine renews it.
type openTicket struct {
	ttl          time.Duration
	stopRenewing context.CancelFunc
	// renewingOver is closed when that goroutine has ended. Until then, expires and lost are its alone.
	renewingOver chan struct{}
	expires      time.Time
	// lost is ErrSeatLost or nil.
	lost error
	// unconfirmed is set once a settle has got no answer. It may have been applied, so Release repeats
	// it at the same cost.
	unconfirmed bool
	cost        int64
}

// Hold reserves checks, all or none. If they are allowed, it renews their tickets until Release,
// which the caller must call, even after ctx has ended.
//
// It waits for room as [Acquire] does, but only for the longest QueueFor among the checks, and several
// checks always poll. It also sits out the wait that a MaxWait may bring, and asks again if room is
// made meanwhile.
func Hold(ctx context.Context, r Reserver, checks ...Check) (*Holding, error) {
	var patience time.Duration
	for i := range checks {
		if checks[i].QueueFor < 0 {
			return nil, errorf(BadRequest, "queue_for must not be negative, as %v is", checks[i].QueueFor)
		}
		patience = max(patience, checks[i].QueueFor)
	}
	if patience > 0 {
		return reserveWithin(ctx, r, checks, patience)
	}
	return reserveOnce(ctx, r, checks)
}

// reserveOnce reserves checks and sits out their delay. It returns a denial as it is, and asks again only
// if room is made during the delay.
func reserveOnce(ctx context.Context, r Reserver, checks []Check) (*Holding, error) {
	for ctx.Err() == nil {
		h, err := newHolding(ctx, r, checks)
		if err != nil || !h.Allowed {
			return h, err
		}
		if askAgain := h.sitOut(ctx); askAgain {
			_ = h.settleAll(0) // it repeats what fails
			continue
		}
		if err := ctx.Err(); err != nil {
			return nil, h.abandon(err)
		}
		return h, nil
	}
	return nil, ctx.Err()
}

// newHolding reserves checks, and starts to renew their tickets if they are allowed.
func newHolding(ctx context.Context, r Reserver, checks []Check) (*Holding, error) {
	// The request outlasts ctx, or nobody would learn the ticket of a seat that it took.
	h := &Holding{reserver: r, work: ctx, lasting: context.WithoutCancel(ctx), endWork: func(error) {}}
	asked, err := h.reserve(ctx, checks)
	if err != nil {
		return nil, err
	}
	h.granted = time.Now()
	h.tickets = make([]*openTicket, len(h.Results))
	if !h.Allowed {
		return h, nil
	}
	h.work, h.endWork = context.WithCancelCause(ctx)
	for i, result := range h.Results {
		if result.Ticket != "" {
			h.startRenewing(i, cmp.Or(checks[i].TTL, ticket.DefaultTTL), asked)
		}
	}
	return h, nil
}

// reserve sets the Holding's decision, and returns the time from which the tickets' ttls count. It sends a
// lone check on its own, since an all-or-none request can neither be strict nor queue.
func (h *Holding) reserve(ctx context.Context, checks []Check) (asked time.Time, err error) {
	h.AllResult, err = AskWithinMaxWait(ctx, checks, func(checks []Check) (AllResult, error) {
		asked = time.Now()
		if len(checks) != 1 {
			return h.reserver.ReserveAll(h.lasting, checks)
		}
		var result Result
		var err error
		if checks[0].QueueFor > 0 {
			result, asked, err = awaitSeat(ctx, h.reserver, checks[0])
		} else {
			result, err = h.reserver.Reserve(h.lasting, checks[0])
		}
		return AllResult{Allowed: result.Allowed, RetryAfter: result.RetryAfter, Results: []Result{result}}, err
	})
	return asked, err
}

// startRenewing starts the goroutine that renews the ticket of result i. Only the loss of a seat ends
// the work: the units of a rate limit stay charged when their ticket expires.
func (h *Holding) startRenewing(i int, ttl time.Duration, asked time.Time) {
	result := h.Results[i]
	ctx, stop := context.WithCancel(h.lasting)
	t := &openTicket{ttl: ttl, stopRenewing: stop, renewingOver: make(chan struct{})}
	h.tickets[i] = t
	go func() {
		defer close(t.renewingOver)
		t.expires = renewUntilDone(ctx, h.reserver, result.Ticket, ttl, asked)
		expired := !time.Now().Before(t.expires)
		if expired && isSeat(result) {
			t.lost = ErrSeatLost
			h.endWork(ErrSeatLost)
		}
	}()
}

// isSeat reports whether a reservation's rule has a concurrency limit that is enforced.
func isSeat(r Result) bool {
	return slices.ContainsFunc(r.each(), func(limit LimitResult) bool {
		unlimited := limit.Limit == MaxUnits // which has no window either
		return limit.Window == 0 && !unlimited && !limit.inShadow()
	})
}

// renewUntilDone renews a ticket until ctx ends or the ticket is gone, and returns when it expires.
// It counts each ttl from when it was asked for, so it gives up before the cluster does.
func renewUntilDone(ctx context.Context, r Reserver, token string, ttl time.Duration, asked time.Time) time.Time {
	interval := ttl / 3
	expires := asked.Add(ttl)
	next := asked.Add(interval)
	for {
		if err := sleepUntil(ctx, next); err != nil {
			return expires
		}
		asked = time.Now()
		if !asked.Before(expires) {
			return expires
		}
		// A request that gets lost must leave time for another.
		attempt, cancel := context.WithTimeout(ctx, min(interval, expires.Sub(asked)))
		result, err := r.Renew(attempt, token, ttl)
		cancel()
		switch {
		case err == nil && result.Renewed:
			expires = asked.Add(ttl)
			next = asked.Add(interval)
		case err != nil || result.Reason == Unavailable:
			// The ticket may well be open still. Try again soon.
			next = time.Now().Add(min(ttl/20, time.Second, time.Until(expires)))
		default:
			return asked // the cluster says that it is gone
		}
	}
}

// Context returns the context for the work. It ends with that of Hold, at Release, and with the
// cause ErrSeatLost when a seat is lost.
func (h *Holding) Context() context.Context { return h.work }

// Settle closes the ticket of check i at its real cost, and tries three times if the cluster does not
// answer. If that fails the ticket is no longer renewed, and another Settle or Release sends it again.
// It does nothing if that check has no ticket or was settled. The error wraps ErrSeatLost if its seat
// was lost meanwhile.
func (h *Holding) Settle(i int, cost int64) (Result, error) {
	const attempts, pause = 3, 50 * time.Millisecond
	t := h.tickets[i]
	if t == nil {
		return Result{}, nil
	}
	t.stopRenewing()
	<-t.renewingOver
	for attempt := 1; ; attempt++ {
		result, err := h.sendSettle(h.Results[i].Ticket, cost)
		if err == nil {
			// A ticket that was not open has expired since its last renewal, unless an earlier settle,
			// whose answer was lost, has closed it.
			expired := !result.Settled && !t.unconfirmed
			if expired && isSeat(h.Results[i]) {
				t.lost = ErrSeatLost
			}
			h.tickets[i] = nil
			return result, t.lost
		}
		if isRefusal(err) {
			return result, errors.Join(t.lost, err)
		}
		t.unconfirmed = true
		t.cost = cost
		if attempt == attempts {
			return result, errors.Join(t.lost, err)
		}
		time.Sleep(pause)
	}
}

// sendSettle returns an error unless the ticket is now known to be closed.
func (h *Holding) sendSettle(token string, cost int64) (Result, error) {
	result, err := h.reserver.Settle(h.lasting, token, cost)
	if err != nil {
		return result, err
	}
	if !result.Settled && result.Reason == Unavailable {
		return result, ErrUndecided
	}
	return result, nil
}

// Release settles the open tickets, which frees their seats: as reserved, or at the cost of a Settle
// that failed. Its errors are those of Settle. What it cannot settle, it goes on sending in the
// background until the ticket expires.
func (h *Holding) Release() error { return h.settleAll(AsReserved) }

// settleAll ends the work, and settles each open ticket at a cost, unless a settle at another is unconfirmed.
func (h *Holding) settleAll(cost int64) (err error) {
	h.endWork(nil)
	for i, t := range h.tickets {
		if t == nil {
			continue
		}
		if !t.unconfirmed {
			t.cost = cost
		}
		_, failure := h.Settle(i, t.cost)
		err = errors.Join(err, failure)
		stillOpen := h.tickets[i] != nil
		if stillOpen && !isRefusal(failure) {
			h.settleLater(h.Results[i].Ticket, t.cost, t.expires)
		}
	}
	return err
}

// settleLater repeats a settle in the background until the ticket expires, since its issuer may only be
// cut off for a while.
func (h *Holding) settleLater(token string, cost int64, expires time.Time) {
	const pause = 500 * time.Millisecond
	if time.Until(expires) <= pause {
		return
	}
	time.AfterFunc(pause, func() {
		if _, err := h.sendSettle(token, cost); err != nil && !isRefusal(err) {
			h.settleLater(token, cost, expires)
		}
	})
}

// undecided reports whether the cluster could not decide one of the checks.
func (h *Holding) undecided() bool {
	return slices.ContainsFunc(h.Results, func(r Result) bool { return r.Reason == Unavailable })
}
