package limiter

import (
	"cmp"
	"context"
	secure "crypto/rand"
	"math/rand/v2"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
)

// A wait for a seat is a series of requests, called rounds, with one Waiter. A round that ends without a
// seat is a denial, and the pool keeps the waiter's place for the next round.

const (
	// firstRound only takes a place, so that a cluster that does not answer is noticed as soon as by any check.
	firstRound = time.Millisecond
	// laterRound is the longest of the others, and so how long a request that a crash has lost goes unnoticed.
	laterRound = 10 * time.Second
	// arrivalTTL is the most that a later round asks for. The ticket is renewed to its real ttl on arrival,
	// so a waiter that was killed or frozen keeps the seat for no longer than this.
	arrivalTTL = 2500 * time.Millisecond
	// outagePatience is how long a waiter that has had a place goes on asking while nobody answers.
	outagePatience = 10 * time.Second
)

// AwaitSeat reserves a check of a concurrency limit, and waits in the pool's queue for up to its
// QueueFor, which may be any length. The result is a denial if the time is up. If ctx ends first,
// the place is given up at once.
//
// The Reserve methods of *Node and the Go client call it, so only another Reserver needs to. r must
// send a check that has a Waiter, and a QueueFor of up to MaxQueueFor, as one request.
func AwaitSeat(ctx context.Context, r Reserver, check Check) (Result, error) {
	result, _, err := awaitSeat(ctx, r, check)
	return result, err
}

// seatWait is one caller's wait.
type seatWait struct {
	reserver Reserver
	// check always has a Waiter. keepsPlace is set if that is the caller's, who may send it again.
	check      Check
	keepsPlace bool
	// lasting carries the requests, whose answers are needed even after the caller has gone.
	lasting context.Context
	began   time.Time
}

// seatAnswer is what came of one request.
type seatAnswer struct {
	Result
	err error
	// asked is when the request was sent that set the ticket's ttl.
	asked time.Time
}

// awaitSeat also returns the time from which an allowed result's ttl counts.
func awaitSeat(ctx context.Context, r Reserver, check Check) (Result, time.Time, error) {
	w := seatWait{
		reserver:   r,
		check:      check,
		keepsPlace: check.Waiter != "",
		lasting:    context.WithoutCancel(ctx),
		began:      time.Now(),
	}
	if !w.keepsPlace {
		w.check.Waiter = secure.Text()
	}
	a := w.send(ctx, firstRound, check.TTL)
	// A node that is swamped by a crowd of waiters names the limit, which a client's fallback does not.
	swamped := a.Reason == Unavailable && a.Limit > 0
	// The caller's own Waiter may fetch a ticket of an earlier call, whose ttl has been running.
	fetched := w.keepsPlace && a.Ticket != ""
	if a.waitsOn() || swamped || fetched {
		a = w.stay(ctx, a)
	}
	return a.Result, a.asked, a.err
}

// waitsOn reports whether the answer leaves the waiter with a place in a queue.
func (a *seatAnswer) waitsOn() bool {
	full := a.Reason == OverLimit && a.Window == 0
	seatWouldHelp := a.RetryAfter != Never && !a.Blocked
	return a.err == nil && full && seatWouldHelp
}

// undecided reports whether the cluster gave no decision, whatever a client's fallback made of that.
func (a *seatAnswer) undecided() bool {
	if a.err != nil {
		return !isRefusal(a.err)
	}
	return isUndecided(a.Result)
}

// isUndecided reports whether a result is no decision of the cluster: a denial as Unavailable, or the
// answer of a client that fails open, which allows without a limit.
func isUndecided(r Result) bool {
	failedOpen := r.Allowed && r.Degraded && r.Limit == 0
	return r.Reason == Unavailable || failedOpen
}

