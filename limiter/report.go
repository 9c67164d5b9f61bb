package limiter

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/lane"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// report writes the outcome of one check, given its claims, and counts it. It returns the claim that the outcome
// describes. In a denied all-or-none request, every check counts as denied.
func report(op Op, claims []decide.Claim, requestDenied bool, o *Outcome, l lane.Lane) (described *decide.Claim) {
	described = &claims[0]
	var path tally.Path
	var cost int64
	for i := range claims {
		c := &claims[i]
		if err := refusal(c.Decision.Denial); err != nil {
			*o = Outcome{Err: err}
			return c
		}
		path = max(path, c.Path)
		cost = max(cost, c.Cost)
	}
	*o = Outcome{}
	if described.LimitName == "" {
		o.setFromClaim(op, described)
	} else {
		described = o.setSeveral(op, claims)
	}
	if op == OpReserve || op == OpReserveAll {
		o.addTicket(claims)
	}
	switch {
	case stillWaits(described):
	case requestDenied:
		described.Tally.Count(l, tally.Denied, path, cost)
	default:
		described.Tally.Count(l, o.tallied(), path, cost)
	}
	return described
}

// stillWaits reports whether a claim's denial only ends one request of a longer wait.
func stillWaits(c *decide.Claim) bool {
	return c.SeatOrNone().Named() && c.Decision.Denial == table.OverLimit && !c.Decision.Blocked
}

// refusal returns the error that a denial stands for, if it stands for one.
func refusal(denial table.Denial) *Error {
	switch denial {
	case table.TooManyTickets:
		return errorf(TooManyTickets, "too many tickets are open; settle them, shorten their ttl or raise max_tickets")
	case table.PoolFull:
		return errorf(TooManyTickets, "a strict concurrency limit keeps at most %d seats; use bounded, or several keys", policy.MaxStrictSeats)
	case table.QueueFull:
		return errorf(QueueFull, "too many checks are waiting: a pool takes %d, and a node %d; try again later", table.MaxQueue, decide.MaxWaiters)
	case table.NoQueues:
		return errorf(Forbidden, "queue_for and waiter need every node to know them; finish the upgrade, or ask again after a denial")
	case table.Unsupported:
		return errorf(Forbidden, "algorithm concurrency needs every node to know it; finish the upgrade, or use consistency strict")
	}
	return nil
}

// setFromClaim makes r what the caller sees of one claim, but for a ticket.
func (r *Result) setFromClaim(op Op, c *decide.Claim) {
	// A shadow rule hides denials. It must not hide that a refund, a settle or the like has failed. Those are
	// the claims that have no tally.
	failedToAmend := c.Tally == nil && c.Decision.Denial == table.Unavailable
	r.set(&c.Terms, &c.Decision, c.Shadow && !failedToAmend)
	d := &c.Decision
	switch op {
	case OpRefund:
		r.Refunded = d.Returned
	case OpReset:
		r.Cleared = d.Returned
		r.Unblocked = d.Unblocked
	case OpSettle:
		r.Settled = d.Done
	case OpRenew:
		r.Renewed = d.Done
	}
}

// addTicket gives r the ticket of a reservation's claims, if they have opened one.
func (r *Result) addTicket(claims []decide.Claim) {
	opened := false
	for i := range claims {
		c := &claims[i]
		opened = opened || (c.Decision.Done && c.SeatOrNone().Flags&frame.Leaves == 0)
	}
	if opened {
		r.Ticket = tokenOf(claims)
		r.Lease = leaseOf(&claims[0])
	}
}

// isUnlimited reports whether terms deny nothing, whether or not they count.
func isUnlimited(terms *policy.Terms) bool {
	return terms.Scope == nil || terms.Scope == policy.Unlimited.Scope || terms.Unlimited
}

var reasons = [...]Reason{table.OverLimit: OverLimit, table.CostExceedsLimit: CostExceedsLimit, table.Unavailable: Unavailable}

// set makes r what the caller sees of a decision. In the shadow, nothing is denied.
func (r *Result) set(terms *policy.Terms, d *table.Decision, shadow bool) {
	// Field by field: a literal would be built aside and copied, which shows in every check.
	*r = Result{}
	r.Allowed = d.Denial == 0
	r.Reason = reasons[d.Denial]
	r.Degraded = d.Degraded
	r.Blocked = d.Blocked
	r.Limit = terms.Limit
	r.Remaining = d.Remaining
	r.Window = d.Window
	r.RetryAfter = d.RetryAfter
	r.ResetAfter = d.ResetAfter
	r.MoreAfter = d.MoreAfter
	r.Delay = d.Delay
	r.CountsRequests = terms.PerRequest
	if isUnlimited(terms) {
		r.Limit, r.Remaining = MaxUnits, MaxUnits
		r.Window, r.ResetAfter = 0, 0
		r.MoreAfter = 0
	} else if terms.Seated() {
		r.Window = 0
		r.UsualHold = d.UsualHold
	}
	if shadow {
		r.hideDenial()
	}
}

// hideDenial makes a result that of a shadow rule, which lets every check go ahead at once.
func (r *Result) hideDenial() {
	if !r.Allowed {
		r.ShadowDenied = r.Reason != Unavailable
		r.Allowed = true
		r.Reason = ""
		r.RetryAfter = 0
	}
	r.Delay = 0
	r.Blocked = false
	r.ShadowAllowed = !r.ShadowDenied
}

func (r *Result) tallied() tally.Result {
	switch {
	case r.ShadowDenied:
		return tally.ShadowDenied
	case r.Allowed:
		return tally.Allowed
	}
	return tally.Denied
}
