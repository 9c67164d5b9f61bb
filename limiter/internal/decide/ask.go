package decide

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// asker takes this node's claims to the nodes that can decide them: the key's owner, a stand-in if that is
// silent, and as a last resort this node itself.
type asker struct {
	roster *roster.Roster
	table  *table.Table
	links  *link.Links
	views  *view.Tracker

	// entry is reused for every note that is sent.
	entry   frame.Entry
	flights map[table.Identity]*flight
	// movable lists the flights whose queue may move.
	movable []*flight
	openAsks
}

func newAsker(cfg Config) *asker {
	return &asker{
		roster:   cfg.Roster,
		table:    cfg.Table,
		links:    cfg.Links,
		views:    cfg.Views,
		flights:  map[table.Identity]*flight{},
		openAsks: openAsks{due: due.Never},
	}
}

// send takes a claim to the node that is to deal with it, and returns its next state.
func (a *asker) send(c *Claim, now int64) state {
	switch {
	case c.Op == frame.Undo:
		return a.sendUndo(c, now)
	case c.Op == frame.Commit:
		return a.sendCommit(c, now)
	case c.usesReceipt():
		return a.sendToReceipt(c, now)
	case c.leads():
		return a.sendToOwner(c, now)
	}
	if denial := a.refusalBesideOldNodes(c); denial != 0 {
		return c.decideAs(&table.Decision{Made: true, Denial: denial})
	}
	return a.sendToOwner(c, now)
}

// sendToOwner takes a claim to its key's owner or, if that does not answer, to the next node in line.
func (a *asker) sendToOwner(c *Claim, now int64) state {
	v := a.views.Load()
	// Without a placement every node keeps every key, and the owner may be too old to know a Charge.
	if c.Op == frame.Charge && v.Placement() == nil {
		return a.chargeHere(c, now)
	}
	home := c.Home()
	to := v.Owner(home)
	for nth := 1; to != 0 && !a.mayAnswer(to, c); nth++ {
		to = v.StandIn(home, c.Placed(), nth)
		c.standIn = true
		c.degraded = true
	}
	if to == 0 || now >= c.Deadline {
		return a.giveUp(c, now)
	}
	return a.sendTo(to, c, now)
}

// sendUndo takes a claim to the node that charged it.
func (a *asker) sendUndo(c *Claim, now int64) state {
	charger := c.Decision.Issuer
	if charger != a.roster.Self && a.roster.Member(charger) == nil {
		return a.giveUp(c, now)
	}
	return a.sendTo(charger, c, now)
}

// sendCommit tells the node that charged a claim to end its hold. The claim does not come back.
func (a *asker) sendCommit(c *Claim, now int64) state {
	if c.Decision.Issuer == a.roster.Self {
		return owning
	}
	charger := a.roster.Member(c.Decision.Issuer)
	if charger != nil && c.Decision.Hold != 0 {
		a.notify(charger, &c.Check, frame.Note{Op: frame.Commit, Hold: c.Decision.Hold}, now)
	}
	return unchanged
}

// notify sends a note that has no answer.
func (a *asker) notify(p *roster.Peer, check *table.Check, note frame.Note, now int64) {
	a.table.Describe(&a.entry, check, table.NoSlots, now)
	a.entry.Note = note
	a.links.Put(p, &a.entry)
}

// mayAnswer reports whether a node is worth asking about a claim.
func (a *asker) mayAnswer(id membership.ID, c *Claim) bool {
	if id == a.roster.Self {
		return true
	}
	p := a.roster.Member(id)
	return p != nil && !p.Suspect && id != c.failed
}

// sendTo asks a node about a claim. The ask carries this node's slots of the counter, so the node that decides
// knows what has been spent here.
func (a *asker) sendTo(id membership.ID, c *Claim, now int64) state {
	if id == a.roster.Self {
		return owning
	}
	c.Path = max(c.Path, tally.Owner)
	sent := ask{claim: c, to: a.roster.Find(id), sent: now, deadline: c.Deadline}
	// A claim that can go to a second node keeps time for that. One that corrects a strict counter needs all of
	// its time, because the node with the receipt waits for JetStream before it answers.
	if c.repeatable() && !c.correctsStore() {
		sent.deadline = min(sent.deadline, now+a.roster.OwnerTimeout())
	}
	// The owner's deadline comes a little sooner, which leaves time for its verdict to travel.
	ownerDeadline := sent.deadline - (sent.deadline-now)/8
	if c.leads() {
		a.putBundle(c, sent.to, a.add(sent), ownerDeadline, now)
		return unchanged
	}
	sent.reported = a.table.Describe(&a.entry, &c.Check, extentOfAsk(c), now)
	if c.inFlight {
		sent.reported += a.flights[c.Identity()].confirmed
	}
	askID := a.add(sent)
	writeAsk(&a.entry.Note, c, askID, ownerDeadline, now)
	a.links.Put(sent.to, &a.entry)
	return unchanged
}

// extentOfAsk returns how much of its counter goes with a claim's ask.
func extentOfAsk(c *Claim) table.Extent {
	switch {
	case c.UsesTicket():
		return table.NoSlots
	case c.has(frame.Report):
		// The charge that it reports may lie in another node's slot.
		return table.Everything
	}
	return table.OwnSlots
}

// giveUp decides a claim that no other node will.
func (a *asker) giveUp(c *Claim, now int64) state {
	c.degraded = true
	if c.leads() {
		return a.giveUpBundle(c, now)
	}
	if c.Op == frame.Charge {
		return a.chargeHere(c, now)
	}
	d := c.Unavailable()
	// A node that has just woken from a freeze admits nothing by itself: its keys were decided elsewhere meanwhile.
	if c.Decides() && !a.views.CutOff(c.request.arrived) {
		a.table.Try(&c.Check, table.AsLastResort, now, &d)
	}
	return c.decideAs(&d)
}

// chargeHere counts a claim's cost on this node, from where gossip takes it to the key's replicas.
func (a *asker) chargeHere(c *Claim, now int64) state {
	var d table.Decision
	a.table.Force(&c.Check, now, &d)
	return c.decideAs(&d)
}
