package turn

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

const (
	// A line looks at its bucket after each longPause, and more often while a cancelled queue unwinds:
	// each process can give its places back only once those behind it have.
	shortPause, longPause = 8 * time.Millisecond, 512 * time.Millisecond
	// A wait below nearby is not worth a request to shorten it.
	nearby = time.Second
	// spreadTime is how long a charge may take to show on the node that answers a peek.
	spreadTime = 400 * time.Millisecond
	// leastGain keeps small differences between the nodes' levels from moving any place.
	leastGain = 250 * time.Millisecond
	// refundRest is how long no refund is tried after one got no answer.
	refundRest = time.Minute
	// Above maxLines, a line without waiters forgets the places that it could not give back.
	maxLines = 4096
)

// watch looks at a line's bucket now and then, until the line has no place left.
func (l *Lines) watch(ln *line) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(ln.places) > 0 || ln.looked != nil {
		pause := time.After(ln.pause)
		l.mu.Unlock()
		select {
		case <-pause:
		case <-ln.wake:
		}
		l.mu.Lock()
		ln.pause = min(2*ln.pause, longPause)
		looked := ln.looked
		ln.looked = nil
		l.look(ln)
		if len(ln.waiters) == 0 && len(l.lines) > maxLines {
			ln.keepOnly(0)
		}
		if looked != nil {
			close(looked)
		}
	}
	ln.timer.Stop()
	delete(l.lines, ln.check)
}

// lookSoon has the bucket looked at without a pause, and returns a channel that is closed afterwards.
func (ln *line) lookSoon() <-chan struct{} {
	if ln.looked == nil {
		ln.looked = make(chan struct{})
	}
	ln.pause = shortPause
	select {
	case ln.wake <- struct{}{}:
	default:
	}
	return ln.looked
}

// look peeks at the bucket, moves the line up if room was made, and gives back what spare places it
// can. The caller holds the lock, which look lets go of during its requests.
func (l *Lines) look(ln *line) {
	returns := ln.spare() > 0 && l.mayRefund()
	waitsLong := len(ln.waiters) > 0 && time.Until(ln.places[len(ln.waiters)-1].starts) > nearby
	if !returns && !waitsLong {
		return
	}
	ask := l.peek
	if returns {
		// A refund of nothing answers like a peek, and shows that refunds get through. A real one that
		// got no answer would cost the line its spare places, since it may have been applied.
		ask = l.refund
	}
	peek := ln.check
	peek.Cost, peek.Peek = 0, true
	added, sent := ln.added, time.Now()
	l.mu.Unlock()
	result, err := ask(context.Background(), peek)
	l.mu.Lock()
	if err != nil && returns {
		l.refundsResume = time.Now().Add(refundRest)
	}
	bucket, exists := ln.bucketIn(result)
	if err != nil || !exists || !showsLevel(bucket) {
		return
	}
	if ln.added != added {
		ln.pause = shortPause // the answer may leave the newest places out
		return
	}
	q := queueOf(bucket, ln.check.Cost, sent)
	queueShrank := q.end.Add(q.slack()).Before(ln.lastEnd)
	if queueShrank && ln.spare() > 0 {
		ln.pause = shortPause // others are giving places back, so ours may soon be the last
	}
	ln.lastEnd = q.end
	ln.moveUp(q)
	if returns {
		l.giveBack(ln, q)
	}
}

// showsLevel reports whether a peek's waits come from the bucket's level, and can be relied on.
func showsLevel(r limiter.Result) bool {
	switch {
	case r.Degraded || r.Blocked:
		return false
	case r.Allowed:
		return true
	}
	return r.Reason == limiter.OverLimit && r.Limit > 0 && r.Window > 0
}

// queue is what a peek tells of a bucket.
type queue struct {
	// sent is when the peek left, and roundTrip how long it took.
	sent      time.Time
	roundTrip time.Duration
	// end is when the last place of any process starts, up to roundTrip too early.
	end time.Time
	// unit and step are how long the bucket takes to regain one unit, and the cost of one place.
	unit, step time.Duration
	// owed is how many places the bucket is short of full, rounded up.
	owed float64
}

func queueOf(r limiter.Result, cost int64, sent time.Time) queue {
	q := queue{sent: sent, roundTrip: time.Since(sent), end: sent}
	if r.Window == 0 || results.IsShadow(r) { // the key is no longer limited
		return q
	}
	if r.CountsRequests {
		cost = 1
	}
	unit := float64(r.Window) / float64(r.Limit)
	step := min(unit*float64(cost), math.MaxInt64/4)
	q.unit = time.Duration(unit)
	q.step = time.Duration(step)
	// The node rounded ResetAfter up to a millisecond, which must not pass for one more place.
	q.owed = math.Ceil(float64(max(r.ResetAfter-time.Millisecond, 0)) / step)
	if !r.Allowed {
		q.end = sent.Add(r.RetryAfter - q.unit)
	}
	return q
}

// slack is how far two reckonings of one place may differ. The next place is a whole unit later.
func (q queue) slack() time.Duration { return max(q.unit/2, 10*time.Millisecond) }

// moveUp brings the places forward if the bucket's queue now ends before one of them, as it does after
// a higher limit, a settle, a refund or a reset.
func (ln *line) moveUp(q queue) {
	starts := q.end.Add(q.roundTrip)
	overtaken := func(p place) bool { return q.sent.Sub(p.taken) >= spreadTime && p.starts.Sub(starts) > leastGain }
	if !slices.ContainsFunc(ln.places, overtaken) {
		return
	}
	// After a reset, the bucket no longer counts some of these places. It would let other callers start
	// beside them, above its burst. So their waiters must ask again.
	ln.keepOnly(int(min(q.owed, float64(len(ln.places)))))
	for i := range slices.Backward(ln.places) {
		if starts.Before(ln.places[i].starts) {
			ln.places[i].starts = starts
		}
		starts = ln.places[i].starts.Add(-q.step)
	}
	ln.release()
}

// giveBack refunds the spare places that have nobody queued behind them.
func (l *Lines) giveBack(ln *line, q queue) {
	refund := ln.check
	refund.Cost = 0
	// A limit that counts requests takes 1 back for each refund, so each place then needs its own.
	most := int64(limiter.MaxUnits)
	if results.Any(ln.latest, func(limit limiter.Result) bool { return limit.CountsRequests }) {
		most = ln.check.Cost
	}
	for end := q.end; ln.spare() > 0 && refund.Cost+ln.check.Cost <= most; end = end.Add(-q.step) {
		last := len(ln.places) - 1
		if end.Sub(ln.places[last].starts) > q.slack() {
			break
		}
		ln.places = ln.places[:last]
		refund.Cost += ln.check.Cost
	}
	if refund.Cost == 0 {
		return
	}
	ln.refunded = make(chan struct{})
	l.mu.Unlock()
	// A refund that fails may have been applied, so it is not sent again and its places are lost.
	_, _ = l.refund(context.Background(), refund)
	l.mu.Lock()
	close(ln.refunded)
	ln.refunded = nil
	if refund.Cost == most {
		ln.lookSoon() // the place before may be the last now
	}
}
