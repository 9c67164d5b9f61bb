package override

import (
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// Explanation is the terms of a key under one limit, and where they come from.
type Explanation struct {
	// Name is that of the limit, under a rule with several.
	Name  string
	Terms policy.Terms
	// Counted names the counter to show. It differs from Terms only for an unlimited key that is not counted, and
	// is then what the key would have without an override set at run time. It too may have no scope.
	Counted policy.Terms
	// Plan is the plan that gives the numbers, if one does.
	Plan string
	// Override is the override set at run time that decides the limit, if one does. Otherwise FileOverride says
	// whether one in the file does.
	Override     *admin.Override
	FileOverride bool
}

// ExplainEach explains each limit of a rule for a key whose checks name a plan. It returns nil if there is no such
// rule.
func (r *Rules) ExplainEach(rule, key, plan string) (list []Explanation) {
	index := r.Index(rule)
	if index < 0 {
		return nil
	}
	if !r.HasPlan(index, plan) {
		plan = ""
	}
	limits := r.Limits(index)
	for i := range limits {
		list = append(list, r.explain(rule, &limits[i], key, plan))
	}
	return list
}

func (r *Rules) explain(rule string, l *policy.Limit, key, plan string) Explanation {
	e := Explanation{Name: l.Name, Plan: plan}
	e.FileOverride = l.Find(key, plan, &e.Terms)
	if e.FileOverride {
		e.Plan = l.OverridePlan(key)
	}
	e.Counted = e.Terms

	overrides := r.Runtime.rule(rule)
	e.Override = overrides.impose(l, overrides.general.find(key, 0), key, 0, &e.Terms)
	if e.Override != nil {
		e.FileOverride = false
		e.Plan = e.Override.Plan
	}
	if e.Terms.Scope != nil {
		e.Counted = e.Terms
	}
	return e
}

// Restate gives the terms of a counter in memory the limit now in force. It reports false, and leaves
// the terms alone, if the key's rule has come to count it elsewhere or not at all.
func (r *Rules) Restate(t *policy.Terms, key string) bool {
	if r.Index(t.Scope.Rule) < 0 {
		return true // the limit is inline, or only other nodes have the rule
	}
	var inForce policy.Terms
	r.FindOf(t.Scope, key, r.PlanOf(t), 0, &inForce)
	if inForce.Scope != t.Scope || inForce.Strict {
		return false
	}
	*t = inForce
	return true
}
