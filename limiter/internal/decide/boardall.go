package decide

import (
	"cmp"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// An all-or-none request charges each of its checks on the node that can decide it. Such a charge is held: it
// counts, but another check that fails only for want of it is contended, and not denied for good. When all
// checks have their units, the request commits the charges. If one is denied, it undoes the others.
//
// Two requests can each hold what the other needs. So a request that meets contention undoes its charges on
// all counters that sort after the contended one, and then takes the rest one by one, in that order. Since all
// requests use one order, one of them gets everything.

// partOfAll is what a claim needs as a check of an all-or-none request.
type partOfAll struct {
	// mustChargeAgain is set if the claim's charge was undone to let another request go first.
	mustChargeAgain bool
	// earlierCost is the cost of the request's earlier checks on the same counter.
	earlierCost int64
}

// TryAll starts an all-or-none request, and charges each check that this node can decide. A dry run comes
// first, so that a limit known to be spent costs no charge and no message.
func (b *Board) TryAll(r *Request, now int64) {
	r.forbidUnevenDelays()
	r.addUpCosts()
	for i := range r.Claims {
		b.dryRun(&r.Claims[i], now)
	}
	if r.Denied() {
		// A check that cannot be judged here is still put to its owner, in a follow-up, for its answer and its wait.
		for i := range r.Claims {
			if d := &r.Claims[i].Decision; !d.Made {
				*d = table.Decision{Made: true, Guessed: true}
			}
		}
		r.resolved = true
		return
	}
	allMade := true
	for i := range r.Claims {
		c := &r.Claims[i]
		made := b.TryHere(&c.Check, now, &c.Decision)
		allMade = allMade && made
	}
	if allMade && !r.Denied() {
		b.resolveHere(r, now)
	}
}

// forbidUnevenDelays takes MaxWait away from a request with several token buckets. Its caller would start after
// the longest delay, but each bucket would keep the place that its own delay names, so the starts could
// bunch above a bucket's burst. To keep a later place would close that bucket to everyone until then.
func (r *Request) forbidUnevenDelays() {
	var firstBucket table.Identity
	severalBuckets := false
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.Scope != nil && c.Scope.Kind == meter.Bucket && !c.Shadow {
			firstBucket = cmp.Or(firstBucket, c.Identity())
			severalBuckets = severalBuckets || c.Identity() != firstBucket
		}
	}
	if !severalBuckets {
		return
	}
	for i := range r.Claims {
		r.Claims[i].MaxWait = 0
	}
}

// addUpCosts sets the earlierCost of every claim that spends.
func (r *Request) addUpCosts() {
	for i := range r.Claims {
		c := &r.Claims[i]
		for j := range i {
			earlier := &r.Claims[j]
			if c.Cost > 0 && earlier.Identity() == c.Identity() {
				c.earlierCost += earlier.Cost
			}
		}
	}
}

// dryRun denies a claim if this node can see that it cannot pass. It asks about the claim's cost together with
// the earlier ones on the same counter, so that a denial gives the wait for them all.
func (b *Board) dryRun(c *Claim, now int64) {
	if c.Scope == nil {
		b.TryHere(&c.Check, now, &c.Decision)
		return
	}
	whole := c.Check
	whole.Cost += c.earlierCost
	if c.Block != nil {
		blocked := b.denyIfBlocked(&whole, now, &c.Decision)
		if blocked {
			return
		}
	}
	b.table.Try(&whole, table.AsDryRun, now, &c.Decision)
}

// Denied reports whether the request is all-or-none, and one of its checks has been denied.
func (r *Request) Denied() bool {
	if !r.All {
		return false
	}
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.Decision.Made && c.Decision.Denial != 0 && !c.Shadow {
			return true
		}
	}
	return false
}

// resolveHere commits or undoes a request whose charges were all made on this node. It tells no peer of an undo.
func (b *Board) resolveHere(r *Request, now int64) {
	denied := r.Denied()
	r.resolved = true
	for i := range r.Claims {
		c := &r.Claims[i]
		if !c.Decision.Charged {
			continue
		}
		if denied {
			b.table.Undo(&c.Check, c.Decision.Receipt, false, now)
			c.uncharge()
		}
		b.table.Holds.Add(c.Hash(), -c.Cost)
	}
}

