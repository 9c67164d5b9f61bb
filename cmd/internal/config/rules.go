package config

import (
	"cmp"
	"fmt"

	"github.com/natslimit/natslimit/cmd/internal/document"
	"github.com/natslimit/natslimit/limiter"
)

// The words that a rule or an inline check may use.
var (
	Algorithms    = []limiter.Algorithm{limiter.SlidingWindow, limiter.FixedWindow, limiter.RollingWindow, limiter.TokenBucket, limiter.Concurrency}
	Calendars     = []limiter.Calendar{limiter.Day, limiter.Week, limiter.Month}
	Consistencies = []limiter.Consistency{limiter.Bounded, limiter.Eventual, limiter.Strict}
)

func (f *fileReader) readRules(list *document.Node) {
	for i, node := range f.entries("rules", "name", list) {
		var own limiter.Limit
		values := limitValues(&own)
		values["limits"] = value{}
		values["plans"] = value{}
		values["overrides"] = value{}
		o := f.readEntry(node, label("rule", i, node, "name"), values)

		r := ruleWith(own)
		if limits := o.fields["limits"]; limits != nil {
			r.Limits = f.readLimits(o, limits, own.Unlimited)
		} else {
			f.requireLimit(o, own.Unlimited)
		}
		if plans := o.fields["plans"]; plans != nil {
			r.Plans = f.readPlans(o, plans)
		}
		if overrides := o.fields["overrides"]; overrides != nil {
			r.Overrides = f.readOverrides(o, overrides)
		}
		f.rules = append(f.rules, r)
		f.origins = append(f.origins, o)
	}
}

// limitValues returns the fields that a rule has in common with each of its limits.
func limitValues(l *limiter.Limit) map[string]value {
	return map[string]value{
		"name":         text(&l.Name, ""),
		"limit":        units(&l.Limit, 0),
		"window":       window(&l.Window),
		"algorithm":    choice(&l.Algorithm, Algorithms...),
		"burst":        units(&l.Burst, 1),
		"calendar":     choice(&l.Calendar, Calendars...),
		"timezone":     text(&l.Timezone, ""),
		"anchor":       text(&l.Anchor, ""),
		"consistency":  choice(&l.Consistency, Consistencies...),
		"on_partition": choice(&l.OnPartition, limiter.PartitionOpen, limiter.PartitionShare),
		"counts":       choice(&l.Counts, limiter.CountsCost, limiter.CountsRequests),
		"block":        window(&l.Block),
		"shadow":       boolean(&l.Shadow),
		"unlimited":    boolean(&l.Unlimited),
		"keep_usage":   boolean(&l.KeepUsage),
	}
}

// ruleWith returns the rule that has the fields of a limit as its own.
func ruleWith(l limiter.Limit) limiter.Rule {
	return limiter.Rule{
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
		Counts:      l.Counts,
		Block:       l.Block,
		Shadow:      l.Shadow,
		Unlimited:   l.Unlimited,
		KeepUsage:   l.KeepUsage,
	}
}

// readLimits reads the limits that stand in place of a rule's own.
func (f *fileReader) readLimits(rule *origin, list *document.Node, ruleIsUnlimited bool) (limits []limiter.Limit) {
	for i, node := range f.limitEntries(rule, list) {
		var l limiter.Limit
		o := f.readEntry(node, rule.labelOf("limit", i, node, "name"), limitValues(&l))
		f.requireLimit(o, l.Unlimited || ruleIsUnlimited)
		f.refuseOptOuts(rule, o)
		limits = append(limits, l)
		rule.add("limits", o)
	}
	if len(limits) == 0 {
		// The rule has no limit of its own either, which needs no second report.
		rule.refused = append(rule.refused, "limit", "calendar")
		return nil
	}
	// limiter.NewRules would take a limit of 0 for none.
	if limit := rule.fields["limit"]; limit != nil && !rule.explains("limit") {
		f.refuse(rule, "limit", "and limits exclude each other; move it into one of the limits")
	}
	return limits
}

// limitEntries gives the maps in the field limits of a rule or an override, which must have some.
func (f *fileReader) limitEntries(o *origin, list *document.Node) []*document.Node {
	switch {
	case list.Kind == document.Scalar:
		f.refuse(o, "limits", "must be a list of named limits; did you mean limit?")
		return nil
	case list.Kind == document.List && len(list.Items) == 0:
		f.refuse(o, "limits", fmt.Sprintf("must have 1 to %d entries, each with a name and a limit", limiter.MaxLimits))
		return nil
	}
	entries := f.entries(o.label+"limits", "name", list)
	if len(entries) != len(list.Items) || list.Kind != document.List {
		o.refused = append(o.refused, "limits")
	}
	return entries
}

// refuseOptOuts reports a limit that turns off what its rule turns on for every limit. It would be on all the same.
func (f *fileReader) refuseOptOuts(rule, limit *origin) {
	for _, field := range []string{"shadow", "unlimited", "keep_usage"} {
		inherits := field != "keep_usage" || limit.fields["calendar"] != nil
		if inherits && rule.says(field, true) && limit.says(field, false) {
			f.refuse(limit, field, "cannot be false while the rule's is true; set it on the other limits, and not on the rule")
		}
	}
}

