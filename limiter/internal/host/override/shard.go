package override

import (
	"math/bits"
	"math/rand/v2"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/limiter/admin"
)

// shards is how many tables a rule's overrides are spread over. A change copies only the one that it touches.
const shards = 256

// seed is secret, so that nobody can choose keys with one hash.
var seed = rand.Uint64()

func hashOf(key string) xxh3.Uint128 { return xxh3.HashString128Seed(key, seed) }

// shard is a hash table with linear probing. It never changes once it is made, and is at most half full.
// It knows a key by its hash alone, so a lookup reads one slot where a map of strings reads several places
// in memory. A slot is small and has no pointer, to spare the processor's cache and the garbage collector.
type shard struct {
	slots []slot
	// overrides has the override of each slot. It is nil where the slot is empty or its override was deleted.
	overrides []*admin.Override
	// used counts the slots that are not empty.
	used int
}

type slot struct {
	tag uint64 // zero in an empty slot
	// plainLimit is the override's limit if that is all it has, as most do. A check then
	// need not read the override itself. Otherwise it is notPlain.
	plainLimit int64
}

const notPlain = -1

// spot is a key's hash in two parts: the number of its shard, and the tag that stands for it there.
type spot struct{ shard, tag uint64 }

func spotOf(key string) spot {
	hash := hashOf(key)
	return spot{shard: hash.Hi % shards, tag: hash.Lo | 1} // a tag is never zero
}

// home returns the index at which the search for a tag starts. It scales the tag to the number of slots,
// which is faster than a division.
func (s *shard) home(tag uint64) int {
	i, _ := bits.Mul64(tag, uint64(len(s.slots)))
	return int(i)
}

// place returns the index of a tag's slot, or of the empty one where it belongs.
func (s *shard) place(tag uint64) int {
	i := s.home(tag)
	for s.slots[i].tag != tag && s.slots[i].tag != 0 {
		i++
		if i == len(s.slots) {
			i = 0
		}
	}
	return i
}

// slotEdit gives a tag an override, or deletes the tag's override if that is nil.
type slotEdit struct {
	tag      uint64
	override *admin.Override
}

// with returns a copy of a shard, which may be nil, in which some edits were made in order. The copy
// leaves out the slots of overrides that were deleted earlier.
func (s *shard) with(edits []slotEdit) *shard {
	if s == nil {
		s = &shard{}
	}
	size := 2 * (s.used + len(edits))
	next := &shard{slots: make([]slot, size), overrides: make([]*admin.Override, size)}
	for i, o := range s.overrides {
		if o != nil {
			next.put(s.slots[i], o)
		}
	}
	for _, e := range edits {
		next.put(slot{tag: e.tag, plainLimit: plainLimitOf(e.override)}, e.override)
	}
	return next
}

func plainLimitOf(o *admin.Override) int64 {
	if o == nil || isTimed(o) {
		return notPlain
	}
	if o.Unlimited || o.Burst != 0 || o.Plan != "" {
		return notPlain
	}
	return o.Limit
}

func (s *shard) put(filled slot, o *admin.Override) {
	i := s.place(filled.tag)
	if s.slots[i].tag == 0 {
		s.used++
	}
	s.slots[i] = filled
	s.overrides[i] = o
}
