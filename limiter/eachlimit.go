package limiter

import (
	"cmp"
	"slices"
)

// A result describes one limit of its rule, and a later one may describe another. So a caller that waits
// reads results limit by limit.

// each returns the result of each limit. If the rule has only its own limit, that is r itself, without a name.
func (r *Result) each() []LimitResult {
	if r.Limits == nil {
		return []LimitResult{{Result: *r}}
	}
	return *r.Limits
}

// named returns the result of one limit, and reports false if the rule no longer has it.
func (r *Result) named(name string) (Result, bool) {
	for _, limit := range r.each() {
		if limit.Name == name {
			return limit.Result, true
		}
	}
	return Result{}, false
}

// inShadow reports whether the result is that of a limit that is not enforced.
func (r *Result) inShadow() bool { return r.ShadowAllowed || r.ShadowDenied }

// slowest returns the limit that gave the result its Delay.
func (r *Result) slowest() LimitResult {
	return slices.MaxFunc(r.each(), func(a, b LimitResult) int { return cmp.Compare(a.Delay, b.Delay) })
}
