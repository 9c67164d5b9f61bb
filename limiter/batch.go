package limiter

import (
	"sync"
	"sync/atomic"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/lane"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// batch is the work that one Submit does on its caller's goroutine. It answers the checks that it can, and makes
// claims of the others. Those form one common request, but for the checks of rules with several limits.
type batch struct {
	engine *Engine
	rules  *resolver
	caller *admin.Caller
	op     Op
	out    []Outcome
	lane   lane.Lane
	now    int64

	undecided undecided
	// waiting has the requests that could not be concluded on the spot.
	waiting []*decide.Request
}

// undecided is the counters for which a batch has a claim. The batch's later checks of those counters become
// claims too, so that they are decided in order. The zero value is empty.
type undecided map[table.Identity]bool

func (u undecided) has(check *table.Check) bool { return u != nil && u[check.Identity()] }

// with returns the set with a counter in it.
func (u undecided) with(counter table.Identity) undecided {
	if u == nil {
		u = undecided{}
	}
	u[counter] = true
	return u
}

// idleRequests keeps the memory of requests that have been answered. No part refers to their claims by then.
var idleRequests = sync.Pool{New: func() any { return new(decide.Request) }}

func newRequest() *decide.Request {
	r := idleRequests.Get().(*decide.Request)
	*r = decide.Request{Claims: r.Claims[:0]}
	return r
}

// claimAll appends the claims of an all-or-none request, or none if a check is wrong.
func (b *batch) claimAll(claims []decide.Claim, checks []Check) []decide.Claim {
	all := decide.Request{Claims: b.rules.resolveAll(claims, b.op, checks, b.out, b.now)}
	warmer := b.engine.table.Warmer()
	for i := range all.Claims {
		warmer.Add(all.Claims[i].Scope, all.Claims[i].Key)
	}
	warmer.Load()
	if b.op == OpReserveAll {
		for limits := range all.Checks {
			b.engine.giveTickets(limits)
		}
	}
	return all.Claims
}

// allowEach answers what it can on the spot, and appends claims for the rest.
func (b *batch) allowEach(claims []decide.Claim, checks []Check) []decide.Claim {
	e, now := b.engine, b.now
	var check table.Check
	var d table.Decision
	for i := range checks {
		rule, err := b.rules.resolve(OpAllow, &checks[i], now, &check)
		if err != nil {
			b.out[i] = Outcome{Err: err}
			continue
		}
		if i%table.WarmRun == 0 && i+1 < len(checks) {
			b.warm(checks[i:min(i+table.WarmRun, len(checks))], rule, &check.Terms)
		}
		if rule.hasSeveral() {
			b.startSeveral(&checks[i], i, rule)
			continue
		}
		made := false
		if !b.undecided.has(&check) {
			made = e.board.TryHere(&check, now, &d)
		}
		if made && !decide.NeedsFollowUp(&check, &d, now) {
			b.out[i].Err = nil
			e.answerHere(&check, &d, rule.tally, b.lane, now, &b.out[i].Result)
			continue
		}
		claim := decide.Claim{Check: check, Op: decide.OpFor(check.Cost), Index: i, Tally: rule.tally, Plan: checks[i].Plan}
		if made {
			claim.Decision = d
		}
		claims = append(claims, claim)
		if i+1 < len(checks) {
			b.undecided = b.undecided.with(check.Identity())
		}
	}
	return claims
}

// warm loads what some checks will need into the processor's cache. It guesses that they all count as the first
// does, which has a rule and, unless that has several limits, terms.
func (b *batch) warm(checks []Check, rule *knownRule, terms *policy.Terms) {
	first := &checks[0]
	limits := [MaxLimits]policy.Terms{*terms}
	if rule.hasSeveral() {
		b.rules.set.FindEachAt(first.Rule, first.Key, first.Plan, b.now, limits[:len(rule.limitNames)])
	}
	warmer := b.engine.table.Warmer()
	for i := range checks {
		for limit := range max(1, len(rule.limitNames)) {
			warmer.Add(limits[limit].Scope, checks[i].Key)
		}
	}
	warmer.Load()
	b.rules.set.Runtime.Warm(first.Rule, len(checks), func(i int) string { return checks[i].Key })
}

// claimEach appends a claim for each valid check of a reserve, a charge, a refund or a reset, and decides what it
// can on the spot.
func (b *batch) claimEach(claims []decide.Claim, checks []Check) []decide.Claim {
	var check table.Check
	for i := range checks {
		rule, err := b.rules.resolve(b.op, &checks[i], b.now, &check)
		b.out[i] = Outcome{Err: err}
		if err != nil {
			continue
		}
		if i%table.WarmRun == 0 && i+1 < len(checks) {
			b.warm(checks[i:min(i+table.WarmRun, len(checks))], rule, &check.Terms)
		}
		if rule.hasSeveral() {
			b.startSeveral(&checks[i], i, rule)
			continue
		}
		claims = append(claims, decide.Claim{Check: check, Op: b.op.wire(check.Cost), Index: i, Plan: checks[i].Plan})
		c := &claims[len(claims)-1]
		if b.op != OpReserve {
			b.tryAmending(c)
			continue
		}
		c.Tally = rule.tally
		b.tryReserving(c, checks[i].Waiter)
		if !c.Decision.Made && i+1 < len(checks) {
			b.undecided = b.undecided.with(c.Identity())
		}
	}
	return claims
}

// tryReserving gives the claim of a reservation its ticket, and decides it if this node can.
func (b *batch) tryReserving(c *decide.Claim, waiter string) {
	e := b.engine
	c.Ticket = e.table.Tickets.NewID()
	if c.Seat != nil {
		claimSeat(c, waiter, e.roster.Self)
	}
	switch {
	case c.Op == frame.Settle && c.Scope != nil:
		// A waiter leaves, which is for its pool's owner.
	case !c.Seated() && e.table.Tickets.Room() <= 0:
		c.Decision = table.Decision{Made: true, Denial: table.TooManyTickets}
	case !b.undecided.has(&c.Check):
		e.board.TryHere(&c.Check, b.now, &c.Decision)
	}
}

// tryAmending carries out the claim of an operation that cannot be denied, if that needs no other node.
func (b *batch) tryAmending(c *decide.Claim) {
	e := b.engine
	switch {
	case b.op == OpCharge && e.views.Load().Astray:
		// It would count in a window that no other node has.
		c.Decision = c.Unavailable()
	case b.op == OpCharge || c.Scope == nil:
		e.board.Charge(&c.Check, b.now, &c.Decision)
	}
}

// claimTickets appends the claims of settles or renewals. The nodes that have the receipts decide those.
func (b *batch) claimTickets(claims []decide.Claim, checks []Check) []decide.Claim {
	for i := range checks {
		first := len(claims)
		var err *Error
		claims, err = b.rules.appendTicket(claims, b.op, &checks[i], i, b.now)
		b.out[i] = Outcome{Err: err}
		for j := first; j < len(claims); j++ {
			if c := &claims[j]; c.Op == frame.Peek {
				b.lookHere(c)
			}
		}
	}
	return claims
}

// lookHere is for the claim of a limit that the operation leaves alone. It only says how that limit stands, for
// which this node's view will do if it has one.
func (b *batch) lookHere(c *decide.Claim) {
	e := b.engine
	forTable := e.board.Screen(&c.Check, &c.Decision)
	if forTable && e.table.HasCounts(&c.Check) {
		e.table.Peek(&c.Check, b.now, &c.Decision)
	}
}

// concludeOrKeep answers a request if it needs nothing more, and reports whether it did. Otherwise the
// batch will hand it to the board.
func (b *batch) concludeOrKeep(r *decide.Request) (concluded bool) {
	concluded = b.engine.board.ConcludeHere(r, b.now)
	if concluded {
		b.engine.finish(b.caller, b.op, r, b.out, b.lane)
		idleRequests.Put(r)
	} else {
		b.waiting = append(b.waiting, r)
	}
	return concluded
}

// handToBoard gives the board the requests that have to wait, and reports whether they have all ended by now.
// Otherwise the last of them to end calls done.
func (b *batch) handToBoard(done func()) (ended bool) {
	e, caller := b.engine, b.caller
	op, out := b.op, b.out
	// This goroutine counts as one more, so that done cannot be called while it is still writing outcomes.
	var open atomic.Int64
	open.Store(int64(len(b.waiting)) + 1)
	for _, r := range b.waiting {
		r.Done = func() {
			e.finish(caller, op, r, out, 0)
			idleRequests.Put(r)
			if left := open.Add(-1); left == 0 {
				done()
			}
		}
		added, shed := e.board.Add(r, b.now)
		if !added {
			e.dropped.Add(uint64(shed))
			e.finish(caller, op, r, out, b.lane)
			open.Add(-1)
		}
	}
	left := open.Add(-1)
	e.env.Wake()
	return left == 0
}
