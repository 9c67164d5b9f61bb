package limiter

import (
	"errors"
	"fmt"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// OnPartition says what a rule allows while nodes are missing.
type OnPartition string

// The choices. The zero value means PartitionOpen.
const (
	PartitionOpen  OnPartition = "open"  // each side may use the whole limit
	PartitionShare OnPartition = "share" // each side may use its fraction of the nodes
)

// Rule is a named limit. The fields that it shares with Check mean the same.
type Rule struct {
	Name        string
	Limit       int64
	Window      time.Duration
	Algorithm   Algorithm
	Burst       int64
	Calendar    Calendar
	Timezone    string
	Consistency Consistency
	OnPartition OnPartition
	// Block denies a key for that long once it has gone over the limit. Attempts do not extend it.
	Block time.Duration
	// Shadow counts and reports, but never denies.
	Shadow bool
	// Unlimited allows, without counting, every key that has no override.
	Unlimited bool
	// Anchor moves the start of a Calendar's periods, unless a check has an anchor of its own.
	Anchor string
	// KeepUsage keeps the total of a Calendar's period until the next one ends, and counts unlimited keys too.
	KeepUsage bool
	Counts    Counts
	// Limits stands in place of the rule's own limit, with 1 to MaxLimits. A check is charged to all or to none.
	// The rule's Consistency, OnPartition, Block, Shadow, Unlimited and Counts then apply to each that sets none,
	// and its Timezone, Anchor and KeepUsage to each such one with a Calendar.
	Limits []Limit
	// Plans are sets of other numbers for the rule's limits. A check or an override picks one by its name.
	Plans []Plan
	// Overrides give some keys another limit. An exact key wins, then the narrowest network,
	// then the longest pattern, then the first.
	Overrides []Override
}

// Counts says what a check is charged under a limit.
type Counts string

// The choices. The zero value means CountsCost.
const (
	CountsCost     Counts = "cost"     // the check's cost
	CountsRequests Counts = "requests" // 1, whatever the cost; a settle leaves it alone
)

// Limit is one of the limits of a rule. Its fields mean what those of a Rule do.
type Limit struct {
	Name        string
	Limit       int64
	Window      time.Duration
	Algorithm   Algorithm
	Burst       int64
	Calendar    Calendar
	Timezone    string
	Anchor      string
	Consistency Consistency
	OnPartition OnPartition
	Block       time.Duration
	Shadow      bool
	Unlimited   bool
	KeepUsage   bool
	Counts      Counts
}

// Plan gives some of a rule's limits other numbers. It changes no window, so a key that changes plan keeps
// what it has used.
type Plan struct {
	Name   string
	Limits []PlanLimit
}

// PlanLimit is what a plan makes of one limit.
type PlanLimit struct {
	// Name is that of one of the rule's Limits. It is empty if the rule has only its own limit.
	Name  string
	Limit int64
	// Burst is the capacity of a token bucket. Zero means this Limit.
	Burst     int64
	Unlimited bool
}

// Override is the limit of the keys that match it.
type Override struct {
	// Key is an exact key, an IP network such as 10.0.0.0/8, or a pattern in which * matches any
	// run of bytes.
	Key   string
	Limit int64
	// Window replaces the rule's window or calendar, unless it is zero.
	Window time.Duration
	// Burst is the capacity of a token bucket. Zero means this override's Limit.
	Burst     int64
	Unlimited bool
	// Plan puts the keys on one of the rule's plans, and excludes the other fields. Name says which of the
	// rule's Limits the other fields are for. Without one, only Unlimited or a Limit of zero applies to them all.
	Plan, Name string
}

// RuleError is one problem in a list of rules.
type RuleError struct {
	// Rule and Override are indexes. Override is -1 for a field of the rule itself.
	Rule, Override int
	// Field is named as in the config file, and is a path such as limits[1].window within a limit or a plan.
	// Message follows it to make a sentence.
	Field, Message string
}

func (e *RuleError) Error() string {
	place := fmt.Sprintf("rules[%d]", e.Rule)
	if e.Override >= 0 {
		place += fmt.Sprintf(".overrides[%d]", e.Override)
	}
	return fmt.Sprintf("%s.%s %s", place, e.Field, e.Message)
}

// Rules is a validated set of rules. It never changes, and any number of nodes may use it.
type Rules struct {
	set    override.Rules
	inline bool
	traits []ruleTraits // by the index of the rule
}

// NewRules validates rules. If inlineLimits is false, checks must name one of them.
// The error joins a *RuleError for every problem.
func NewRules(rules []Rule, inlineLimits bool) (*Rules, error) {
	list := make([]policy.Rule, len(rules))
	traits := make([]ruleTraits, len(rules))
	for i, r := range rules {
		traits[i] = traitsOf(&r)
		list[i] = r.toPolicy()
	}
	var errs []error
	set := policy.Compile(list, func(rule, index int, p policy.Problem) {
		errs = append(errs, &RuleError{Rule: rule, Override: index, Field: p.Field, Message: p.Text})
	})
	if errs != nil {
		return nil, errors.Join(errs...)
	}
	return &Rules{set: override.Rules{Rules: set}, inline: inlineLimits, traits: traits}, nil
}

func (r *Rule) toPolicy() policy.Rule {
	rule := policy.Rule{
		Name: r.Name,
		Spec: policy.Spec{
			Limit:       r.Limit,
			Burst:       r.Burst,
			Window:      r.Window,
			Algorithm:   string(r.Algorithm),
			Calendar:    string(r.Calendar),
			Timezone:    r.Timezone,
			Anchor:      r.Anchor,
			Consistency: string(r.Consistency),
		},
		OnPartition: string(r.OnPartition),
		Block:       r.Block,
		Shadow:      r.Shadow,
		Unlimited:   r.Unlimited,
		KeepUsage:   r.KeepUsage,
		Counts:      string(r.Counts),
	}
	for _, l := range r.Limits {
		rule.Limits = append(rule.Limits, l.toPolicy())
	}
	for _, p := range r.Plans {
		rule.Plans = append(rule.Plans, p.toPolicy())
	}
	for _, o := range r.Overrides {
		rule.Overrides = append(rule.Overrides, policy.Override(o))
	}
	return rule
}

func (l *Limit) toPolicy() policy.Rule {
	alone := Rule{
		Name:        l.Name,
		Limit:       l.Limit,
		Window:      l.Window,
		Algorithm:   l.Algorithm,
		Burst:       l.Burst,
		Calendar:    l.Calendar,
		Timezone:    l.Timezone,
		Anchor:      l.Anchor,
		Consistency: l.Consistency,
		OnPartition: l.OnPartition,
		Block:       l.Block,
		Shadow:      l.Shadow,
		Unlimited:   l.Unlimited,
		KeepUsage:   l.KeepUsage,
		Counts:      l.Counts,
	}
	return alone.toPolicy()
}

func (p *Plan) toPolicy() policy.Plan {
	plan := policy.Plan{Name: p.Name}
	for _, l := range p.Limits {
		plan.Limits = append(plan.Limits, policy.PlanLimit(l))
	}
	return plan
}
