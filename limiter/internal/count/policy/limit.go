package policy

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// Limit is one limit of a compiled rule, with all the terms that it can give a key. A rule without several limits
// has one, whose name is empty.
type Limit struct {
	// own is the terms of a key that has no override and no plan.
	own Terms
	// overrides has the terms of the overrides in the file that decide this limit.
	overrides keyTable[Terms]
	// planned has the terms under each of the rule's plans, by the plan's index.
	planned []Terms

	Name string
	rule *rule

	// counted is own as it would be if the limit were not unlimited. It has no scope if there is no window either.
	counted Terms
	// Other numbers for the limit are put into spec, and compiled on top of common.
	spec   Spec
	common Terms
	// faults is the problems of spec. Plans and overrides inherit them, and do not report them again.
	faults []Problem
	// planOf names the plan, or none, of each of overrides. It is empty unless one has a plan.
	planOf keyTable[string]
	// exemptsByOverride is set if an override in the file makes some key unlimited.
	exemptsByOverride bool
}

// The choices of what a check is charged, as users write them.
const (
	countsCost     = "cost"
	countsRequests = "requests"
)

// compileLimit makes a limit of a rule with some plans from the fields of written.
func compileLimit(r *rule, name string, written *Rule, plans []Plan, scopes *Scopes) (Limit, []Problem) {
	l := Limit{Name: name, rule: r, spec: written.Spec}
	problems := l.setCommon(written)
	l.common.NoShare = slices.ContainsFunc(plans, func(p Plan) bool { return p.changes(name) })

	// An unlimited limit may leave the window to its overrides. It is lent one, so that its other fields are
	// checked all the same.
	spec := written.Spec
	hasNoWindow := spec.Window == 0 && spec.Calendar == "" && spec.Algorithm != concurrency
	borrowsWindow := written.Unlimited && hasNoWindow
	if borrowsWindow {
		spec.Window = time.Minute
	}
	l.own, l.faults = l.compile(spec, scopes)
	if !borrowsWindow {
		l.counted = l.own
	}
	if written.Unlimited {
		l.own = l.unlimited()
	}
	return l, append(problems, l.faults...)
}

// setCommon sets the part of the terms that no plan and no override can change.
func (l *Limit) setCommon(written *Rule) (problems []Problem) {
	l.common.Shadow = written.Shadow
	switch written.OnPartition {
	case "", "open":
	case "share":
		l.common.Flags |= frame.Share
	default:
		problems = append(problems, problemf("on_partition", "must be open or share, not %.40q", written.OnPartition))
	}
	if written.Block != 0 {
		if text := WindowProblem(written.Block); text != "" {
			problems = append(problems, problemf("block", "%s, not %v", text, written.Block))
		}
		l.common.Block, _ = meter.NewBlockScope(l.rule.name, l.Name, written.Block) // it fails only for that problem
	}
	switch written.Counts {
	case "", countsCost:
	case countsRequests:
		l.common.PerRequest = true
	default:
		problems = append(problems, problemf("counts", "must be cost or requests, not %.40q", written.Counts))
	}
	if written.KeepUsage && written.Calendar == "" {
		problems = append(problems, Problem{"keep_usage", "needs a calendar; usage is kept by day, week or month"})
	} else if written.KeepUsage {
		l.common.Flags |= frame.KeepUsage
	}
	return problems
}

// compile returns the terms of the limit under a spec, and the problems that are not the limit's own.
func (l *Limit) compile(spec Spec, scopes *Scopes) (Terms, []Problem) {
	t := l.common
	problems := spec.Compile(l.rule.name, scopes, &t)
	problems = slices.DeleteFunc(problems, func(p Problem) bool { return slices.Contains(l.faults, p) })
	switch {
	case t.Scope == nil:
	case l.counted.Scope != nil && l.counted.Scope.Shape == t.Scope.Shape:
		t.Scope = l.counted.Scope
	case l.Name != "":
		t.Scope, _ = meter.NewLimitScope(l.rule.name, l.Name, t.Scope.Shape) // Compile has accepted the shape
	}
	return t, problems
}

