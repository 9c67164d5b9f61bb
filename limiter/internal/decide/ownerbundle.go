package decide

import (
	"slices"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// maxLastCalls is how many last calls a bundle waits for on account of one part.
const maxLastCalls = 2

// hearPart takes in one entry of a peer's ask about a bundle, and decides the bundle once it has all of them. They
// may come in several frames. If one of those is lost, the next such ask replaces the rest, and the peer's ask
// runs out of time.
func (o *owner) hearPart(part *Claim, note *frame.Note, now int64) {
	part.Shadow = note.Flags&frame.Shadow != 0
	parts := o.arriving[part.peer]
	if len(parts) == 0 || parts[0].askID != part.askID {
		parts = make([]*Claim, 0, note.Parts)
	}
	if !fitsBundle(part, parts) {
		delete(o.arriving, part.peer)
		return
	}
	parts = append(parts, part)
	if len(parts) < int(note.Parts) {
		o.arriving[part.peer] = parts
		return
	}
	delete(o.arriving, part.peer)
	lead := parts[0]
	lead.parts = parts
	o.decideBundle(lead, nil, now)
}

// fitsBundle reports whether a peer's part can be decided under one lock with the earlier ones.
func fitsBundle(part *Claim, earlier []*Claim) bool {
	clashes := func(other *Claim) bool {
		sameHome := other.Key == part.Key && other.Scope.Rule == part.Scope.Rule
		return !sameHome || other.Scope.LimitName == part.Scope.LimitName
	}
	spendsAtOnce := part.Cost > 0 && part.SeatOrNone().Flags == 0
	return part.Scope.LimitName != "" && spendsAtOnce && !slices.ContainsFunc(earlier, clashes)
}

// decideBundle answers a bundle, or makes it wait for a last call. ended is the last call that it has just waited
// for, if any.
//
// A last call is about one counter, so a bundle may need several, one after another. The earlier ones stay good:
// they leave the owner informed and without a margin to keep, until it next admits a check.
func (o *owner) decideBundle(lead *Claim, ended *call, now int64) {
	passedOn := o.passOnIfNotOurs(lead, now)
	if passedOn {
		return
	}
	var collected *Claim
	if ended != nil {
		collected = lead.partOn(ended.Scope.Name())
		collected.collectedPartly = ended.partial
		collected.lastCalls++
	}
	// An answer during a last call would grant a new share, which that call would not collect.
	if running := o.lastCallOfAnother(lead, collected); running != nil {
		o.await(running, lead)
		return
	}
	ownRole := o.roleFor(lead)
	alone := len(o.views.Load().Members) == 1
	roleOf := func(part *Claim) table.Role {
		if part == collected || part.collectedPartly || alone {
			return table.AsInformed
		}
		return ownRole
	}
	lacking := tryBundle(o.table, lead.parts, roleOf, now)
	// A call does not stay good while another node takes itself for the owner too, or if this one is no replica.
	// The parts would then be called in turn for ever.
	for lacking != nil && lacking.lastCalls >= maxLastCalls && !lacking.collectedPartly {
		lacking.collectedPartly = true
		lead.degraded = true
		lacking = tryBundle(o.table, lead.parts, roleOf, now)
	}
	if lacking != nil {
		o.beginLastCall(lacking, lead, ownRole, now)
		return
	}
	o.answerBundle(lead, now)
}

// lastCallOfAnother returns a last call that is running for any part of a bundle but one, or nil.
func (o *owner) lastCallOfAnother(lead, collected *Claim) *call {
	if len(o.calls.lastCalls) == 0 {
		return nil
	}
	for _, part := range lead.parts {
		running := o.calls.lastCalls[part.Identity()]
		if running != nil && part != collected {
			return running
		}
	}
	return nil
}

// answerBundle gives the parts of a bundle the decisions that they have just got from the table.
func (o *owner) answerBundle(lead *Claim, now int64) {
	for _, part := range lead.parts {
		part.degraded = lead.degraded
		o.prepareAnswer(part, &part.Decision, now)
		if !lead.isLocal() {
			o.sendVerdict(part, &part.Decision, int64(len(lead.parts)), now)
		}
	}
	if lead.isLocal() {
		o.moves.push(lead, lead.decideBundle())
	}
}
