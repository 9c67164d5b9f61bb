package override

import (
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// Rules is a set of rules with the overrides of a node on top. For each limit, an override that was set at run time
// comes first, then one in the file, then the check's plan, and then the rule's own numbers.
type Rules struct {
	policy.Rules
	// Runtime has the overrides that were set at run time. It is nil until a node puts the rules in force.
	Runtime *Index
	// former has the plan that had some numbers under the node's earlier rules. It never changes.
	former map[numbers]string
}

// Find is FindAt for now, and no plan.
func (r *Rules) Find(rule, key string, t *policy.Terms) int {
	index, _ := r.FindAt(rule, key, "", 0, t)
	return index
}

// FindAt returns the index of a rule, or -1. If the rule has only its own limit, FindAt sets t to the terms of a
// key with a plan, at a time in Unix nanoseconds that is now or later. It also returns when a timed override that
// gives them ends, or else zero. An unknown plan counts as none.
func (r *Rules) FindAt(rule, key, plan string, at int64, t *policy.Terms) (index int, until int64) {
	index, own := r.Rules.Find(rule, key, plan, t)
	if own == nil {
		return index, 0
	}
	general := r.Runtime.rule(rule).general
	if general == nil {
		return index, 0
	}
	plainLimit, o := general.findPlain(key, at)
	if plainLimit != notPlain {
		own.Relimit(t, plainLimit, 0)
	} else if o != nil && own.Accepts(o, t) {
		own.Impose(o, t)
	}
	return index, endOf(o)
}

// FindEachAt is FindAt for every limit of a rule, in order. out must have room for them. until is the first time
// at which one of the timed overrides ends.
func (r *Rules) FindEachAt(rule, key, plan string, at int64, out []policy.Terms) (until int64) {
	limits := r.FindEach(rule, key, plan, out)
	overrides := r.Runtime.rule(rule)
	if overrides.general == nil && overrides.named == nil {
		return 0
	}
	general := overrides.general.find(key, at)
	for i := range limits {
		o := overrides.impose(&limits[i], general, key, at, &out[i])
		if end := endOf(o); end != 0 && (until == 0 || end < until) {
			until = end
		}
	}
	return until
}

// FindOf is FindAt for the limit that a counter's scope belongs to. A check may have an anchor of its own, so t
// gets that very scope if the limit's differs only by its anchor. FindOf reports false if there is no such limit.
func (r *Rules) FindOf(scope *meter.Scope, key, plan string, at int64, t *policy.Terms) (found bool, until int64) {
	l := r.Limit(scope.Rule, scope.LimitName)
	if l == nil {
		return false, 0
	}
	l.Find(key, plan, t)
	overrides := r.Runtime.rule(scope.Rule)
	o := overrides.impose(l, overrides.general.find(key, at), key, at, t)
	adoptAnchor(t, scope)
	return true, endOf(o)
}

// adoptAnchor gives t a counter's scope, if that differs from t's by no more than its anchor.
func adoptAnchor(t *policy.Terms, scope *meter.Scope) {
	if t.Scope == nil {
		return
	}
	shape := t.Scope.Shape
	shape.Anchor = scope.Anchor
	if shape == scope.Shape {
		t.Scope = scope
	}
}

// impose changes t, the terms that the file gives a key under a limit, by the override that decides the limit. It
// returns that override, or nil. general is the key's override among those that name no limit.
func (r ruleIndex) impose(l *policy.Limit, general *admin.Override, key string, at int64, t *policy.Terms) *admin.Override {
	var chosen *admin.Override
	if general != nil && l.Accepts(general, t) {
		chosen = general
	}
	if named := r.named[l.Name].find(key, at); named != nil && l.Accepts(named, t) {
		// Of two overrides with one key, the one that names the limit decides it.
		if chosen == nil || !isNarrower(chosen.Key, named.Key, key) {
			chosen = named
		}
	}
	if chosen != nil {
		l.Impose(chosen, t)
	}
	return chosen
}
