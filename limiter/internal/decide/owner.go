package decide

import (
	"maps"
	"slices"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/prepay"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

// owner decides the claims that are this node's to decide, its own and its peers'. Those are the claims of the
// keys that it owns or stands in for, and of the charges and receipts that lie here. Where the table's counts do
// not suffice, it first calls on its peers.
type owner struct {
	roster  *roster.Roster
	table   *table.Table
	credits *prepay.Credits
	links   *link.Links
	views   *view.Tracker
	hurry   func()

	// entry is reused for every note that is sent.
	entry frame.Entry
	// moves has the local claims that the owner has done with, and the claims that it starts by itself.
	moves moves
	// lastCharged is when it last charged for a peer.
	lastCharged int64

	calls calls
	folds folds
	// peerHolds has the units that are held here for peers' all-or-none requests.
	peerHolds map[peerAsk]peerHold
	// arriving has, for each peer, the parts that have come of a bundle that is not yet whole.
	arriving map[*roster.Peer][]*Claim
	// errands gives, for each Return under way, the claim that waits for it.
	errands map[*Claim]*Claim
	// contested has, by hash, the keys whose owner may be forgiving this node's slots, and until when.
	contested map[uint64]int64
	// corrections has, by ticket, the settles whose strict counter is being written.
	corrections map[uint64]*correction
	// leftEarly has, by ticket, the waiters that have left, and until when their request may yet arrive.
	leftEarly map[uint64]int64
	// prompts has the claims by which this node asks itself to serve a pool.
	prompts map[table.Identity]*Claim
}

func newOwner(cfg Config) *owner {
	return &owner{
		roster:      cfg.Roster,
		table:       cfg.Table,
		credits:     cfg.Credits,
		links:       cfg.Links,
		views:       cfg.Views,
		hurry:       cfg.Hurry,
		calls:       newCalls(),
		folds:       folds{partitionTimeout: int64(cfg.PartitionTimeout)},
		peerHolds:   map[peerAsk]peerHold{},
		arriving:    map[*roster.Peer][]*Claim{},
		errands:     map[*Claim]*Claim{},
		contested:   map[uint64]int64{},
		corrections: map[uint64]*correction{},
		leftEarly:   map[uint64]int64{},
		prompts:     map[table.Identity]*Claim{},
	}
}

// busy reports whether any call or errand waits for answers, or any write for JetStream.
func (o *owner) busy() bool { return len(o.calls.byID)+len(o.errands)+len(o.corrections) > 0 }

// sweep forgets what has outlived its time.
func (o *owner) sweep(now int64) {
	o.expireHolds(now)
	over := func(_ uint64, until int64) bool { return now >= until }
	maps.DeleteFunc(o.contested, over)
	maps.DeleteFunc(o.leftEarly, over)
}

// take takes on a claim. A local one comes back as a move, unless it is a commit.
func (o *owner) take(c *Claim, now int64) {
	switch {
	case c.leads():
		o.decideBundle(c, nil, now)
	// The next two are claims that the owner started, and that have come back decided.
	case c.Decision.Made && o.errands[c] != nil:
		o.endErrand(c, now)
	case c.Decision.Made && o.prompts[c.Identity()] == c:
		delete(o.prompts, c.Identity())
	case c.Op == frame.Undo:
		o.undo(c, now)
	case c.Op == frame.Commit:
		o.endHoldOf(c)
	case c.usesReceipt() && o.receiptLacksCounter(c.Ticket):
		o.beginCall(&call{Check: c.Check, note: quietCall}, now, c)
	case c.usesReceipt():
		o.useReceipt(c, now)
	case c.Op == frame.Charge:
		o.charge(c, now)
	default:
		o.decide(c, false, now)
	}
}

// charge counts the cost of a claim that came from a node which keeps no copy of its key.
func (o *owner) charge(c *Claim, now int64) {
	passedOn := o.passOnIfNotOurs(c, now)
	if passedOn {
		return
	}
	var d table.Decision
	o.table.Force(&c.Check, now, &d)
	d.Charged = c.Cost > 0
	d.Contended = false
	o.answer(c, &d, now)
}

// decide answers a claim, or begins the call that it needs. collected says that a quiet call has just fetched
// its counter.
func (o *owner) decide(c *Claim, collected bool, now int64) {
	passedOn := o.passOnIfNotOurs(c, now)
	if passedOn {
		return
	}
	// An answer during a last call would grant a new share, which that call would not collect.
	if running := o.calls.lastCalls[c.Identity()]; running != nil {
		if running.serves(c) {
			o.await(running, c)
		} else {
			running.postponed = append(running.postponed, c)
		}
		return
	}
	role := o.roleFor(c)
	if o.needsLastCallFirst(c, role, now) {
		o.lastCall(c, role, now)
		return
	}
	if c.UsesTicket() {
		o.useSeat(c, now)
		return
	}
	var d table.Decision
	if c.Decides() {
		o.try(c, role, now, &d)
	}
	switch {
	case o.mustTell(c, &d, now):
		o.tell(now, c)
	case d.Made:
		o.answer(c, &d, now)
	case o.quietCallWillDo(c, collected, now):
		o.beginCall(&call{Check: c.Check, note: quietCall, beganCutOff: o.views.CutOff(now)}, now, c)
	default:
		o.lastCall(c, role, now)
	}
}

// roleFor returns the role in which this node decides a claim that it has not passed on.
func (o *owner) roleFor(c *Claim) table.Role {
	if o.views.Load().Owns(c.Home()) {
		return table.AsOwner
	}
	return table.AsStandIn
}

// needsLastCallFirst reports whether a claim needs a last call before it can even be tried. A seat is freed only by a
// node that knows all seats. A reported charge may have used up the margin, and the shares must then be stopped.
func (o *owner) needsLastCallFirst(c *Claim, role table.Role, now int64) bool {
	needsCounts := c.UsesTicket() || c.has(frame.Report)
	if needsCounts && !o.table.Covered(&c.Check, role, now) {
		return true
	}
	return o.mayLackSeat(c, now)
}

// quietCallWillDo reports whether an undecided claim should fetch its counter without stopping any share. A peek
// spends nothing. A refund or a reset of a key that is unknown here first finds out whether any node has it,
// because a last call would make a counter on every node.
func (o *owner) quietCallWillDo(c *Claim, collected bool, now int64) bool {
	if c.Decides() {
		return c.Op == frame.Peek
	}
	return !collected && !o.table.Exists(&c.Check, now)
}

// mustTell reports whether every peer must hear of a claim that has been tried before it is answered. That is so
// for the start of a block. It is also so for a reported charge that went over the limit, since a node that sees
// no headroom names a wait by itself.
func (o *owner) mustTell(c *Claim, d *table.Decision, now int64) bool {
	if d.Charged && c.has(frame.Announce) {
		return true
	}
	return c.Op == frame.Peek && c.has(frame.Report) && o.table.Overdrawn(&c.Check, now)
}

// passOnIfNotOurs sends a claim on its way if it is not this node's to decide, and reports whether it is gone.
func (o *owner) passOnIfNotOurs(c *Claim, now int64) (passedOn bool) {
	// The peer has answered its caller some other way, or has departed. To charge now would count the check twice.
	if !c.isLocal() && (now > c.Deadline || !c.peer.Live()) {
		return true
	}
	v := o.views.Load()
	keyOwner := v.Owner(c.Home())
	// A node that is not among the owners, as while it joins or leaves, does not stand in either.
	if keyOwner == v.Self || (c.standIn && slices.Contains(v.Owners, v.Self)) {
		return false
	}
	if c.isLocal() {
		o.moves.push(c, asking)
	} else {
		o.put(c.peer, &c.Check, table.NoSlots, frame.Note{Op: frame.Redirect, ID: c.askID, Owner: keyOwner}, now)
	}
	return true
}

// decideInformed decides a claim for which a last call has collected all of the key's spending. It reports whether
// the claim is yet to be answered, once every peer has been told of it. openElsewhere is the units of the peers'
// open reservations.
func (o *owner) decideInformed(c *Claim, openElsewhere, now int64) (mustTell bool) {
	// The view may have changed during the call.
	passedOn := o.passOnIfNotOurs(c, now)
	switch {
	case passedOn:
		return false
	case c.UsesTicket():
		o.useSeat(c, now)
		return false
	case c.Op == frame.Weigh:
		startsBlock := o.table.Weigh(&c.Check, openElsewhere, now)
		c.Decision.Spared = !startsBlock
		o.answerWithPeek(c, now)
		return false
	case c.Decides():
		var d table.Decision
		o.try(c, table.AsInformed, now, &d)
		if !o.mustTell(c, &d, now) {
			o.answer(c, &d, now)
			return false
		}
	case c.Op == frame.Reset:
		c.Decision.Returned = o.table.Reset(&c.Check, now)
	case c.Op == frame.Return:
		o.table.Return(&c.Check, c.Decision.Receipt, now)
	default:
		c.Decision.Returned = o.table.Refund(&c.Check, now)
	}
	return true
}

// put sends a peer a note, with as much of its counter as is asked for.
func (o *owner) put(p *roster.Peer, check *table.Check, extent table.Extent, note frame.Note, now int64) {
	o.table.Describe(&o.entry, check, extent, now)
	o.entry.Note = note
	o.links.Put(p, &o.entry)
}
