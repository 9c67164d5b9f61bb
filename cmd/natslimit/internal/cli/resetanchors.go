package cli

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// A reset clears the counters that a check with its anchor leads to. An operator seldom knows a key's anchor, so the
// commands learn it from the key's counters.

// checksFor returns the checks whose resets clear a key's counters under a rule: one for each anchor, and at least one.
// Each also clears the limits that have no calendar.
func checksFor(rule, key string, counters []admin.Counter) (checks []limiter.Check) {
	plain := limiter.Check{Key: key, Rule: rule}
	var anchors []string
	for _, c := range counters {
		if c.Rule != rule || c.Stale {
			continue
		}
		plain.Plan = cmp.Or(plain.Plan, c.Plan)
		if c.Calendar != "" && !slices.Contains(anchors, c.Anchor) {
			anchors = append(anchors, c.Anchor)
		}
	}
	if len(anchors) == 0 {
		return []limiter.Check{plain}
	}
	for _, anchor := range anchors {
		check := plain
		check.Anchor = anchor
		checks = append(checks, check)
	}
	return checks
}

// resetEach sends resets in turn, and adds their results to sum. It stops at the first that is not confirmed.
func resetEach(ctx context.Context, c *client.Client, checks []limiter.Check, sum limiter.Result) (limiter.Result, error) {
	for _, check := range checks {
		result, err := c.Reset(ctx, check)
		if err != nil || result.Reason == limiter.Unavailable {
			return result, err
		}
		sum = addResets(sum, result)
	}
	return sum, nil
}

// addResets returns the later of two results, with what both have cleared.
func addResets(earlier, later limiter.Result) limiter.Result {
	switch {
	case earlier.Cleared < 0 || later.Cleared < 0:
		later.Cleared = -1
	case later.Limits != nil:
		later.Cleared = max(later.Cleared, earlier.Cleared) // as in one result, since the limits' units may differ
	default:
		later.Cleared += earlier.Cleared
	}
	later.Unblocked = later.Unblocked || earlier.Unblocked
	later.Degraded = later.Degraded || earlier.Degraded
	return later
}

// resetOtherAnchors follows a reset of a rule that named no anchor, and clears what that has left under anchors. It
// comes second because the user may be allowed to reset, but not to inspect.
func resetOtherAnchors(ctx context.Context, cmd *cobra.Command, c *client.Client, check limiter.Check, first limiter.Result, timeout time.Duration) (limiter.Result, error) {
	if first.Cleared < 0 {
		return first, nil // a release that cannot say what it cleared has no anchors
	}
	inspect := request[admin.Query, admin.Inspection]((*client.Client).Inspect).within(&timeout)
	found, err := inspect(c, ctx, admin.Query{Key: check.Key, Rule: check.Rule, Count: admin.MaxCount})
	if err != nil || !isWhole(found) {
		cmd.PrintErrln("natslimit: not all of the key's counters could be inspected; if its checks have an anchor, reset it with --anchor")
	}
	left := slices.DeleteFunc(found.Counters, func(c admin.Counter) bool { return c.Anchor == "" || c.Stale || c.Used == 0 })
	if len(left) == 0 {
		return first, nil
	}
	return resetEach(ctx, c, checksFor(check.Rule, check.Key, left), first)
}

func isWhole(found admin.Inspection) bool {
	return !found.Truncated && len(found.Unanswered) == 0 && len(found.Warnings) == 0
}
