// Package quota tells a caller about a decision in the terms of HTTP: a status, Retry-After, and
// the RateLimit fields of the IETF draft.
package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

// maxInteger is the largest number that a structured header field can hold.
const maxInteger = 999_999_999_999_999

// statusClientGone is what nginx logs for a client that hung up. Nobody receives it, but without
// a status the server's logs would show a 200.
const statusClientGone = 499

// Status is the HTTP status of the decisions on one request. A denial outranks an outage.
func Status(decisions ...limiter.Result) int {
	status := http.StatusOK
	for _, r := range decisions {
		switch {
		case r.Allowed:
		case r.Reason == limiter.Unavailable:
			status = http.StatusServiceUnavailable
		default:
			return http.StatusTooManyRequests
		}
	}
	return status
}

// UndecidedStatus is the HTTP status of a request that got no decision. It is no server error if
// the client hung up.
func UndecidedStatus(ctx context.Context) int {
	if errors.Is(ctx.Err(), context.Canceled) {
		return statusClientGone
	}
	return http.StatusServiceUnavailable
}

// Distinct gives the policies of one response a name each: an empty one becomes "default", and a
// repeated one gets a number.
func Distinct(names []string) []string {
	distinct := make([]string, 0, len(names))
	for _, name := range names {
		name = cmp.Or(name, "default")
		// A numbered name must not be one that a later policy has asked for.
		isTaken := func(candidate string) bool {
			return slices.Contains(distinct, candidate) || (candidate != name && slices.Contains(names, candidate))
		}
		free := name
		for n := 2; isTaken(free); n++ {
			free = name + "-" + strconv.Itoa(n)
		}
		distinct = append(distinct, free)
	}
	return distinct
}

// AddAll passes every header field of a decision to add. It takes a distinct name for each result.
func AddAll(add func(name, value string), names []string, all limiter.AllResult) {
	if slices.ContainsFunc(all.Results, func(r limiter.Result) bool { return r.Limits != nil }) {
		names = limitNames(names, all.Results)
	}
	for _, r := range all.Results {
		for _, limit := range results.Each(r) {
			addPolicy(add, names[0], limit)
			names = names[1:]
		}
	}
	AddRetryAfter(add, all)
}

// limitNames returns a distinct name for each limit of each result. A limit goes by its own name, unless the
// response has another of that name. The name of its check then stands in front, as in "api/burst".
func limitNames(checkNames []string, all []limiter.Result) []string {
	uses := map[string]int{}
	for i, r := range all {
		for name := range results.Each(r) {
			uses[cmp.Or(name, checkNames[i])]++
		}
	}
	var names []string
	for i, r := range all {
		for name := range results.Each(r) {
			if uses[name] > 1 {
				name = checkNames[i] + "/" + name
			}
			names = append(names, cmp.Or(name, checkNames[i]))
		}
	}
	return Distinct(names)
}

// AddRetryAfter passes Retry-After to add, if the decision is a denial that a wait can end.
func AddRetryAfter(add func(name, value string), all limiter.AllResult) {
	if all.RetryAfter > 0 {
		add("Retry-After", strconv.FormatInt(seconds(LikelyWait(all)), 10))
	}
}

// LikelyWait is the longest wait among the denials. The RetryAfter of a concurrency limit runs until the
// holders' tickets expire, but most are settled long before. So its UsualHold counts instead.
func LikelyWait(all limiter.AllResult) time.Duration {
	var longest time.Duration
	for _, r := range all.Results {
		for _, limit := range results.Each(r) {
			wait := limit.RetryAfter
			if limit.UsualHold > 0 && !limit.Blocked {
				wait = min(wait, limit.UsualHold)
			}
			longest = max(longest, wait)
		}
	}
	return cmp.Or(longest, all.RetryAfter)
}

// Add is AddAll for the result of one check of a rule, or of an inline one if rule is empty.
func Add(add func(name, value string), rule string, r limiter.Result) {
	AddAll(add, Distinct([]string{rule}), Single(r))
}

// Single is the decision on a request that has one check.
func Single(r limiter.Result) limiter.AllResult {
	return limiter.AllResult{Allowed: r.Allowed, RetryAfter: r.RetryAfter, Results: []limiter.Result{r}}
}

// addPolicy adds nothing for an unlimited key, a limit that is not enforced, or when no decision
// could be had.
func addPolicy(add func(name, value string), name string, r limiter.Result) {
	inFlight := results.IsInFlight(r)
	hasLimit := r.Window > 0 || inFlight
	if !hasLimit || results.IsShadow(r) || r.Reason == limiter.Unavailable {
		return
	}
	name = quote(name)
	if inFlight {
		add("RateLimit-Policy", fmt.Sprintf(`%s;q=%d;qu="concurrent-requests"`, name, r.Limit))
		add("RateLimit", fmt.Sprintf("%s;r=%d", name, r.Remaining))
		return
	}
	units, window := perWholeSeconds(r.Limit, r.Window)
	add("RateLimit-Policy", fmt.Sprintf("%s;q=%d;w=%d", name, units, window))

	wait := cmp.Or(r.MoreAfter, r.ResetAfter)
	if r.RetryAfter > 0 {
		wait = r.RetryAfter // the two headers must not name different times to come back
	}
	state := fmt.Sprintf("%s;r=%d", name, min(r.Remaining, maxInteger))
	if r.Allowed || wait > 0 { // otherwise no more will come, and t=0 would call the client back at once
		state += ";t=" + strconv.FormatInt(seconds(wait), 10)
	}
	add("RateLimit", state)
}

// perWholeSeconds states a limit over the fewest windows that make whole seconds, since the header
// has no fractions: 10 per 100ms is 100 per 1 s, and 1 per 1500ms is 2 per 3 s.
func perWholeSeconds(limit int64, window time.Duration) (units, span int64) {
	// Euclid's algorithm finds the greatest common divisor of a second and the window, in milliseconds.
	common, rest := int64(1000), window.Milliseconds()
	for rest != 0 {
		common, rest = rest, common%rest
	}
	windows := 1000 / common
	return min(min(limit, maxInteger)*windows, maxInteger), window.Milliseconds() / common
}

// seconds rounds up, since a caller who comes back early is denied again.
func seconds(d time.Duration) int64 {
	whole := int64(d / time.Second)
	if d%time.Second > 0 {
		whole++
	}
	return whole
}

// quote percent-encodes what a structured string cannot hold as it is.
func quote(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		printable := c >= ' ' && c <= '~'
		special := c == '"' || c == '\\' || c == '%'
		if !printable || special {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return `"` + b.String() + `"`
}
