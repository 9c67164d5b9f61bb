package override

import (
	"fmt"
	"maps"
	"slices"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// A reload may take away the plan or the limit that an override is for. The override is then a misfit: it stays
// stored, and applies again if the rule changes back, but checks pass over it.

// kind is all about an override that decides whether it fits its rule. Overrides are counted by kind, so that
// finding the misfits does not take a look at each.
type kind struct {
	rule, name, plan string
	// hasNumber is set for a limit above zero, which means nothing without a window.
	hasNumber bool
}

func kindOf(o *admin.Override) kind {
	return kind{rule: o.Rule, name: o.Name, plan: o.Plan, hasNumber: o.Limit > 0}
}

func (x *Index) countKinds(changes []change) {
	counts := map[kind]int{}
	if old := x.kinds.Load(); old != nil {
		maps.Copy(counts, *old)
	}
	for _, c := range changes {
		if c.before != nil {
			counts[kindOf(c.before)]--
		}
		if c.after != nil {
			counts[kindOf(c.after)]++
		}
	}
	maps.DeleteFunc(counts, func(_ kind, n int) bool { return n == 0 })
	x.kinds.Store(&counts)
}

// Misfits says, in order and without naming a key, which overrides are ignored because their rule has changed.
func (r *Rules) Misfits() (sentences []string) {
	counts := r.Runtime.kinds.Load()
	if counts == nil {
		return nil
	}
	byCause := map[string]int{}
	for k, n := range *counts {
		if cause := k.misfit(&r.Rules); cause != "" {
			byCause[cause] += n
		}
	}
	for _, cause := range slices.Sorted(maps.Keys(byCause)) {
		sentences = append(sentences, fmt.Sprintf("%s, so overrides set at run time are ignored: %d; delete them, or set them anew", cause, byCause[cause]))
	}
	return sentences
}

// misfit says why a rule of the set has no use for overrides of this kind, or returns "". Without the rule, checks
// fail and nobody is misled.
func (k kind) misfit(rules *policy.Rules) string {
	switch index := rules.Index(k.rule); {
	case index < 0:
	case k.plan != "" && !rules.HasPlan(index, k.plan):
		return fmt.Sprintf("rule %q has no plan %q", k.rule, k.plan)
	case k.name != "" && rules.Limit(k.rule, k.name) == nil:
		return fmt.Sprintf("rule %q has no limit %q", k.rule, k.name)
	case k.name == "" && k.hasNumber && rules.LimitNames(index) != nil:
		return fmt.Sprintf("rule %q has several limits, and a number must name one", k.rule)
	}
	return ""
}
