package policy

import (
	"fmt"
	"slices"
)

// Plan gives some of a rule's limits other numbers.
type Plan struct {
	Name   string
	Limits []PlanLimit
}

// changes reports whether the plan gives other numbers to the limit with a name.
func (p Plan) changes(limit string) bool {
	return slices.ContainsFunc(p.Limits, func(l PlanLimit) bool { return l.Name == limit })
}

// PlanLimit is what a plan makes of one limit.
type PlanLimit struct {
	Name         string
	Limit, Burst int64
	Unlimited    bool
}

// compilePlans gives each limit of a rule its terms under each plan.
func (r *rule) compilePlans(plans []Plan, scopes *Scopes, report reporter) {
	r.planIndex = make(map[string]int, len(plans))
	for index, plan := range plans {
		earlier, taken := r.planIndex[plan.Name]
		if !taken {
			earlier = -1
		}
		problems := nameProblems(plan.Name, MaxName, "plans", earlier)
		r.planIndex[plan.Name] = index
		r.planNames = append(r.planNames, plan.Name)
		problems = append(problems, r.addPlan(plan, scopes)...)
		report(ruleItself, within(fmt.Sprintf("plans[%d]", index), problems)...)
	}
}

// addPlan appends the terms under one plan to those of every limit.
func (r *rule) addPlan(plan Plan, scopes *Scopes) (problems []Problem) {
	terms := make([]Terms, len(r.limits))
	for i := range r.limits {
		terms[i] = r.limits[i].own
	}
	var changed []int // the limit of each entry
	for n, entry := range plan.Limits {
		i, wrong := r.limitNamed(entry.Name)
		switch earlier := slices.Index(changed, i); {
		case i < 0:
		case earlier >= 0:
			wrong = []Problem{problemf("name", "%.64q is already that of limits[%d]; keep one of them", entry.Name, earlier)}
		default:
			terms[i], wrong = r.limits[i].compilePlan(entry, scopes)
		}
		changed = append(changed, i)
		problems = append(problems, within(fmt.Sprintf("limits[%d]", n), wrong)...)
	}
	for i := range r.limits {
		r.limits[i].planned = append(r.limits[i].planned, terms[i])
	}
	return problems
}

// compilePlan returns the terms of the limit with a plan's numbers.
func (l *Limit) compilePlan(entry PlanLimit, scopes *Scopes) (Terms, []Problem) {
	switch {
	case entry.Unlimited && (entry.Limit != 0 || entry.Burst != 0):
		return Terms{}, []Problem{{"unlimited", "excludes limit and burst; keep one or the other"}}
	case entry.Unlimited:
		return l.unlimited(), nil
	case l.counted.Scope == nil && len(l.faults) == 0:
		return Terms{}, []Problem{{"limit", "has no window to count in; give the unlimited limit a window or a calendar"}}
	}
	spec := l.spec
	spec.Limit, spec.Burst = entry.Limit, entry.Burst
	return l.compile(spec, scopes)
}

// planProblems says what is wrong with the plan that an override names.
func (r *rule) planProblems(plan string) []Problem {
	switch _, known := r.planIndex[plan]; {
	case known:
		return nil
	case len(r.planNames) == 0:
		return []Problem{problemf("plan", "%.64q is not a plan of the rule, which has none; add it under plans", plan)}
	}
	return []Problem{problemf("plan", "%.64q is not a plan of the rule, which has %s", plan, listNames(r.planNames))}
}
