package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// compileSeveral gives a rule the limits that stand in place of its own.
func (r *rule) compileSeveral(written *Rule, scopes *Scopes, report reporter) {
	report(ruleItself, besideLimitsProblems(written)...)
	if len(written.Limits) > MaxLimits {
		report(ruleItself, problemf("limits", "must have 1 to %d entries, not %d; split the rule", MaxLimits, len(written.Limits)))
	}
	for i, entry := range written.Limits {
		place := fmt.Sprintf("limits[%d]", i)
		report(ruleItself, within(place, nameProblems(entry.Name, MaxName, "limits", slices.Index(r.limitNames, entry.Name)))...)

		complete := entry.inheriting(written)
		l, problems := compileLimit(r, entry.Name, &complete, written.Plans, scopes)
		for _, p := range problems {
			if entry.inherits(p.Field, written) {
				report(ruleItself, p)
			} else {
				report(ruleItself, p.within(place))
			}
		}
		r.limits = append(r.limits, l)
		r.limitNames = append(r.limitNames, entry.Name)
	}
	report(ruleItself, strictProblems(written)...)
}

// inheriting returns a limit with its rule's value in each field that it may inherit and does not set.
func (l Rule) inheriting(r *Rule) Rule {
	l.Consistency = cmp.Or(l.Consistency, r.Consistency)
	l.OnPartition = cmp.Or(l.OnPartition, r.OnPartition)
	l.Counts = cmp.Or(l.Counts, r.Counts)
	l.Block = cmp.Or(l.Block, r.Block)
	l.Shadow = l.Shadow || r.Shadow
	l.Unlimited = l.Unlimited || r.Unlimited
	if l.Calendar != "" {
		l.Timezone = cmp.Or(l.Timezone, r.Timezone)
		l.Anchor = cmp.Or(l.Anchor, r.Anchor)
		l.KeepUsage = l.KeepUsage || r.KeepUsage
	}
	return l
}

// inherits reports whether a limit has the value of a field from its rule. A problem with it then lies there.
func (l Rule) inherits(field string, r *Rule) bool {
	switch field {
	case "consistency":
		return l.Consistency == "" && r.Consistency != ""
	case "on_partition":
		return l.OnPartition == ""
	case "counts":
		return l.Counts == ""
	case "block":
		return l.Block == 0
	case "timezone":
		return l.Timezone == ""
	case "anchor":
		return l.Anchor == ""
	}
	return false
}

// besideLimitsProblems finds the fields of a rule that none of its limits would take.
func besideLimitsProblems(r *Rule) (problems []Problem) {
	refuse := func(field string, isSet bool, text string) {
		if isSet {
			problems = append(problems, Problem{field, text})
		}
	}
	const belongsToALimit = "and limits exclude each other; move it into one of the limits"
	refuse("limit", r.Limit != 0, belongsToALimit)
	refuse("window", r.Window != 0, belongsToALimit)
	refuse("calendar", r.Calendar != "", belongsToALimit)
	refuse("algorithm", r.Algorithm != "", belongsToALimit)
	refuse("burst", r.Burst != 0, belongsToALimit)

	if !slices.ContainsFunc(r.Limits, func(l Rule) bool { return l.Calendar != "" }) {
		const needsCalendar = "needs a calendar, and none of the limits has one; add one, or leave this out"
		refuse("timezone", r.Timezone != "", needsCalendar)
		refuse("anchor", r.Anchor != "", needsCalendar)
		refuse("keep_usage", r.KeepUsage, needsCalendar)
	}
	return problems
}

// strictProblems refuses a second strict limit. Two writes to JetStream cannot be made all or none.
func strictProblems(r *Rule) (problems []Problem) {
	first := -1
	for i, l := range r.Limits {
		switch {
		case cmp.Or(l.Consistency, r.Consistency) != "strict":
		case first < 0:
			first = i
		case l.Consistency == "":
			problems = append(problems, Problem{"consistency", "may be strict for only one of the limits; move it into that limit"})
		default:
			p := problemf("consistency", "may be strict for only one limit, and limits[%d] is; make one of them bounded", first)
			problems = append(problems, p.within(fmt.Sprintf("limits[%d]", i)))
		}
	}
	return problems
}

// limitNamed returns the index of the limit that a plan or an override names, or says why there is none.
func (r *rule) limitNamed(name string) (int, []Problem) {
	switch i := slices.Index(r.limitNames, name); {
	case r.limitNames == nil && name == "":
		return 0, nil
	case r.limitNames == nil:
		return -1, []Problem{problemf("name", "%.64q names no limit, since the rule has only its own; leave it out", name)}
	case name == "":
		return -1, []Problem{problemf("name", "is missing; say which limit is meant: %s", listNames(r.limitNames))}
	case i < 0:
		return -1, []Problem{problemf("name", "%.64q is not a limit of the rule, which has %s", name, listNames(r.limitNames))}
	default:
		return i, nil
	}
}

// listNames writes the first few of some names for an error.
func listNames(names []string) string {
	var quoted []string
	for _, name := range names[:min(len(names), MaxLimits)] {
		quoted = append(quoted, fmt.Sprintf("%.64q", name))
	}
	if len(names) > len(quoted) {
		quoted = append(quoted, fmt.Sprintf("and %d more", len(names)-len(quoted)))
	}
	return strings.Join(quoted, ", ")
}
