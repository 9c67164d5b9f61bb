package model

import (
	"slices"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/route"
)

// Routing is how a schedule's callers choose the node that they call. The judge does not know of it, since no
// choice may change what is right.
type Routing string

// The ways to choose.
const (
	AtRandom  Routing = ""
	ByMap     Routing = "present map" // the key's owner, or the ticket's issuer
	ByPastMap Routing = "past map"    // whichever node owned the key before the latest change of members
)

// Router is a Cluster that can play a schedule with Routing.
type Router interface {
	// Hint returns what a node tells a client about a check.
	Hint(node int, about *limiter.Check) route.Hint
	ID(node int) route.Node
}

// maps is the latest two maps that the callers have been told.
type maps struct {
	present, past route.Map
}

func (m *maps) learn(told route.Map) {
	switch {
	case m.present.Nodes == nil:
		// Suppose that one of the nodes has only just joined.
		m.past = route.Map{Nodes: told.Nodes[min(1, len(told.Nodes)):], Segments: told.Segments}
	case !slices.Equal(told.Nodes, m.present.Nodes):
		m.past = m.present
	}
	m.present = told
}

// entryNode returns the node that a call goes to. That is the one that was drawn, unless the schedule routes the
// call to another that is ready.
func (p *player) entryNode(c *call, check *limiter.Check, ready []int) int {
	if p.routing == AtRandom || c.Do == Charge || c.Do == Refund || c.Do == Reset {
		return c.node
	}
	router := p.Cluster.(Router)
	hint := router.Hint(c.node, check)
	p.maps.learn(hint.Map)
	var wanted route.Node
	switch {
	case check.Ticket != "":
		wanted = route.Issuer(check.Ticket)
	case p.routing == ByMap:
		wanted, _ = p.maps.present.Owners(hint.Seed, check.Key)
	default:
		wanted, _ = p.maps.past.Owners(hint.Seed, check.Key)
	}
	if i := slices.IndexFunc(ready, func(node int) bool { return router.ID(node) == wanted }); i >= 0 {
		return ready[i]
	}
	return c.node
}
