package decide

import (
	"iter"
	"slices"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/membership"
)

// call is a note that an owner sends to all the peers that have to do with a key, and whose acks it waits for.
// There are three kinds:
//
//   - A last call stops the peers' shares of the key, and collects their slots.
//   - A quiet call only collects.
//   - A tell has the peers merge a counter that this node has amended.
//
// A call waits for half an owner timeout at most, so that its claims' askers hear before they give up. It is
// repeated once, half way.
type call struct {
	table.Check
	note frame.Note
	// viewVersion is that of the view in which the call began. It is zero once the call cannot vouch for all of the
	// key's spending.
	viewVersion uint8
	// beganCutOff is set if this node had woken from a freeze, and not yet heard a peer. Then only a full set of
	// acks will do.
	beganCutOff bool
	// forFold is set on a quiet call that prepares a fold.
	forFold bool

	// awaited is the peers that have yet to answer.
	awaited            []*roster.Peer
	repeatAt, deadline int64
	// partial is set if the call has gone on without some member's ack.
	partial bool
	// held and open add up what the acks report: held units, and the units of open reservations.
	held, open int64

	// claims wait for the call. Once it has ended they are decided a batch at a time, since more may join meanwhile.
	// toTell gathers those of a batch that every peer must hear of, so that one tell serves them all.
	claims, batch, toTell []*Claim
	// postponed has the claims that need more than this last call collects, and so a later one.
	postponed []*Claim
	// deferred has the last calls of peers, which are answered once this one's claims are decided.
	deferred []deferredCall
}

type deferredCall struct {
	from *roster.Peer
	note frame.Note
}

// calls is the calls of one node.
type calls struct {
	// byID has the calls that have not ended. inOrder has them by id, and also those that have ended since the
	// last expiry.
	byID    map[uint64]*call
	inOrder []*call
	lastID  uint64
	// lastCalls has each key's last call until all of its claims are decided.
	lastCalls map[table.Identity]*call
	// due is no later than the first time at which a call is to be repeated or given up.
	due int64
	// answered lists the calls that wait no longer, and whose claims are being decided.
	answered []*call
	// silent has the peers that have not been heard since they missed a call and its repeat. Calls do not wait
	// for them, or every check would until they are removed.
	silent map[*roster.Peer]bool
}

func newCalls() calls {
	return calls{
		byID:      map[uint64]*call{},
		lastCalls: map[table.Identity]*call{},
		silent:    map[*roster.Peer]bool{},
		due:       due.Never,
	}
}

var quietCall = frame.Note{Op: frame.Call, Flags: frame.Whole | frame.Quiet}

func (call *call) quiet() bool { return call.note.Flags&frame.Quiet != 0 }

// collectsOpenUnits reports whether the peers are to report the units of their open reservations.
func (call *call) collectsOpenUnits() bool { return call.note.Traits&frame.Report != 0 }

// serves reports whether a last call collects what a claim needs. To forgive slots, the owner needs every slot
// that any peer knows of.
func (call *call) serves(c *Claim) bool {
	if c.Op == frame.Weigh {
		return call.collectsOpenUnits()
	}
	return c.Decides() || c.UsesTicket() || call.note.Flags&frame.Whole != 0
}

// extent returns how much of its counter goes with a call. spreadSeats has sent the seats, of which there may be
// thousands.
func (call *call) extent() table.Extent {
	if call.quiet() || call.Seated() {
		return table.NoSlots
	}
	return table.Everything
}

// lastCall makes a claim wait until this node knows all of its key's spending.
func (o *owner) lastCall(c *Claim, role table.Role, now int64) {
	if len(o.views.Load().Members) > 1 {
		o.beginLastCall(c, c, role, now)
		return
	}
	o.credits.Close(&c.Check, now)
	mustTell := o.decideInformed(c, 0, now)
	if mustTell {
		o.tell(now, c)
	}
}

// beginLastCall makes a last call for the counter of c, and has a claim wait for it: c, or the part that leads c.
func (o *owner) beginLastCall(c, waiting *Claim, role table.Role, now int64) {
	v := o.views.Load()
	// Credit that a processor has charged ahead and not used would look spent.
	o.credits.Close(&c.Check, now)
	last := &call{Check: c.Check, note: frame.Note{Op: frame.Call}, viewVersion: v.Version, beganCutOff: o.views.CutOff(now)}
	wasInformed := o.table.StopShare(&c.Check, role, now)
	// The slots of a former owner that has died may be known only to the nodes that asked it.
	if !wasInformed || !c.Decides() {
		last.note.Flags = frame.Whole
	}
	if c.Op == frame.Weigh {
		last.note.Traits = frame.Report
	}
	o.calls.lastCalls[c.Identity()] = last
	o.beginCall(last, now, waiting)
}

