package limiter

import (
	"cmp"
	"math"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// setSeveral makes r the result of a check that has a claim for each of its rule's limits. It returns the claim
// of the limit that r describes.
func (r *Result) setSeveral(op Op, limits []decide.Claim) (described *decide.Claim) {
	results := make(LimitResults, len(limits))
	best := 0
	for i := range limits {
		results[i].Name = limits[i].LimitName
		results[i].setFromClaim(op, &limits[i])
		if i > 0 && tellsMore(&results[i].Result, &limits[i], &results[best].Result, &limits[best]) {
			best = i
		}
	}
	*r = results[best].Result
	r.LimitName, r.Limits = results[best].Name, &results

	anyRenewed, allRenewed := false, true
	for i := range results {
		limit := &results[i]
		r.Degraded = r.Degraded || limit.Degraded
		r.ShadowDenied = r.ShadowDenied || (r.Allowed && limit.ShadowDenied)
		r.Blocked = r.Blocked || limit.Blocked
		r.Unblocked = r.Unblocked || limit.Unblocked
		r.Delay = max(r.Delay, limit.Delay)
		r.Refunded = max(r.Refunded, limit.Refunded)
		r.Cleared = max(r.Cleared, limit.Cleared)
		// A reset may have freed the ticket's seat. The rest can still be settled, but its holder must be told.
		r.Settled = r.Settled || limit.Settled
		anyRenewed = anyRenewed || limit.Renewed
		// A shadow limit that would have denied the reservation has nothing to renew.
		allRenewed = allRenewed && (limit.Renewed || limits[i].Ticket == 0 || limits[i].Shadow)
	}
	r.Renewed = anyRenewed && allRenewed
	// Some limits may have been settled and others not. A repeat does the rest.
	if r.Reason == Unavailable {
		r.Settled = false
	}
	if !r.Allowed {
		r.Delay = 0
	}
	return &limits[best]
}

// urgency ranks the results of a rule's limits, the one to describe last.
type urgency uint8

const (
	uncounted urgency = iota
	failedToLook
	shadowAllows
	shadowDenies
	allows
	denies
	failedToAmend
)

func urgencyOf(r *Result, c *decide.Claim) urgency {
	amends := c.Tally == nil
	onlyLooks := amends && c.CallerOp() == frame.Peek
	switch {
	case r.Reason == Unavailable && onlyLooks:
		return failedToLook
	case r.Reason == Unavailable && amends:
		return failedToAmend
	case !r.Allowed:
		return denies
	case r.ShadowDenied:
		return shadowDenies
	case r.ShadowAllowed:
		return shadowAllows
	case isUnlimited(&c.Terms):
		return uncounted
	}
	return allows
}

// tellsMore reports whether one limit's result is to be described in preference to another's. Of two that are
// equally urgent, that is the one with the longer wait, or else with the smaller share left.
func tellsMore(r *Result, c *decide.Claim, other *Result, otherClaim *decide.Claim) bool {
	order := cmp.Or(
		cmp.Compare(urgencyOf(r, c), urgencyOf(other, otherClaim)),
		cmp.Compare(waitOf(r), waitOf(other)),
		cmp.Compare(shareLeft(other, otherClaim), shareLeft(r, c)),
	)
	return order > 0
}

func waitOf(r *Result) time.Duration {
	if r.RetryAfter == Never {
		return math.MaxInt64
	}
	return r.RetryAfter
}

func shareLeft(r *Result, c *decide.Claim) float64 {
	return float64(r.Remaining) / float64(max(c.Burst, 1))
}
