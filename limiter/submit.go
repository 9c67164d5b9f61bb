package limiter

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/lane"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// Submit starts an operation on checks, and never blocks. It puts their outcomes in out, which must
// be as long as checks. If it returns true, out is complete. Otherwise out belongs to the engine
// until done is called, once, from Step; done must not block. For OpAllowAll and OpReserveAll,
// pass out to Combine.
//
// A node that is leaving or overloaded denies as Unavailable.
func (e *Engine) Submit(op Op, checks []Check, out []Outcome, done func()) bool {
	return e.submit(nil, op, checks, out, done)
}

// submit is Submit for a caller, whom only the log of a refund or a reset names.
func (e *Engine) submit(caller *admin.Caller, op Op, checks []Check, out []Outcome, done func()) bool {
	l := e.lanes.Take()
	defer e.lanes.Give(l)
	b := batch{engine: e, rules: e.rules.Load(), caller: caller, op: op, out: out, lane: *l, now: e.clock.now()}
	common := newRequest()
	switch op {
	case OpAllowAll, OpReserveAll:
		common.All = true
		common.Claims = b.claimAll(common.Claims, checks)
		e.board.TryAll(common, b.now)
	case OpAllow:
		common.Claims = b.allowEach(common.Claims, checks)
	case OpSettle, OpRenew:
		common.Claims = b.claimTickets(common.Claims, checks)
	default:
		common.Claims = b.claimEach(common.Claims, checks)
	}
	b.concludeOrKeep(common)
	if len(b.waiting) == 0 {
		return true
	}
	return b.handToBoard(done)
}

// allowHere is Submit for one check that needs no round trip. It allocates nothing.
func (e *Engine) allowHere(c *Check, r *Result) (decided bool, _ error) {
	var check table.Check
	now := e.clock.now()
	rule, err := e.rules.Load().resolve(OpAllow, c, now, &check)
	if err != nil {
		return true, err
	}
	if rule.hasSeveral() {
		return false, nil
	}
	var d table.Decision
	l := e.lanes.Take()
	// A hot key is answered from prepaid credit, unless its rule has blocks: credit would not see one begin.
	if check.Block != nil {
		e.board.TryHere(&check, now, &d)
	} else if forTable := e.board.Screen(&check, &d); forTable {
		e.credits.Try(*l, &check, now, &d)
	}
	decided = d.Made && !decide.NeedsFollowUp(&check, &d, now)
	if decided {
		e.answerHere(&check, &d, rule.tally, *l, now, r)
	}
	e.lanes.Give(l)
	return decided, nil
}

// answerHere sets r to a decision that took no round trip, and counts it.
func (e *Engine) answerHere(check *table.Check, d *table.Decision, counts *tally.Tally, l lane.Lane, now int64, r *Result) {
	path := tally.Local
	if e.board.Doubts(check, now) {
		d.Degraded = true
		path = tally.Degraded
	}
	r.set(&check.Terms, d, check.Shadow)
	counts.Count(l, r.tallied(), path, check.Cost)
	if !r.Allowed {
		e.noteDenial(counts, check, r, now)
	} else if d.Denial != 0 {
		e.noteUncounted(check)
	}
}

// wire returns the operation that nodes send each other for a check with a cost.
func (op Op) wire(cost int64) frame.Op {
	switch {
	case op == OpReset:
		return frame.Reset
	case op == OpCharge:
		return frame.Charge
	case op == OpRefund && cost > 0:
		return frame.Refund
	}
	return decide.OpFor(cost)
}
