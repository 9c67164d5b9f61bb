package limiter

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/lane"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// finish reports a request, and tells operators of its denials and of what it gave back.
func (e *Engine) finish(caller *admin.Caller, op Op, r *decide.Request, out []Outcome, l lane.Lane) {
	denied := r.Denied()
	for claims := range r.Checks {
		o := &out[claims[0].Index]
		c := report(op, claims, denied, o, l)
		switch {
		case o.Err != nil || c.Scope == nil:
			// Nothing was counted.
		case op == OpCharge:
			o.Overdrawn = e.anyOverdrawn(claims)
		case op == OpRefund:
			e.logReturn("refunded a key", caller, &c.Check, &o.Result, slog.Int64("cost", c.Cost), slog.Int64("refunded", o.Refunded))
		case op == OpReset:
			e.logReturn("reset a key", caller, &c.Check, &o.Result, slog.Int64("cleared", o.Cleared))
		case c.Tally != nil && !o.Allowed && !stillWaits(c):
			e.noteDenial(c.Tally, &c.Check, &o.Result, e.clock.now())
		}
		if o.Allowed && !denied && op.asksToGoAhead() {
			e.noteUncharged(claims)
		}
	}
}

// noteUncharged takes in the claims of a check that goes ahead.
func (e *Engine) noteUncharged(claims []decide.Claim) {
	for i := range claims {
		if c := &claims[i]; !c.Decision.Charged {
			e.noteUncounted(&c.Check)
		}
	}
}

// asksToGoAhead reports whether the operation spends its cost only if the limits allow it.
func (op Op) asksToGoAhead() bool {
	return op == OpAllow || op == OpAllowAll || op == OpReserve || op == OpReserveAll
}

// anyOverdrawn reports whether a charge has left the counter of any of its claims above the limit.
func (e *Engine) anyOverdrawn(claims []decide.Claim) bool {
	for i := range claims {
		c := &claims[i]
		if c.Decision.Overdrawn || e.seesOverdraft(&c.Check, e.clock.now()) {
			return true
		}
	}
	return false
}

// noteDenial ranks a key among the most denied. It passes over a peek, which throttles nobody.
func (e *Engine) noteDenial(counts *tally.Tally, c *table.Check, r *Result, now int64) {
	if c.Cost > 0 {
		e.book.Denials.Note(counts.Rule, c.Key, string(r.Reason), c.Cost, r.Limit, r.RetryAfter, now)
	}
}

// logReturn logs a refund or a reset. The last of units is what came back, which a failure leaves unknown.
func (e *Engine) logReturn(message string, caller *admin.Caller, c *table.Check, r *Result, units ...slog.Attr) {
	attrs := []slog.Attr{counterAttr(c), slog.String("key", strings.Clone(c.Key))}
	attrs = append(attrs, units...)
	if r.Reason == Unavailable {
		attrs = append(attrs[:len(attrs)-1], slog.Any("", caller))
		e.log.LogAttrs(context.Background(), slog.LevelWarn, "may or may not have "+message, attrs...)
		return
	}
	attrs = append(attrs, slog.Int64("limit", r.Limit), slog.Int64("remaining", r.Remaining), slog.Any("", caller))
	e.log.LogAttrs(context.Background(), slog.LevelInfo, message, attrs...)
}

// counterAttr names a check's rule, or else describes its inline limit.
func counterAttr(c *table.Check) slog.Attr {
	if c.Scope != nil && c.Scope.Rule != "" {
		return slog.String("rule", c.Scope.Rule)
	}
	terms := c.Describe()
	words := []string{terms.Algorithm, terms.Window + terms.Calendar, terms.Timezone, terms.Consistency}
	words = slices.DeleteFunc(words, func(word string) bool { return word == "" })
	return slog.String("inline", strings.Join(words, " "))
}
