package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// `reset --all` is made of requests that nodes of every release with operators' subjects take: it lists the
// rules, inspects the key, and sends one reset for each rule. It sends more only if the key has several anchors there.

const (
	// resetsAtOnce bounds the resets that are under way.
	resetsAtOnce = 16
	// maxUnanswered is the number of unanswered resets after which no more are sent. With thousands of rules,
	// waiting out the timeout of each would take many minutes.
	maxUnanswered = resetsAtOnce
)

// resetReport is what became of a key under all rules.
type resetReport struct {
	// Confirmed counts the rules under which the reset is in force. Cleared lists those where it changed something.
	Confirmed   int           `json:"confirmed"`
	Cleared     []clearedRule `json:"cleared"`
	Unconfirmed []doubtedRule `json:"unconfirmed"`
	// Missed says why the key may have counters under rules that could not even be named.
	Missed   string   `json:"missed,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

type clearedRule struct {
	Rule string `json:"rule"`
	// Cleared is -1 if the key's owner is too old to say.
	Cleared   int64 `json:"cleared"`
	Unblocked bool  `json:"unblocked,omitempty"`
}

type doubtedRule struct {
	Rule  string `json:"rule"`
	Cause string `json:"cause"`
}

// resetAll carries out `reset KEY --all`.
func resetAll(cmd *cobra.Command, r *remote, key string) error {
	for _, name := range append([]string{"rule", "plan", "anchor"}, inlineFlags...) {
		if cmd.Flags().Changed(name) {
			return fmt.Errorf("--all and --%s exclude each other; --all takes every rule", name)
		}
	}
	if key == "" || len(key) > limiter.MaxKeyBytes {
		return fmt.Errorf("KEY must have 1 to %d bytes", limiter.MaxKeyBytes)
	}
	return r.call(cmd, func(ctx context.Context, c *client.Client) error {
		plan, err := planResets(ctx, c, key, r.timeout)
		if err != nil {
			return explainSilence(ctx, c, err)
		}
		sendResets(ctx, c, key, plan.resets)
		report := plan.report()
		printer := operation[struct{}, resetReport]{show: showResets}
		if err := printer.print(cmd.OutOrStdout(), report, r.json); err != nil {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if len(report.Unconfirmed) > 0 || report.Missed != "" {
			return errDenied
		}
		return nil
	})
}

// errNotSent is the error of a reset that was not tried.
var errNotSent = errors.New("not sent, after an interruption or too many resets without a reply")

// sendResets starts the resets in order, and returns once each has its result or error.
func sendResets(ctx context.Context, c *client.Client, key string, resets []*ruleReset) {
	var unanswered atomic.Int64
	var sending sync.WaitGroup
	underWay := make(chan struct{}, resetsAtOnce)
	for _, r := range resets {
		underWay <- struct{}{}
		sending.Go(func() {
			defer func() { <-underWay }()
			if ctx.Err() != nil || unanswered.Load() >= maxUnanswered {
				r.err = errNotSent
				return
			}
			r.result, r.err = resetEach(ctx, c, checksFor(r.rule, key, r.counters), limiter.Result{})
			if errors.Is(r.err, client.ErrUnavailable) {
				unanswered.Add(1)
			}
		})
	}
	sending.Wait()
}

// report sums up the resets once they have been sent.
func (p *resetPlan) report() resetReport {
	report := resetReport{Cleared: []clearedRule{}, Unconfirmed: []doubtedRule{}, Missed: p.missed, Warnings: p.warnings}
	byRule := func(a, b *ruleReset) int { return strings.Compare(a.rule, b.rule) }
	for _, r := range slices.SortedFunc(slices.Values(p.resets), byRule) {
		if r.isOfRemovedRule() {
			continue
		}
		if cause := r.doubt(); cause != "" {
			report.Unconfirmed = append(report.Unconfirmed, doubtedRule{Rule: r.rule, Cause: cause})
			continue
		}
		report.Confirmed++
		if r.result.Cleared != 0 || r.result.Unblocked {
			report.Cleared = append(report.Cleared, clearedRule{Rule: r.rule, Cleared: r.result.Cleared, Unblocked: r.result.Unblocked})
		}
	}
	return report
}

// isOfRemovedRule reports whether the reset was for a counter that has outlasted its rule, and so limits nobody.
func (r *ruleReset) isOfRemovedRule() bool {
	refusal, refused := errors.AsType[*limiter.Error](r.err)
	if !refused || refusal.Code != limiter.UnknownRule {
		return false
	}
	return !r.listed && r.obstacle == ""
}

// doubt says why the reset may not be in force on every node. It is empty if it is.
func (r *ruleReset) doubt() string {
	switch {
	case r.obstacle != "":
		return r.obstacle
	case r.err != nil:
		return r.err.Error()
	case r.result.Reason == limiter.Unavailable:
		return "the key's owner, or JetStream for a strict rule, did not answer"
	case r.result.Degraded:
		return "a node may not have heard of the reset"
	}
	return ""
}

func showResets(s *sheet, report resetReport) admin.Coverage {
	if len(report.Cleared)+len(report.Unconfirmed) > 0 {
		s.row("RULE", "CLEARED")
	}
	for _, r := range report.Cleared {
		units := fmt.Sprint(r.Cleared)
		if r.Cleared < 0 {
			units = "all"
		}
		s.row(r.Rule, units+when(r.Unblocked, ", and the block is lifted"))
	}
	for _, r := range report.Unconfirmed {
		s.row(r.Rule, "not confirmed: "+r.Cause)
	}
	rules := counted(report.Confirmed+len(report.Unconfirmed), "rule")
	switch {
	case len(report.Unconfirmed) > 0:
		s.line("Reset under %d of %s; it may not have been applied under the rest.", report.Confirmed, rules)
	case len(report.Cleared) == 0:
		s.line("Reset under %s; there was nothing to clear. Keys are exact, letter case too.", rules)
	default:
		s.line("Reset under %s.", rules)
	}
	if report.Missed != "" {
		s.line("Some rules may have been missed: %s.", report.Missed)
	}
	return admin.Coverage{Warnings: report.Warnings}
}
