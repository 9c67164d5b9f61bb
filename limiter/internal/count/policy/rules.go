package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/natslimit/natslimit/limiter/admin"
)

// Bounds on a rule.
const (
	MaxRuleName = 128 // the bytes of its name
	MaxName     = 64  // the bytes of the name of a limit or a plan
	MaxLimits   = 8
)

// Rule is a named limit as the user wrote it. Package limiter documents the fields.
type Rule struct {
	Name string
	Spec
	OnPartition, Counts          string
	Block                        time.Duration
	Shadow, Unlimited, KeepUsage bool
	// Limits stands in place of the rule's own limit. Each has no limits, plans or overrides.
	Limits    []Rule
	Plans     []Plan
	Overrides []Override
}

// Rules is a set of valid rules. It never changes. The zero value has none.
type Rules struct {
	// Names lists the rules by index.
	Names []string
	// Hash is equal for sets that mean the same, in whatever order. Nodes compare it in their heartbeats.
	Hash    uint64
	byName  map[string]*rule
	byIndex []*rule
}

// rule is a compiled Rule.
type rule struct {
	index int
	// limits has at least one. limitNames is nil if that is the rule's own.
	limits     []Limit
	limitNames []string
	// overrides lets a rule with several limits match a key once for them all. Each limit has its part of it too.
	overrides keyTable[[]overridden]

	planNames []string
	planIndex map[string]int

	// strictNeeds has the StrictNeed of each scope that the file gives a strict counter.
	strictNeeds []time.Duration

	name    string
	hash    uint64
	written admin.Rule
}

// ruleItself stands in for the index of an override, where a problem lies in one of the rule's own fields.
const ruleItself = -1

// reporter takes the problems of one rule.
type reporter func(override int, problems ...Problem)

// Compile makes a set of rules, which is of no use if it reports a problem. It gives report the index of the
// rule and of the override, which is -1 for a field of the rule itself. The field of a limit or a plan is a path,
// such as limits[1].window.
func Compile(rules []Rule, report func(rule, override int, p Problem)) Rules {
	set := Rules{byName: make(map[string]*rule, len(rules))}
	var scopes Scopes
	for i := range rules {
		// Several limits may inherit one wrong field of the rule, which is reported once.
		reported := map[Problem]bool{}
		reportAll := func(override int, problems ...Problem) {
			for _, p := range problems {
				if override == ruleItself && reported[p] {
					continue
				}
				reported[p] = true
				report(i, override, p)
			}
		}
		name := rules[i].Name
		reportAll(ruleItself, nameProblems(name, MaxRuleName, "rules", set.Index(name))...)
		compiled := compileRule(&rules[i], &scopes, reportAll)
		compiled.index = i
		set.byName[name] = compiled
		set.byIndex = append(set.byIndex, compiled)
		set.Names = append(set.Names, name)
		set.Hash += compiled.hash
	}
	return set
}

// nameProblems says what is wrong with the name of something that is to join a list. earlier is the index of the
// element that has the name already, or -1.
func nameProblems(name string, maxBytes int, list string, earlier int) []Problem {
	switch {
	case name == "":
		return []Problem{{"name", "is missing"}}
	case earlier >= 0:
		return []Problem{problemf("name", "%.40q is already that of %s[%d]", name, list, earlier)}
	case len(name) > maxBytes || !Printable(name):
		return []Problem{problemf("name", "must be 1 to %d bytes of printable text", maxBytes)}
	}
	return nil
}

// Printable reports whether a name is safe to show.
func Printable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

func compileRule(written *Rule, scopes *Scopes, report reporter) *rule {
	r := &rule{name: written.Name}
	if len(written.Limits) > 0 {
		r.compileSeveral(written, scopes, report)
	} else {
		own, problems := compileLimit(r, "", written, written.Plans, scopes)
		report(ruleItself, problems...)
		r.limits = []Limit{own}
	}
	r.compilePlans(written.Plans, scopes, report)
	r.compileOverrides(written.Overrides, scopes, report)
	for i := range r.limits {
		l := &r.limits[i]
		r.hash += l.hash(i)
		r.noteStrict(l.own)
		r.noteStrict(l.planned...)
	}
	r.written = r.describe(written)
	return r
}