// stay goes on from answer a with further rounds, until the wait is over.
func (w *seatWait) stay(ctx context.Context, a seatAnswer) seatAnswer {
	ttl := min(cmp.Or(w.check.TTL, ticket.DefaultTTL), arrivalTTL)
	var pause time.Duration
	var failingSince time.Time // zero while the cluster answers
	for {
		if a.err == nil && a.Ticket != "" {
			a = w.extend(ctx, a)
		}
		switch {
		case a.waitsOn():
			failingSince = time.Time{}
		case !a.undecided():
			return a
		case failingSince.IsZero():
			failingSince = time.Now()
		}
		outageTooLong := !failingSince.IsZero() && time.Since(failingSince) > outagePatience
		if outageTooLong || w.left() <= 0 {
			if !w.keepsPlace {
				w.leave()
			}
			return a
		}
		if err := sleepUntil(ctx, time.Now().Add(min(scatter(pause), w.left()))); err != nil {
			w.leave()
			return seatAnswer{err: err}
		}
		round := min(max(w.left(), firstRound), scatter(laterRound))
		a = w.send(ctx, round, ttl)
		if a.err != nil && ctx.Err() != nil {
			return seatAnswer{err: ctx.Err()}
		}
		pause = nextPause(pause, time.Since(a.asked))
	}
}

// nextPause returns the pause after a round that took some time. One that waited in the queue needs none.
// But a node that is stopping answers at once, as does NATS when there is no node, and the waiter must
// not then spin.
func nextPause(last, took time.Duration) time.Duration {
	if took > longestPoll {
		return 0
	}
	return min(max(2*last, firstPoll), longestPoll)
}

// scatter takes up to half off a time, so that waiters that came together do not go on asking together.
func scatter(d time.Duration) time.Duration { return d - rand.N(d/2+1) }

// left returns how much longer the caller will wait.
func (w *seatWait) left() time.Duration { return w.check.QueueFor - time.Since(w.began) }

// send makes one request. If ctx ends meanwhile, it gives up the place and whatever the request brings.
func (w *seatWait) send(ctx context.Context, queueFor, ttl time.Duration) seatAnswer {
	if err := ctx.Err(); err != nil {
		return seatAnswer{err: err}
	}
	request := w.check
	request.QueueFor = queueFor
	request.TTL = ttl
	asked := time.Now()
	pending := make(chan seatAnswer, 1)
	go func() {
		result, err := w.reserver.Reserve(w.lasting, request)
		pending <- seatAnswer{Result: result, err: err, asked: asked}
	}()
	select {
	case a := <-pending:
		return a
	case <-ctx.Done():
	}
	// A program may exit as soon as this returns, but a silent cluster must not keep it for long.
	withdrawn := make(chan struct{})
	go func() {
		defer close(withdrawn)
		w.withdraw(pending)
	}()
	select {
	case <-withdrawn:
	case <-time.After(time.Second):
	}
	return seatAnswer{err: ctx.Err()}
}

// withdraw ends a pending request. A leave may overtake it by way of another node, so leaves are
// sent until it is answered, and once more after that.
func (w *seatWait) withdraw(pending <-chan seatAnswer) {
	for pause := 50 * time.Millisecond; ; pause *= 2 {
		w.leave()
		select {
		case a := <-pending:
			if a.Ticket != "" {
				_, _ = w.reserver.Settle(w.lasting, a.Ticket, 0) // if this fails, the ticket expires
			} else if a.waitsOn() {
				w.leave()
			}
			return
		case <-time.After(pause):
		}
	}
}

// leave gives up the place, and the seat if one was granted. If it fails, the place lapses by itself.
func (w *seatWait) leave() {
	request := w.check
	request.Leave = true
	request.QueueFor = 0
	request.Holder = ""
	_, _ = w.reserver.Reserve(w.lasting, request)
}

// extend renews a granted ticket to the check's ttl. Unless that is confirmed, the answer is undecided.
func (w *seatWait) extend(ctx context.Context, granted seatAnswer) seatAnswer {
	attempt, cancel := context.WithTimeout(ctx, arrivalTTL)
	defer cancel()
	granted.asked = time.Now()
	peek, err := w.reserver.Renew(attempt, granted.Ticket, w.check.TTL)
	if err == nil && peek.Renewed {
		if described, exists := peek.named(granted.LimitName); exists {
			granted.ResetAfter = described.ResetAfter
		}
		return granted
	}
	if err == nil && peek.Reason != Unavailable {
		// The ticket has expired on its way. The next request must take a new place, and not fetch it again.
		w.leave()
	}
	return seatAnswer{Result: Result{Reason: Unavailable, Degraded: true}}
}