// uncharge corrects a claim's decision for a charge that is taken back.
func (c *Claim) uncharge() {
	d := &c.Decision
	d.Charged = false
	d.Done = false
	d.Delay = 0
	d.MoreAfter = 0
	d.Remaining = min(d.Remaining+c.Cost, c.Burst)
	if d.Remaining == c.Burst {
		d.ResetAfter = 0
	}
}

// sortsBefore is the order in which contending requests take their counters.
func (c *Claim) sortsBefore(other *Claim) bool {
	a, b := c.Identity(), other.Identity()
	return cmp.Or(cmp.Compare(a.Scope, b.Scope), cmp.Compare(a.Key, b.Key), c.Index-other.Index) < 0
}

// firstUnserved returns the first of a request's claims, in the order of sortsBefore, that has yet to get its
// units. It also reports whether the request is denied whatever other requests come to.
func (r *Request) firstUnserved() (first *Claim, denied bool) {
	for i := range r.Claims {
		c := &r.Claims[i]
		passed := c.Decision.Allowed() || c.Shadow
		switch {
		case !c.mustChargeAgain && passed:
		case !c.mustChargeAgain && !c.Decision.Contended:
			denied = true
		case first == nil || c.sortsBefore(first):
			first = c
		}
	}
	// A claim that is contended by its own request's charge would wait in vain.
	if first != nil && !first.mustChargeAgain && r.hasCharged(first.Identity()) {
		denied = true
	}
	return first, denied
}

func (r *Request) hasCharged(counter table.Identity) bool {
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.Decision.Charged && c.Identity() == counter {
			return true
		}
	}
	return false
}

// advanceAll takes the next step of an all-or-none request that has no claim under way, and reports whether
// the request is resolved.
func (b *Board) advanceAll(r *Request, now int64) (resolved bool) {
	if r.undoing {
		r.doubtWaits()
		return true
	}
	first, denied := r.firstUnserved()
	if first == nil && !denied {
		b.commit(r)
		return true
	}
	outOfTime := !b.hasTime(r, now)
	r.undoing = denied || outOfTime
	// Time can run out while a claim that was allowed and then undone waits for its turn. No check is denied
	// then, so that claim is made to show why the request is.
	if r.undoing && !r.Denied() {
		b.table.Contend(&first.Decision)
	}
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.Decision.Charged && (r.undoing || first.sortsBefore(c)) {
			b.undo(c, now)
		}
	}
	// The first claim tries again only once the undos are through.
	if !r.undoing && r.open == 0 {
		r.open++
		b.pause(first, now)
	}
	return false
}

// undo sends a claim to the node that charged it. That node takes the charge back, and tells all others before
// the request goes on, so that none of them denies a check for units that are free again.
func (b *Board) undo(c *Claim, now int64) {
	c.uncharge()
	c.Op = frame.Undo
	c.mustChargeAgain = true
	c.Deadline = min(c.Deadline, now+b.ownerTimeout())
	c.request.open++
	b.continuing.push(c, asking)
}

// commit lets the charges of an allowed request stand. It waits for no answer, since a hold whose commit is
// lost ends in the same way.
func (b *Board) commit(r *Request) {
	for i := range r.Claims {
		c := &r.Claims[i]
		if c.Decision.Charged && c.Held {
			c.Op = frame.Commit
			b.continuing.push(c, asking)
		}
	}
}

// doubtWaits has a follow-up find the true wait for the checks of a denied request that met held units. Those
// may have been the request's own, which are undone by now.
func (r *Request) doubtWaits() {
	for i := range r.Claims {
		c := &r.Claims[i]
		d := &c.Decision
		deniedBehindItself := d.Denial == table.OverLimit && c.earlierCost > 0
		if d.Contended || deniedBehindItself {
			d.Guessed = true
		}
	}
}
