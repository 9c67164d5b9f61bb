// Package tally counts answered requests without locks, and without tying its users to Prometheus.
package tally

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

var codes = [...]limiter.Code{
	limiter.BadRequest, limiter.UnknownRule, limiter.UnknownPlan, limiter.TooLarge, limiter.Forbidden,
	limiter.TooManyTickets, limiter.QueueFull, limiter.StoreUnavailable,
}

// bounds spans a local decision up to several owner timeouts.
var bounds = [...]time.Duration{
	10 * time.Microsecond, 25 * time.Microsecond, 50 * time.Microsecond,
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond,
}

// Requests holds running totals. The zero value is ready, and safe for concurrent use.
type Requests struct {
	buckets [len(bounds) + 1]atomic.Uint64
	elapsed atomic.Int64
	errors  [len(codes)]atomic.Uint64
}

// Answered counts a request that took elapsed.
func (r *Requests) Answered(elapsed time.Duration) {
	i := 0
	for i < len(bounds) && elapsed > bounds[i] {
		i++
	}
	r.buckets[i].Add(1)
	r.elapsed.Add(int64(elapsed))
}

// Refused counts an error, of which a batch may have several.
func (r *Requests) Refused(code limiter.Code) {
	if i := slices.Index(codes[:], code); i >= 0 {
		r.errors[i].Add(1)
	}
}

// Totals is a sum of Requests.
type Totals struct {
	// Errors has every code, so that each metric series exists before its first error.
	Errors   map[limiter.Code]uint64
	Duration limiter.Histogram
}

// AddTo adds r's counts to t, which may be the zero value.
func (r *Requests) AddTo(t *Totals) {
	if t.Errors == nil {
		t.Errors, t.Duration.Buckets = map[limiter.Code]uint64{}, map[float64]uint64{}
	}
	for i, code := range codes {
		t.Errors[code] += r.errors[i].Load()
	}
	var count uint64
	for i, bound := range bounds {
		count += r.buckets[i].Load()
		t.Duration.Buckets[bound.Seconds()] += count
	}
	t.Duration.Count += count + r.buckets[len(bounds)].Load()
	t.Duration.Sum += time.Duration(r.elapsed.Load()).Seconds()
}
