package decide

import (
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// Some decisions leave work to do before the caller hears them, such as starting a block. Each piece of that
// work is a follow-up: the claim puts its own check and decision aside, and goes out once more as another check.
// When it comes back, what that check came to is worked into its own decision.

// stage is a kind of follow-up. A claim goes through the stages in this order, and skips those it does not need.
type stage uint8

const (
	readStore        stage = iota // read the strict counter, to answer a settle or a renewal with how it stands
	reportCharge                  // tell the owner of a charge that this node's share did not cover
	weighBlock                    // ask the owner whether a denial starts a block
	changeBlock                   // start the block, or end it for a reset
	findWait                      // find the counter's own wait, where that was only guessed
	lookPastOverride              // find the wait under the limit that follows a timed override
	noFollowUp
	// leaveQueue gives up a waiter's place. It depends on what the follow-ups of the check's other limits come
	// to, and so is outside the order; see startLeaving.
	leaveQueue
)

// followUp is how far a claim has come with its follow-ups.
type followUp struct {
	stage stage
	// original is set while the claim is out as another check.
	original *original
	// excusing is set once needsExcuse has been true of the claim.
	excusing bool
}

// original is what a claim has put aside.
type original struct {
	check    table.Check
	decision table.Decision
}

// NeedsFollowUp reports whether the decision on a check that spends or peeks leaves work to do, for which the
// check must become a claim.
func NeedsFollowUp(check *table.Check, d *table.Decision, now int64) bool {
	return d.Denial != 0 && (goesOver(check, d) || d.Guessed || outlastsOverride(check, d, now))
}

// goesOver reports whether the decision on a check that spends may block its key.
func goesOver(check *table.Check, d *table.Decision) bool {
	if check.Block == nil || check.Cost <= 0 || d.Denial != table.OverLimit {
		return false
	}
	return !d.Blocked && !d.Contended && !d.Spared
}

// outlastsOverride reports whether a denial's wait reaches beyond the timed override that it was worked out under.
func outlastsOverride(check *table.Check, d *table.Decision, now int64) bool {
	overLimit := (d.Denial == table.OverLimit && !d.Contended) || d.Denial == table.CostExceedsLimit
	if check.Until == 0 || !overLimit {
		return false
	}
	return d.RetryAfter == table.NeverPasses || now+int64(d.RetryAfter) >= check.Until
}

// mayBlock reports whether a decided claim may have taken its key over the limit of a rule with blocks.
func (b *Board) mayBlock(c *Claim, now int64) bool {
	d := &c.Decision
	if c.Block == nil || d.Spared {
		return false
	}
	if c.callerOp == frame.Spend {
		return goesOver(&c.Check, d)
	}
	// A charge and a settle are never denied. They go over the limit by leaving the counter overdrawn.
	settled := c.callerOp == frame.Settle && d.Done
	if c.callerOp != frame.Charge && !settled {
		return false
	}
	overdrawn := d.Overdrawn
	if !overdrawn && !c.Strict && b.table.HasCounts(&c.Check) {
		overdrawn = b.table.Overdrawn(&c.Check, now)
	}
	return overdrawn && b.table.Blocked(&c.Check, now) == 0
}

// needs reports whether a decided claim needs the follow-up of a stage.
func (b *Board) needs(c *Claim, at stage, now int64) bool {
	d := &c.Decision
	if d.Denial == table.Unavailable || c.Scope == nil {
		return false
	}
	switch at {
	case readStore:
		// The node that wrote a real cost has read the counter in doing so.
		alreadyRead := c.correctsStore() && d.Done && d.Returned > 0
		return c.Strict && c.usesReceipt() && !alreadyRead
	case reportCharge:
		return d.Report
	case weighBlock:
		return b.mayBlock(c, now) && b.canWeigh(c)
	case changeBlock:
		endsBlock := c.Block != nil && c.callerOp == frame.Reset
		return b.mayBlock(c, now) || endsBlock
	case findWait:
		return d.Guessed
	default:
		promisesWait := c.callerOp == frame.Spend || c.callerOp == frame.Peek
		return promisesWait && outlastsOverride(&c.Check, d, now)
	}
}

// startFollowUp sends a decided claim out for its next follow-up, and reports whether it has one.
func (b *Board) startFollowUp(c *Claim, now int64) bool {
	for c.stage < noFollowUp && !b.needs(c, c.stage, now) {
		c.stage++
	}
	if c.stage >= noFollowUp {
		return false
	}
	b.sendFollowUp(c, now)
	return true
}

// sendFollowUp sends a claim out as the check of its stage.
func (b *Board) sendFollowUp(c *Claim, now int64) {
	c.original = &original{c.Check, c.Decision}
	c.Deadline = max(c.Deadline, now+b.ownerTimeout())
	c.trail = trail{}
	b.becomeFollowUp(c)
	if c.Scope == nil {
		// The key is unlimited after its override, so there is nobody to ask.
		b.continuing.push(c, c.decideAs(&table.Decision{Made: true}))
	} else {
		b.continuing.push(c, c.firstState())
	}
}

// becomeFollowUp makes a claim the check of its stage. Unless the stage says otherwise, that is a peek that asks
// about the original cost.
func (b *Board) becomeFollowUp(c *Claim) {
	was := c.original
	c.Check = table.Check{Terms: c.Terms, Key: c.Key}
	c.Op = frame.Peek
	if c.callerOp == frame.Spend {
		c.Need = min(was.check.Cost+c.earlierCost, policy.MaxUnits)
	}
	switch c.stage {
	case readStore:
		// The strict entry of a rule with blocks lists the open tickets, so it hears of each that closes or is renewed.
		if c.Block != nil && was.decision.Done {
			c.Ticket = was.check.Ticket
			c.TTL = was.check.TTL
		}
	case reportCharge:
		c.traits = frame.Report
	case weighBlock:
		c.Op = frame.Weigh
		c.TTL = int64(c.Block.Window)
	case changeBlock:
		c.Check = c.BlockCheck(1)
		if c.callerOp == frame.Reset {
			c.Op = frame.Reset
			c.traits = 0
		} else {
			c.Op = frame.Spend
			c.traits = frame.Announce
		}
	case leaveQueue:
		c.Op, c.Cost = frame.Settle, -1
		c.Ticket = was.check.Ticket
		c.Seat = &table.SeatRequest{Queue: table.Queue{Flags: frame.Leaves, Entry: was.check.Seat.Entry}}
	case lookPastOverride:
		b.termsAt(&c.Check, c.Plan, was.check.Until)
		if c.excusing {
			c.Op = frame.Weigh
			c.TTL = int64(time.Millisecond)
		}
	}
}

// endFollowUp gives a claim its own check back, and works what the follow-up came to into its decision.
func (b *Board) endFollowUp(c *Claim, now int64) {
	found, foundUntil := c.Decision, c.Until
	c.Check = c.original.check
	c.Decision = c.original.decision
	c.original = nil
	c.traits = 0

	d := &c.Decision
	d.Degraded = d.Degraded || found.Degraded
	answered := found.Denial != table.Unavailable
	switch c.stage {
	case readStore:
		adopt(d, &found)
	case reportCharge:
		if answered {
			adopt(d, &found)
		}
	case weighBlock:
		d.Spared = found.Spared
	case changeBlock:
		if c.callerOp == frame.Reset {
			d.Unblocked = found.Returned > 0
		} else if answered {
			d.Block(max(found.RetryAfter, found.ResetAfter))
		}
	case findWait:
		wasUnjudged := d.Denial == 0 && c.request.several
		adoptWait(d, &found)
		// Another limit of the rule denied the check before this one was tried. It goes over this one all the same.
		if wasUnjudged && b.mayBlock(c, now) {
			c.stage = weighBlock
			return
		}
	case lookPastOverride:
		// The claim stays at this stage: it may need an excuse, and another timed override may come next.
		if b.needsExcuse(c, &found) {
			c.excusing = true
			return
		}
		waitPastOverride(d, &found, c.Until-now)
		c.Until = foundUntil
		return
	}
	c.stage++
}

// adopt replaces a decision by a later look at its counter, and keeps what became of its ticket.
func adopt(d, found *table.Decision) {
	found.Done = d.Done
	found.Degraded = d.Degraded
	*d = *found
}

// adoptWait corrects a decision whose wait was guessed, given a peek at its counter.
func adoptWait(d, found *table.Decision) {
	switch {
	case d.Denial == 0:
		found.Spared = d.Spared
		adopt(d, found)
	case found.Denial == table.CostExceedsLimit:
		d.Denial = found.Denial
		d.RetryAfter = found.RetryAfter
		d.Contended = false
	case found.Denial == table.OverLimit && !found.Contended:
		d.RetryAfter = max(found.RetryAfter, d.BlockedFor)
		d.ResetAfter = max(found.ResetAfter, d.BlockedFor)
		d.Contended = false
	case found.Denial == 0 && d.Contended:
		// The units that were held are free by now.
		d.RetryAfter = time.Millisecond
	}
}

// needsExcuse reports whether a check that an override denies would go over the limit that follows it. A try
// between the two would start a block, and so outlast the wait that the caller is about to be told. The
// owner is therefore asked to count a block of no length as served.
func (b *Board) needsExcuse(c *Claim, afterOverride *table.Decision) bool {
	if c.excusing || c.Decision.Blocked || c.callerOp != frame.Spend {
		return false
	}
	return goesOver(&c.Check, afterOverride) && b.canWeigh(c)
}

// canWeigh is false for a concurrency limit, all of whose units are open reservations.
func (b *Board) canWeigh(c *Claim) bool { return !c.Seated() && b.deciderKnowsWeigh(c) }

// waitPastOverride sets a denial's wait, given how long its override has left and the decision under the terms
// that follow.
func waitPastOverride(d, afterOverride *table.Decision, overrideLeft int64) {
	if afterOverride.RetryAfter == table.NeverPasses {
		d.RetryAfter = table.NeverPasses
		return
	}
	untilItEnds := time.Duration(millisUp(overrideLeft)) * time.Millisecond
	d.Denial = table.OverLimit
	d.RetryAfter = max(untilItEnds, afterOverride.RetryAfter, d.BlockedFor, time.Millisecond)
}
