package policy

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

var kindNames = [...]string{
	meter.Sliding:     slidingWindow,
	meter.Fixed:       fixedWindow,
	meter.Rolling:     rollingWindow,
	meter.Bucket:      tokenBucket,
	meter.Day:         "day",
	meter.Week:        "week",
	meter.Month:       "month",
	meter.Concurrency: concurrency,
}

// Describe returns the fields of a check that has these terms.
func (t *Terms) Describe() admin.Terms {
	if t.Scope == nil {
		return admin.Terms{Limit: MaxUnits, Unlimited: true}
	}
	d := admin.Terms{Limit: t.Limit, Algorithm: kindNames[t.Scope.Kind], Timezone: t.Scope.Zone, Consistency: "bounded"}
	if isCalendar := t.Scope.Window == 0; isCalendar {
		d.Calendar = kindNames[t.Scope.Kind]
		d.Algorithm = fixedWindow
		d.Anchor = anchorText(t.Scope)
	} else if !t.Seated() {
		d.Window = formatDuration(t.Scope.Window)
	}
	if t.Burst != t.Limit {
		d.Burst = t.Burst
	}
	if t.Strict {
		d.Consistency = "strict"
	} else if t.Eventual() {
		d.Consistency = "eventual"
	}
	return d
}

// formatDuration writes a duration as people do, and zero as nothing.
func formatDuration(d time.Duration) string {
	const day = 24 * time.Hour
	switch text := d.String(); {
	case d == 0:
		return ""
	case d%day == 0:
		return strconv.FormatInt(int64(d/day), 10) + "d"
	case d%time.Hour == 0:
		return strings.TrimSuffix(text, "0m0s")
	case d%time.Minute == 0:
		return strings.TrimSuffix(text, "0s")
	default:
		return text
	}
}

// describeRule returns a rule as operators are shown it. It lists at most admin.DefaultCount of the overrides.
func describeRule(r *Rule, own *Terms) admin.Rule {
	d := admin.Rule{
		Name:          r.Name,
		Terms:         own.Describe(),
		Block:         formatDuration(r.Block),
		OnPartition:   r.OnPartition,
		Shadow:        r.Shadow,
		OverrideCount: len(r.Overrides),
	}
	for _, o := range r.Overrides[:min(len(r.Overrides), admin.DefaultCount)] {
		d.Overrides = append(d.Overrides, admin.Override{
			Rule:      r.Name,
			Key:       o.Key,
			Limit:     o.Limit,
			Unlimited: o.Unlimited,
			Burst:     o.Burst,
			Window:    formatDuration(o.Window),
		})
	}
	return d
}

// Describe returns the rules as they were written. The caller may change the result.
func (s *Rules) Describe() []admin.Rule {
	list := make([]admin.Rule, len(s.Names))
	for i, name := range s.Names {
		list[i] = s.byName[name].written
		list[i].Overrides = slices.Clone(list[i].Overrides)
	}
	return list
}

// Overridden reports whether one of a rule's overrides gives a key other terms than the rule's own.
func (s *Rules) Overridden(name, key string) bool {
	var t Terms
	index := s.Find(name, key, &t)
	return index >= 0 && t != s.byName[name].terms
}

// Relimit changes t, the terms that Find gave a key, to another limit on the same counter. It reports
// false if the rule is unlimited and has no window to count in.
func (s *Rules) Relimit(name string, t *Terms, limit, burst int64) bool {
	if t.Scope == nil {
		*t = s.byName[name].counted
		if t.Scope == nil {
			return false
		}
	}
	if t.Scope.Kind != meter.Bucket {
		burst = 0 // the rule was a token bucket when the override was set
	}
	t.SetLimit(limit, burst)
	return true
}

// CheckOverride returns what is wrong with an override that a rule of the set is to get at run time.
func (s *Rules) CheckOverride(name string, o Override) []Problem {
	r := s.byName[name]
	if r.counted.Scope == nil && !o.Unlimited {
		return []Problem{problemf("rule", "%.128q is unlimited, and has no window to count in; give it one in the file", name)}
	}
	_, problems := compileOverride(name, Terms{}, r.spec, o, new(Scopes))
	return problems
}
