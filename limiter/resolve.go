package limiter

import (
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// resolver validates checks and finds their terms, under the rules that one node has in force.
type resolver struct {
	*Rules
	scopes      *policy.Scopes
	tallies     []*tally.Tally // by rule index
	inlineTally *tally.Tally
}

func newResolver(rules *Rules, scopes *policy.Scopes, book *tally.Book) *resolver {
	r := &resolver{Rules: rules, scopes: scopes, inlineTally: book.Of("")}
	for _, name := range r.set.Names {
		r.tallies = append(r.tallies, book.Of(name))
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
		return r.tallies[i]
	}
	return r.inlineTally
}

// resolve validates a check, sets out to it with its terms, and returns the tally of its rule.
func (r *resolver) resolve(op Op, c *Check, now int64, out *table.Check) (*tally.Tally, *Error) {
	counts, err := r.resolveTerms(c, now, out)
	// out may be left over from the check before.
	out.TTL = 0
	out.MaxWait = 0
	out.Seat = nil
	// The commonest check has no field that could be out of place.
	noExtras := c.MaxWait == 0 && c.TTL == 0 && c.Ticket == ""
	plain := op == OpAllow && noExtras && !out.Seated()
	if err == nil && !plain {
		err = op.fit(c, out)
	}
	if err == nil && (c.queues() || c.Holder != "") {
		err = op.fitSeat(c, now, out)
	}
	return counts, err
}

func (r *resolver) resolveTerms(c *Check, now int64, out *table.Check) (*tally.Tally, *Error) {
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
	defaultAlgorithm := c.Burst == 0 && c.Algorithm == "" && c.Consistency == ""
	noCalendar := c.Calendar == "" && c.Timezone == ""
	if defaultAlgorithm && noCalendar {
		found := r.scopes.Plain(c.Limit, c.Window, &out.Terms)
		if found {
			return r.inlineTally, nil
		}
	}
	spec := policy.Spec{
		Limit:       c.Limit,
		Burst:       c.Burst,
		Window:      c.Window,
		Algorithm:   string(c.Algorithm),
		Calendar:    string(c.Calendar),
		Timezone:    c.Timezone,
		Consistency: string(c.Consistency),
	}
	out.Terms = policy.Terms{}
	if problems := spec.Compile("", r.scopes, &out.Terms); problems != nil {
		return nil, errorf(BadRequest, "%s %s", problems[0].Field, problems[0].Text)
	}
	return r.inlineTally, nil
}

func (r *resolver) resolveNamed(c *Check, now int64, out *table.Check) (*tally.Tally, *Error) {
	if field := c.inlineField(); field != "" {
		return nil, errorf(BadRequest, "rule excludes %s; send a rule or an inline limit", field)
	}
	i, until := r.set.FindAt(c.Rule, c.Key, "", now, &out.Terms)
	out.Until = until
	if i < 0 {
		return nil, errorf(UnknownRule, "rule %.128q is not in this node's configuration", c.Rule)
	}
	return r.tallies[i], nil
}

// resolveAll returns a claim for each check of an all-or-none request, or nil if there is none or
// any is wrong.
func (r *resolver) resolveAll(op Op, checks []Check, out []Outcome, now int64) []decide.Claim {
	clear(out)
	if len(checks) > MaxAll {
		out[0].Err = errorf(TooLarge, "all has %d checks; send at most %d", len(checks), MaxAll)
	}
	if len(checks) == 0 || len(checks) > MaxAll {
		return nil
	}
	claims := make([]decide.Claim, len(checks))
	for i := range checks {
		c := &claims[i]
		var err *Error
		c.Tally, err = r.resolve(op, &checks[i], now, &c.Check)
		if err == nil && c.Strict {
			err = errorf(BadRequest, "consistency strict cannot be part of all; send that check on its own")
		}
		if err != nil {
			out[i].Err = errorf(err.Code, "all[%d]: %s", i, err.Message)
			return nil
		}
		c.Op = decide.OpFor(c.Cost)
		c.Index = i
		c.Undoable = true
		c.Held = true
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