// tell sends the counter of some claims that have amended it to every peer, and answers them afterwards.
func (o *owner) tell(now int64, claims ...*Claim) {
	o.beginCall(&call{Check: claims[0].Check, note: frame.Note{Op: frame.Tell}}, now, claims...)
}

// beginCall sends a call, and makes some claims wait for it.
func (o *owner) beginCall(call *call, now int64, claims ...*Claim) {
	patience := o.roster.OwnerTimeout() / 2
	call.repeatAt = now + patience/2
	call.deadline = now + patience
	o.calls.lastID++
	call.note.ID = o.calls.lastID

	o.table.Describe(&o.entry, &call.Check, call.extent(), now)
	o.entry.Note = call.note
	// A receipt may lie with any member, whether or not that is a replica of its key.
	everyMember := call.forFold || call.collectsOpenUnits()
	for p := range o.concerned(&call.Check, everyMember, now) {
		o.links.Put(p, &o.entry)
		if p.Suspect || o.calls.silent[p] {
			call.partial = true
		} else {
			call.awaited = append(call.awaited, p)
		}
	}

	o.calls.byID[call.note.ID] = call
	o.calls.inOrder = append(o.calls.inOrder, call)
	o.calls.due = min(o.calls.due, call.repeatAt)
	for _, c := range claims {
		o.await(call, c)
	}
	if len(call.awaited) == 0 {
		o.endCall(call, now)
		for more := true; more; {
			more = o.stepCall(call, now)
		}
	}
}

// concerned yields the peers that a call about a key must reach. Those are its other replicas if no other node
// can have anything of it. Otherwise, or if everyMember is set, they are all the members.
func (o *owner) concerned(check *table.Check, everyMember bool, now int64) iter.Seq[*roster.Peer] {
	var replicas []membership.ID
	if !everyMember && check.Placed() {
		replicas = o.views.Load().Spenders(check.Home(), now)
	}
	if replicas == nil {
		return o.roster.Members
	}
	return func(yield func(*roster.Peer) bool) {
		for _, id := range replicas {
			p := o.roster.Member(id)
			if p == nil {
				continue
			}
			if !yield(p) {
				return
			}
		}
	}
}

// await makes a claim wait for a call. No other node will answer a local claim, so the call ends in time for it.
func (o *owner) await(call *call, c *Claim) {
	call.claims = append(call.claims, c)
	if !c.isLocal() {
		return
	}
	if len(call.awaited) > 0 {
		c.Path = max(c.Path, tally.Owner)
	}
	call.deadline = min(call.deadline, c.Deadline)
	o.calls.due = min(o.calls.due, call.deadline)
}

// hearAck takes in a peer's answer to a call. The entry's counts must have been merged.
func (o *owner) hearAck(from *roster.Peer, entry *frame.Entry) {
	if call := o.calls.byID[entry.Note.ID]; call != nil {
		o.strikeOff(call, from, entry.Held, entry.Note.Open)
	}
}

// hear notes a peer's sign of life.
func (o *owner) hear(p *roster.Peer) { delete(o.calls.silent, p) }

// forget stops waiting for a peer that has departed.
func (o *owner) forget(p *roster.Peer) {
	delete(o.calls.silent, p)
	delete(o.arriving, p)
	for _, call := range o.calls.inOrder {
		o.strikeOff(call, p, 0, 0)
	}
}

// strikeOff ends a call's wait for a peer. A call that was repeated can be answered twice, and the second ack
// counts for nothing.
func (o *owner) strikeOff(call *call, p *roster.Peer, held, open int64) {
	i := slices.Index(call.awaited, p)
	if i < 0 {
		return
	}
	call.held = min(call.held+held, crdt.MaxValue)
	call.open = min(call.open+open, crdt.MaxValue)
	call.awaited = slices.Delete(call.awaited, i, i+1)
	if len(call.awaited) == 0 {
		o.calls.answered = append(o.calls.answered, call)
	}
}

// expireCalls repeats the calls that are half way through their time, and gives up on those that are late.
func (o *owner) expireCalls(now int64) {
	if now < o.calls.due {
		return
	}
	o.calls.due = due.Never
	for _, call := range o.calls.inOrder {
		if len(call.awaited) == 0 {
			continue
		}
		if now >= call.deadline {
			o.stopWaiting(call)
			continue
		}
		if now >= call.repeatAt {
			o.repeatCall(call, now)
		}
		o.calls.due = min(o.calls.due, call.repeatAt, call.deadline)
	}
	o.calls.inOrder = slices.DeleteFunc(o.calls.inOrder, func(call *call) bool { return len(call.awaited) == 0 })
}

