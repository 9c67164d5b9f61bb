package decide

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/membership"
)

// Claim is one check on its way to a decision. Most are local: a caller's check on this node. The others
// are a peer's ask, or work that the owner or the board has started by itself.
type Claim struct {
	table.Check
	// Op is what the claim asks for now. An undo, a commit or a follow-up changes it for a while.
	Op frame.Op
	// Issuer is the node that the ticket of a settle or a renewal names.
	Issuer membership.ID
	// Deadline is when the claim's present step must be over.
	Deadline int64
	Decision table.Decision

	// Index is a local claim's place among the checks of its request.
	Index int
	// LimitName is that of a local claim's limit, if its rule has several. Plan is the one that its check names.
	LimitName, Plan string
	// Tally is where a local claim is counted, or nil if it is not. Path is the way that it has gone.
	Tally *tally.Tally
	Path  tally.Path

	// request is nil unless the claim is a caller's check on this node.
	request *Request
	// peer is the node that asked, and askID the number that it gave its ask. peer is nil for a local claim.
	peer  *roster.Peer
	askID uint64

	// callerOp is the Op with which the claim came.
	callerOp frame.Op
	traits   frame.Traits
	// degraded is set once a node that had to take part has failed to. The decision will be marked.
	degraded bool
	trail
	partOfBundle

	// The rest is the board's.
	partOfAll
	followUp
	waiter
}

// trail is where a claim has been since it last started.
type trail struct {
	// standIn lets a node decide the claim although it does not take itself for the owner.
	standIn bool
	// inFlight is set once the claim has left its counter's queue undecided.
	inFlight bool
	// failed is the last node that did not answer in time.
	failed    membership.ID
	redirects int
	// searched lists the nodes that lack the claim's receipt. exhausted says that no other node can have it.
	searched  []membership.ID
	exhausted bool
}

// OpFor returns the operation that decides a cost.
func OpFor(cost int64) frame.Op {
	if cost == 0 {
		return frame.Peek
	}
	return frame.Spend
}

// Decides reports whether the claim asks for a decision, as opposed to amending a counter.
func (c *Claim) Decides() bool { return c.Op == frame.Spend || c.Op == frame.Peek }

// CallerOp returns the Op with which the claim came, before any undo, commit or follow-up.
func (c *Claim) CallerOp() frame.Op { return c.callerOp }

// UsesTicket reports whether the claim settles or renews.
func (c *Claim) UsesTicket() bool { return c.Op == frame.Settle || c.Op == frame.Renew }

// Spends returns what the claim would charge.
func (c *Claim) Spends() int64 {
	if c.Op == frame.Spend {
		return c.Cost
	}
	return 0
}

func (c *Claim) isLocal() bool { return c.peer == nil }

func (c *Claim) has(trait frame.Traits) bool { return c.traits&trait != 0 }

// forgives reports whether the claim gives back units that it does not name the charge of.
func (c *Claim) forgives() bool { return c.Op == frame.Refund || c.Op == frame.Reset }

// repeatable reports whether the claim may go to a second node if the first does not answer. At worst, a
// repeat of these charges twice. A repeat of the others could give units back twice.
func (c *Claim) repeatable() bool {
	return c.Decides() || c.UsesTicket() || c.Op == frame.Charge || c.Op == frame.Weigh
}

// usesReceipt reports whether the claim settles or renews with the node that has its receipt. A seat has no
// receipt, and is settled with its pool's owner.
func (c *Claim) usesReceipt() bool { return c.UsesTicket() && !c.Seated() }

// correctsStore reports whether the claim settles a strict reservation at a real cost, which the node with
// the receipt writes to JetStream.
func (c *Claim) correctsStore() bool {
	hasRealCost := c.Op == frame.Settle && c.Cost >= 0
	return c.Strict && hasRealCost && !c.Seated()
}

// firstState returns the state into which a started claim goes. Only a claim that this node might come to
// decide by itself is queued.
func (c *Claim) firstState() state {
	onlyOwnerCan := c.Seated() || c.Op == frame.Charge || c.Op == frame.Weigh
	ownerMustHear := c.traits != 0 && !c.Eventual()
	switch {
	case c.usesReceipt() || c.leads():
		return asking
	case c.Strict:
		return storing
	case onlyOwnerCan || ownerMustHear:
		return asking
	}
	return queued
}

// decideAs gives a local claim its decision, and returns the state decided. An undo leaves the earlier
// decision standing, because that is what its caller is told.
func (c *Claim) decideAs(d *table.Decision) state {
	degraded := d.Degraded || c.degraded
	if c.Op != frame.Undo {
		c.Decision = *d
	}
	if degraded {
		c.markDegraded()
	}
	return decided
}

func (c *Claim) markDegraded() {
	c.Decision.Degraded = true
	c.Path = tally.Degraded
}

// denyAsUnavailable gives the claim the decision of a check for which none could be had.
func (c *Claim) denyAsUnavailable() {
	c.Decision = c.Unavailable()
	c.Path = tally.Degraded
}
