package decide

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/budget"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// answerWithPeek answers a claim that has been carried out with how its counter stands now. What the claim
// itself came to is kept.
func (o *owner) answerWithPeek(c *Claim, now int64) {
	var d table.Decision
	o.table.Peek(&c.Check, now, &d)
	d.Done = c.Decision.Done
	d.Returned = c.Decision.Returned
	d.Contended = d.Contended && c.Op == frame.Peek
	d.Report = c.Decision.Report && c.usesReceipt()
	d.Spared = c.Decision.Spared || (d.Spared && c.Op != frame.Weigh)
	// The key's replicas are all out of reach, and will never hear of the refund or the reset.
	if c.forgives() && o.table.Lost(&c.Check) {
		d = c.Unavailable()
	}
	o.answer(c, &d, now)
}

// answer gives a claim its decision: a local one as a move, and a peer's as a verdict.
func (o *owner) answer(c *Claim, d *table.Decision, now int64) {
	o.prepareAnswer(c, d, now)
	if c.isLocal() {
		o.moves.push(c, c.decideAs(d))
	} else {
		o.sendVerdict(c, d, 0, now)
	}
}

// prepareAnswer completes a decision, and sends what must be on its way before the answer is.
func (o *owner) prepareAnswer(c *Claim, d *table.Decision, now int64) {
	// A strict counter does not depend on who hears whom.
	d.Degraded = d.Degraded || (!c.Strict && o.views.Doubts(now))
	// The entry node may keep no copy of the key, and needs to know this to start a block.
	if c.Op != frame.Spend && !c.Strict && d.Remaining == 0 {
		d.Overdrawn = o.table.Overdrawn(&c.Check, now)
	}
	if o.mustCopy(c, d) {
		o.copyToReplicas(c, now)
	}
}

// sendVerdict sends a peer the decision on its claim, with as much of the counter as the peer has use for.
// parts is the size of the claim's bundle, or zero.
func (o *owner) sendVerdict(c *Claim, d *table.Decision, parts, now int64) {
	note := verdictOf(c, d)
	note.Parts = parts
	// A verdict that comes too late is undone by its cost and its ticket. That of a known waiter must not be,
	// because the waiter may have the same seat by another ask.
	undoable := d.Charged && !c.SeatOrNone().Known()
	if undoable {
		o.lastCharged = now
		note.Cost = c.Cost
		note.Ticket = c.Ticket
	}
	if undoable && c.Held {
		note.Flags |= frame.Hold
		o.holdForPeer(c, now)
	}

	// Near the limit, all of the counter lets the peer deny without asking. Far from it, this node's own slots are
	// all the news that the peer needs.
	farFromLimit := undoable && d.Remaining >= c.Cost && c.Scope.Kind != meter.Bucket
	extent := table.Everything
	switch {
	case o.askerLacksKey(c):
		extent = table.NoSlots
		note.Ceiling = 0
	case c.Seated():
		// spreadSeats sends the seats.
		extent = table.NoSlots
	case farFromLimit, c.UsesTicket() && d.Allowed():
		extent = table.OwnSlots
	}
	o.put(c.peer, &c.Check, extent, note, now)
}

// askerLacksKey reports whether the peer that asked about a claim is no replica of its key.
func (o *owner) askerLacksKey(c *Claim) bool {
	v := o.views.Load()
	return v.Placement() != nil && c.Placed() && !v.IsReplica(c.peer.ID, c.Home())
}

// mustCopy reports whether a charge on a placed key is to reach the key's other replicas at once. An asker that is
// no replica keeps no record of its verdict, so without that a crash of this node could lose more than a share.
func (o *owner) mustCopy(c *Claim, d *table.Decision) bool {
	placement := o.views.Load().Placement()
	placed := placement != nil && c.Placed()
	if !placed || !d.Charged || c.Seated() {
		return false
	}
	left := budget.Room{Headroom: d.Remaining, Burst: c.Burst, Nodes: int64(placement.Replicas)}
	return budget.EndsShare(c.Cost, left)
}

// copyToReplicas sends a placed key's other replicas what this node has spent on it. The asker gets that with
// its verdict.
func (o *owner) copyToReplicas(c *Claim, now int64) {
	extent := table.OwnSlots
	if c.Scope.Kind == meter.Bucket {
		extent = table.Everything
	}
	for _, id := range o.views.Load().Placement().ReplicasOf(place.Of(c.Home())) {
		p := o.roster.Member(id)
		if p != nil && p != c.peer {
			o.put(p, &c.Check, extent, frame.Note{}, now)
		}
	}
}
