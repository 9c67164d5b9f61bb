package table

import (
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/budget"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Role is the authority with which a node tries a check.
type Role uint8

// The roles. Their order matters: those from AsOwner on are of a node that has been asked to decide, and
// those from AsInformed on leave no check undecided for want of counts that a last call could fetch.
const (
	// AsEntry is the node that a check came to. It may spend its share or, if it owns the key, what AsOwner may.
	AsEntry Role = iota
	// AsQueued is AsEntry for a check that waits behind others of its key. It may deny, but not overtake them.
	AsQueued
	// AsDryRun denies what it can see cannot pass, and charges nothing.
	AsDryRun
	// AsOwner may spend all of the headroom but the margin.
	AsOwner
	// AsStandIn is AsOwner for a node that decides in the owner's place. It needs a last call of its own first.
	AsStandIn
	// AsInformed has just made a last call, and may spend all of the headroom.
	AsInformed
	// AsLastResort is a node that no owner answers. It may spend its even part of the headroom.
	AsLastResort
)

// ownerLike reports whether a role is that of the owner or its stand-in, before any last call for this check.
func (r Role) ownerLike() bool { return r == AsOwner || r == AsStandIn }

// basis is why a cost within the headroom is admitted.
type basis uint8

const (
	refused    basis = iota
	byShare          // this node spends alone, and the owner has yet to confirm it
	byOwner          // the owner spends, and leaves the margin
	byLastCall       // the owner spends while all shares are stopped
)

// permit returns the basis on which a role may admit a check that the counter has room for.
func (c *counter) permit(check *Check, role Role, headroom int64) basis {
	need, account := check.need(), &c.state().account
	switch role {
	case AsQueued:
		return refused
	case AsInformed:
		return byLastCall
	case AsLastResort:
		if account.WithinEvenPart(need, c.room(headroom)) {
			return byShare
		}
		return refused
	case AsEntry:
		switch {
		case c.Eventual():
			return byShare
		case c.table.cfg.Views.Overdue(c.Now) > 0:
			// The process may have been frozen, and its share stopped or its keys moved meanwhile.
			return refused
		case len(c.view.Members) == 1:
			return byOwner
		case !c.NoShare && c.counts() >= view.Inherited && account.WithinShare(need, c.room(headroom)):
			return byShare
		case !c.view.Owns(check.Home()):
			return refused
		}
	}
	// This node is the owner, or stands in for it. A peek spends nothing, so it needs no margin.
	if check.Cost == 0 && !c.view.Fetching() {
		return byOwner
	}
	// The need is above the headroom only if the check is delayed, and then it takes all the headroom there is.
	if c.covered(role, min(need, headroom), headroom) {
		return byOwner
	}
	return refused
}

// room returns what the budget needs to know. Of a placed key, only the replicas have shares.
func (c *counter) room(headroom int64) budget.Room {
	nodes := len(c.view.Members)
	if m := c.view.Placement(); m != nil && c.Placed() {
		nodes = min(nodes, m.Replicas)
	}
	return budget.Room{Headroom: headroom, Burst: c.Burst, Nodes: int64(nodes)}
}

// covered reports whether an owner can spend a cost out of the headroom, and still cover all shares.
func (c *counter) covered(role Role, cost, headroom int64) bool {
	if len(c.view.Members) == 1 {
		return true
	}
	if !c.informed(role) {
		return false
	}
	// A concurrency limit has no shares, and so no margin.
	return c.Seated() || c.state().account.LeavesMargin(cost, c.room(headroom))
}

// informed reports whether this node knows all of the key's spending, but for what the shares allow.
func (c *counter) informed(role Role) bool {
	account := &c.state().account
	if !account.HadLastCall() {
		return role != AsStandIn && c.counts() == view.Complete
	}
	// Whoever made the latest last call may have spent any amount since. So that must be this node, and in this
	// view. It must also be a replica, or another node's later call need not have reached it.
	return account.Called() == c.view.Version && c.copyState != view.Elsewhere
}

// counts says how much of the key's spending this node has.
func (c *counter) counts() view.Counts {
	if c.copyState != view.Steady {
		return view.Fetching
	}
	// A limit that a split divides lies on every node. But its rule may have changed just now, and then its
	// counts are still on the former replicas alone.
	unseenDivided := c.Record == nil && c.Flags&frame.Share != 0
	if unseenDivided && c.view.Placement() != nil && !c.owned() {
		return view.Fetching
	}
	return c.view.Counts(c.Scope, c.key, c.Now)
}

// hasCollected reports whether a node that has not been given a key's counts has fetched them by a last call.
func (c *counter) hasCollected(role Role) bool {
	return role == AsInformed || (role.ownerLike() && c.informed(role))
}

// decidesSeats reports whether this node may give out or deny the seats of a concurrency limit.
func (c *counter) decidesSeats(role Role) bool {
	return role == AsInformed || (role.ownerLike() && c.covered(role, 0, 0))
}

// lacksCounts reports whether this node is pulling counts, or has just woken from a freeze so long that its
// peers have removed it, and has yet to find out what it missed.
func (c *counter) lacksCounts() bool {
	if c.view.Fetching() {
		return true
	}
	return len(c.view.Members) > 1 && c.table.cfg.Views.Overdue(c.Now) > int64(membership.Timeout)
}

// mayDeny reports whether this node knows enough to deny a check and to name its wait. A node that sees no
// headroom has heard of all that was admitted. One that sees some may lack spending, which would make the wait
// too short, or units that have come back.
func (c *counter) mayDeny(m *meter.Meter, check *Check, role Role, headroom int64) bool {
	switch {
	case c.Eventual(), len(c.view.Members) == 1, role >= AsInformed:
		return true // there is nobody to ask
	case check.Advised, c.Seated():
		return true // it has the owner's counts, or try has found that it decides the seats
	}
	account := &c.state().account
	// Under a limit that has just been lowered, it may see no headroom and still lack what the old one allowed.
	seesAll := headroom == 0 && account.Ceiling(c.Burst) <= c.Burst
	if seesAll && c.counts() >= view.Inherited && !m.AboutToRefill() {
		return true
	}
	decides := role >= AsOwner || c.owned()
	if !decides || !c.informed(role) {
		return false
	}
	// An informed owner lacks only what was spent from shares.
	return seesAll || !account.HasShares(c.room(headroom))
}
