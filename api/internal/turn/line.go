package turn

import (
	"slices"
	"sort"
	"time"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

// line is the places that this process has for one check, and the callers that wait for them.
// The lock of its Lines guards it.
type line struct {
	check limiter.Check
	// places are in the order of their starts. The nth waiter has the nth place, and the rest are spare.
	places  []place
	waiters []*waiter
	// latest is the result that brought the newest place, and latestAt is when it came. added counts all
	// places that the line has ever had.
	latest   limiter.Result
	latestAt time.Time
	added    int
	// timer runs release when the first place starts.
	timer *time.Timer

	// wake interrupts the pause between two looks at the bucket.
	wake  chan struct{}
	pause time.Duration
	// looked, unless nil, is closed at the end of the next look, and refunded at the end of the refund
	// that is under way.
	looked, refunded chan struct{}
	// lastEnd is when the bucket's queue ended at the previous look.
	lastEnd time.Time
}

type place struct{ taken, starts time.Time }

// waiter is a caller in a line.
type waiter struct {
	line *line
	// called is closed when the waiter is taken out of the line, to start or to ask again.
	called chan struct{}
	// These are set if it must ask again. It waits for after, asks, and closes askedAgain, which
	// keeps such waiters in their order.
	after      <-chan struct{}
	askedAgain chan struct{}
}

// open starts a line, which lasts until it has no place left.
func (l *Lines) open(check limiter.Check) *line {
	ln := &line{check: check, wake: make(chan struct{}, 1), pause: longPause}
	ln.timer = time.AfterFunc(time.Hour, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		ln.release()
	})
	l.lines[check] = ln
	go l.watch(ln)
	return ln
}

func (ln *line) spare() int { return len(ln.places) - len(ln.waiters) }

// bucketIn returns what a peek says of the limit that gave the newest place its delay. It reports false if the
// rule no longer has that limit.
func (ln *line) bucketIn(peek limiter.Result) (limiter.Result, bool) {
	var bucket string
	var delay time.Duration
	for name, limit := range results.Each(ln.latest) {
		if limit.Delay > delay {
			bucket, delay = name, limit.Delay
		}
	}
	return results.Named(peek, bucket)
}

// add takes in the place that a result brought, and a waiter with it.
func (ln *line) add(result limiter.Result) *waiter {
	now := time.Now()
	ln.latest, ln.latestAt = result, now
	results.Age(&ln.latest, 0) // for a copy, since the caller keeps its own
	ln.added++
	// Answers can overtake each other, so the new place need not be the last.
	starts := now.Add(result.Delay)
	i := sort.Search(len(ln.places), func(i int) bool { return ln.places[i].starts.After(starts) })
	ln.places = slices.Insert(ln.places, i, place{taken: now, starts: starts})
	w := &waiter{line: ln, called: make(chan struct{})}
	ln.waiters = slices.Insert(ln.waiters, min(i, len(ln.waiters)), w)
	ln.release()
	return w
}

// takeSpare adds a waiter for the first spare place, unless there is none that starts within maxWait.
func (ln *line) takeSpare(maxWait time.Duration) (limiter.Result, *waiter) {
	if ln.spare() == 0 {
		return limiter.Result{}, nil
	}
	result := ln.latest
	result.Delay = max(time.Until(ln.places[len(ln.waiters)].starts), 0)
	if result.Delay > maxWait {
		return limiter.Result{}, nil
	}
	results.Age(&result, time.Since(ln.latestAt))
	w := &waiter{line: ln, called: make(chan struct{})}
	ln.waiters = append(ln.waiters, w)
	return result, w
}

// remove reports false if the waiter is no longer in the line.
func (ln *line) remove(w *waiter) bool {
	i := slices.Index(ln.waiters, w)
	if i < 0 {
		return false
	}
	ln.waiters = slices.Delete(ln.waiters, i, i+1)
	return true
}

// release calls the waiters whose places have started. A spare place that has started is lost.
func (ln *line) release() {
	for len(ln.places) > 0 && time.Until(ln.places[0].starts) <= 0 {
		ln.places = ln.places[1:]
		if len(ln.waiters) > 0 {
			close(ln.waiters[0].called)
			ln.waiters = ln.waiters[1:]
		}
	}
	if len(ln.places) > 0 {
		ln.timer.Reset(time.Until(ln.places[0].starts))
	}
}

// keepOnly drops all places but the first n, and has the waiters of the others ask again in turn.
func (ln *line) keepOnly(n int) {
	ln.places = ln.places[:n]
	if len(ln.waiters) <= n {
		return
	}
	after := make(chan struct{})
	close(after)
	for _, w := range ln.waiters[n:] {
		w.after, w.askedAgain = after, make(chan struct{})
		after = w.askedAgain
		close(w.called)
	}
	ln.waiters = ln.waiters[:n]
}