// unlimited returns the terms of a key that the limit never denies.
func (l *Limit) unlimited() Terms {
	if !l.counted.KeepsUsage() {
		return Terms{}
	}
	t := l.counted
	t.SetLimit(MaxUnits, 0)
	t.Block = nil
	t.Unlimited = true
	return t
}

// Under returns the terms of a key that has a plan and no override. An unknown plan counts as none. The
// caller must not change them.
func (l *Limit) Under(plan string) *Terms {
	if plan == "" {
		return &l.own
	}
	if i, known := l.rule.planIndex[plan]; known {
		return &l.planned[i]
	}
	return &l.own
}

// Find sets t to the terms that the file gives a key with a plan, and reports whether an override gives them.
func (l *Limit) Find(key, plan string, t *Terms) (overridden bool) {
	if !l.overrides.isEmpty() && l.overrides.find(key, t) {
		return true
	}
	*t = *l.Under(plan)
	return false
}

// Counted returns the limit's own terms, as they would be if it were not unlimited. They have no scope if it has no
// window to count in.
func (l *Limit) Counted() Terms { return l.counted }

// ExemptsSome reports whether the file makes any key unlimited, which is counted only while the limit keeps usage.
func (l *Limit) ExemptsSome() bool {
	return l.exemptsByOverride || exempts(l.own) || slices.ContainsFunc(l.planned, exempts)
}

func exempts(t Terms) bool { return t.Scope == nil || t.Unlimited }

// Accepts reports whether an override that was set at run time decides the limit. The rule may have changed since,
// so that the override's plan is gone, or its numbers have nothing to count in. t is what Find gave the key.
func (l *Limit) Accepts(o *admin.Override, t *Terms) bool {
	switch {
	case o.Plan != "":
		_, known := l.rule.planIndex[o.Plan]
		return known
	case o.Name != l.Name && !coversAll(o.Name, o.Unlimited, o.Limit):
		return false
	}
	return o.Unlimited || t.Scope != nil || l.counted.Scope != nil
}

// coversAll reports whether an override's numbers are for every limit of a rule. Only no limit, and a limit of
// zero, mean the same whatever the window.
func coversAll(name string, unlimited bool, limit int64) bool {
	return name == "" && (unlimited || limit == 0)
}

// Impose changes t, which Find gave a key, to the terms of an override that the limit accepts.
func (l *Limit) Impose(o *admin.Override, t *Terms) {
	switch {
	case o.Plan != "":
		*t = *l.Under(o.Plan)
	case o.Unlimited:
		*t = l.unlimited()
	default:
		l.Relimit(t, o.Limit, o.Burst)
	}
}

// Relimit changes t, which Find gave a key, to other numbers on the same counter. The key stays unlimited if there
// is no window to count in.
func (l *Limit) Relimit(t *Terms, limit, burst int64) {
	if t.Scope == nil || t.Unlimited {
		*t = l.counted
		if t.Scope == nil {
			return
		}
	}
	if t.Scope.Kind != meter.Bucket {
		burst = 0 // the limit was a token bucket when the override was set
	}
	t.SetLimit(limit, burst)
}

// OverridePlan returns the plan on which an override in the file puts a key, if that override decides the limit.
func (l *Limit) OverridePlan(key string) (plan string) {
	l.planOf.find(key, &plan)
	return plan
}

// PlanWith returns the first plan that gives the limit the numbers of t. It returns no plan for the limit's own
// numbers, and reports false if they are nobody's.
func (l *Limit) PlanWith(t *Terms) (plan string, found bool) {
	same := func(other Terms) bool { return other.Scope != nil && other.Limit == t.Limit && other.Burst == t.Burst }
	if same(l.own) {
		return "", true
	}
	if i := slices.IndexFunc(l.planned, same); i >= 0 {
		return l.rule.planNames[i], true
	}
	return "", false
}
