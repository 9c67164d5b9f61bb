package view

import (
	"cmp"
	"slices"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/membership"
)

const (
	// transition is how long after a change of members an owner may still lack its keys' counts.
	// Every node sends all its changes at once then, and pulls have time to make up for losses.
	transition = int64(3 * time.Second)
	// doubtTime is how long a node that was out of touch needs to find out what it missed.
	doubtTime = int64(time.Second)
)

// Counts says how much of a key's spending this node has. Each value allows all that those before it do,
// so callers compare with >=. The package comment says what each allows, and why.
type Counts uint8

// The answers.
const (
	Fetching  Counts = iota // it knows that it lacks counts, and is pulling them
	Doubtful                // it was out of touch a moment ago, and may have missed a last call
	Inherited               // it may take a share, but a former owner may have counts that it lacks
	Complete                // it has all but what the other nodes' shares allow
)

// View is the cluster at one moment. It is replaced, never changed.
type View struct {
	membership.View
	Self membership.ID
	// Joining is set until this node is ready. Astray is set while it owns no keys because most members
	// disagree with its clock.
	Joining, Astray bool
	// Mixed is set while a member is of a release that keeps no marks. See meter.Marks.
	Mixed bool
	// LacksPlans is set while a member is of a release that knows no plans, anchors or named limits.
	LacksPlans bool
	// Side is nil unless nodes are missing.
	Side *meter.Side
	// Copies is nil while every node has every key.
	Copies *Copies
	// Version changes whenever keys may have moved. It wraps around, and skips zero, which callers use for none.
	Version uint8

	fetching   bool
	doubtUntil int64 // the end of Doubtful

	// A transition starts when keys may have moved, and each further change prolongs it. These describe the latest.
	stableAt int64           // when it ends
	former   []membership.ID // every node that was an owner just before it, or at any time during it
	away     bool            // any node at all may have decided any key, whatever former says
}

// Owner returns the node that decides the key with a hash: this one, if none is ready.
func (v *View) Owner(hash uint64) membership.ID {
	if m := v.Placement(); m != nil {
		return cmp.Or(m.Ranked(place.Of(hash), 0), v.Self)
	}
	first, _ := membership.Owners(v.Owners, hash)
	return cmp.Or(first, v.Self)
}

// Owns reports whether this node decides the key with a hash.
func (v *View) Owns(hash uint64) bool { return v.Owner(hash) == v.Self }

// Counts says how much of a key's spending this node has.
func (v *View) Counts(scope *meter.Scope, key string, now int64) Counts {
	switch {
	case v.fetching:
		return Fetching
	case now >= v.stableAt:
		return Complete
	case now < v.doubtUntil:
		return Doubtful
	}
	// A node that outranks all former owners for a key was its owner in each view of the transition.
	best, _ := membership.Owners(v.former, v.rankedBy(scope.Home(key)))
	if v.away || best != v.Self {
		return Inherited
	}
	return Complete
}

// Fetching reports whether Counts gives that answer, which is the same for all keys.
func (v *View) Fetching() bool { return v.fetching }

// Stable reports whether the keys of the latest change of members have been handed over.
func (v *View) Stable(now int64) bool { return now >= v.stableAt }

// LatelyAway reports whether this node is in a transition that follows an absence, or its own join. Counts that
// it finds missing then may be of any size, and not just the latest gossip.
func (v *View) LatelyAway(now int64) bool { return v.away && now < v.stableAt }

// MayReturn reports whether a node that is no member may be running out of this node's sight.
func (v *View) MayReturn(node membership.ID) bool {
	if v.Split == nil || slices.Contains(v.Members, node) {
		return false
	}
	// A node that knows of a split only from its peers does not know who is missing.
	byHearsay := v.Split.Missing == nil
	return byHearsay || slices.Contains(v.Split.Missing, node)
}

// NodeOf returns the node that a writer belongs to.
func NodeOf(writer uint64) membership.ID { return membership.ID(writer >> frame.LifeBits) }

// sideOf puts a split in the terms of a meter, which knows writers and not nodes.
func sideOf(split *membership.Split) *meter.Side {
	if split == nil {
		return nil
	}
	among := func(ids []membership.ID) func(uint64) bool {
		return func(writer uint64) bool {
			_, found := slices.BinarySearch(ids, NodeOf(writer))
			return found
		}
	}
	return &meter.Side{
		Present: int64(split.Present),
		Whole:   int64(split.Whole),
		Ours:    among(split.Side),
		Theirs:  among(split.Missing),
	}
}
