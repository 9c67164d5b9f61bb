package policy

import (
	"slices"
	"time"
)

// Override is the limit of the keys that match it.
type Override struct {
	Key        string
	Limit      int64
	Window     time.Duration
	Burst      int64
	Unlimited  bool
	Plan, Name string
}

// overridden is what the overrides with one key make of a limit.
type overridden struct {
	Terms
	// decided is false if they leave the limit to a wider override, or else to the check's plan.
	decided bool
	plan    string
}

// compileOverrides files the overrides of a rule under their keys.
func (r *rule) compileOverrides(overrides []Override, scopes *Scopes, report reporter) {
	// rows has an element for each key, in the order in which the keys first occur.
	var rows []keyed[[]overridden]
	rowOf := make(map[string]int, len(overrides))
	type identity struct{ key, name string }
	seen := make(map[identity]int, len(overrides))
	for index, o := range overrides {
		row, problems := r.compileOverride(o, scopes)
		report(index, problems...)
		if earlier, twice := seen[identity{o.Key, o.Name}]; twice {
			report(index, problemf("key", "%.40q is already that of overrides[%d]", o.Key, earlier))
		}
		seen[identity{o.Key, o.Name}] = index

		at, known := rowOf[o.Key]
		if !known {
			rowOf[o.Key] = len(rows)
			rows = append(rows, keyed[[]overridden]{o.Key, row})
			continue
		}
		// Of two overrides with one key, the one that names a limit decides it.
		merged := rows[at].value
		for i := range row {
			if row[i].decided && (o.Name != "" || !merged[i].decided) {
				merged[i] = row[i]
			}
		}
	}
	for i := range r.limits {
		r.hash += r.limits[i].takeOverrides(rows, i)
	}
	if r.limitNames != nil {
		r.overrides = newKeyTable(rows)
	}
}

// takeOverrides files the rows that decide the limit, which has the given index. It returns their hash.
func (l *Limit) takeOverrides(rows []keyed[[]overridden], index int) (hash uint64) {
	var terms []keyed[Terms]
	var plans []keyed[string]
	patterns := 0
	for _, row := range rows {
		o := &row.value[index]
		if !o.decided {
			continue
		}
		terms = append(terms, keyed[Terms]{row.key, o.Terms})
		plans = append(plans, keyed[string]{row.key, o.plan})
		l.rule.noteStrict(o.Terms)
		l.exemptsByOverride = l.exemptsByOverride || exempts(o.Terms)
		weight := uint64(1)
		if isPattern(row.key) {
			// Of two patterns of one length the first wins, so their order is part of what the rule means.
			patterns++
			weight = uint64(2*patterns + 1)
		}
		hash += weight * o.hash(l.label(index), row.key)
	}
	l.overrides = newKeyTable(terms)
	if slices.ContainsFunc(plans, func(p keyed[string]) bool { return p.value != "" }) {
		l.planOf = newKeyTable(plans)
	}
	return hash
}

// compileOverride returns what an override makes of each of the rule's limits.
func (r *rule) compileOverride(o Override, scopes *Scopes) (row []overridden, problems []Problem) {
	row = make([]overridden, len(r.limits))
	if o.Key == "" || len(o.Key) > MaxKeyBytes {
		problems = append(problems, problemf("key", "must have 1 to %d bytes", MaxKeyBytes))
	}
	hasNumbers := o.Limit != 0 || o.Burst != 0 || o.Window != 0
	switch {
	case o.Plan != "" && (hasNumbers || o.Unlimited || o.Name != ""):
		const text = "excludes name, limit, burst, window and unlimited; give those in a second override of the key"
		return row, append(problems, Problem{"plan", text})
	case o.Plan != "":
		for i := range r.limits {
			row[i] = overridden{Terms: *r.limits[i].Under(o.Plan), decided: true, plan: o.Plan}
		}
		return row, append(problems, r.planProblems(o.Plan)...)
	case o.Unlimited && hasNumbers:
		return row, append(problems, Problem{"unlimited", "excludes limit, burst and window"})
	case r.limitNames != nil && o.Name == "" && !hasNumbers:
		// The key is unlimited, or has a limit of zero, under every limit.
		for i := range r.limits {
			l := &r.limits[i]
			row[i] = overridden{Terms: l.unlimited(), decided: true}
			if !o.Unlimited {
				l.Relimit(&row[i].Terms, 0, 0)
			}
		}
		return row, problems
	}
	i, wrong := r.limitNamed(o.Name)
	if i >= 0 {
		row[i].decided = true
		row[i].Terms, wrong = r.limits[i].compileOverride(o, scopes)
	}
	return row, append(problems, wrong...)
}

// compileOverride returns the terms of the limit with an override's numbers.
func (l *Limit) compileOverride(o Override, scopes *Scopes) (Terms, []Problem) {
	if o.Unlimited {
		return l.unlimited(), nil
	}
	spec := l.spec
	spec.Limit, spec.Burst = o.Limit, o.Burst
	if o.Window == 0 {
		return l.compile(spec, scopes)
	}
	if l.common.KeepsUsage() {
		return Terms{}, []Problem{{"window", "would replace the calendar by which usage is kept; leave it out"}}
	}
	// The override's window replaces a calendar too.
	spec.Window = o.Window
	spec.Calendar, spec.Timezone = "", ""
	spec.Anchor = ""
	return l.compile(spec, scopes)
}

// CheckOverride returns what is wrong with an override that a rule of the set is to get at run time.
func (s *Rules) CheckOverride(name string, o Override) []Problem {
	r := s.byName[name]
	needsWindow := o.Plan == "" && !o.Unlimited
	if i, _ := r.limitNamed(o.Name); needsWindow && i >= 0 && r.limits[i].counted.Scope == nil {
		const text = "%.128q is unlimited, and has no window to count in; give it one in the file"
		if o.Name != "" {
			return []Problem{problemf("name", text, o.Name)}
		}
		return []Problem{problemf("rule", text, name)}
	}
	_, problems := r.compileOverride(o, new(Scopes))
	return problems
}
