package operator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// Reloaded notes how the latest reload of the rules went.
func (c *Console) Reloaded(err error) {
	if err == nil {
		c.reloadError.Store(nil)
		for _, misfit := range c.misfits() {
			c.Log.Warn(misfit)
		}
		return
	}
	text := fmt.Sprintf("%.500s", err) // a file may have any number of problems
	c.reloadError.Store(&text)
}

// About returns what this node's heartbeats say of its rules. It never blocks.
func (c *Console) About() fabric.About {
	state := c.Overrides.State()
	return fabric.About{ReloadFailed: c.reloadError.Load() != nil, Overrides: state.Count, OverridesHash: state.Hash}
}

// Warnings says where this node's limits may not be what its operator has set. Proxies can read it, so
// it leaves out the error of a reload, which quotes the config file.
func (c *Console) Warnings() (warnings []string) {
	if c.reloadError.Load() != nil {
		warnings = append(warnings, "the latest reload failed, and the old rules stay in force; `natslimit rules` says why")
	}
	return append(warnings, c.overrideWarnings()...)
}

// overrideWarnings is silent about a cluster that has no overrides, which needs no JetStream.
func (c *Console) overrideWarnings() (warnings []string) {
	state := c.Overrides.State()
	if warning := c.outOfStep(state); warning != "" {
		warnings = append(warnings, warning)
	}
	if state.Unreadable > 0 {
		warnings = append(warnings, fmt.Sprintf("entries in the bucket of overrides are unreadable and ignored: %d; the log names them", state.Unreadable))
	}
	return append(warnings, c.misfits()...)
}

// misfits has a warning for each of the first few causes for which overrides do not fit their rule.
func (c *Console) misfits() []string {
	const most = 5
	warnings, _ := firstOf(c.Rules().Misfits(), most)
	return warnings
}

// outOfStep returns the likeliest reason why this node's overrides may not be the cluster's, or "".
func (c *Console) outOfStep(state *override.State) string {
	switch {
	case state.Err != nil && state.Count > 0:
		return "the overrides are the last that the node saw: " + state.Err.Error()
	case state.Err != nil && c.peersHaveOverrides():
		return "the node lacks the overrides that others have: " + state.Err.Error()
	case errors.Is(state.Err, kv.ErrUnread):
		return "the node cannot read the overrides: " + state.Err.Error()
	}
	differing := c.differences.lasting()
	switch {
	case differing == nil:
		return ""
	case state.Position.Bucket == 0:
		return "the node finds no bucket of overrides, though others have some; give all nodes the same nats.js_domain"
	}
	return "the overrides differ from those of " + strings.Join(differing, ", ") +
		"; see that all nodes have the same nats.js_domain, and restart those that name no cause"
}

func (c *Console) peersHaveOverrides() bool {
	for _, about := range c.Survey.Peers() {
		if about.Overrides > 0 {
			return true
		}
	}
	return false
}

// ownRules is this node's answer to askRules.
func (c *Console) ownRules(state *override.State) *answer {
	a := &answer{Overrides: state.Count, OverridesHash: state.Hash}
	if text := c.reloadError.Load(); text != nil {
		a.ReloadError = *text
	}
	if state.Err != nil {
		a.OverridesError = state.Err.Error()
	}
	return a
}

// InForce returns this node's rules and overrides, and how the other nodes compare.
func (c *Console) InForce(ctx context.Context) (admin.Rules, error) {
	answers, coverage, err := c.ask(ctx, &question{Kind: askRules})
	if err != nil {
		return admin.Rules{}, err
	}
	// Heartbeats tell whether the rules of a silent node differ, and nothing of its overrides.
	members, _ := c.Members()
	for _, m := range members {
		if m.RulesDiffer && slices.Contains(coverage.Unanswered, m.label()) {
			coverage.Warnings = append(coverage.Warnings, "the rules of "+m.label()+" differ")
		}
	}
	coverage.Warnings = append(coverage.Warnings, c.misfits()...)
	everyKey := &question{Text: []byte("*"), Pattern: true, Count: admin.DefaultCount}
	overrides := c.list(everyKey, override.ID{})
	rules := c.Rules().Describe()
	isCutShort := func(r admin.Rule) bool { return r.OverrideCount > len(r.Overrides) }
	coverage.Truncated = overrides.Truncated || slices.ContainsFunc(rules, isCutShort)
	return admin.Rules{Rules: rules, Overrides: overrides.Overrides, Nodes: compareNodes(answers), Coverage: coverage}, nil
}

// compareNodes sets each answer to askRules beside the first, which is this node's.
func compareNodes(answers []*answer) (nodes []admin.Node) {
	// A cluster without overrides needs no JetStream, so it is no fault there that a node cannot reach it.
	inUse := slices.ContainsFunc(answers, func(a *answer) bool { return a.Overrides > 0 })
	for _, a := range answers {
		node := admin.Node{
			ID:              a.from.ID,
			Name:            a.from.Name,
			RulesDiffer:     a.from.RulesDiffer,
			ReloadError:     a.ReloadError,
			Overrides:       a.Overrides,
			OverridesDiffer: a.OverridesHash != answers[0].OverridesHash,
		}
		if inUse {
			node.OverridesError = a.OverridesError
		}
		nodes = append(nodes, node)
	}
	return nodes
}
