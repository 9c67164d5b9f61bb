package limiter

import (
	"context"
	"errors"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/host/operator"
)

// StoreUnavailable is the code of an Error for which JetStream is the cause. A change of an override
// may then have been stored all the same.
const StoreUnavailable Code = "unavailable"

// Inspect returns the counters of a key, or of the keys that match a pattern, under every rule and
// inline limit. Like Top and Rules it asks every node, and names those that do not answer.
func (n *Node) Inspect(ctx context.Context, q admin.Query) (admin.Inspection, error) {
	return withPublicError(n.console.Inspect(ctx, q))
}

// Top returns the cluster's most denied keys of the last five minutes, and its decisions a second.
func (n *Node) Top(ctx context.Context, q admin.Query) (admin.Top, error) {
	return withPublicError(n.console.Top(ctx, q))
}

// Rules returns this node's rules and overrides, and which nodes differ or failed to reload.
func (n *Node) Rules(ctx context.Context) (admin.Rules, error) {
	rules, err := n.console.InForce(ctx)
	rules.InlineLimits = n.engine.rules.Load().inline
	return withPublicError(rules, err)
}

// Overrides lists the overrides that were set at run time.
func (n *Node) Overrides(_ context.Context, q admin.Query) (admin.Overrides, error) {
	return withPublicError(n.console.List(q))
}

// Override sets or deletes an override, which needs JetStream. It beats those of the rule itself, and
// what was spent stays spent. On return it is in force on every node that the answer does not name.
func (n *Node) Override(ctx context.Context, change admin.Change) (admin.Changed, error) {
	return n.For(nil).Override(ctx, change)
}

// OverrideBatch makes up to admin.MaxCount changes in order. Each succeeds or fails on its own.
func (n *Node) OverrideBatch(ctx context.Context, changes []admin.Change) (admin.Changed, error) {
	return n.For(nil).OverrideBatch(ctx, changes)
}

// ReloadFailed records that new rules could not be loaded. Until the next SetRules, Status warns that the
// node's rules are out of date, and Rules gives the error.
func (n *Node) ReloadFailed(err error) { n.console.Reloaded(err) }

// CheckOf returns the check with which to peek at, refund or reset a counter that Inspect found.
func CheckOf(c admin.Counter) Check {
	if c.Rule != "" {
		return Check{Key: c.Key, Rule: c.Rule, Plan: c.Plan, Anchor: c.Anchor}
	}
	window, _ := parseDays(c.Window) // zero for a calendar
	return Check{
		Key:         c.Key,
		Limit:       c.Limit,
		Window:      window,
		Algorithm:   Algorithm(c.Algorithm),
		Burst:       c.Burst,
		Calendar:    Calendar(c.Calendar),
		Timezone:    c.Timezone,
		Anchor:      c.Anchor,
		Consistency: Consistency(c.Consistency),
	}
}

// withPublicError turns a refusal of the console into an *Error, and leaves all else as it is.
func withPublicError[A any](answer A, err error) (A, error) {
	if refusal, ok := errors.AsType[*operator.Refusal](err); ok {
		return answer, &Error{Code: Code(refusal.Code), Message: refusal.Message}
	}
	return answer, err
}
