// Package gate admits requests on behalf of the HTTP, NATS and gRPC middleware. It knows none of
// those transports, though it states its verdicts as HTTP statuses.
//
// A [Gate] gets checks decided. [Limits] builds a request's checks from a middleware's options, and
// its [Pass] corrects the counts once the response is known.
package gate

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/api/internal/quota"
	"github.com/natslimit/natslimit/api/internal/turn"
	"github.com/natslimit/natslimit/limiter"
)

// Limiter is enough for one check at a time.
type Limiter interface {
	Allow(ctx context.Context, check limiter.Check) (limiter.Result, error)
}

// FullLimiter is what Limits needs.
type FullLimiter interface {
	Limiter
	refunder
	AllowAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error)
}

type refunder interface {
	Refund(ctx context.Context, check limiter.Check) (limiter.Result, error)
}

// Gate gets the checks of one middleware decided. It reserves them where they need a ticket, and
// otherwise just charges them.
type Gate struct {
	limiter Limiter
	turns   *turn.Lines
	rights  ticketRights
	// reserves is set once a named rule has turned out to have a concurrency limit. Only the nodes know a
	// rule's algorithm, so the gate learns this from a refusal.
	reserves atomic.Bool
}

// New returns a gate that asks l. If l can refund, a request that hangs up during its delay gives its
// place back.
func New(l Limiter) *Gate {
	var refund turn.Asker
	if r, canRefund := l.(refunder); canRefund {
		refund = r.Refund
	}
	return &Gate{limiter: l, turns: turn.New(l.Allow, l.Allow, refund)}
}

// Decide returns the HTTP status for a request with one check, and passes its headers to add. The
// request's key goes after the check's own.
func (g *Gate) Decide(ctx context.Context, check limiter.Check, key string, add func(name, value string)) (Admission, int) {
	if key == "" {
		return Admission{}, http.StatusBadRequest
	}
	check.Key = joinKey(check.Key, key)
	admitted, err := g.admit(ctx, []limiter.Check{check}, false)
	if err != nil {
		return Admission{}, errorStatus(ctx, err)
	}
	quota.Add(add, check.Rule, admitted.Results[0])
	return admitted, quota.Status(admitted.Results...)
}

// errorStatus never lets a request through. Whether an outage does is the Limiter's choice.
func errorStatus(ctx context.Context, err error) int {
	refusal, refused := errors.AsType[*limiter.Error](err)
	if !refused || refusal.Code == limiter.TooManyTickets || refusal.Code == limiter.QueueFull {
		return quota.UndecidedStatus(ctx)
	}
	slog.ErrorContext(ctx, "the rate limiter refused the middleware's check", "error", err)
	return http.StatusInternalServerError
}

// admit takes several checks only if the limiter is a FullLimiter. With prefersTickets, it reserves
// even checks that need no ticket, provided that the limiter has the permission.
func (g *Gate) admit(ctx context.Context, checks []limiter.Check, prefersTickets bool) (Admission, error) {
	reserver, canReserve := g.limiter.(limiter.Reserver)
	if canReserve {
		needsTickets := g.reserves.Load() || slices.ContainsFunc(checks, needsTicket)
		if needsTickets || (prefersTickets && g.rights.have(ctx, reserver)) {
			return g.reserve(ctx, reserver, checks)
		}
	}
	decision, err := g.allow(ctx, checks)
	if canReserve && refusesConcurrency(err) {
		g.reserves.Store(true)
		return g.reserve(ctx, reserver, checks)
	}
	return Admission{AllResult: decision}, err
}

// reserve asks about the peeks first, since they cannot be part of a reservation.
func (g *Gate) reserve(ctx context.Context, reserver limiter.Reserver, checks []limiter.Check) (Admission, error) {
	var a Admission
	var peeks, costs []limiter.Check
	var peeked []int
	for i, check := range checks {
		if check.Peek {
			check.QueueFor, check.Holder = 0, ""
			peeks = append(peeks, check)
			peeked = append(peeked, i)
		} else {
			costs = append(costs, check)
			a.reserved = append(a.reserved, i)
		}
	}
	a.Allowed = true
	a.Results = slices.Repeat([]limiter.Result{{Allowed: true}}, len(checks))
	if peeks != nil {
		decision, err := g.allow(ctx, peeks)
		a.add(peeked, decision)
		if err != nil || !a.Allowed || costs == nil {
			return a, err
		}
	}
	holding, err := limiter.Hold(ctx, reserver, costs...)
	if err != nil {
		return a, err
	}
	a.holding = holding
	a.add(a.reserved, holding.AllResult)
	return a, nil
}

func needsTicket(c limiter.Check) bool {
	asksForSeat := c.QueueFor != 0 || c.Holder != ""
	return c.Algorithm == limiter.Concurrency || c.TTL != 0 || asksForSeat
}

func refusesConcurrency(err error) bool {
	refusal, ok := errors.AsType[*limiter.Error](err)
	return ok && refusal.Code == limiter.BadRequest && strings.Contains(refusal.Message, string(limiter.Concurrency))
}

// allow sends a lone check on its own, which is faster and may be strict. It sits out the delay that
// a check's MaxWait may bring.
func (g *Gate) allow(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error) {
	if len(checks) == 1 {
		// A lone check can have several token buckets too, if its rule has.
		return limiter.AskWithinMaxWait(ctx, checks, func(checks []limiter.Check) (limiter.AllResult, error) {
			result, err := g.turns.Take(ctx, checks[0])
			return quota.Single(result), err
		})
	}
	decision, err := limiter.AskWithinMaxWait(ctx, checks, func(checks []limiter.Check) (limiter.AllResult, error) {
		return g.allowAll(ctx, checks)
	})
	if err != nil || !decision.Allowed {
		return decision, err
	}
	return decision, g.sitOut(ctx, checks, decision.Results)
}

// allowAll makes one request. If that may take a place in a bucket's queue, it waits for the reply a little
// longer than ctx lasts, so that sitOut can give the place back.
func (g *Gate) allowAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error) {
	mayTakePlace := slices.ContainsFunc(checks, func(c limiter.Check) bool { return c.MaxWait > 0 })
	if mayTakePlace && ctx.Err() == nil {
		var stop func()
		ctx, stop = turn.WithGrace(ctx)
		defer stop()
	}
	return g.limiter.(FullLimiter).AllowAll(ctx, checks)
}

// sitOut waits for the longest delay of several checks. They do not move up, since a start has to
// suit every bucket, but their places go back if ctx ends.
func (g *Gate) sitOut(ctx context.Context, checks []limiter.Check, results []limiter.Result) error {
	var delay time.Duration
	for _, result := range results {
		delay = max(delay, result.Delay)
	}
	if delay == 0 {
		return nil
	}
	decided := time.Now()
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
	}
	for i, result := range results {
		result.Delay -= time.Since(decided)
		_, _ = g.turns.Await(ctx, checks[i], result) // the error is that of ctx
	}
	return ctx.Err()
}
