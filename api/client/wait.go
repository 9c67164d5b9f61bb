package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

// ErrNever says that no wait lets a check pass, because its cost exceeds the limit.
var ErrNever = limiter.ErrNever

// Wait returns once the check is allowed and its caller may start. Its error is nil only then;
// otherwise the result is the last answer, if there was one.
//
// A token bucket serves its waiters in order: it charges at once and names a delay, of up to the
// check's MaxWait or else an hour, which Wait sits out as [Client.AwaitTurn] does. Any other wait
// lasts for each denial's RetryAfter, in no order, or until a peek shows that room was made.
//
// It gives up at once with ErrNever, with ErrUnavailable unless the fallback is FailOpen, and with
// context.DeadlineExceeded when a wait would outlast the context.
func (c *Client) Wait(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	var longest time.Duration
	if !check.Peek && (check.Rule != "" || check.Algorithm == limiter.TokenBucket) {
		longest = cmp.Or(check.MaxWait, time.Hour)
	}
	for {
		check.MaxWait = delayWithin(ctx, longest)
		result, err := c.turns.Take(ctx, check)
		refusal, refused := errors.AsType[*limiter.Error](err)
		switch {
		case refused && refusal.Code == limiter.BadRequest && check.MaxWait > 0:
			longest = 0 // an older node does not know max_wait, and a refusal charged nothing
			continue
		case err != nil:
			return result, err
		case result.Allowed:
			result.Delay = 0
			return result, nil
		case result.Reason == limiter.Unavailable:
			return result, ErrUnavailable // asking again could charge twice
		case result.RetryAfter == limiter.Never:
			return result, ErrNever
		}
		if err := c.backOff(ctx, check, result); err != nil {
			return result, err
		}
	}
}

// AwaitTurn sits out the Delay of a result that Allow has just given for the check. It ends sooner if
// the limit is raised or units come back. If the bucket has been reset it asks again, and returns the
// new result, which may be a denial.
//
// If ctx ends first, the place goes to this client's next waiter for the same check. Without one, it
// goes back to the bucket as soon as nobody is queued behind it, which takes the permission to refund.
func (c *Client) AwaitTurn(ctx context.Context, check limiter.Check, result limiter.Result) (limiter.Result, error) {
	return c.turns.Await(ctx, check, result)
}

// delayWithin shortens a delay so that it ends before ctx does, with time left for the round trip.
func delayWithin(ctx context.Context, delay time.Duration) time.Duration {
	const roundTrip = 10 * time.Millisecond
	if deadline, ok := ctx.Deadline(); ok {
		return min(delay, max(time.Until(deadline)-roundTrip, 0).Truncate(time.Millisecond))
	}
	return delay
}

// backOff returns when it is worth asking again after a denial. Meanwhile it only peeks, since another
// denial could start a block.
func (c *Client) backOff(ctx context.Context, check limiter.Check, denial limiter.Result) error {
	const mostJitter, peekEvery = 20 * time.Millisecond, 750 * time.Millisecond
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < denial.RetryAfter {
		return fmt.Errorf("a wait of %v is needed: %w", denial.RetryAfter, context.DeadlineExceeded)
	}
	// Jitter keeps the waiters on one key from all returning in the same instant.
	wait := max(denial.RetryAfter, time.Millisecond)
	due := time.Now().Add(wait + rand.N(min(wait/20, mostJitter)))
	for time.Until(due) > peekEvery {
		if err := sleep(ctx, peekEvery); err != nil {
			return err
		}
		if changed := c.hasChanged(ctx, check, denial, due); changed {
			c.forgetDenials() // or the remembered denial would answer
			return nil
		}
	}
	return sleep(ctx, time.Until(due))
}

// hasChanged reports whether a peek shows room for a denied check, or another limit. A peek that has
// no answer by the time that the check is due shows nothing.
func (c *Client) hasChanged(ctx context.Context, check limiter.Check, denial limiter.Result, due time.Time) bool {
	ctx, cancel := context.WithDeadline(ctx, due)
	defer cancel()
	cost := check.Cost
	check.Cost, check.Peek = 0, true
	check.MaxWait = 0
	peek, err := c.quiet.ask(ctx, limiter.OpAllow, &check)
	if err != nil || peek.Reason == limiter.Unavailable {
		return false
	}
	fits := true
	for name, now := range results.Each(peek) {
		before, known := results.Named(denial, name)
		if !known || now.Limit != before.Limit {
			return true
		}
		hasRoom := now.Allowed && (now.CountsRequests || now.Remaining >= cost)
		fits = fits && (hasRoom || results.IsShadow(now))
	}
	return fits
}

func sleep(ctx context.Context, wait time.Duration) error {
	if wait <= 0 {
		return nil
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
