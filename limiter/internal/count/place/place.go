// Package place says which nodes are the replicas of a key, under the setting replicas. It is pure arithmetic.
//
// Keys are placed by the segment, so that what a node keeps, has or lacks is a [Set] of a fixed size. With R
// replicas, those of a segment are the R ready nodes that rank highest for it, and the joining nodes that will
// be among the R highest once they are ready. So a joining node gets its counts before any other gives them up.
// The highest ready node owns the segment's keys.
//
// Nodes send each other only a digest of their [Nodes], and each computes the [Map] for itself. The ranking,
// the digest and the number of segments are therefore part of the protocol, and must not change.
package place

import (
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/membership"
)

// Nodes is what a placement follows from. Its lists are sorted.
type Nodes struct {
	// Replicas is R. Zero means that every node is a replica of every key.
	Replicas       int
	Ready, Joining []membership.ID
}

// Digest is the same on all nodes that make the same Map. It is zero just if Replicas is.
func (n Nodes) Digest() uint64 {
	if n.Replicas == 0 {
		return 0
	}
	text := make([]byte, 0, binary.MaxVarintLen64*(2+len(n.Ready)+len(n.Joining)))
	text = binary.AppendUvarint(text, uint64(n.Replicas))
	text = binary.AppendUvarint(text, uint64(len(n.Ready)))
	for _, id := range slices.Concat(n.Ready, n.Joining) {
		text = binary.AppendUvarint(text, uint64(id))
	}
	return xxh3.Hash(text)>>2 + 1
}

// Map is a placement. It is never changed once made. In the nil Map, every node is a replica of every key.
type Map struct {
	Nodes
	width  int      // the number of ready replicas of each segment
	ranked []uint16 // those of each segment in turn, the best first, as indexes of Ready
	byNode map[membership.ID]*assignment
}

// assignment is the segments of one node.
type assignment struct {
	serving Set // it is one of the R best ready nodes
	lasting Set // it is one of the R best of all nodes, the joining ones included
	all     Set // either
}

// unassigned is the assignment of a node that a placement does not know. It is only read.
var unassigned assignment

// New makes the placement of some nodes.
func New(n Nodes) *Map {
	if n.Replicas == 0 {
		return nil
	}
	m := &Map{Nodes: n, width: min(n.Replicas, len(n.Ready)), byNode: map[membership.ID]*assignment{}}
	m.ranked = make([]uint16, 0, Segments*m.width)
	ids := slices.Concat(n.Ready, n.Joining)
	assignments := make([]assignment, len(ids))
	scorers := make([]membership.Scorer, len(ids))
	for i, id := range ids {
		scorers[i] = membership.ScorerOf(id)
	}
	best := make(ranking, 0, min(n.Replicas, len(ids)))
	for seg := range Segment(Segments) {
		best = best[:0].add(scorers[:len(n.Ready)], 0, seg)
		for _, r := range best {
			m.ranked = append(m.ranked, r.node())
			assignments[r.node()].serving.Put(seg)
		}
		// Then let the joining nodes compete with those.
		best = best.add(scorers, len(n.Ready), seg)
		for _, r := range best {
			assignments[r.node()].lasting.Put(seg)
		}
	}
	for i, id := range ids {
		a := &assignments[i]
		a.all = a.serving
		a.all.Add(&a.lasting)
		m.byNode[id] = a
	}
	return m
}

// rank is a node's score, with the node's index in place of the low 16 bits, so that one comparison of
// numbers orders two nodes.
type rank uint64

func (r rank) node() uint16 { return uint16(r) }

// ranking is the best nodes so far, the best first. Its capacity is how many are wanted.
type ranking []rank

// add enters the nodes from an index on into the ranking for a segment.
func (best ranking) add(nodes []membership.Scorer, from int, seg Segment) ranking {
	for i := from; i < len(nodes); i++ {
		r := rank(nodes[i].Score(seg.Hash())>>16<<16) | rank(i)
		if len(best) == cap(best) && r < best[len(best)-1] {
			continue // as most nodes of a large cluster do
		}
		// Each place keeps the higher rank and passes the lower one on. Scores are random, so a branch on
		// them would be mispredicted.
		for j, other := range best {
			best[j] = max(other, r)
			r = min(other, r)
		}
		if len(best) < cap(best) {
			best = append(best, r)
		}
	}
	return best
}

func (m *Map) assignmentOf(id membership.ID) *assignment {
	if a := m.byNode[id]; a != nil {
		return a
	}
	return &unassigned
}

// SegmentsOf returns the segments of which a node is a replica. The set must not be changed.
func (m *Map) SegmentsOf(id membership.ID) *Set {
	if m == nil {
		return &All
	}
	return &m.assignmentOf(id).all
}

// Lasting returns those of them that it will keep when the joining nodes are ready.
func (m *Map) Lasting(id membership.ID) *Set {
	if m == nil {
		return &All
	}
	return &m.assignmentOf(id).lasting
}

// Ranked returns a segment's ready replica of some rank, which is 0 for its owner, or zero if there is none.
func (m *Map) Ranked(seg Segment, rank int) membership.ID {
	if rank >= m.width {
		return 0
	}
	return m.Ready[m.ranked[int(seg)*m.width+rank]]
}

// ReplicasOf returns all of a segment's replicas.
func (m *Map) ReplicasOf(seg Segment) []membership.ID {
	replicas := make([]membership.ID, 0, m.width)
	for rank := range m.width {
		replicas = append(replicas, m.Ranked(seg, rank))
	}
	for _, id := range m.Joining {
		if m.SegmentsOf(id).Has(seg) {
			replicas = append(replicas, id)
		}
	}
	return replicas
}

// Changes compares two placements. moved is the segments whose ready replicas differ. gained is those of them
// with a ready replica that was none before, not even a joining one, and so has yet to get their counts.
func Changes(before, after *Map) (moved, gained Set) {
	if before == nil || after == nil {
		return All, Set{}
	}
	for _, id := range slices.Concat(before.Ready, after.Ready) {
		was, is := before.assignmentOf(id), after.assignmentOf(id)
		for i := range moved {
			moved[i] |= was.serving[i] ^ is.serving[i]
			gained[i] |= is.serving[i] &^ was.all[i]
		}
	}
	return moved, gained
}
