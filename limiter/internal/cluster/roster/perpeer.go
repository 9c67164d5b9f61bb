package roster

// mostParts is how many parts can keep state for the peers of one roster.
const mostParts = 8

// partStates has each part's state for one peer, or nil. Only the [PerPeer] with that index knows its type.
type partStates [mostParts]any

// PerPeer is the state that one part keeps for each peer. It lies with the peer, so finding it takes no search, and
// the part need not delete any: it goes with a peer that the roster has forgotten. A node that is met anew
// starts afresh.
type PerPeer[T any] struct {
	index int
}

// NewPerPeer makes an empty PerPeer. A roster has room for mostParts of them.
func NewPerPeer[T any](r *Roster) PerPeer[T] {
	if r.parts == mostParts {
		panic("roster: too many parts keep state for each peer; raise mostParts")
	}
	r.parts++
	return PerPeer[T]{index: r.parts - 1}
}

// Of returns the state for a peer, which starts as the zero value.
func (s PerPeer[T]) Of(p *Peer) *T {
	state, found := p.Data.states[s.index].(*T)
	if !found {
		state = new(T)
		p.Data.states[s.index] = state
	}
	return state
}
