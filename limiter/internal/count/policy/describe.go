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
	d.Unlimited = t.Unlimited
	d.KeepUsage = t.KeepsUsage()
	if t.PerRequest {
		d.Counts = countsRequests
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

// describe returns a rule as operators are shown it. It lists at most admin.DefaultCount of the overrides.
func (r *rule) describe(written *Rule) admin.Rule {
	d := admin.Rule{Name: r.name, Block: formatDuration(written.Block), OnPartition: written.OnPartition, Shadow: written.Shadow}
	if r.limitNames == nil {
		d.Terms = r.limits[0].describe()
	}
	for i, entry := range written.Limits {
		entry = entry.inheriting(written)
		d.Limits = append(d.Limits, admin.Rule{
			Name:        entry.Name,
			Terms:       r.limits[i].describe(),
			Block:       formatDuration(entry.Block),
			OnPartition: entry.OnPartition,
			Shadow:      entry.Shadow,
		})
	}
	for _, plan := range written.Plans {
		d.Plans = append(d.Plans, plan.describe())
	}
	d.OverrideCount = len(written.Overrides)
	for _, o := range written.Overrides[:min(len(written.Overrides), admin.DefaultCount)] {
		d.Overrides = append(d.Overrides, admin.Override{
			Rule:      r.name,
			Key:       o.Key,
			Plan:      o.Plan,
			Name:      o.Name,
			Limit:     o.Limit,
			Unlimited: o.Unlimited,
			Burst:     o.Burst,
			Window:    formatDuration(o.Window),
		})
	}
	return d
}

// describe returns the limit's own terms, with the anchor as it was written.
func (l *Limit) describe() admin.Terms {
	d := l.own.Describe()
	if d.Calendar != "" {
		d.Anchor = l.spec.Anchor
	}
	return d
}

func (p *Plan) describe() admin.Plan {
	d := admin.Plan{Name: p.Name, Limits: []admin.PlanLimit{}}
	for _, entry := range p.Limits {
		d.Limits = append(d.Limits, admin.PlanLimit(entry))
	}
	return d
}

// Describe returns the rules as they were written. The caller may change the result.
func (s *Rules) Describe() []admin.Rule {
	list := make([]admin.Rule, len(s.byIndex))
	for i, r := range s.byIndex {
		d := r.written
		d.Limits = slices.Clone(d.Limits)
		d.Overrides = slices.Clone(d.Overrides)
		d.Plans = slices.Clone(d.Plans)
		for n := range d.Plans {
			d.Plans[n].Limits = slices.Clone(d.Plans[n].Limits)
		}
		list[i] = d
	}
	return list
}
