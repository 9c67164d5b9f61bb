// Package turn has callers sit out the delays that token buckets give them.
//
// A check with a MaxWait is charged at once and told when it may start: it has a place in the
// bucket's queue. The nodes keep no list of places, only the bucket's level, which says when the last
// one starts. So a refund always frees the last place, whoever has it. If that is somebody else, the next
// caller would get the same place, and both would start together.
//
// This package therefore pools the places that one process has for one check, in a line. When a
// caller gives up, those behind it move up, which leaves the line's last place spare. A spare place
// goes to the next caller, or back to the bucket once nobody is queued behind it.
package turn

import (
	"context"
	"sync"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// grace is how long a caller whose context has ended still waits to learn of its place, and again
// for the place to go back.
const grace = 100 * time.Millisecond

// Asker sends one check.
type Asker func(context.Context, limiter.Check) (limiter.Result, error)

// Lines keeps a line for each check that has places. It is safe for concurrent use.
type Lines struct {
	allow, peek, refund Asker

	mu    sync.Mutex // also guards every line
	lines map[limiter.Check]*line
	// refundsResume is when to try refunds again after one got no answer, as without the permission.
	refundsResume time.Time
}

// New returns lines whose callers ask with allow. Peeks and refunds are sent in the background, and
// must end by themselves. Without refund, a spare place can only go to another caller.
func New(allow, peek, refund Asker) *Lines {
	return &Lines{allow: allow, peek: peek, refund: refund, lines: map[limiter.Check]*line{}}
}

// Take decides a check, and returns once an allowed caller may start. The result's Delay is the one
// that it was first given. The error is that of allow or of ctx.
func (l *Lines) Take(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	if check.MaxWait <= 0 {
		// No spare place suits such a check, and its request need not outlast ctx.
		result, err := l.allow(ctx, check)
		if err != nil {
			return result, err
		}
		return l.Await(ctx, check, result)
	}
	result, w, err := l.enter(ctx, check)
	if w == nil {
		return result, err
	}
	return l.stay(ctx, check, result, w)
}

// Await is Take for a check that has just been decided elsewhere. If ctx has ended, it only gives
// the place up.
func (l *Lines) Await(ctx context.Context, check limiter.Check, result limiter.Result) (limiter.Result, error) {
	w := l.join(check, result)
	if w == nil {
		return result, nil
	}
	return l.stay(ctx, check, result, w)
}

// enter finds the caller a place. The waiter is nil if there is nothing to wait for.
func (l *Lines) enter(ctx context.Context, check limiter.Check) (limiter.Result, *waiter, error) {
	if err := ctx.Err(); err != nil {
		return limiter.Result{}, nil, err
	}
	result, w, refunded := l.takeSpare(check)
	if w != nil {
		return result, w, nil
	}
	if refunded != nil {
		// A request that overtook the refund would be queued behind the places that it frees.
		select {
		case <-refunded:
		case <-ctx.Done():
			return limiter.Result{}, nil, ctx.Err()
		}
	}

	asking, stop := WithGrace(ctx)
	defer stop()
	result, err := l.allow(asking, check)
	if err != nil && ctx.Err() != nil {
		return limiter.Result{}, nil, ctx.Err()
	}
	if err != nil {
		return result, nil, err
	}
	return result, l.join(check, result), nil
}

// WithGrace returns a context that ends a little after ctx. A request that may take a place needs one, or
// nobody would learn of the place if ctx ended while the reply was on its way.
func WithGrace(ctx context.Context) (_ context.Context, stop func()) {
	asking, stopAsking := context.WithCancel(context.WithoutCancel(ctx))
	stopWatching := context.AfterFunc(ctx, func() { time.AfterFunc(grace, stopAsking) })
	return asking, func() {
		stopWatching()
		stopAsking()
	}
}

// takeSpare returns a waiter if the check's line has a spare place that starts soon enough.
// Otherwise it returns the channel of the line's refund, if one is under way.
func (l *Lines) takeSpare(check limiter.Check) (_ limiter.Result, _ *waiter, refunded <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	ln := l.lines[nameOf(check)]
	if ln == nil {
		return limiter.Result{}, nil, nil
	}
	result, w := ln.takeSpare(check.MaxWait)
	return result, w, ln.refunded
}

// join puts the place that a result brought into its line. It returns nil if there is none.
func (l *Lines) join(check limiter.Check, result limiter.Result) *waiter {
	if !result.Allowed || result.Delay <= 0 {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	name := nameOf(check)
	ln := l.lines[name]
	if ln == nil {
		ln = l.open(name)
	}
	return ln.add(result)
}

// stay waits for the waiter's turn, and asks again whenever the bucket has forgotten its place.
func (l *Lines) stay(ctx context.Context, check limiter.Check, result limiter.Result, w *waiter) (limiter.Result, error) {
	for {
		select {
		case <-w.called:
		case <-ctx.Done():
			if left := l.leave(w); left {
				return result, ctx.Err()
			}
		}
		if w.askedAgain == nil {
			return result, nil
		}
		select {
		case <-w.after:
		case <-ctx.Done():
		}
		again, next, err := l.enter(ctx, check)
		close(w.askedAgain)
		if next == nil {
			return again, err
		}
		result, w = again, next
	}
}

// leave takes a waiter out of its line, and waits briefly for the spare place to go back. It reports
// false if the waiter has been called meanwhile.
func (l *Lines) leave(w *waiter) bool {
	l.mu.Lock()
	if removed := w.line.remove(w); !removed {
		l.mu.Unlock()
		return false
	}
	looked := w.line.lookSoon()
	l.mu.Unlock()
	select {
	case <-looked:
	case <-time.After(grace):
	}
	return true
}

// Drain waits while spare places are on their way back, for a process that is about to end. It does
// not wait for those that have somebody queued behind them.
func (l *Lines) Drain(ctx context.Context) error {
	for l.returning() {
		select {
		case <-time.After(shortPause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (l *Lines) returning() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, ln := range l.lines {
		// A line whose pause has grown to longPause has found somebody queued behind its spare places.
		hopeful := ln.spare() > 0 && ln.pause < longPause && l.mayRefund()
		if hopeful || ln.refunded != nil {
			return true
		}
	}
	return false
}

func (l *Lines) mayRefund() bool { return l.refund != nil && !time.Now().Before(l.refundsResume) }

// nameOf returns what the checks of one line have in common. Their places can be swapped, since they
// have the same cost, plan and anchor.
func nameOf(check limiter.Check) limiter.Check {
	check.Cost = max(check.Cost, 1)
	check.MaxWait, check.TTL = 0, 0
	return check
}
