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
	return only(c.exchange(context.WithoutCancel(ctx), wire.ChargeSubject, wire.Single, []limiter.Check{check}))
}

// Reserve is Allow with a Ticket in an allowed result, which stays open for the check's TTL. What
// FailOpen allows has no ticket.
//
// With a QueueFor it waits for a seat, as [limiter.AwaitSeat] does. A caller that names its own Waiter,
// and waits for up to limiter.MaxQueueFor, makes just that request, and sends the Leave itself if it gives up.
func (c *Client) Reserve(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	if check.QueueFor > limiter.MaxQueueFor || (check.QueueFor > 0 && check.Waiter == "") {
		return limiter.AwaitSeat(ctx, c, check)
	}
	patient := *c
	patient.opts.Timeout += max(check.QueueFor, 0)
	return only(patient.decide(ctx, wire.ReserveSubject, wire.Single, []limiter.Check{check}))
}

// ReserveAll is AllowAll with a Ticket in each result, if all checks pass.
func (c *Client) ReserveAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error) {
	out, err := c.decide(ctx, wire.ReserveSubject, wire.All, checks)
	if err != nil {
		return limiter.AllResult{}, err
	}
	return limiter.Combine(out)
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
	return c.askOne(context.WithoutCancel(ctx), wire.SettleSubject, wire.EncodeSettle(ticket, cost), limiter.Result{})
}

// Renew keeps an open ticket for ttl from now; zero means a minute. It ends with ctx. In all else
// it is like Settle, with Renewed for Settled.
func (c *Client) Renew(ctx context.Context, ticket string, ttl time.Duration) (limiter.Result, error) {
	if ticket == "" && c.opts.Fallback == FailOpen {
		return limiter.Result{Allowed: true, Degraded: true}, nil
	}
	return c.askOne(ctx, wire.RenewSubject, wire.EncodeRenew(ticket, ttl), limiter.Result{})
}

// Acquire runs work while it holds the check's units. See [limiter.Acquire].
func (c *Client) Acquire(ctx context.Context, check limiter.Check, work func(context.Context) error) error {
	err := limiter.Acquire(ctx, c, check, work)
	if errors.Is(err, limiter.ErrUndecided) {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return err
}

// amend sends a refund or a reset. An older node does not say how much it gave back. The result then
// has the amount that the caller put in unknown.
func (c *Client) amend(ctx context.Context, subject string, check limiter.Check, unknown limiter.Result) (limiter.Result, error) {
	request, _ := wire.AppendRequest(nil, wire.Single, []limiter.Check{check}) // only several can be too many
	result, err := c.askOne(ctx, subject, request, unknown)
	if err == nil && wire.StatesWindow(&check) {
		result.Window = windowOf(&check, time.Now)
	}
	return result, err
}

// askOne sends a request that has one result. The fields that the reply lacks are those of preset.
func (c *Client) askOne(ctx context.Context, subject string, request []byte, preset limiter.Result) (limiter.Result, error) {
	reply, err := c.request(ctx, subject, request)
	if err != nil {
		return limiter.Result{}, err
	}
	out := []limiter.Outcome{{Result: preset}}
	err = wire.DecodeReply(reply, wire.Single, out)
	if errors.Is(err, wire.ErrBadReply) {
		err = c.unavailable(subject, err)
	}
	return only(out, err)
}