// readPlans reads a rule's plans. Under a rule with only its own limit, the numbers may stand in the plan itself.
func (f *fileReader) readPlans(rule *origin, list *document.Node) (plans []limiter.Plan) {
	for i, node := range f.entries(rule.label+"plans", "name", list) {
		var own limiter.PlanLimit
		values := planValues(&own)
		values["limits"] = value{}
		o := f.readEntry(node, rule.labelOf("plan", i, node, "name"), values)
		plan := limiter.Plan{Name: own.Name}
		own.Name = ""

		switch number := o.firstOf("limit", "burst", "unlimited"); {
		case number == "" || (number == "unlimited" && !own.Unlimited):
		case rule.fields["limits"] != nil:
			f.refuse(o, number, "must say which limit it is for; write it like limits: [{name: ..., "+number+": ...}]")
		case o.fields["limits"] != nil:
			f.refuse(o, number, "and limits exclude each other; keep one")
		default:
			f.requireLimit(o, own.Unlimited)
			plan.Limits = append(plan.Limits, own)
			o.add("limits", o)
		}
		if limits := o.fields["limits"]; limits != nil {
			plan.Limits = f.readPlanLimits(o, limits)
		}
		plans = append(plans, plan)
		rule.add("plans", o)
	}
	if list.Kind != document.List || len(plans) != len(list.Items) {
		rule.refused = append(rule.refused, "plans")
	}
	return plans
}

func (f *fileReader) readPlanLimits(plan *origin, list *document.Node) (limits []limiter.PlanLimit) {
	for i, node := range f.entries(plan.label+"limits", "name", list) {
		var l limiter.PlanLimit
		o := f.readEntry(node, plan.labelOf("limit", i, node, "name"), planValues(&l))
		f.requireLimit(o, l.Unlimited)
		limits = append(limits, l)
		plan.add("limits", o)
	}
	return limits
}

// planValues returns the fields of a plan's numbers. The other fields of a limit are refused with the reason.
func planValues(l *limiter.PlanLimit) map[string]value {
	values := map[string]value{}
	for name := range limitValues(new(limiter.Limit)) {
		values[name] = value{refusal: "cannot differ by plan, so that a key keeps its count when its plan changes; " +
			"set it on the limit, and give the plan only limit, burst or unlimited"}
	}
	values["name"] = text(&l.Name, "")
	values["limit"] = units(&l.Limit, 0)
	values["burst"] = units(&l.Burst, 1)
	values["unlimited"] = boolean(&l.Unlimited)
	return values
}

// readOverrides reads a rule's overrides. One that has a list of limits stands for an override of each.
func (f *fileReader) readOverrides(rule *origin, list *document.Node) (overrides []limiter.Override) {
	for i, node := range f.entries(rule.label+"overrides", "key", list) {
		var v limiter.Override
		values := overrideValues(&v)
		values["key"] = verbatim(&v.Key)
		values["plan"] = required(text(&v.Plan, ""))
		values["limits"] = value{}
		o := f.readEntry(node, rule.labelOf("override", i, node, "key"), values)
		o.index = i

		limits := o.fields["limits"]
		number := o.firstOf("limit", "name", "window", "burst")
		switch {
		case limits != nil && (number != "" || v.Unlimited):
			f.refuse(o, cmp.Or(number, "unlimited"), "and limits exclude each other; move it into one of the limits")
		case o.fields["plan"] != nil && number != "":
			f.refuse(o, "plan", "and "+number+" exclude each other; to change one limit of the plan, add limits: [{name: ..., limit: ...}]")
		case o.fields["plan"] == nil && limits == nil && !o.explains("plan"):
			f.requireLimit(o, v.Unlimited)
		}
		if limits == nil || v.Plan != "" {
			overrides = append(overrides, v)
			rule.add("overrides", o)
		}
		if limits != nil {
			overrides = append(overrides, f.readOverrideLimits(rule, o, v.Key, limits)...)
		}
	}
	return overrides
}

func (f *fileReader) readOverrideLimits(rule, override *origin, key string, list *document.Node) (overrides []limiter.Override) {
	for i, node := range f.limitEntries(override, list) {
		v := limiter.Override{Key: key}
		o := f.readEntry(node, override.labelOf("limit", i, node, "name"), overrideValues(&v))
		o.index = override.index
		f.requireLimit(o, v.Unlimited)
		if v.Name == "" && rule.fields["limits"] != nil && !o.explains("name") {
			f.refuse(o, "name", "is missing; say which of the rule's limits is meant")
		}
		overrides = append(overrides, v)
		rule.add("overrides", o)
	}
	return overrides
}

// overrideValues returns the fields of an override's numbers.
func overrideValues(v *limiter.Override) map[string]value {
	return map[string]value{
		"name":      text(&v.Name, ""),
		"limit":     units(&v.Limit, 0),
		"window":    window(&v.Window),
		"burst":     units(&v.Burst, 1),
		"unlimited": boolean(&v.Unlimited),
	}
}

// requireLimit keeps a forgotten limit from passing as 0, which denies everything.
func (f *fileReader) requireLimit(o *origin, unlimited bool) {
	switch limit := o.fields["limit"]; {
	case o.explains("limit"):
	case limit == nil && !unlimited:
		f.refuse(o, "limit", "is missing; give one, or set unlimited to true")
	case limit != nil && unlimited:
		f.refuse(o, "limit", "and unlimited exclude each other; keep one")
		o.refused = append(o.refused, "unlimited")
	}
}
