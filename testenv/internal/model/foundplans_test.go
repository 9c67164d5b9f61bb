package model

import (
	"testing"

	"github.com/natslimit/natslimit/limiter"
)

func several(limits ...limiter.Limit) limiter.Rule { return limiter.Rule{Limits: limits} }

// withPlan gives a rule with only its own limit the plan p.
func withPlan(r limiter.Rule, limit int64) limiter.Rule {
	r.Plans = []limiter.Plan{{Name: "p", Limits: []limiter.PlanLimit{{Limit: limit}}}}
	return r
}

var (
	strictShadow = limiter.Limit{Name: "a", Limit: 10, Calendar: limiter.Month, Consistency: limiter.Strict, Shadow: true}

	foundUnderPlans = map[string]shrunk{
		"a strict limit's block when another limit denies first": {1, 0, several(
			limiter.Limit{Name: "a", Limit: 10, Window: hour, Algorithm: limiter.RollingWindow, Consistency: limiter.Strict, Block: 30 * second},
			limiter.Limit{Name: "b", Limit: 10, Window: second},
		), []Step{{Do: Allow, Cost: 1}, {Do: Allow, Cost: 10}}},
		"a renewal when a shadow pool was full": {1, 0, several(
			limiter.Limit{Name: "a", Limit: 1, Algorithm: seats, Shadow: true}, limiter.Limit{Name: "b", Limit: 10, Window: hour},
		), []Step{{Do: Reserve, Cost: 1, For: hour}, {Do: Reserve, Cost: 1, For: hour}, {Do: Renew, For: hour}}},
		"a strict shadow limit denies": {3, 0, several(
			strictShadow, limiter.Limit{Name: "b", Limit: 100, Window: hour, Algorithm: limiter.RollingWindow, Shadow: true},
		), []Step{{Do: Allow, Cost: 6}, {Do: Reserve, Node: 1, Cost: 6, For: hour}}},
		"a shadow limit denies before a strict one": {3, 0, several(
			strictShadow, limiter.Limit{Name: "b", Limit: 5, Window: hour, Shadow: true},
		), []Step{{Do: Allow, Cost: 6}}},
		"the wait for units that were held for a strict limit": {5, 0, several(
			limiter.Limit{Name: "a", Limit: 10, Window: hour}, limiter.Limit{Name: "b", Limit: 30, Window: hour, Consistency: limiter.Strict},
			limiter.Limit{Name: "c", Limit: 20, Window: 100 * ms},
		), []Step{{Do: Pass, For: 3500 * ms}, {Do: Reserve, Node: 1, Cost: 10, For: hour}, {Do: Reserve, Cost: 20, For: hour}}},
		"a settle after a change of plan": {1, 0, withPlan(limiter.Rule{Limit: 200, Window: hour, Algorithm: bucket}, 800), []Step{
			{Do: Reserve, Cost: 100, For: hour}, {Do: Pass, For: 3500 * ms}, {Do: Allow, Cost: 50}, {Do: Allow, Cost: 10, Plan: "p"}, {Do: Settle, Cost: 1},
		}},
		"a settle after another plan has emptied the bucket": {1, 0, withPlan(limiter.Rule{Limit: 200, Window: hour, Algorithm: bucket}, 800), []Step{
			{Do: Reserve, Cost: 100, For: hour}, {Do: Pass, For: 3500 * ms}, {Do: Allow, Cost: 100}, {Do: Allow, Cost: 10, Plan: "p"}, {Do: Settle, Cost: 1},
		}},
	}
)

func TestWhatTheSchedulesOfPlansOnceFoundStaysMended(t *testing.T) { wantMended(t, foundUnderPlans) }

// Few random schedules settle above the estimate just after a period has ended.
func TestLateSettlesCorrectTheirPeriod(t *testing.T) {
	rule := limiter.Rule{Limit: 100, Calendar: limiter.Day, Anchor: "2029-01-01T21:59:50Z", KeepUsage: true}
	for seed := range uint64(4) {
		wantRight(t, Schedule{Seed: seed, Nodes: 3, Replicas: int(seed), Rules: []limiter.Rule{rule}, Steps: []Step{
			{Do: Reserve, Cost: 10, For: hour}, {Do: Reserve, Node: 1, Cost: 20, For: hour}, {Do: Pass, For: 6 * second},
			{Do: Allow, Cost: 7}, {Do: Reset}, {Do: Settle, Cost: 50}, {Do: Settle, Node: 2, Ticket: 1, Cost: 1},
		}})
	}
}
