package gate

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/natslimit/natslimit/api/internal/quota"
	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

// Pass is one request's way through Limits, from the decision to the response.
type Pass[Request, Status any] struct {
	Admission
	limits  *Limits[Request, Status]
	checks  []limiter.Check
	names   []string
	decided time.Time
	// backAtRelease says of each check whether Release gives its cost back. Copies of the Pass share it.
	backAtRelease []bool
}

type decisionKey struct{}

// Decision returns the decision that [Pass.Context] put into a context.
func Decision(ctx context.Context) (limiter.AllResult, bool) {
	decision, ok := ctx.Value(decisionKey{}).(limiter.AllResult)
	return decision, ok
}

// Context returns the context for the request's handler. It carries the decision, and ends if a seat
// is lost.
func (p *Pass[Request, Status]) Context(request context.Context) context.Context {
	return context.WithValue(p.Admission.Context(request), decisionKey{}, p.AllResult)
}

// AddHeaders passes the response's rate-limit headers to add. After Responded they show its changes.
func (p *Pass[Request, Status]) AddHeaders(add func(name, value string)) {
	if p.limits.noHeaders {
		quota.AddRetryAfter(add, p.AllResult)
		return
	}
	quota.AddAll(add, p.names, p.AllResult)
}

// Responded clears the counts, or gives back the costs, that an allowed request's response calls for.
// Call it at most once, before the response is sent, so that the caller's next request sees the change.
func (p *Pass[Request, Status]) Responded(ctx context.Context, status Status) {
	p.Results = slices.Clone(p.Results) // the handler's context has the original
	for i := range p.limits.list {
		limit := &p.limits.list[i]
		if limit.Clears != nil && limit.Clears(status) {
			if cleared := p.clear(ctx, i); cleared {
				continue // the request's own cost is gone too
			}
		}
		if limit.Counts == nil || limit.Counts(status) {
			continue
		}
		// A settle would free the seat, and the handler may go on after it has sent the status.
		p.backAtRelease[i] = results.Any(p.Results[i], results.IsInFlight)
		if !p.backAtRelease[i] {
			p.giveBack(ctx, i)
		}
	}
}

// Release ends the request. It gives back the costs that Responded could not yet, and frees the seats.
func (p *Pass[Request, Status]) Release(ctx context.Context) {
	for i, due := range p.backAtRelease {
		if due {
			p.Results = slices.Clone(p.Results) // the handler's context has the original
			p.giveBack(ctx, i)
		}
	}
	p.Admission.Release(ctx)
}

// clear resets the counter of check i, and reports whether that is known to have happened.
func (p *Pass[Request, Status]) clear(ctx context.Context, i int) (cleared bool) {
	// Without a window, either nothing was counted, or the limit is on concurrency.
	if !results.Any(p.Results[i], func(limit limiter.Result) bool { return limit.Window > 0 }) {
		return false
	}
	if results.Any(p.Results[i], results.IsInFlight) {
		slog.WarnContext(ctx, "a response did not clear its key's count, because that would free the seats of running requests; "+
			"move the concurrency limit to a rule of its own", "rule", p.checks[i].Rule)
		return false
	}
	after, err := p.limits.resetter.Reset(context.WithoutCancel(ctx), p.counterOf(i))
	switch {
	case err != nil:
		slog.WarnContext(ctx, "a response should have cleared its key's count, but the reset failed; is the NATS user permitted to reset?", "error", err)
	case after.Reason == limiter.Unavailable:
		slog.WarnContext(ctx, "a response may not have cleared its key's count, because the reset was not confirmed")
	default:
		p.Results[i] = after
		return true
	}
	return false
}

// giveBack returns the cost of check i, if that is still counted.
func (p *Pass[Request, Status]) giveBack(ctx context.Context, i int) {
	result := p.Results[i]
	var after limiter.Result
	var err error
	switch {
	case result.Ticket != "":
		after, err = p.settle(ctx, i)
	case !p.checks[i].Peek && results.Any(result, p.isCharged):
		after, err = p.refund(ctx, i, p.checks[i].Cost)
	default:
		return
	}
	switch {
	case err != nil:
		slog.WarnContext(ctx, "a response that should not count is still counted, because giving its cost back failed", "error", err)
	case after.Reason == limiter.Unavailable:
		slog.WarnContext(ctx, "a response that should not count may stay counted, because its refund was not confirmed")
	default:
		p.Results[i] = after
	}
}

// isCharged reports whether a limit has counted the request, and still does. Otherwise a refund would give back
// what other requests spent.
func (p *Pass[Request, Status]) isCharged(limit limiter.Result) bool {
	if limit.Limit == limiter.MaxUnits && limit.Window == 0 {
		return true // an unlimited key is counted if its usage is kept, and otherwise a refund does nothing
	}
	// A client that fails open leaves Window zero.
	wasCounted := !limit.ShadowDenied && limit.Window > 0
	return wasCounted && time.Since(p.decided) < limit.ResetAfter
}

// settle closes the ticket of check i, and leaves nothing counted.
func (p *Pass[Request, Status]) settle(ctx context.Context, i int) (limiter.Result, error) {
	ticket := slices.Index(p.reserved, i)
	countsRequest := func(limit limiter.Result) bool { return limit.CountsRequests && p.isCharged(limit) }
	if !results.Any(p.Results[i], countsRequest) {
		return p.holding.Settle(ticket, 0)
	}
	// A settle leaves alone a limit that counts requests, so that takes a refund. A refund goes to every limit,
	// so the settle leaves the others one unit to give back.
	after, err := p.holding.Settle(ticket, 1)
	if err != nil || !after.Settled {
		return after, err
	}
	return p.refund(ctx, i, 1)
}

func (p *Pass[Request, Status]) refund(ctx context.Context, i int, cost int64) (limiter.Result, error) {
	check := p.counterOf(i)
	check.Cost = cost
	return p.limits.limiter.Refund(context.WithoutCancel(ctx), check)
}

// counterOf returns check i without its cost, and without the fields that only a decision takes.
func (p *Pass[Request, Status]) counterOf(i int) limiter.Check {
	check := p.checks[i]
	check.Cost, check.Peek = 0, false
	check.MaxWait, check.TTL = 0, 0
	check.QueueFor, check.Holder = 0, ""
	return check
}
