package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

// Charge counts the check's cost even above the limit, and answers like a peek made afterwards. It
// has no fallback. After ErrUnavailable the cost may have been counted, so do not send it again.
//
// The work is done by then, so the charge is sent even if ctx has ended. Only Options.Timeout bounds it.
func (c *Client) Charge(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	return c.ask(context.WithoutCancel(ctx), limiter.OpCharge, &check)
}

// Reserve is Allow with a Ticket in an allowed result, which stays open for the check's TTL. What
// FailOpen allows has no ticket. If ctx ends while the request is under way, the client settles the
// ticket when it arrives.
//
// With a QueueFor it waits for a seat, as [limiter.AwaitSeat] does. A caller that names its own Waiter,
// and waits for up to limiter.MaxQueueFor, makes just that request, and sends the Leave itself if it gives up.
func (c *Client) Reserve(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	if check.QueueFor > limiter.MaxQueueFor || (check.QueueFor > 0 && check.Waiter == "") {
		return limiter.AwaitSeat(ctx, c, check)
	}
	// A waiter would hold up the calls that travel with it. And it may come back for a ticket that it has missed.
	if check.Waiter != "" {
		out, err := c.askApart(ctx, limiter.OpReserve, wire.Single, []limiter.Check{check}, max(check.QueueFor, 0))
		if err != nil {
			return limiter.Result{}, err
		}
		return out[0].Result, nil
	}
	result, err := c.ask(ctx, limiter.OpReserve, &check)
	if c.fallsBack(err) {
		return c.opts.Fallback.result(), nil
	}
	return result, err
}

// ReserveAll is AllowAll with a Ticket in each result, if all checks pass.
func (c *Client) ReserveAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error) {
	return c.askAll(ctx, limiter.OpReserveAll, checks)
}

// Settle closes a ticket at its real cost, which may be 0 or limiter.AsReserved. It answers like a
// peek made afterwards; Settled is false if the ticket was not open, or with the reason
// limiter.Unavailable if its node is out of reach. It has no fallback, and is safe to repeat. Like
// Charge, it is sent even if ctx has ended. The empty ticket that FailOpen leaves is not open, and
// takes no request.
func (c *Client) Settle(ctx context.Context, ticket string, cost int64) (limiter.Result, error) {
	if ticket == "" && c.opts.Fallback == FailOpen {
		return limiter.Result{Allowed: true, Degraded: true}, nil
	}
	return c.ask(context.WithoutCancel(ctx), limiter.OpSettle, &limiter.Check{Ticket: ticket, Cost: cost})
}

// Renew keeps an open ticket for ttl from now; zero means a minute. It ends with ctx. In all else
// it is like Settle, with Renewed for Settled.
func (c *Client) Renew(ctx context.Context, ticket string, ttl time.Duration) (limiter.Result, error) {
	if ticket == "" && c.opts.Fallback == FailOpen {
		return limiter.Result{Allowed: true, Degraded: true}, nil
	}
	return c.ask(ctx, limiter.OpRenew, &limiter.Check{Ticket: ticket, TTL: ttl})
}

// Acquire runs work while it holds the check's units. See [limiter.Acquire].
func (c *Client) Acquire(ctx context.Context, check limiter.Check, work func(context.Context) error) error {
	err := limiter.Acquire(ctx, c, check, work)
	if errors.Is(err, limiter.ErrUndecided) {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return err
}
