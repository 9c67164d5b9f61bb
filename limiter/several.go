package limiter

import (
	"slices"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// A check of a rule with several limits has a claim for each limit. Inside an all-or-none request those join the
// other claims. Otherwise they are a request of their own, so that they are charged or denied together, whatever
// becomes of the rest of their batch. severalresult.go makes one result of them.

// appendLimits appends a claim for each limit of a check's rule. resolve must have accepted the check.
func (r *resolver) appendLimits(claims []decide.Claim, op Op, c *Check, index int, rule *knownRule, now int64) ([]decide.Claim, *Error) {
	var memory [MaxLimits]policy.Terms
	terms := memory[:len(rule.limitNames)]
	until := r.set.FindEachAt(c.Rule, c.Key, c.Plan, now, terms)
	first := len(claims)
	claims = slices.Grow(claims, len(terms))[:first+len(terms)]
	limits := claims[first:]
	clear(limits)
	anchored := false
	for i := range limits {
		claim := &limits[i]
		claim.Index = index
		claim.LimitName, claim.Plan = rule.limitNames[i], c.Plan
		claim.Terms, claim.Until = terms[i], until
		claim.Key = c.Key
		applied, err := r.applyAnchor(c.Anchor, &claim.Terms)
		if err == nil {
			err = op.fitLimit(c, claim)
		}
		if err != nil {
			return claims[:first], err
		}
		anchored = anchored || applied
	}
	err := op.fitSeats(c, now, limits)
	if err == nil && !anchored {
		err = checkAnchor(c.Anchor)
	}
	return claims, err
}

// fitLimit gives one limit's claim its cost, its times and its operation.
func (op Op) fitLimit(c *Check, claim *decide.Claim) *Error {
	// Seats come and go only with tickets, so a charge or a refund is for the rule's other limits.
	passesOver := claim.Seated() && (op == OpCharge || op == OpRefund)
	if passesOver {
		claim.Op = frame.Peek
		return nil
	}
	switch {
	case c.Peek:
	case claim.PerRequest:
		claim.Cost = 1
	default:
		claim.Cost = max(c.Cost, 1)
	}
	claim.Op = op.wire(claim.Cost)
	return op.fit(c, &claim.Check)
}

// fitSeats is fitSeat for the claims of a rule's limits.
func (op Op) fitSeats(c *Check, now int64, limits []decide.Claim) *Error {
	if !c.queues() && c.Holder == "" {
		return nil
	}
	pools := 0
	for i := range limits {
		if !limits[i].Seated() {
			continue
		}
		pools++
		if err := op.fitSeat(c, now, &limits[i].Check); err != nil {
			return err
		}
	}
	if pools > 1 && c.queues() {
		return errorf(BadRequest, "queue_for, waiter and leave need a rule with one concurrency limit, and %.128q has %d", c.Rule, pools)
	}
	if pools > 0 {
		return nil
	}
	// A plan or an override may have made the pool unlimited. If none has, fitSeat names the mistake.
	uncounted := slices.IndexFunc(limits, func(c decide.Claim) bool { return c.Scope == nil })
	return op.fitSeat(c, now, &limits[max(uncounted, 0)].Check)
}

// giveTickets gives ids to those claims of one reservation that need a receipt or a seat. That is at least one,
// by which a settle can tell whether the ticket is open.
func (e *Engine) giveTickets(limits []decide.Claim) {
	given := false
	for i := range limits {
		c := &limits[i]
		settleChangesIt := c.Scope != nil && (c.Seated() || !c.PerRequest)
		if settleChangesIt {
			c.Ticket = e.table.Tickets.NewID()
			given = true
		}
	}
	if !given {
		limits[0].Ticket = e.table.Tickets.NewID()
	}
}

// startSeveral starts the check with an index, whose rule has several limits.
func (b *batch) startSeveral(c *Check, index int, rule *knownRule) {
	r := newRequest()
	var err *Error
	r.Claims, err = b.rules.appendLimits(r.Claims, b.op, c, index, rule, b.now)
	if err != nil {
		b.out[index] = Outcome{Err: err}
		return
	}
	decides := b.op == OpAllow || b.op == OpReserve
	if decides && !c.Leave {
		for i := range r.Claims {
			r.Claims[i].Tally = rule.tally
		}
	}
	if b.op == OpReserve {
		b.prepareReservation(r, c)
	}
	// The limits of a key stand for each other in the order of a batch.
	key := table.Identity{Scope: c.Rule, Key: c.Key}
	inTurn := !b.undecided[key]
	if decides && !c.Peek && !c.Leave {
		b.engine.board.TrySeveral(r, inTurn, b.now)
	} else {
		b.tryEachLimit(r, inTurn)
	}
	concluded := b.concludeOrKeep(r)
	if !concluded {
		b.undecided = b.undecided.with(key)
	}
}

// prepareReservation gives a reservation's claims their tickets and their seats.
func (b *batch) prepareReservation(r *decide.Request, c *Check) {
	e := b.engine
	e.giveTickets(r.Claims)
	for i := range r.Claims {
		claim := &r.Claims[i]
		switch {
		case claim.Seat != nil:
			claimSeat(claim, c.Waiter, e.roster.Self)
		case c.Leave:
			// A waiter has spent nothing under the other limits.
			claim.Op = frame.Peek
			claim.Cost, claim.Ticket = 0, 0
		case claim.Ticket != 0 && !claim.Seated() && e.table.Tickets.Room() <= 0:
			claim.Decision = table.Decision{Made: true, Denial: table.TooManyTickets}
		}
	}
}

// tryEachLimit does what it can on the spot for a check that cannot be denied, and whose claims therefore do not
// depend on each other.
func (b *batch) tryEachLimit(r *decide.Request, inTurn bool) {
	e := b.engine
	for i := range r.Claims {
		c := &r.Claims[i]
		switch {
		case b.op == OpAllow:
			if inTurn {
				e.board.TryHere(&c.Check, b.now, &c.Decision)
			}
		case c.Op == frame.Peek:
			b.lookHere(c)
		default:
			b.tryAmending(c)
		}
	}
}
