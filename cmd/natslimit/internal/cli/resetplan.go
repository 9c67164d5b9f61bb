package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// resetPlan lists the rules under which `reset --all` clears a key.
type resetPlan struct {
	// resets has the rules under which the key has counters first, so that those are the last to be left out.
	resets []*ruleReset
	byRule map[string]*ruleReset
	// missed says why the list may lack a rule that matters. It is empty if it does not.
	missed   string
	warnings []string
}

// ruleReset is the reset of the key under one rule.
type ruleReset struct {
	rule string
	// listed is set if a node has listed the rule. Otherwise only a counter has named it.
	listed bool
	// obstacle, if set, says why even a reset that a node confirms may leave the key's count.
	obstacle string
	// counters has those of the key under the rule.
	counters []admin.Counter

	result limiter.Result
	err    error
}

// planResets asks the cluster for its rules and for the key's counters. The counters name the rules that one
// node's list lacks: those that only other nodes have, and those that did not fit the reply.
func planResets(ctx context.Context, c *client.Client, key string, timeout time.Duration) (*resetPlan, error) {
	listRules := askRules.within(&timeout)
	rules, err := listRules(c, ctx, struct{}{})
	if errors.Is(err, nats.ErrTimeout) {
		// The usual words for a timeout would say that the reset may have been carried out.
		return nil, fmt.Errorf("nothing was reset, since no node listed the rules within %s; try again", timeout)
	}
	if err != nil {
		return nil, fmt.Errorf("nothing was reset, since the rules could not be listed: %w", err)
	}
	inspect := request[admin.Query, admin.Inspection]((*client.Client).Inspect).within(&timeout)
	found, err := inspect(c, ctx, admin.Query{Key: key, Count: admin.MaxCount})
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if err != nil {
		// The list of rules is usually enough.
		found.Warnings = []string{"the key could not be inspected: " + err.Error()}
	}
	return newResetPlan(rules, found), nil
}

func newResetPlan(rules admin.Rules, found admin.Inspection) *resetPlan {
	p := &resetPlan{byRule: map[string]*ruleReset{}}
	differ := slices.ContainsFunc(rules.Nodes, func(n admin.Node) bool { return n.RulesDiffer })
	for _, counter := range found.Counters {
		p.addCounter(counter, rules.Rules, differ)
	}
	for _, rule := range rules.Rules {
		r := p.add(rule.Name)
		r.listed = true
		// No node can list the counters in JetStream.
		if r.mayLackStrictCounter(rule) {
			p.warnings = append(p.warnings, "a strict counter under an anchor is found only if it was lately checked; if the key has one under "+rule.Name+", reset it with --anchor")
		}
	}

	cutShort := mayLackRules(rules)
	foundAll := isWhole(found)
	switch {
	case len(rules.Unanswered) > 0:
		p.missed = "the rules of " + strings.Join(rules.Unanswered, ", ") + " could not be compared"
	case cutShort && !foundAll:
		p.missed = "the rules may not fit the NATS server's max_payload, and not all of the key's counters were found; raise max_payload"
	case differ && !foundAll:
		p.missed = "the nodes' rules differ, and not all of the key's counters were found; see `natslimit rules`"
	case !foundAll && slices.ContainsFunc(rules.Rules, func(r admin.Rule) bool { return hasLimit(r, isCalendar) }):
		p.warnings = append(p.warnings, "not all of the key's counters were found; if its checks have an anchor, reset it with --rule and --anchor")
	case cutShort:
		p.warnings = append(p.warnings, "the list of rules may not fit a reply; beyond it, only those with a counter of the key were reset")
	}
	p.warnings = append(p.warnings, found.Warnings...)
	return p
}

// mayLackStrictCounter reports whether the rule has a strict calendar limit under which the key was not found in use.
// The counters of its other limits say nothing about that one.
func (r *ruleReset) mayLackStrictCounter(rule admin.Rule) bool {
	if isStrictCalendar(rule) {
		return len(r.counters) == 0
	}
	return slices.ContainsFunc(rule.Limits, func(limit admin.Rule) bool {
		inUse := func(c admin.Counter) bool { return c.Name == limit.Name && c.Used > 0 }
		return isStrictCalendar(limit) && !slices.ContainsFunc(r.counters, inUse)
	})
}

// hasLimit reports whether a rule's own limit, or one of its several, is of some kind.
func hasLimit(rule admin.Rule, is func(admin.Rule) bool) bool {
	return is(rule) || slices.ContainsFunc(rule.Limits, is)
}

func isCalendar(limit admin.Rule) bool { return limit.Calendar != "" }
func isStrictCalendar(limit admin.Rule) bool {
	return isCalendar(limit) && limit.Consistency == "strict"
}
func hasBlock(limit admin.Rule) bool { return limit.Block != "" }

// add returns the reset of a rule, which it makes if there is none.
func (p *resetPlan) add(rule string) *ruleReset {
	r := p.byRule[rule]
	if r == nil {
		r = &ruleReset{rule: rule}
		p.byRule[rule] = r
		p.resets = append(p.resets, r)
	}
	return r
}

// addCounter adds the rule of a counter, and notes what may keep a reset from reaching that counter.
func (p *resetPlan) addCounter(counter admin.Counter, rules []admin.Rule, rulesDiffer bool) {
	inUse := counter.Used > 0 || counter.BlockedForMS > 0
	if counter.Rule == "" {
		if inUse {
			p.warnings = append(p.warnings, "an inline limit is no rule; reset the key also with "+counterFlags(counter))
		}
		return
	}
	r := p.add(counter.Rule)
	r.counters = append(r.counters, counter)
	if counter.Unlimited && !counter.KeepUsage && counter.Override != nil {
		// Nodes count nothing for an unlimited key, so they reset nothing, and show no block.
		mayBeBlocked := slices.ContainsFunc(rules, func(rule admin.Rule) bool { return rule.Name == counter.Rule && hasLimit(rule, hasBlock) })
		if inUse || mayBeBlocked {
			r.obstacle = "an override makes the key unlimited, and any earlier count or block is back when that ends"
		}
	}
	if rulesDiffer && inUse {
		// The node that takes a reset clears only the counter that its own rule leads to.
		r.obstacle = "the nodes' rules differ, so another node may count the key elsewhere; see `natslimit rules`"
	}
}

// mayLackRules reports whether a reply may have had no room for all rules. A reply is also truncated if it only
// lacks overrides. But a node leaves out every override before any rule, so one with an override has all rules.
func mayLackRules(reply admin.Rules) bool {
	hasOverrides := func(r admin.Rule) bool { return len(r.Overrides) > 0 }
	showsOverrides := len(reply.Overrides) > 0 || slices.ContainsFunc(reply.Rules, hasOverrides)
	return reply.Truncated && !showsOverrides
}
