package operator

import (
	"cmp"
	"slices"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// account has the rows of one key under one rule, or under all inline limits.
type account struct {
	ruleKey
	rows []*row
}

// row returns the row of a counter, which it makes if there is none. A counter in JetStream is not the one in memory
// with the same scope, since a rule may have changed its consistency.
func (a *account) row(terms policy.Terms) *row {
	for _, r := range a.rows {
		if r.check.Scope != nil && r.check.Scope.Name() == terms.Scope.Name() && r.check.Strict == terms.Strict {
			return r
		}
	}
	return a.add(terms, terms.Scope.LimitName)
}

func (a *account) add(terms policy.Terms, name string) *row {
	r := &row{check: table.Check{Terms: terms, Key: a.key}, shown: admin.Counter{Rule: a.rule, Name: name, Key: a.key}}
	a.rows = append(a.rows, r)
	return r
}

// applyRules gives the rows the terms now in force, and adds a row for each limit that has no counter. Rows that
// are under none of the rule's limits are stale.
func (a *account) applyRules(rules *override.Rules) {
	index := rules.Index(a.rule)
	if index < 0 {
		return
	}
	a.rows = slices.DeleteFunc(a.rows, func(r *row) bool { return r.check.Scope == nil })
	for _, r := range a.rows {
		r.inForce, r.shown.Stale = false, true
	}
	plan, certain := a.plan(rules, index)
	for place, e := range rules.ExplainEach(a.rule, a.key, plan) {
		if e.Counted.Scope == nil && e.Plan != "" {
			// The plan lifts the limit. What the key has used counts again when it leaves the plan.
			e.Counted = rules.Limits(index)[place].Counted()
		}
		isOverridden := e.Override != nil || e.FileOverride
		if !certain && !isOverridden {
			e.Plan = ""
		}
		for _, r := range a.rowsUnder(&e) {
			r.putInForce(place, &e)
		}
	}
}

// rowsUnder returns the rows of a limit, which has one for each anchor that checks have brought. It adds the row of
// a check without an anchor, unless a counter is known to exist.
func (a *account) rowsUnder(e *override.Explanation) (rows []*row) {
	if e.Counted.Scope == nil {
		return []*row{a.add(e.Counted, e.Name)}
	}
	if !slices.ContainsFunc(a.rows, func(r *row) bool { return r.exists && r.isUnder(&e.Counted) }) {
		a.row(e.Counted)
	}
	return slices.DeleteFunc(slices.Clone(a.rows), func(r *row) bool { return !r.isUnder(&e.Counted) })
}

// plan returns the plan that the key's last check named. A counter keeps only that check's numbers, so this is the
// first plan whose numbers most counters have. No plan comes before all others. certain is false if a second fits
// as well.
func (a *account) plan(rules *override.Rules, index int) (plan string, certain bool) {
	plans := rules.PlanNames(index)
	if len(plans) == 0 {
		return "", true
	}
	for _, r := range a.rows {
		if r.last.Scope != nil {
			rules.Renumber(&r.last)
		}
	}
	best := -1
	for _, candidate := range append([]string{""}, plans...) {
		switch fitting := a.fitting(rules.ExplainEach(a.rule, a.key, candidate)); {
		case fitting > best:
			plan, certain = candidate, true
			best = fitting
		case fitting == best:
			certain = false
		}
	}
	return plan, certain
}

// fitting counts the counters that were last checked under the numbers of their limit.
func (a *account) fitting(limits []override.Explanation) (n int) {
	for i := range limits {
		terms := &limits[i].Terms
		for _, r := range a.rows {
			hasItsNumbers := r.last.Limit == terms.Limit && r.last.Burst == terms.Burst
			if r.exists && hasItsNumbers && r.isUnder(terms) {
				n++
			}
		}
	}
	return n
}

// groups returns the counters that are worth listing, once the rows have been read. The several limits of a rule are
// one group, in the rule's order, and all are listed if one is. Any other counter is a group by itself.
func (a *account) groups() (groups [][]admin.Counter) {
	for _, r := range a.rows {
		if r.shown.Unlimited {
			r.shown.Remaining = policy.MaxUnits
			r.shown.RetryAfterMS = 0
			r.shown.ResetAfterMS = 0
		}
	}
	rows := slices.DeleteFunc(slices.Clone(a.rows), a.isOutdone)
	slices.SortStableFunc(rows, func(x, y *row) int {
		return cmp.Or(cmp.Compare(x.place, y.place), cmp.Compare(y.shown.Used, x.shown.Used))
	})
	var several []admin.Counter
	listSeveral := false
	for _, r := range rows {
		if r.inForce && r.shown.Name != "" {
			several = append(several, r.shown)
			listSeveral = listSeveral || r.worthListing()
		} else if r.worthListing() {
			groups = append(groups, []admin.Counter{r.shown})
		}
	}
	if listSeveral {
		groups = append(groups, several)
	}
	return groups
}

// isOutdone reports whether a row is empty, and its limit has a better one to show under another anchor.
func (a *account) isOutdone(r *row) bool {
	if !r.inForce || r.shown.Used > 0 {
		return false
	}
	if !r.exists && r.otherAnchor {
		return true // it was only one of the places where a strict counter might have been
	}
	return slices.ContainsFunc(a.rows, func(other *row) bool {
		if other == r || !other.inForce || other.place != r.place {
			return false
		}
		return other.shown.Used > 0 || (other.exists && !r.exists)
	})
}