// noteStrict adds to the rule's strictNeeds.
func (r *rule) noteStrict(terms ...Terms) {
	for _, t := range terms {
		if !t.Strict || t.Scope == nil {
			continue
		}
		if need := StrictNeed(t.Scope); !slices.Contains(r.strictNeeds, need) {
			r.strictNeeds = append(r.strictNeeds, need)
		}
	}
}

// StrictNeeds returns the times for which JetStream must keep the rules' strict counters, or nil if there are none.
func (s *Rules) StrictNeeds() (needs []time.Duration) {
	for _, r := range s.byIndex {
		needs = append(needs, r.strictNeeds...)
	}
	return needs
}

// label stands for the limit, which has the given index, in hashes. That of a rule's own limit must not change.
func (l *Limit) label(index int) string {
	if l.Name == "" {
		return l.rule.name
	}
	return fmt.Sprintf("%s\x00%d %s", l.rule.name, index, l.Name)
}

// hash covers the limit's own terms, and those under each plan.
func (l *Limit) hash(index int) uint64 {
	hash := l.own.hash(l.label(index), "")
	for i, plan := range l.rule.planNames {
		hash += l.planned[i].hash(l.label(index)+"\x00"+plan, "")
	}
	return hash
}

// Index returns the index of a rule, or -1.
func (s *Rules) Index(name string) int {
	if r := s.byName[name]; r != nil {
		return r.index
	}
	return -1
}

// Limits returns the limits of the rule with an index, which are at least one. The caller must not change them.
func (s *Rules) Limits(index int) []Limit { return s.byIndex[index].limits }

// Limit returns one limit of a rule, or nil. The rule's own has no name.
func (s *Rules) Limit(rule, name string) *Limit {
	r := s.byName[rule]
	if r == nil {
		return nil
	}
	for i := range r.limits {
		if r.limits[i].Name == name {
			return &r.limits[i]
		}
	}
	return nil
}

// LimitNames returns the names of a rule's limits, or nil if it has only its own. The caller must not change them.
func (s *Rules) LimitNames(index int) []string { return s.byIndex[index].limitNames }

// PlanNames returns the names of a rule's plans.
func (s *Rules) PlanNames(index int) []string { return slices.Clone(s.byIndex[index].planNames) }

// HasPlan reports whether a rule has a plan.
func (s *Rules) HasPlan(index int, plan string) bool {
	_, known := s.byIndex[index].planIndex[plan]
	return known
}

// Find returns the index of a rule, or -1. If the rule has only its own limit, Find returns that too, and sets t to
// the terms of a key with a plan. An unknown plan counts as none.
func (s *Rules) Find(name, key, plan string, t *Terms) (index int, own *Limit) {
	r := s.byName[name]
	if r == nil {
		return -1, nil
	}
	if r.limitNames != nil {
		return r.index, nil
	}
	own = &r.limits[0]
	// Most checks have no plan and no override to try, and are spared a call.
	if plan == "" && own.overrides.isEmpty() {
		*t = own.own
	} else {
		own.Find(key, plan, t)
	}
	return r.index, own
}

// FindEach sets out to the terms of a key with a plan under each limit of a rule, and returns those limits. It
// returns nil if there is no such rule.
func (s *Rules) FindEach(name, key, plan string, out []Terms) []Limit {
	r := s.byName[name]
	if r == nil {
		return nil
	}
	if r.limitNames == nil {
		r.limits[0].Find(key, plan, &out[0])
		return r.limits
	}
	var best []overridden
	matched := r.overrides.find(key, &best)
	planIndex, planned := r.planIndex[plan]
	for i := range r.limits {
		switch l := &r.limits[i]; {
		case matched && best[i].decided:
			out[i] = best[i].Terms
		case matched:
			l.Find(key, plan, &out[i]) // a wider override may decide it
		case planned:
			out[i] = l.planned[planIndex]
		default:
			out[i] = l.own
		}
	}
	return r.limits
}
