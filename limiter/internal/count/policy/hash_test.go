package policy_test

import (
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

func TestRulesThatEarlierReleasesKnowKeepTheirHash(t *testing.T) {
	set, _ := compile(
		policy.Rule{
			Name: "api", Spec: policy.Spec{Limit: 5, Burst: 9, Window: time.Minute, Algorithm: "token_bucket"}, Block: time.Hour, OnPartition: "share",
			Overrides: []policy.Override{{Key: "a*", Limit: 1}, {Key: "10.0.0.0/8", Unlimited: true}, {Key: "*b", Limit: 2, Window: time.Hour}, {Key: "k"}},
		},
		policy.Rule{Name: "pay", Spec: policy.Spec{Limit: 5, Calendar: "month", Timezone: "Europe/Berlin", Consistency: "strict"}, Shadow: true},
		policy.Rule{Name: "free", Unlimited: true, Overrides: []policy.Override{{Key: "k", Limit: 1, Window: time.Second}}},
	)
	parttest.Equal(t, "the hash", set.Hash, 0xf6aad9c3f6685b80)
}

func twoLimits() policy.Rule {
	return policy.Rule{
		Name: "api",
		Limits: []policy.Rule{
			{Name: "burst", Spec: policy.Spec{Limit: 5, Window: time.Second}},
			{Name: "monthly", Spec: policy.Spec{Limit: 5, Calendar: "month"}},
		},
		Plans:     []policy.Plan{{Name: "pro", Limits: []policy.PlanLimit{{Name: "burst", Limit: 50}}}},
		Overrides: []policy.Override{{Key: "k", Name: "burst", Limit: 1}},
	}
}

func TestEveryPartOfALimitOrAPlanCountsInTheHash(t *testing.T) {
	seen := map[uint64]string{}
	for name, change := range map[string]func(r *policy.Rule){
		"nothing":            func(*policy.Rule) {},
		"a limit's name":     func(r *policy.Rule) { r.Limits[1].Name = "other" },
		"counts":             func(r *policy.Rule) { r.Limits[0].Counts = "requests" },
		"keep_usage":         func(r *policy.Rule) { r.Limits[1].KeepUsage = true },
		"an anchor":          func(r *policy.Rule) { r.Anchor = "2026-01-31" },
		"a plan's name":      func(r *policy.Rule) { r.Plans[0].Name = "other" },
		"a plan's number":    func(r *policy.Rule) { r.Plans[0].Limits[0].Limit++ },
		"an empty plan":      func(r *policy.Rule) { r.Plans = append(r.Plans, policy.Plan{Name: "free"}) },
		"an override's name": func(r *policy.Rule) { r.Overrides[0].Name = "monthly" },
		"an override's plan": func(r *policy.Rule) { r.Overrides[0] = policy.Override{Key: "k", Plan: "pro"} },
	} {
		rule := twoLimits()
		change(&rule)
		set, problems := compile(rule)
		parttest.Equal(t, name+": problems", len(problems), 0)
		parttest.Equal(t, name+": the change with the same hash", seen[set.Hash], "")
		seen[set.Hash] = name
	}
}

func TestALimitInheritsWhatItDoesNotSet(t *testing.T) {
	rule := twoLimits()
	rule.Timezone, rule.Anchor, rule.KeepUsage = "Europe/Berlin", "2026-01-31", true
	rule.Block, rule.Consistency = time.Hour, "strict"
	rule.Limits[0].Block, rule.Limits[0].Consistency = time.Minute, "bounded"
	set, problems := compile(rule)
	parttest.Equal(t, "problems", len(problems), 0)

	limits := set.Describe()[0].Limits
	parttest.Equal(t, "the window's fields", limits[0].Block+limits[0].Consistency+limits[0].Timezone+limits[0].Anchor, "1mbounded")
	parttest.Equal(t, "the calendar's fields", limits[1].Block+limits[1].Consistency+limits[1].Timezone+limits[1].Anchor, "1hstrictEurope/Berlin2026-01-31")
	parttest.Equal(t, "which keep usage", [2]bool{limits[0].KeepUsage, limits[1].KeepUsage}, [2]bool{false, true})
}

func TestStrictNeedsCoverTheLimitsAndOverridesOfARule(t *testing.T) {
	rule := twoLimits()
	set, _ := compile(rule)
	parttest.Equal(t, "needs without a strict limit", len(set.StrictNeeds()), 0)

	rule.Limits[1].Consistency = "strict"
	rule.Overrides = append(rule.Overrides, policy.Override{Key: "k", Name: "monthly", Limit: 1, Window: time.Hour})
	set, _ = compile(rule)
	var hours [2]int
	for i, need := range set.StrictNeeds() {
		hours[i] = int(need.Hours())
	}
	parttest.Equal(t, "the hours to keep", hours, [2]int{2, 2 * 31 * 24})
}
