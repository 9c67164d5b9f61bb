// Package results reads a limiter.Result limit by limit, whether its rule has one limit or several.
package results

import (
	"iter"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// Each yields the name and the result of each limit. If the rule has only its own limit, that is r itself,
// without a name.
func Each(r limiter.Result) iter.Seq2[string, limiter.Result] {
	return func(yield func(string, limiter.Result) bool) {
		if r.Limits == nil {
			yield("", r)
			return
		}
		for _, limit := range *r.Limits {
			if !yield(limit.Name, limit.Result) {
				return
			}
		}
	}
}

// Any reports whether something is true of any limit.
func Any(r limiter.Result, isTrue func(limiter.Result) bool) bool {
	for _, limit := range Each(r) {
		if isTrue(limit) {
			return true
		}
	}
	return false
}

// Named returns the result of the limit to which Each gives a name. It reports false if the rule has no such limit.
func Named(r limiter.Result, name string) (limiter.Result, bool) {
	for other, limit := range Each(r) {
		if other == name {
			return limit, true
		}
	}
	return limiter.Result{}, false
}

// IsShadow reports whether a limit is not enforced.
func IsShadow(limit limiter.Result) bool { return limit.ShadowAllowed || limit.ShadowDenied }

// IsInFlight reports whether a limit is one on concurrency. An unlimited key has no window either, nor has the
// answer of a client that fails open.
func IsInFlight(limit limiter.Result) bool {
	return limit.Window == 0 && limit.Limit > 0 && limit.Limit < limiter.MaxUnits
}

// Age counts the waits of a remembered result from some time later. It gives r its own copy of the limits, since
// every caller that gets the result may change them.
func Age(r *limiter.Result, age time.Duration) {
	age = age.Truncate(time.Millisecond)
	shorten(r, age)
	if r.Limits == nil {
		return
	}
	r.Limits = new(slices.Clone(*r.Limits))
	for i := range *r.Limits {
		shorten(&(*r.Limits)[i].Result, age)
	}
}

func shorten(r *limiter.Result, age time.Duration) {
	r.ResetAfter = max(r.ResetAfter-age, 0)
	r.MoreAfter = max(r.MoreAfter-age, 0)
	if r.RetryAfter > 0 {
		// A limit that denied for less long than the others still reads as a denial, which always has a wait.
		r.RetryAfter = max(r.RetryAfter-age, time.Millisecond)
	}
}
