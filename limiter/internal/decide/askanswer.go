package decide

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/membership"
)

// An ask ends in one of four ways: with a verdict, with a redirect, by running out of time, or because its peer
// has departed.

// maxRedirects ends a chase among nodes whose views differ.
const maxRedirects = 3

// hearVerdict takes in a peer's decision. The entry's counts must have been merged.
func (a *asker) hearVerdict(from *roster.Peer, entry *frame.Entry, terms *policy.Terms, now int64) move {
	note := &entry.Note
	if note.Parts > 0 {
		return a.hearPartOfVerdict(from, entry, terms, now)
	}
	answered, ok := a.take(note.ID, from)
	if !ok {
		a.undoLateVerdict(from, entry, terms, now)
		return move{}
	}
	c := answered.claim
	d := decisionIn(note, from.ID)
	d.Window = c.Scope.WindowAt(now)
	if c.forgives() && !a.tellsReturned(from) {
		d.Returned = unknownReturned
	}
	if c.Op == frame.Spend && c.inFlight {
		a.renewShare(&answered, entry, &d, now)
	}
	return move{c, c.decideAs(&d)}
}

// undoLateVerdict has a peer take back what it charged for a check that has been answered some other way.
func (a *asker) undoLateVerdict(from *roster.Peer, entry *frame.Entry, terms *policy.Terms, now int64) {
	late := &entry.Note
	if late.Cost <= 0 {
		return
	}
	undo := frame.Note{Op: frame.Undo, Cost: late.Cost, Receipt: late.Receipt, Hold: late.ID, Ticket: late.Ticket}
	a.notify(from, &table.Check{Terms: *terms, Key: entry.Key}, undo, now)
}

// renewShare lets the table take in what a verdict means for this node's share. The owner has now seen the
// spending that the ask reported, so that no longer counts against the share.
func (a *asker) renewShare(answered *ask, verdict *frame.Entry, d *table.Decision, now int64) {
	c := answered.claim
	grant := table.Grant{HadLastCall: verdict.Flags&frame.HadLastCall != 0}
	// A part of a bundle that had nothing to report is in no flight.
	var f *flight
	if c.inFlight {
		f = a.flights[c.Identity()]
		grant.Confirmed = max(0, answered.reported-f.confirmed)
	}
	// A node that has lost the key since must not grant a share that the new owner does not cover. A stand-in
	// may, because it admits only after a last call of its own, which the owner has to make again to take over.
	if grant.HadLastCall {
		grant.Rightful = c.standIn || a.views.Load().Owner(c.Home()) == answered.to.ID
	}
	confirmed := a.table.HearVerdict(&c.Check, d, grant, now)
	if confirmed && f != nil {
		f.confirmed += grant.Confirmed
	}
}

// hearRedirect follows a node that does not own the key to the one that it thinks does. That one decides as a
// stand-in even if its view differs again, after it has collected the key's counts.
func (a *asker) hearRedirect(from *roster.Peer, note *frame.Note, now int64) move {
	answered, ok := a.take(note.ID, from)
	if !ok {
		return move{}
	}
	c := answered.claim
	c.standIn = true
	c.redirects++
	switch {
	case c.redirects > maxRedirects || now >= c.Deadline:
		return move{c, a.giveUp(c, now)}
	case a.mayAnswer(note.Owner, c):
		return move{c, a.sendTo(note.Owner, c, now)}
	}
	return move{c, asking}
}

// blame makes the peer of a late ask suspect, and reports whether that is news. An ask that gave the peer less
// than a full owner timeout proves nothing.
func (a *asker) blame(late ask) (newlySuspect bool) {
	if late.to.Suspect || late.deadline-late.sent < a.roster.OwnerTimeout() {
		return false
	}
	late.to.Suspect = true
	return true
}

// retry returns the next state of a claim whose ask has run out of time. It asks two nodes at most, because each
// may have charged it.
func (a *asker) retry(late ask, now int64) state {
	c := late.claim
	failedBefore := c.failed != 0
	c.failed = late.to.ID
	c.degraded = true
	if c.repeatable() && !failedBefore {
		return askAgain(c)
	}
	return a.giveUp(c, now)
}

// reroute returns the next state of a claim whose peer has departed.
func (a *asker) reroute(stranded ask, now int64) state {
	c, peer := stranded.claim, stranded.to
	// A peer that says goodbye has sent every verdict, and made its last charge a while before. So it has not
	// acted on a recent ask. An older ask's verdict may have been lost.
	recent := now-stranded.sent < int64(roster.LeastStall)+peer.Data.RoundTrip
	untouched := peer.State == membership.Left && recent
	c.degraded = c.degraded || !untouched
	// An undo has nowhere else to go: only the node that charged can take the charge back.
	if c.repeatable() || (untouched && c.Op != frame.Undo) {
		return askAgain(c)
	}
	return a.giveUp(c, now)
}

func askAgain(c *Claim) state {
	if !c.leads() {
		c.changeTicket()
	}
	for _, part := range c.parts {
		part.changeTicket()
	}
	return asking
}

// changeTicket prepares a claim for a second ask.
func (c *Claim) changeTicket() {
	// The first ask's verdict may yet come, and is then undone by its ticket. So the second ask takes another
	// ticket, or that undo would close the caller's. A waiter that has a name or a place keeps its ticket, and
	// its late verdict is not undone.
	if c.Op == frame.Spend && c.Ticket != 0 && !c.SeatOrNone().Known() {
		c.Ticket++
	}
}
