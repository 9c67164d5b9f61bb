package decide

import (
	"slices"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// putBundle sends the entries of a bundle's ask. Each carries this node's slots of its counter.
func (a *asker) putBundle(lead *Claim, to *roster.Peer, askID uint64, ownerDeadline, now int64) {
	for _, part := range lead.parts {
		part.Decision = table.Decision{}
		part.standIn = lead.standIn
		part.reported = a.table.Describe(&a.entry, &part.Check, table.OwnSlots, now)
		// A bundle waits in no queue. A part needs its flight only so that no spending is confirmed twice.
		if part.reported > 0 && !part.inFlight {
			a.takeOff(a.flightOf(part), part)
		}
		if part.inFlight {
			part.reported += a.flights[part.Identity()].confirmed
		}
		note := &a.entry.Note
		writeAsk(note, part, askID, ownerDeadline, now)
		note.Parts = int64(len(lead.parts))
		note.Flags |= flagIf(part.Shadow, frame.Shadow)
		a.links.Put(to, &a.entry)
	}
}

// hearPartOfVerdict takes in one entry of the verdict on a bundle. The ask ends with the last of them. If a frame
// with some is lost, it runs out of time, as if all were.
func (a *asker) hearPartOfVerdict(from *roster.Peer, entry *frame.Entry, terms *policy.Terms, now int64) move {
	note := &entry.Note
	open := a.find(note.ID, from)
	if open == nil {
		a.undoLateVerdict(from, entry, terms, now)
		return move{}
	}
	lead := open.claim
	part := lead.partOn(entry.Scope)
	if part == nil {
		return move{}
	}
	part.Decision = decisionIn(note, from.ID)
	part.Decision.Window = part.Scope.WindowAt(now)
	// The owner has seen to it that the shares are covered only if it has charged.
	renews := part.Decision.Charged || !part.Decision.Allowed()
	if renews {
		a.renewShare(&ask{claim: part, to: from, reported: part.reported}, entry, &part.Decision, now)
	}
	unheard := func(part *Claim) bool { return !part.Decision.Made }
	if slices.ContainsFunc(lead.parts, unheard) {
		return move{}
	}
	a.take(note.ID, from)
	return move{lead, lead.decideBundle()}
}

// giveUpBundle decides a bundle that no other node will.
func (a *asker) giveUpBundle(lead *Claim, now int64) state {
	if a.views.CutOff(lead.request.arrived) {
		lead.makeBundleUnavailable()
	} else {
		tryBundle(a.table, lead.parts, allAs(table.AsLastResort), now)
	}
	return lead.decideBundle()
}
