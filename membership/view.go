package membership

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// MaxID is the highest ID. Ids are short so that a counter's slot fits in two words together with its writer,
// whose number contains the id.
const MaxID = 1<<38 - 1

// ID names one run of a node. Zero is no node.
type ID uint64

// NewID draws an id. A node takes a new one at every start: a reused id would restart its slots
// at zero, and its new spending would hide below the old.
func NewID(r *rand.Rand) ID { return ID(1 + r.Uint64N(MaxID)) }

// String returns ten hexadecimal digits, which are safe in a NATS subject.
func (id ID) String() string { return fmt.Sprintf("%010x", uint64(id)) }

// State is what a node says of itself in every frame.
type State uint8

// The states. Only a Ready node owns keys.
const (
	Joining State = iota // it is fetching the counts
	Ready                // it has joined, and may own keys
	Astray               // its clock is far from the majority's
	Leaving              // it is finishing its work before it says goodbye
	Left                 // it has said goodbye
)

// String returns the state's name in lower case.
func (s State) String() string {
	if s > Left {
		return "unknown"
	}
	return [...]string{"joining", "ready", "astray", "leaving", "left"}[s]
}

// Owners ranks ids for a key by rendezvous hashing. It returns the key's owner and its stand-in, the next
// in line. Either is zero if there are too few ids. Adding or removing a node moves only that node's keys.
func Owners(ids []ID, keyHash uint64) (first, second ID) {
	var firstScore, secondScore uint64
	for _, id := range ids {
		score := Score(id, keyHash)
		switch {
		case first == 0 || score > firstScore:
			second, secondScore = first, firstScore
			first, firstScore = id, score
		case second == 0 || score > secondScore:
			second, secondScore = id, score
		}
	}
	return first, second
}

// Score ranks a node for a key: the higher, the better.
func Score(id ID, keyHash uint64) uint64 { return ScorerOf(id).Score(keyHash) }

// Scorer is the half of Score that depends on the node alone, for ranking the same nodes for many keys.
type Scorer uint64

// ScorerOf returns a node's scorer.
func ScorerOf(id ID) Scorer { return Scorer(mix(uint64(id))) }

// Score ranks the scorer's node for a key.
func (s Scorer) Score(keyHash uint64) uint64 { return mix(keyHash ^ uint64(s)) }

// mix is the SplitMix64 finaliser. Nodes must agree on owners, so it is part of the protocol and must not change.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// View is the membership at one moment. It is never changed once made, and its lists are sorted.
type View struct {
	// Members are the live nodes, this one included. Owners are the ready ones.
	Members, Owners []ID
	// Split is nil unless this node misses a peer, or a member reports that it does.
	Split *Split
}

// Split describes this side of what may be a partition. A node cannot tell that from a crash.
type Split struct {
	// Present over Whole is this side's fraction of the cluster. In a View, Whole is never zero.
	Present, Whole int
	// Side lists the nodes that have been on this side since the split began, and Missing those that are
	// out of sight. Missing is nil if this node knows of the split only from its members' reports.
	Side, Missing []ID
}

// Equal reports whether two splits are alike. Either may be nil.
func (s *Split) Equal(o *Split) bool {
	if s == nil || o == nil {
		return s == o
	}
	return s.Present == o.Present && s.Whole == o.Whole && slices.Equal(s.Side, o.Side) && slices.Equal(s.Missing, o.Missing)
}
