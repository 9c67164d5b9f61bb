package decide

import (
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// A check of a rule with several limits has a claim for each limit. When it spends, those that count in memory
// are a bundle, and each of them is a part. All parts have one owner, so a bundle needs one decision on one node,
// which charges all parts or none.
//
// The first part leads. It moves from state to state as any claim does, and takes the others with it. The ask
// and the verdict have an entry for each part, all with one id.
//
//	boardbundle.go   the order in which a request's seat, bundle and strict limit are decided
//	askbundle.go     the ask, and the verdict's entries
//	ownerbundle.go   the decision, and the last calls that it needs

// partOfBundle is what a claim needs as a part of a bundle.
type partOfBundle struct {
	// parts is set on the part that leads, while the bundle is under way. It starts with that part.
	parts []*Claim
	// reported is how much of its flight's local spending the part's latest ask told of.
	reported int64
	// lastCalls counts those that the bundle has waited for on this part's account. collectedPartly is set once
	// another would do no better.
	lastCalls       int
	collectedPartly bool
}

// leads reports whether the claim stands for a bundle.
func (c *Claim) leads() bool { return c.parts != nil }

// partOn returns the part of the bundle that counts in the scope with a name, or nil.
func (c *Claim) partOn(scope string) *Claim {
	for _, part := range c.parts {
		if part.Scope.Name() == scope {
			return part
		}
	}
	return nil
}

// tryBundle has the table try some parts, each in the role that roleOf gives it, and sets their decisions. If
// that leaves them undecided, it returns a part whose role did not suffice.
func tryBundle(t *table.Table, parts []*Claim, roleOf func(*Claim) table.Role, now int64) (lacking *Claim) {
	var memory [table.MaxParts]table.Part
	tried := memory[:len(parts)]
	for i, part := range parts {
		// An eventual limit is decided on the counts at hand, by whichever node decides the others.
		role := table.AsEntry
		if !part.Eventual() {
			role = roleOf(part)
		}
		tried[i] = table.Part{Check: &part.Check, Role: role, Decision: &part.Decision}
	}
	made, index := t.TryBundle(tried, now)
	if made {
		return nil
	}
	return parts[index]
}

// allAs returns the roleOf that gives every part one role.
func allAs(role table.Role) func(*Claim) table.Role {
	return func(*Claim) table.Role { return role }
}

// decideBundle ends a local bundle whose parts have their decisions, and returns the state decided. What befell
// the leading part on its way befell them all.
func (c *Claim) decideBundle() state {
	for _, part := range c.parts {
		part.Path = max(part.Path, c.Path)
		if c.degraded || part.Decision.Degraded {
			part.markDegraded()
		}
	}
	return decided
}

// makeBundleUnavailable gives all parts the decision of a check for which none could be had.
func (c *Claim) makeBundleUnavailable() {
	for _, part := range c.parts {
		part.Decision = part.Unavailable()
	}
}
