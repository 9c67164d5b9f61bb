package decide

import (
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
)

// The node that charges a check of an all-or-none request holds its units until the request commits or undoes
// the charge. This file is that node's side; boardall.go has the request's.

// peerAsk names one of a peer's asks. The parts of a bundle have one id, and differ in their counter's hash.
type peerAsk struct {
	from     *roster.Peer
	id, hash uint64
}

// peerHold is the units that are held for such an ask.
type peerHold struct {
	units, until int64
}

// holdForPeer notes the hold of a peer's claim. It lasts as long as the peer's request can.
func (o *owner) holdForPeer(c *Claim, now int64) {
	o.peerHolds[peerAsk{c.peer, c.askID, c.Hash()}] = peerHold{units: c.Cost, until: now + 2*o.roster.OwnerTimeout()}
}

// undo takes back a charge that this node made.
func (o *owner) undo(c *Claim, now int64) {
	rest := o.table.Undo(&c.Check, c.Decision.Receipt, o.isContested(&c.Check, now), now)
	if rest.Units > 0 {
		o.startErrand(c, rest, now)
	} else {
		o.endUndo(c, now)
	}
}

// endUndo lets the peers know of an undo. If a request waits for it, they all have it before the answer.
func (o *owner) endUndo(c *Claim, now int64) {
	o.endHoldOf(c)
	wantsAnswer := c.isLocal() || c.askID != 0
	if wantsAnswer {
		o.tell(now, c)
	} else {
		o.hurry()
	}
}

// endHoldOf ends the hold on the charge that a commit or an undo is about.
func (o *owner) endHoldOf(c *Claim) {
	switch {
	case !c.isLocal():
		o.endPeerHold(peerAsk{c.peer, c.Decision.Hold, c.Hash()})
	case c.Held:
		o.table.Holds.Add(c.Hash(), -c.Cost)
	}
}

// endPeerHold ends the hold of a peer's ask, unless it has none or that has expired.
func (o *owner) endPeerHold(spend peerAsk) {
	if held, ok := o.peerHolds[spend]; ok {
		o.table.Holds.Add(spend.hash, -held.units)
		delete(o.peerHolds, spend)
	}
}

// expireHolds ends the holds that peers did not come back for. Their units stay charged.
func (o *owner) expireHolds(now int64) {
	for spend, held := range o.peerHolds {
		if now >= held.until {
			o.endPeerHold(spend)
		}
	}
	o.table.Holds.Expire(now)
}