func (o *owner) repeatCall(call *call, now int64) {
	call.repeatAt = due.Never
	for _, p := range call.awaited {
		o.put(p, &call.Check, call.extent(), call.note, now)
	}
}

// stopWaiting lets a call go on without the acks that it lacks.
func (o *owner) stopWaiting(call *call) {
	// A call that a claim's deadline cut short before its repeat proves nothing about the peers.
	wasRepeated := call.repeatAt == due.Never
	if wasRepeated {
		for _, p := range call.awaited {
			o.calls.silent[p] = true
		}
	}
	call.awaited = nil
	call.partial = true
	o.calls.answered = append(o.calls.answered, call)
}

// continueCall goes on with one claim of the calls that wait no longer, and reports false if there is none. It takes
// one at a time, so that the claims which each answer lets out of their queue can still join the last call. That is
// safe because no share is granted before the last of them is decided.
func (o *owner) continueCall(now int64) bool {
	if len(o.calls.answered) == 0 {
		return false
	}
	call := o.calls.answered[0]
	if o.calls.byID[call.note.ID] != nil {
		o.endCall(call, now)
	}
	more := o.stepCall(call, now)
	if !more {
		o.calls.answered[0] = nil
		o.calls.answered = o.calls.answered[1:]
	}
	return true
}

// endCall takes in what a call's acks came to.
func (o *owner) endCall(call *call, now int64) {
	delete(o.calls.byID, call.note.ID)
	for _, c := range call.claims {
		c.degraded = c.degraded || call.partial
	}
	if call.note.Op == frame.Call && o.table.Holds.Any() {
		o.table.HearHeld(call.Hash(), call.held, true, now)
	}
	// A member that missed the call, or came since, may know of spending that the fold would drop.
	if call.forFold && !call.partial && call.viewVersion == o.views.Load().Version {
		o.fold(&call.Check, now)
	}
}

// stepCall does one piece of the work that follows an ended call. After the last it closes the call, and
// reports false.
func (o *owner) stepCall(call *call, now int64) (more bool) {
	if len(call.batch) == 0 && call.toTell != nil {
		toTell := call.toTell
		call.toTell = nil
		o.tell(now, toTell...)
		return true
	}
	if len(call.batch) == 0 {
		call.batch = call.claims
		call.claims = nil
	}
	if len(call.batch) == 0 {
		if o.calls.lastCalls[call.Identity()] == call {
			o.closeLastCall(call, now)
		}
		return false
	}
	c := call.batch[0]
	call.batch = call.batch[1:]
	o.resume(c, call, now)
	return true
}

// resume goes on with a claim whose call has ended.
func (o *owner) resume(c *Claim, call *call, now int64) {
	switch {
	case call.beganCutOff && call.partial:
		// The others may have removed this node, and be deciding its keys. A peer's claim is left to time out, and
		// then goes elsewhere.
		if c.isLocal() {
			o.answerUnavailable(c, now)
		}
	case c.leads():
		o.decideBundle(c, call, now)
	case call.note.Op == frame.Tell:
		o.answerWithPeek(c, now)
	case call.quiet():
		o.resumeCollected(c, now)
	default:
		mustTell := o.decideInformed(c, call.open, now)
		if mustTell {
			call.toTell = append(call.toTell, c)
		}
	}
}

func (o *owner) answerUnavailable(c *Claim, now int64) {
	if c.leads() {
		c.makeBundleUnavailable()
		o.answerBundle(c, now)
		return
	}
	d := c.Unavailable()
	o.answer(c, &d, now)
}

// resumeCollected goes on with a claim whose counter a quiet call has fetched.
func (o *owner) resumeCollected(c *Claim, now int64) {
	switch {
	case c.usesReceipt():
		o.useReceipt(c, now)
	case c.Op == frame.Peek || !o.table.Exists(&c.Check, now):
		o.answerWithPeek(c, now)
	default:
		o.decide(c, true, now)
	}
}

// closeLastCall records a last call whose claims are all decided, and lets those go on that waited for that.
func (o *owner) closeLastCall(call *call, now int64) {
	delete(o.calls.lastCalls, call.Identity())
	// Whoever missed the call still has a share, so the next claim needs a last call of its own.
	if call.partial {
		call.viewVersion = 0
	}
	o.table.Called(&call.Check, call.viewVersion, now)
	for _, theirs := range call.deferred {
		o.hearCall(theirs.from, &theirs.note, &call.Check, now)
	}
	for _, c := range call.postponed {
		o.decide(c, false, now)
	}
}
