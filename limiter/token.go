package limiter

import (
	"cmp"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// This file turns the claims of a reservation into its caller's ticket, and a ticket into the claims of a settle
// or a renewal.

// tokenOf returns the ticket that the caller of a reservation gets.
func tokenOf(claims []decide.Claim) string {
	var memory [MaxLimits]ticket.Part
	token := ticket.Token{Key: claims[0].Key, Plan: claims[0].Plan, Parts: memory[:len(claims)]}
	for i := range claims {
		c, part := &claims[i], &token.Parts[i]
		terms := &c.Terms
		if terms.Scope == nil {
			terms = &policy.Unlimited
			part.Name = c.LimitName
		}
		part.ID, part.Issuer = c.Ticket, c.Decision.Issuer
		part.Terms = terms.Wire()
		part.Strict, part.PerRequest = terms.Strict, terms.PerRequest
	}
	// A client sends a settle to the issuer of the first part, which should be the node that has the receipts.
	for _, part := range token.Parts {
		if part.ID != 0 {
			token.Parts[0].Issuer = part.Issuer
			break
		}
	}
	return token.String()
}

// checkTicketUse validates a settle or a renewal, and returns the ttl of the latter.
func checkTicketUse(op Op, c *Check) (ttl int64, _ *Error) {
	switch {
	case c.Ticket == "":
		return 0, errorf(BadRequest, "ticket is missing; send the one that reserve gave")
	case op == OpSettle && *c != Check{Ticket: c.Ticket, Cost: c.Cost}:
		return 0, errorf(BadRequest, "a settle takes only ticket and cost")
	case op == OpRenew && *c != Check{Ticket: c.Ticket, TTL: c.TTL}:
		return 0, errorf(BadRequest, "a renew takes only ticket and ttl")
	case c.Cost < AsReserved || c.Cost > MaxUnits:
		return 0, errorf(BadRequest, "cost must be from 0 to 10^15, not %d", c.Cost)
	case op == OpRenew:
		return ttlOf(c)
	}
	return 0, nil
}

// appendTicket validates a settle or a renewal, and appends a claim for each limit that its ticket is for. It
// appends none if no node could have made the ticket. That is no error: the caller is told that it is not open.
func (r *resolver) appendTicket(claims []decide.Claim, op Op, c *Check, index int, now int64) ([]decide.Claim, *Error) {
	ttl, err := checkTicketUse(op, c)
	if err != nil {
		return claims, err
	}
	token, _ := ticket.Parse(c.Ticket)
	first := len(claims)
	for i := range token.Parts {
		part := &token.Parts[i]
		claims = append(claims, decide.Claim{Index: index, Issuer: part.Issuer, Plan: token.Plan})
		claim := &claims[len(claims)-1]
		claim.Key, claim.Ticket = token.Key, part.ID
		known := r.readPart(part, now, claim)
		if !known || (len(token.Parts) > 1 && claim.LimitName == "") {
			return claims[:first], nil
		}
		switch {
		case part.ID == 0:
			claim.Op = frame.Peek
		case op == OpRenew:
			claim.Op, claim.TTL = frame.Renew, ttl
		case part.PerRequest:
			claim.Op, claim.Cost = frame.Settle, AsReserved
		default:
			claim.Op, claim.Cost = frame.Settle, c.Cost
		}
	}
	return claims, nil
}

// readPart gives a claim the terms of one part of its ticket. It reports false if no node could have written those.
func (r *resolver) readPart(part *ticket.Part, now int64, out *decide.Claim) (known bool) {
	out.Terms, known = r.scopes.Read(&part.Terms)
	// A forged ticket must not reach an inline counter where those are turned off.
	if !known || (out.Scope.Rule == "" && !r.inline) {
		return false
	}
	out.LimitName = cmp.Or(out.Scope.LimitName, part.Name)
	out.Strict = part.Strict
	if out.Scope.Name() == policy.Unlimited.Scope.Name() {
		out.Terms = policy.Unlimited
		if part.ID == 0 {
			out.Terms = policy.Terms{}
		}
		return true
	}
	// The rule as it is now beats what the ticket says of it, as long as it means the same counter.
	var present policy.Terms
	found, until := r.set.FindOf(out.Scope, out.Key, out.Plan, now, &present)
	stillLimited := found && present.Scope != nil
	sameCounter := stillLimited && present.Scope.Name() == out.Scope.Name() && present.Strict == out.Strict
	if sameCounter {
		out.Terms = present
		out.Until = until
	}
	return true
}
