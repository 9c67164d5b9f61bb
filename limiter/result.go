package limiter

import (
	"errors"
	"fmt"
	"time"
)

// Never is the RetryAfter of a check that no wait lets pass.
const Never = -time.Millisecond

// Reason says why a check was denied.
type Reason string

// The reasons for a denial.
const (
	OverLimit        Reason = "over_limit"
	CostExceedsLimit Reason = "cost_exceeds_limit"
	Unavailable      Reason = "unavailable" // no decision could be had
)

// Result is the decision on one check. Its waits are rounded up to whole milliseconds.
type Result struct {
	Allowed bool
	// Degraded is set when the requested consistency could not be had.
	Degraded bool
	// ShadowDenied is set when a shadow rule would have denied.
	ShadowDenied bool
	// ShadowAllowed is set on every other decision of a shadow rule.
	ShadowAllowed bool
	// Blocked is set while the key sits out its rule's Block, and Unblocked when a reset ends that.
	Blocked, Unblocked bool
	// Settled and Renewed are set if the ticket was open, and has been settled or renewed.
	Settled, Renewed bool
	// CountsRequests is set if the limit is charged 1 for a check, whatever its cost.
	CountsRequests bool
	// Reason is empty when the check is allowed.
	Reason Reason
	// Limit is the limit that applied; MaxUnits for an unlimited key.
	Limit int64
	// Remaining is one node's view, and never negative. A token bucket's can reach its burst.
	Remaining int64
	// RetryAfter is zero when allowed. Otherwise it is the shortest wait after which the same
	// check passes if nothing else is spent, or Never.
	RetryAfter time.Duration
	// ResetAfter is the wait until the whole limit is available if nothing else is spent.
	ResetAfter time.Duration
	// MoreAfter is the wait until Remaining grows if nothing else is spent. Zero leaves
	// ResetAfter as the best answer. It is also zero if RetryAfter names a wait, or if there is room
	// for 10,000 more such checks.
	MoreAfter time.Duration
	// Window is the span that Limit covers: for a calendar quota, the length of the current
	// period. It is zero for an unlimited key and a concurrency limit.
	Window time.Duration
	// Delay is how long the caller must wait before it starts, if the check had a MaxWait.
	Delay time.Duration
	// UsualHold is, on the denial of a concurrency limit, how long its seats have lately been occupied, or zero if
	// that is not known. RetryAfter is only the wait until the holders' tickets expire.
	UsualHold time.Duration
	// Ticket stands for an allowed reservation until it is settled or expires.
	Ticket string
	// Lease is how long a reservation's units may be handed out to later checks of its key, which a
	// client then answers by itself. Zero means that they must not be.
	Lease time.Duration
	// Refunded and Cleared are the units that a refund or a reset gave back, or -1 if the node that
	// did it is too old to say.
	Refunded, Cleared int64
	// LimitName and Limits are set under a rule with several limits. The other fields then describe the limit
	// that denies for longest, or else the one with the smallest share left, and LimitName names it.
	LimitName string
	Limits    *LimitResults
}

// LimitResults has a result for each limit of a rule, in the rule's order. A Result points to it, and so can
// still be compared with ==.
type LimitResults []LimitResult

// All returns the results, or none if l is nil.
func (l *LimitResults) All() []LimitResult {
	if l == nil {
		return nil
	}
	return *l
}

// LimitResult says how one limit of a rule stands, and whether it alone would let the check pass. It has no
// Ticket, Lease, LimitName or Limits.
type LimitResult struct {
	Name string
	Result
}

// Outcome is what became of one check among several: its Result, unless Err is set.
type Outcome struct {
	Result
	Err *Error
	// Overdrawn is set by OpCharge if more is counted than the limit allows. A Remaining of zero cannot
	// tell that from a limit that is just used up.
	Overdrawn bool
}

// AllResult is the decision on an all-or-none request.
type AllResult struct {
	Allowed bool
	// RetryAfter is the longest RetryAfter of Results, or Never if any of them is.
	RetryAfter time.Duration
	// Results says for each check whether it alone would pass. Unless all do, none is charged.
	Results []Result
}

// Combine sums up the outcomes of an OpAllowAll. It returns the first error among them, if any.
func Combine(outcomes []Outcome) (AllResult, error) {
	all := AllResult{Allowed: true, Results: make([]Result, len(outcomes))}
	for i, o := range outcomes {
		if o.Err != nil {
			return AllResult{}, o.Err
		}
		all.Results[i] = o.Result
		all.Allowed = all.Allowed && o.Allowed
		if all.RetryAfter == Never || o.RetryAfter == Never {
			all.RetryAfter = Never
		} else {
			all.RetryAfter = max(all.RetryAfter, o.RetryAfter)
		}
	}
	return all, nil
}

// Code is the kind of an Error.
type Code string

// The error codes.
const (
	BadRequest  Code = "bad_request"
	UnknownRule Code = "unknown_rule"
	UnknownPlan Code = "unknown_plan"
	TooLarge    Code = "too_large"
	Forbidden   Code = "forbidden"
	// TooManyTickets refuses a reservation while a node has Config.MaxTickets open.
	TooManyTickets Code = "too_many_tickets"
	// QueueFull refuses a waiter when its pool, or the node, has as many as it takes.
	QueueFull Code = "queue_full"
)

// Error is a refused request. It changed no count.
type Error struct {
	Code Code
	// Message names the field and the fix.
	Message string
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Message }

func errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// isRefusal reports whether an error is an *Error: the request was answered, and changed no count.
func isRefusal(err error) bool {
	_, refused := errors.AsType[*Error](err)
	return refused
}

func hasCode(err error, code Code) bool {
	refusal, refused := errors.AsType[*Error](err)
	return refused && refusal.Code == code
}
