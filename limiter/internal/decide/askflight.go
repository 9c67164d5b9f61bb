package decide

import (
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// flight is this node's undecided claims of one counter. It asks the owner for no more than the headroom that it
// sees, and keeps the other claims queued until answers come. So a flood on an exhausted key costs the owner what
// the refill allows, not what the flood offers.
type flight struct {
	id    table.Identity
	queue []*Claim
	// asked counts the claims that have left the queue undecided, and askedCost is what they would spend.
	asked     int
	askedCost int64
	// confirmed is the local spending that verdicts have confirmed since the flight began. Several asks can report
	// the same spending, and it must be confirmed only once.
	confirmed int64
	// advised is how many claims at the head of the queue were there when the owner last denied.
	advised int
	// movable is set while the flight is in asker.movable.
	movable bool
}

// enqueue puts a local claim behind the earlier ones of its counter.
func (a *asker) enqueue(c *Claim) {
	f := a.flightOf(c)
	f.queue = append(f.queue, c)
	a.markMovable(f)
}

// flightOf returns the flight of a claim's counter, which it begins if need be.
func (a *asker) flightOf(c *Claim) *flight {
	id := c.Identity()
	f := a.flights[id]
	if f == nil {
		f = &flight{id: id}
		a.flights[id] = f
	}
	return f
}

// takeOff counts a claim that is about to ask among those of its flight.
func (a *asker) takeOff(f *flight, c *Claim) {
	c.inFlight = true
	f.asked++
	f.askedCost += c.Spends()
}

// land takes a decided claim out of its flight, which may let others leave the queue.
func (a *asker) land(c *Claim) {
	a.landOne(c)
	for _, part := range c.parts {
		a.landOne(part)
	}
}

func (a *asker) landOne(c *Claim) {
	if !c.inFlight {
		return
	}
	c.inFlight = false
	f := a.flights[c.Identity()]
	f.asked--
	f.askedCost -= c.Spends()
	// A denial brings all of the counter, so the claims that waited behind it need not ask in turn.
	if c.Decision.Denial == table.OverLimit && !c.Decision.Contended {
		f.advised = len(f.queue)
	}
	a.markMovable(f)
}

func (a *asker) markMovable(f *flight) {
	if !f.movable {
		f.movable = true
		a.movable = append(a.movable, f)
	}
}

// nextMove returns the move of a claim that leaves its queue, if there is one.
func (a *asker) nextMove(now int64) move {
	for last := len(a.movable) - 1; last >= 0; last-- {
		f := a.movable[last]
		if m := a.dequeue(f, now); !m.none() {
			return m
		}
		f.movable = false
		a.movable[last] = nil
		a.movable = a.movable[:last]
		// A claim stays queued only behind one that is under way, so this flight is empty.
		if f.asked == 0 {
			delete(a.flights, f.id)
		}
	}
	return move{}
}

// dequeue lets the first claim of a flight go: decided if this node can do that by now, and otherwise to ask.
// It returns no move if the claim must wait for the answers to those before it.
func (a *asker) dequeue(f *flight, now int64) move {
	if len(f.queue) == 0 {
		return move{}
	}
	c := f.queue[0]
	var d table.Decision
	if c.Decides() {
		a.tryQueued(f, c, now, &d)
		mustWait := !d.Made && f.askedCost > 0 && f.askedCost+c.Cost > d.Remaining+a.refillInFlight(c)
		if mustWait {
			return move{}
		}
	}
	f.advised = max(0, f.advised-1)
	f.queue[0] = nil
	f.queue = f.queue[1:]
	if d.Made {
		return move{c, c.decideAs(&d)}
	}
	a.takeOff(f, c)
	return move{c, asking}
}

// tryQueued tries the first claim of a flight on this node's counts.
func (a *asker) tryQueued(f *flight, c *Claim, now int64, d *table.Decision) {
	role := table.AsEntry
	// A claim must not take from the share what an earlier one, which is with the owner, is about to be denied.
	if f.asked > 0 && !c.Eventual() {
		role = table.AsQueued
	}
	c.Advised = f.advised > 0
	a.table.Try(&c.Check, role, now, d)
	c.Advised = false
}

// refillInFlight returns what a token bucket regains while an ask travels to its owner and back,
// and in the time that the check may be made to wait.
func (a *asker) refillInFlight(c *Claim) int64 {
	if c.Scope.Kind != meter.Bucket {
		return 0
	}
	span := a.roster.LongestRoundTrip() + c.MaxWait
	refill := float64(c.Limit) * float64(span) / float64(c.Scope.Window)
	return int64(min(refill, policy.MaxUnits))
}
