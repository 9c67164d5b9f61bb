package override

import (
	"slices"

	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// A counter does not store a plan, only the numbers of its last check. This file tells the plan from them.

// numbers is what a plan makes of one limit of a rule.
type numbers struct {
	rule, name   string
	limit, burst int64
}

func numbersOf(t *policy.Terms) numbers {
	return numbers{rule: t.Scope.Rule, name: t.Scope.LimitName, limit: t.Limit, burst: t.Burst}
}

// maxFormer bounds Rules.former. Beyond it, the numbers from before the latest reload are forgotten first.
const maxFormer = 1 << 12

// Succeed is for rules that are about to replace others on a node. A counter keeps its plan's old numbers until its
// next check, so the new rules remember whose they were.
func (r *Rules) Succeed(previous *Rules) {
	r.former = map[numbers]string{}
	remember := func(n numbers, plan string) {
		if _, known := r.former[n]; !known && len(r.former) < maxFormer {
			r.former[n] = plan
		}
	}
	for index := range previous.Names {
		plans := previous.PlanNames(index)
		if len(plans) == 0 {
			continue
		}
		limits := previous.Limits(index)
		for _, plan := range slices.Insert(plans, 0, "") {
			for i := range limits {
				if t := limits[i].Under(plan); t.Scope != nil {
					remember(numbersOf(t), plan)
				}
			}
		}
	}
	for n, plan := range previous.former {
		remember(n, plan)
	}
}

// PlanOf returns the plan of a counter's last check, or nothing. Of plans with the same numbers it returns the
// first, and nothing if they are the limit's own or those of an override.
func (r *Rules) PlanOf(counter *policy.Terms) string {
	l := r.Limit(counter.Scope.Rule, counter.Scope.LimitName)
	if l == nil {
		return ""
	}
	if plan, found := l.PlanWith(counter); found {
		return plan
	}
	return r.former[numbersOf(counter)]
}

// Renumber gives the terms of a counter the numbers that the plan of its last check has now, if a reload has
// changed them.
func (r *Rules) Renumber(counter *policy.Terms) {
	plan := r.PlanOf(counter)
	if plan == "" {
		return
	}
	if now := r.Limit(counter.Scope.Rule, counter.Scope.LimitName).Under(plan); now.Scope != nil {
		counter.Limit, counter.Burst = now.Limit, now.Burst
	}
}
