package policy

import (
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/address"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/match"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// MaxRuleName bounds the bytes of a name.
const MaxRuleName = 128

// Rule is a named limit as the user wrote it. Package limiter documents the fields.
type Rule struct {
	Name string
	Spec
	OnPartition       string
	Block             time.Duration
	Shadow, Unlimited bool
	Overrides         []Override
}

// Override is the limit of the keys that match it.
type Override struct {
	Key        string
	Limit      int64
	Window     time.Duration
	Burst      int64
	Unlimited  bool
	Plan, Name string
}

// Rules is a set of valid rules. It never changes. The zero value has none.
type Rules struct {
	// Names lists the rules by index.
	Names []string
	// Hash is equal for sets that mean the same, in whatever order. Nodes compare it in their heartbeats.
	Hash   uint64
	byName map[string]*rule
}

// rule is a compiled Rule.
type rule struct {
	index int
	terms Terms // of a key that no override matches
	hash  uint64

	// The overrides, in the order in which Find tries them. Each is nil if there are none of its sort.
	exact     map[string]Terms
	networks  *match.Networks[Terms]
	patterns  *match.Patterns
	patterned []Terms // by the index of the pattern

	// An override that is set at run time is checked against spec, and counts in the scope of counted. That
	// is the same as terms, unless the rule is unlimited. It has no scope if such a rule has no window either.
	spec    Spec
	counted Terms

	written admin.Rule
}

// ruleItself stands in for the index of an override, where a problem lies in one of the rule's own fields.
const ruleItself = -1

// reporter takes the problems of one rule.
type reporter func(override int, problems ...Problem)

// Compile makes a set of rules, which is of no use if it reports a problem. It gives report the index of the
// rule and of the override, which is -1 for a field of the rule itself.
func Compile(rules []Rule, report func(rule, override int, p Problem)) Rules {
	set := Rules{byName: make(map[string]*rule, len(rules))}
	var scopes Scopes
	for i := range rules {
		reportAll := func(override int, problems ...Problem) {
			for _, p := range problems {
				report(i, override, p)
			}
		}
		name := rules[i].Name
		reportAll(ruleItself, set.nameProblems(name)...)
		compiled := compileRule(&rules[i], &scopes, reportAll)
		compiled.index = i
		set.byName[name] = compiled
		set.Names = append(set.Names, name)
		set.Hash += compiled.hash
	}
	return set
}

// nameProblems says what is wrong with the name of a rule that is to join the set.
func (s *Rules) nameProblems(name string) []Problem {
	switch earlier := s.byName[name]; {
	case name == "":
		return []Problem{{"name", "is missing"}}
	case earlier != nil:
		return []Problem{problemf("name", "%.40q is already that of rules[%d]", name, earlier.index)}
	case len(name) > MaxRuleName || !Printable(name):
		return []Problem{problemf("name", "must be 1 to %d bytes of printable text", MaxRuleName)}
	}
	return nil
}

// Printable reports whether a name is safe to show.
func Printable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

func compileRule(r *Rule, scopes *Scopes, report reporter) *rule {
	common := commonTerms(r, report)
	compiled := &rule{terms: common, spec: r.Spec}

	// An unlimited rule may leave the window to its overrides. It is lent one, so that its other fields are
	// checked all the same.
	own := r.Spec
	hasNoWindow := r.Window == 0 && r.Calendar == "" && r.Algorithm != concurrency
	borrowsWindow := r.Unlimited && hasNoWindow
	if borrowsWindow {
		own.Window = time.Minute
	}
	ownProblems := own.Compile(r.Name, scopes, &compiled.terms)
	report(ruleItself, ownProblems...)
	if !borrowsWindow {
		compiled.counted = compiled.terms
	}
	if r.Unlimited {
		compiled.terms = Terms{}
	}
	compiled.written = describeRule(r, &compiled.terms)
	compiled.hash = compiled.terms.hash(r.Name, "")

	// An override inherits the rule's fields, and so their problems, which are reported only once.
	inherited := func(p Problem) bool { return slices.Contains(ownProblems, p) }
	var patterns []string
	seen := make(map[string]int, len(r.Overrides))
	for i, o := range r.Overrides {
		t, problems := compileOverride(r.Name, common, r.Spec, o, scopes)
		report(i, slices.DeleteFunc(problems, inherited)...)
		if earlier, twice := seen[o.Key]; twice {
			report(i, problemf("key", "%.40q is already that of overrides[%d]", o.Key, earlier))
		}
		seen[o.Key] = i

		hash := t.hash(r.Name, o.Key)
		if strings.Contains(o.Key, "*") {
			patterns = append(patterns, o.Key)
			compiled.patterned = append(compiled.patterned, t)
			// Of two patterns of one length the first wins, so their order is part of what the rule means.
			hash *= uint64(2*len(patterns) + 1)
		} else {
			compiled.addExact(o.Key, t)
			compiled.addNetwork(o.Key, t)
		}
		compiled.hash += hash
	}
	if patterns != nil {
		compiled.patterns = match.NewPatterns(patterns)
	}
	return compiled
}

// commonTerms returns the part of the terms that no override can change.
func commonTerms(r *Rule, report reporter) Terms {
	common := Terms{Shadow: r.Shadow}
	switch r.OnPartition {
	case "", "open":
	case "share":
		common.Flags = frame.Share
	default:
		report(ruleItself, problemf("on_partition", "must be open or share, not %.40q", r.OnPartition))
	}
	if r.Block != 0 {
		if text := WindowProblem(r.Block); text != "" {
			report(ruleItself, problemf("block", "%s, not %v", text, r.Block))
		}
		common.Block, _ = meter.NewBlockScope(r.Name, "", r.Block) // it fails only for the problem just reported
	}
	return common
}

func (r *rule) addExact(key string, t Terms) {
	if r.exact == nil {
		r.exact = map[string]Terms{}
	}
	r.exact[key] = t
}

// addNetwork lets an override whose key is a network or an address match the clients in it.
func (r *rule) addNetwork(key string, t Terms) {
	n, ok := address.ParseNetwork(key)
	if !ok {
		return
	}
	// An override that names the clients' key itself comes first.
	if client, narrow := match.ClientKey(n); narrow {
		if _, taken := r.exact[client]; !taken {
			r.exact[client] = t
		}
	}
	if strings.Contains(key, "/") {
		if r.networks == nil {
			r.networks = new(match.Networks[Terms])
		}
		r.networks.Add(n, t)
	}
}

// compileOverride returns the terms of an override, given the common terms and the spec of its rule.
func compileOverride(name string, t Terms, spec Spec, o Override, scopes *Scopes) (Terms, []Problem) {
	var problems []Problem
	if o.Key == "" || len(o.Key) > MaxKeyBytes {
		problems = append(problems, problemf("key", "must have 1 to %d bytes", MaxKeyBytes))
	}
	if o.Unlimited {
		if o.Limit != 0 || o.Burst != 0 || o.Window != 0 {
			problems = append(problems, Problem{"unlimited", "excludes limit, burst and window"})
		}
		return Terms{}, problems
	}
	spec.Limit, spec.Burst = o.Limit, o.Burst
	if o.Window != 0 {
		// The override's window replaces a calendar too.
		spec.Window = o.Window
		spec.Calendar, spec.Timezone = "", ""
	}
	problems = append(problems, spec.Compile(name, scopes, &t)...)
	return t, problems
}

// Index returns the index of a rule, or -1.
func (s *Rules) Index(name string) int {
	if r := s.byName[name]; r != nil {
		return r.index
	}
	return -1
}

// Find sets t to the terms of a key under a rule, and returns the rule's index, or -1 if there is no such rule.
// The override of the key itself comes first, then that of the narrowest network, then that of the longest pattern.
func (s *Rules) Find(name, key string, t *Terms) int {
	r := s.byName[name]
	if r == nil {
		return -1
	}
	if exact, ok := r.exact[key]; ok {
		*t = exact
		return r.index
	}
	*t = r.terms
	if r.networks != nil {
		if found := r.networks.Match(key, t); found {
			return r.index
		}
	}
	if r.patterns != nil {
		if i := r.patterns.Match(key); i >= 0 {
			*t = r.patterned[i]
		}
	}
	return r.index
}
