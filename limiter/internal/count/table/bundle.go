package table

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// MaxParts bounds the parts of a bundle.
const MaxParts = frame.MaxParts

// Part is one limit's part in a bundle: the checks that one caller's check makes under a rule with several
// limits. The parts have one key and one rule, and no two have the same limit.
type Part struct {
	Check    *Check
	Role     Role
	Decision *Decision
}

// openPart is a part whose counter is locked.
type openPart struct {
	counter
	meter   meter.Meter
	outcome outcome
	basis   basis
}

// TryBundle decides a bundle if the roles suffice for that, and charges all of its parts or none. The counters
// lie under one lock, so no other check ever sees some of them charged, and nothing is held or undone.
//
// The parts of shadow limits cannot stop the others. They are charged only if all parts pass, as they would be
// if they were enforced.
//
// If the bundle is left undecided, no decision is Made, and lacking is the index of a part whose role did not suffice.
func (t *Table) TryBundle(parts []Part, now int64) (made bool, lacking int) {
	if len(parts) > t.cfg.MaxKeys {
		for _, p := range parts {
			*p.Decision = p.Check.Unavailable()
		}
		return true, 0
	}
	for {
		var memory [MaxParts]openPart
		open := memory[:len(parts)]
		first := &open[0].counter
		t.open(first, &parts[0].Check.Terms, parts[0].Check.Key, now)
		for i := 1; i < len(parts); i++ {
			first.openBeside(&open[i].counter, &parts[i].Check.Terms)
		}
		result, lacking := tryOpenBundle(parts, open)
		var need crdt.Need
		if result == storeFull {
			for i := range open {
				need = open[i].addNeed(need)
			}
		}
		first.Close()
		if result != storeFull {
			return result == decided, lacking
		}
		// With room for fewer, each eviction could drop the very counter that the last try made.
		for t.store.Lacks(need) {
			t.evict(need, now)
		}
	}
}

// denials says which of a bundle's parts deny it.
type denials struct {
	enforced, shadow bool
}

func (n *denials) note(p Part) {
	denies := p.Decision.Denial != 0
	// A part that cannot keep its receipt fails the whole check, even in the shadow.
	enforced := !p.Check.Shadow || p.Decision.Denial == TooManyTickets
	n.enforced = n.enforced || (denies && enforced)
	n.shadow = n.shadow || denies
}

// spare reports whether a part is left uncharged.
func (n *denials) spare(p Part) bool { return n.enforced || (n.shadow && p.Check.Shadow) }

func tryOpenBundle(parts []Part, open []openPart) (_ outcome, lacking int) {
	// Every part is judged, even after a denial, since the caller is told the longest wait.
	var denied denials
	for i, p := range parts {
		o := &open[i]
		o.outcome = o.judge(&o.meter, p.Check, p.Role, p.Decision)
		if o.outcome == undecided {
			return leaveUndecided(parts), i
		}
		denied.note(p)
	}
	// Only a part that is to be charged needs the authority for that. So any node that sees one limit spent
	// can deny, however near the others are to theirs.
	for i, p := range parts {
		o := &open[i]
		if denied.spare(p) {
			continue
		}
		o.basis, o.outcome = o.clear(p.Check, p.Role, p.Decision)
		if o.outcome == undecided {
			return leaveUndecided(parts), i
		}
		denied.note(p)
	}
	// Nothing may fail once the first part is charged.
	for i, p := range parts {
		o := &open[i]
		lacksRecord := o.Record == nil && !denied.spare(p)
		if lacksRecord && !o.createEmpty(o.Now) {
			return storeFull, 0
		}
	}
	for i, p := range parts {
		o := &open[i]
		if denied.spare(p) {
			p.Decision.Delay = 0
		} else {
			o.charge(&o.meter, p.Check, p.Decision.Delay > 0, p.Decision)
			o.account(o.basis, p.Check.Cost, p.Decision)
		}
		if o.outcome != unavailable {
			o.complete(&o.meter, p.Check, p.Decision)
		}
	}
	return decided, 0
}

func leaveUndecided(parts []Part) outcome {
	for _, p := range parts {
		*p.Decision = Decision{}
	}
	return undecided
}
