package limiter

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// A token bucket can allow a reservation with a Delay, after which the caller may start. Such callers form
// a queue, in which each has a place. The nodes keep no list of places, only the bucket's level, which says
// when the last one starts. This file has a Holding wait for its places, and give them up.

const (
	// lookEvery is how often a waiting caller looks whether room was made.
	lookEvery = 750 * time.Millisecond
	// leastGain keeps small differences between the nodes' levels from costing a caller its place.
	leastGain = 250 * time.Millisecond
)

// sitOut waits until the last of the places starts or ctx ends. It stops early, and reports true, if
// asking again would bring an earlier start.
func (h *Holding) sitOut(ctx context.Context) (askAgain bool) {
	var delay time.Duration
	for _, result := range h.Results {
		delay = max(delay, result.Delay)
	}
	if delay == 0 {
		return false
	}
	starts := h.granted.Add(delay)
	for range looksUntil(ctx, starts) {
		if h.queuesEndBefore(ctx, starts.Add(-leastGain)) {
			return true
		}
	}
	_ = sleepUntil(ctx, starts) // the caller looks at ctx
	return false
}

// looksUntil yields after each lookEvery, until less than that is left before a time or ctx ends.
func looksUntil(ctx context.Context, end time.Time) func(yield func() bool) {
	return func(yield func() bool) {
		for time.Until(end) > lookEvery {
			if err := sleepUntil(ctx, time.Now().Add(lookEvery)); err != nil {
				return
			}
			if !yield() {
				return
			}
		}
	}
}

// queuesEndBefore reports whether all the buckets that gave a delay have room before some time.
func (h *Holding) queuesEndBefore(ctx context.Context, at time.Time) bool {
	for i, result := range h.Results {
		if result.Delay == 0 {
			continue
		}
		end, known := h.queueEnd(ctx, i)
		if !known || !end.Before(at) {
			return false
		}
	}
	return time.Now().Before(at)
}

// queueEnd returns when the last place in the bucket of check i starts. It renews the ticket to find
// out, which takes no permission that a Holding could lack.
func (h *Holding) queueEnd(ctx context.Context, i int) (end time.Time, known bool) {
	if h.tickets[i] == nil {
		return time.Time{}, false
	}
	peek, err := h.reserver.Renew(ctx, h.Results[i].Ticket, h.tickets[i].ttl)
	answered := err == nil && peek.Renewed && !peek.Degraded
	bucket, exists := peek.named(h.Results[i].slowest().Name)
	showsQueue := exists && !bucket.Blocked && bucket.RetryAfter != Never
	if !answered || !showsQueue {
		return time.Time{}, false
	}
	// RetryAfter is the wait of one more unit, which would come behind the last place.
	return time.Now().Add(bucket.RetryAfter - timePerUnit(bucket)), true
}

// timePerUnit returns how long a bucket takes to regain one unit.
func timePerUnit(r Result) time.Duration { return r.Window / time.Duration(cmp.Or(r.Limit, 1)) }

// isLast reports whether nobody is queued behind the place of check i. Only then may the place go
// back, since the next caller would otherwise start together with the last one.
func (h *Holding) isLast(i int) bool {
	end, known := h.queueEnd(h.lasting, i)
	starts := h.granted.Add(h.Results[i].Delay)
	return known && end.Sub(starts) <= h.slack(i)
}

// abandon settles the tickets at no cost, since the work never began, and returns cause with any error of
// that. A place that has others behind it cannot go back yet, and is left to a goroutine.
func (h *Holding) abandon(cause error) error {
	for i, result := range h.Results {
		if result.Delay == 0 || h.tickets[i] == nil {
			continue
		}
		if last := h.isLast(i); last {
			continue
		}
		// The ticket moves to a Holding of its own, so that the goroutine shares nothing with this one.
		place := *h
		place.Results = []Result{result}
		place.tickets = []*openTicket{h.tickets[i]}
		h.tickets[i] = nil
		go place.giveBackWhenLast()
	}
	return errors.Join(cause, h.settleAll(0))
}

// giveBackWhenLast gives a Holding's only place back if those behind it give up before it starts.
// It looks often while the queue shrinks, since each of them waits for the next in the same way.
func (h *Holding) giveBackWhenLast() {
	const shortPause = 8 * time.Millisecond
	starts := h.granted.Add(h.Results[0].Delay)
	cost := int64(AsReserved)
	var lastEnd time.Time
	for pause := shortPause; time.Until(starts) > pause; pause = min(2*pause, lookEvery) {
		time.Sleep(pause)
		end, known := h.queueEnd(h.lasting, 0)
		if !known {
			continue
		}
		if end.Sub(starts) <= h.slack(0) {
			cost = 0
			break
		}
		if shrunk := lastEnd.Sub(end) > h.slack(0); shrunk {
			pause = shortPause / 2 // the loop doubles it
		}
		lastEnd = end
	}
	_ = h.settleAll(cost) // nobody is left to tell, and it repeats what fails
}

// slack is how far two estimates of when the place of check i starts may differ, and still be of that
// place. The next place starts a whole unit later.
func (h *Holding) slack(i int) time.Duration {
	return max(timePerUnit(h.Results[i].slowest().Result)/2, 10*time.Millisecond)
}
