package limiter

import (
	"slices"
	"strings"

	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// resolver validates checks and finds their terms, under the rules that one node has in force.
type resolver struct {
	*Rules
	scopes *policy.Scopes
	views  *view.Tracker
	// known has the rules by index, and unnamed stands for the rule of an inline check.
	known   []knownRule
	unnamed knownRule
}

// knownRule is what a check needs of its rule, apart from the terms.
type knownRule struct {
	tally *tally.Tally
	// limitNames is nil unless the rule has several limits.
	limitNames []string
	ruleTraits
}

func (k *knownRule) hasSeveral() bool { return k.limitNames != nil }

// ruleTraits is what follows from a rule as it was written, whatever overrides make of it.
type ruleTraits struct {
	hasCalendar bool
	// needsPlanning is set if nodes of earlier releases would count the rule wrongly.
	needsPlanning bool
}

func traitsOf(r *Rule) ruleTraits {
	hasCalendar := func(l Limit) bool { return l.Calendar != "" }
	return ruleTraits{
		hasCalendar:   r.Calendar != "" || slices.ContainsFunc(r.Limits, hasCalendar),
		needsPlanning: len(r.Limits) > 0 || r.Anchor != "" || r.Counts == CountsRequests,
	}
}

func newResolver(rules *Rules, scopes *policy.Scopes, views *view.Tracker, book *tally.Book) *resolver {
	r := &resolver{Rules: rules, scopes: scopes, views: views, unnamed: knownRule{tally: book.Of("")}}
	for i, name := range r.set.Names {
		r.known = append(r.known, knownRule{tally: book.Of(name), limitNames: r.set.LimitNames(i), ruleTraits: r.traits[i]})
	}
	return r
}

// hash is equal on nodes whose rules mean the same.
func (r *resolver) hash() uint64 {
	if r.inline {
		return r.set.Hash
	}
	return r.set.Hash + 1
}

// tally returns the tally of a rule, or that of inline checks if there is no such rule here.
func (r *resolver) tally(name string) *tally.Tally {
	if i := r.set.Index(name); i >= 0 {
		return r.known[i].tally
	}
	return r.unnamed.tally
}

// resolve validates a check, sets out to it with its terms, and returns its rule. If that has several limits, out
// has only the key and the cost, and the caller must go on with appendLimits.
func (r *resolver) resolve(op Op, c *Check, now int64, out *table.Check) (*knownRule, *Error) {
	rule, err := r.resolveTerms(c, now, out)
	if err != nil || rule.hasSeveral() {
		return rule, err
	}
	if out.PerRequest {
		out.Cost = min(out.Cost, 1)
	}
	// out may be left over from the check before.
	out.TTL = 0
	out.MaxWait = 0
	out.Seat = nil
	// The commonest check has no field that could be out of place.
	noExtras := c.MaxWait == 0 && c.TTL == 0 && c.Ticket == ""
	plain := op == OpAllow && noExtras && !out.Seated()
	if !plain {
		err = op.fit(c, out)
	}
	if err == nil && (c.queues() || c.Holder != "") {
		err = op.fitSeat(c, now, out)
	}
	return rule, err
}

func (r *resolver) resolveTerms(c *Check, now int64, out *table.Check) (*knownRule, *Error) {
	switch {
	case c.Key == "":
		return nil, errorf(BadRequest, "key is missing; name what to count, such as user:42")
	case len(c.Key) > MaxKeyBytes:
		return nil, errorf(BadRequest, "key has %d bytes; shorten or hash it to at most %d", len(c.Key), MaxKeyBytes)
	case c.Cost < 0 || c.Cost > MaxUnits:
		return nil, errorf(BadRequest, "cost must be from 0 to 10^15, not %d", c.Cost)
	case c.Peek && c.Cost != 0:
		return nil, errorf(BadRequest, "cost and peek exclude each other; a peek asks about a cost of 1")
	}
	out.Key = c.Key
	out.Cost = max(c.Cost, 1)
	if c.Peek {
		out.Cost = 0
	}
	if c.Rule != "" {
		return r.resolveNamed(c, now, out)
	}
	out.Until = 0
	if !r.inline {
		return nil, errorf(Forbidden, "inline limits are turned off; name a rule")
	}
	if c.Plan != "" {
		return nil, errorf(BadRequest, "plan needs a rule that has it; name the rule, and leave out the inline limit")
	}
	defaultAlgorithm := c.Burst == 0 && c.Algorithm == "" && c.Consistency == ""
	noCalendar := c.Calendar == "" && c.Timezone == "" && c.Anchor == ""
	if defaultAlgorithm && noCalendar {
		found := r.scopes.Plain(c.Limit, c.Window, &out.Terms)
		if found {
			return &r.unnamed, nil
		}
	}
	spec := policy.Spec{
		Limit:       c.Limit,
		Burst:       c.Burst,
		Window:      c.Window,
		Algorithm:   string(c.Algorithm),
		Calendar:    string(c.Calendar),
		Timezone:    c.Timezone,
		Anchor:      c.Anchor,
		Consistency: string(c.Consistency),
	}
	out.Terms = policy.Terms{}
	if problems := spec.Compile("", r.scopes, &out.Terms); problems != nil {
		return nil, errorf(BadRequest, "%s %s", problems[0].Field, problems[0].Text)
	}
	if c.Anchor != "" && r.views.Load().LacksPlans {
		return nil, errLacksPlans()
	}
	return &r.unnamed, nil
}

func (r *resolver) resolveNamed(c *Check, now int64, out *table.Check) (*knownRule, *Error) {
	if field := c.inlineField(); field != "" {
		return nil, errorf(BadRequest, "rule excludes %s; send a rule or an inline limit", field)
	}
	i, until := r.set.FindAt(c.Rule, c.Key, c.Plan, now, &out.Terms)
	out.Until = until
	if i < 0 {
		return nil, errorf(UnknownRule, "rule %.128q is not in this node's configuration", c.Rule)
	}
	rule := &r.known[i]
	if rule.needsPlanning || c.Plan != "" || c.Anchor != "" {
		return rule, r.resolvePlanning(c, i, out)
	}
	return rule, nil
}

// resolvePlanning checks the plan and the anchor of a check under the rule with an index. If that has only its own
// limit, it gives out the anchor.
func (r *resolver) resolvePlanning(c *Check, index int, out *table.Check) *Error {
	rule := &r.known[index]
	switch {
	case c.Plan != "" && !r.set.HasPlan(index, c.Plan):
		return errUnknownPlan(c, r.set.PlanNames(index))
	case c.Anchor != "" && !rule.hasCalendar:
		return errorf(BadRequest, "anchor needs a calendar, and rule %.128q has none; leave it out", c.Rule)
	case r.views.Load().LacksPlans:
		return errLacksPlans()
	case rule.hasSeveral():
		return nil
	}
	applied, err := r.applyAnchor(c.Anchor, &out.Terms)
	if !applied && err == nil {
		err = checkAnchor(c.Anchor)
	}
	return err
}

// applyAnchor gives terms a check's anchor, and reports whether they have a calendar to which one applies.
func (r *resolver) applyAnchor(anchor string, t *policy.Terms) (applied bool, _ *Error) {
	if anchor == "" || t.Scope == nil || t.Scope.Location() == nil {
		return false, nil
	}
	scope, err := r.scopes.Anchored(t.Scope, anchor)
	if err != nil {
		return false, errorf(BadRequest, "anchor %v", err)
	}
	t.Scope = scope
	return true, nil
}

// checkAnchor is for an anchor that was applied to nothing, as when the key is unlimited. A caller's mistake must
// not lie hidden until the key changes plan.
func checkAnchor(anchor string) *Error {
	if err := policy.CheckAnchor(anchor); err != nil {
		return errorf(BadRequest, "anchor %v", err)
	}
	return nil
}

func errUnknownPlan(c *Check, plans []string) *Error {
	if len(plans) == 0 {
		return errorf(UnknownPlan, "plan %.64q is unknown, since rule %.128q has no plans; leave it out", c.Plan, c.Rule)
	}
	return errorf(UnknownPlan, "plan %.64q is not among those of rule %.128q, which are %.256s", c.Plan, c.Rule, strings.Join(plans, ", "))
}

func errLacksPlans() *Error {
	return errorf(Forbidden, "plan, anchor, counts and rules with several limits need every node to know them; finish the upgrade")
}

// resolveAll appends the claims of an all-or-none request to an empty list. It returns nil if there is no check, or
// any is wrong.
func (r *resolver) resolveAll(claims []decide.Claim, op Op, checks []Check, out []Outcome, now int64) []decide.Claim {
	clear(out)
	if len(checks) > MaxAll {
		out[0].Err = errorf(TooLarge, "all has %d checks; send at most %d", len(checks), MaxAll)
	}
	if len(checks) == 0 || len(checks) > MaxAll {
		return nil
	}
	for i := range checks {
		first := len(claims)
		claims = append(claims, decide.Claim{Index: i, Plan: checks[i].Plan})
		c := &claims[first]
		rule, err := r.resolve(op, &checks[i], now, &c.Check)
		if err == nil && rule.hasSeveral() {
			claims, err = r.appendLimits(claims[:first], op, &checks[i], i, rule, now)
		}
		isStrict := func(c decide.Claim) bool { return c.Strict }
		if err == nil && slices.ContainsFunc(claims[first:], isStrict) {
			err = errorf(BadRequest, "consistency strict cannot be part of all; send that check on its own")
		}
		if err != nil {
			out[i].Err = errorf(err.Code, "all[%d]: %s", i, err.Message)
			return nil
		}
		for j := first; j < len(claims); j++ {
			c := &claims[j]
			c.Tally = rule.tally
			c.Op = decide.OpFor(c.Cost)
			c.Undoable = true
			c.Held = true
		}
	}
	return claims
}

// inlineField names the first inline field that is set.
func (c *Check) inlineField() string {
	switch {
	case c.Limit != 0:
		return "limit"
	case c.Window != 0:
		return "window"
	case c.Algorithm != "":
		return "algorithm"
	case c.Burst != 0:
		return "burst"
	case c.Calendar != "":
		return "calendar"
	case c.Timezone != "":
		return "timezone"
	case c.Consistency != "":
		return "consistency"
	}
	return ""
}
