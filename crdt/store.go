package crdt

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/zeebo/xxh3"
)

const (
	shardBits  = 6
	shardCount = 1 << shardBits
	// pageSize fills an 8 KiB allocation with the limiter's 120-byte records.
	pageSize = 68
	// lastSecond is the latest time that a record's expiry can express, in Unix seconds.
	lastSecond = 1<<32 - 1
)

// Scope is the part of a record's identity that many keys have in common. An identity is a scope and a key.
type Scope struct {
	name string
	hash uint64
	// salt tells apart the scopes that lie beside each other. It leaves alone the bits that choose a shard.
	salt uint64
}

// NewScope makes a scope. Only the first 255 bytes of name count.
func NewScope(name string) Scope {
	name = name[:min(len(name), 255)]
	return Scope{name: strings.Clone(name), hash: xxh3.HashString(name)}
}

// NewScopeBeside makes a scope whose record of any key lies in the same shard as another scope's. So one lock
// covers both; see [Handle.OpenBeside].
func NewScopeBeside(name string, other *Scope) Scope {
	s := NewScope(name)
	s.salt = s.hash >> shardBits
	s.hash = other.hash
	return s
}

// Name returns the scope's name.
func (s *Scope) Name() string { return s.name }

// Hash returns a hash of the identity that the scope forms with a key. It is the same in every process with the same seed.
func (s *Scope) Hash(key string, seed uint64) uint64 {
	return xxh3.HashStringSeed(key, s.hash^seed) ^ s.salt
}

// Seed returns what Hash gives xxh3 as its seed, if its own is zero.
func (s *Scope) Seed() uint64 { return s.hash }

// Record is a stored counter with its user's Data. It may be used only while its shard is locked:
// inside a callback, or until its Handle is closed.
type Record[T any] struct {
	Counter
	Data T

	// id is one byte for the length of the scope's name, then the name, then the key. It is empty in a free record.
	id   string
	hash uint32 // the low half of the identity's hash
	// next links the record to the next in its hash chain, or in the free list. Like every link, it is
	// an index plus one, so that zero ends the list.
	next    uint32
	logged  uint32 // dirtyBit, and the low 31 bits of the number of the record's latest entry in the log
	expires uint32 // Unix seconds
}

// ID returns the record's identity.
func (r *Record[T]) ID() (scope, key string) {
	n := 1 + int(r.id[0])
	return r.id[1:n], r.id[n:]
}

// Expires returns the time, in Unix nanoseconds, from which Sweep may drop the record.
func (r *Record[T]) Expires() int64 { return int64(r.expires) * 1e9 }

// Store keeps a bounded number of records. Open, Scan, Evict, Warm, Len and Dirty are safe for concurrent
// use. Sweep, Prune and the other methods of the log (Collect, Head, Changes, AnyTagged and Trim) belong
// to one goroutine.
//
// Records lie in pages under a chained index instead of in a Go map. That saves about 30 bytes
// a key, and gives scans and the log a position that survives unlocking.
type Store[T any] struct {
	seed   uint64
	limit  int64
	_      [48]byte // the padding keeps the shards off the cache lines of the other fields
	shards [shardCount]shard[T]
	_      [64]byte
	count  atomic.Int64
	pinned atomic.Int64  // how many of count are pinned
	dirty  atomic.Uint64 // a bit for each shard with uncollected changes
	// soonest is the least of the shards' own, which lets Sweep skip them all. A sweep works it out anew.
	soonest atomic.Uint32

	log       changeLog
	sweepAt   position
	newcomers newcomers
	eviction  eviction
}

// shard is the records whose hashes have the same top bits, with their lock.
type shard[T any] struct {
	mu     sync.Mutex
	now    int64    // the latest time that a caller brought to Open
	warmed uint32   // is written only to keep the compiler from dropping the loads that warm the cache
	_      [44]byte // puts the fields above, which every check writes, on a cache line of their own

	chains  []uint32      // the link to the first record of each hash chain; the length is a power of two
	pages   [][]Record[T] // the records, pageSize in each page
	changed []uint32      // the indexes of the records whose changes are not yet in the log
	tags    []Tag         // the records' tags by index, up to the last record that was given one
	pins    []bool        // which records are pinned, by index, up to the last that is
	used    uint32        // the indexes below this have been handed out; some may be free again
	live    uint32        // the number of records that are not free
	free    uint32        // the link to the first free record
	soonest uint32        // no record expires before this Unix second, which lets Sweep skip the shard
	_       [56]byte
}

// shardOf returns the number of the shard that an identity's hash belongs to.
func shardOf(hash uint64) int { return int(hash >> (64 - shardBits)) }

// position says where a record lies: its shard in the high half, and its index in the low half. Once
// the shard is unlocked, the record may be dropped and another may take its position.
type position uint64

func positionOf(shard int, index uint32) position { return position(shard)<<32 | position(index) }

func (p position) shard() int    { return int(p >> 32) }
func (p position) index() uint32 { return uint32(p) }

// NewStore makes a store for at most limit records. The seed should be secret, so that nobody can
// choose keys that fall into one hash chain.
func NewStore[T any](limit int, seed uint64) *Store[T] {
	return &Store[T]{seed: seed, limit: int64(limit), eviction: eviction{random: seed}}
}

// Len returns the number of records.
func (s *Store[T]) Len() int { return int(s.count.Load()) }

// Handle gives access to one identity's record, or to the place where it would be. From Open to Close
// it has the shard locked.
type Handle[T any] struct {
	// Record is nil if the identity has none.
	Record *Record[T]
	// Now is the latest time that any caller brought to this shard. Using it keeps a caller who
	// waited for the lock from writing into an epoch that another has closed.
	Now int64
	// Overtaken reports that a caller with a later time got the lock first, as under contention.
	Overtaken bool

	store *Store[T]
	shard *shard[T]
	hash  uint64
	index uint32
}

func (h *Handle[T]) shardIndex() int { return shardOf(h.hash) }

// Open locks an identity's place, and sets h to it. The caller must Close it, and must open no
// other meanwhile: both could be in one shard.
func (s *Store[T]) Open(h *Handle[T], scope *Scope, key string, now int64) {
	hash := scope.Hash(key, s.seed)
	sh := &s.shards[shardOf(hash)]
	h.Record = nil
	h.store = s
	h.shard = sh
	h.hash = hash
	sh.mu.Lock()
	h.Overtaken = sh.now > now
	sh.now = max(sh.now, now)
	h.Now = sh.now
	h.find(scope, key)
}

// OpenBeside sets other to the place of the same key in a scope that was made to lie beside this handle's. It
// is valid until this handle is closed, and must not be closed itself.
func (h *Handle[T]) OpenBeside(other *Handle[T], scope *Scope, key string) {
	*other = *h
	other.Record = nil
	other.hash = scope.Hash(key, h.store.seed)
	if other.shardIndex() != h.shardIndex() {
		panic("crdt: OpenBeside of a scope that lies elsewhere")
	}
	other.find(scope, key)
}

// find sets the handle's Record, if the identity has one.
func (h *Handle[T]) find(scope *Scope, key string) {
	sh, hash := h.shard, h.hash
	if sh.live == 0 {
		return // an empty shard has no chains
	}
	for next := *sh.chain(uint32(hash)); next != 0; {
		r := sh.record(next - 1)
		if r.hash == uint32(hash) {
			if name, k := r.ID(); k == key && name == scope.name {
				h.Record = r
				h.index = next - 1
				return
			}
		}
		next = r.next
	}
}

// Close unlocks the place.
func (h *Handle[T]) Close() { h.shard.mu.Unlock() }

// Create makes the record for the identity that was opened, which must have none. It reports false if
// the store is full: then Close, Evict and try again. Call Keep on the new record before Close, since
// it has no expiry yet and Sweep may drop it.
func (h *Handle[T]) Create(scope *Scope, key string) bool {
	return h.create(scope, key, Need{Unpinned: 1})
}

// CreatePinned is Create for a record that is pinned from the start.
func (h *Handle[T]) CreatePinned(scope *Scope, key string) bool {
	return h.create(scope, key, Need{Pinned: 1})
}

func (h *Handle[T]) create(scope *Scope, key string, need Need) bool {
	s := h.store
	room := s.claimRoom(need)
	if room <= 0 {
		return false
	}
	var id strings.Builder
	id.Grow(1 + len(scope.name) + len(key))
	id.WriteByte(byte(len(scope.name)))
	id.WriteString(scope.name)
	id.WriteString(key)
	h.index = h.shard.add(id.String(), uint32(h.hash))
	h.Record = h.shard.record(h.index)
	if need.Pinned > 0 {
		h.Pin()
	}
	if most := s.mostNewcomers(); room <= int64(most) {
		s.newcomers.add(positionOf(h.shardIndex(), h.index), most)
	}
	return true
}

// claimRoom counts one more record, unless the store is full. It returns the room that there was before.
// Callers in different shards have no lock in common, so it takes a compare-and-swap to keep two of them
// from both taking the last place.
func (s *Store[T]) claimRoom(need Need) (room int64) {
	for {
		count := s.count.Load()
		if s.lacks(count, need) {
			return 0
		}
		if s.count.CompareAndSwap(count, count+1) {
			return max(1, s.limit-count) // beyond the limit, the record takes a place in the reserve
		}
	}
}

// Keep protects the record from Sweep until at least the given time, in Unix nanoseconds. It never
// brings the expiry forward, and does not protect from eviction.
func (h *Handle[T]) Keep(until int64) {
	r := h.Record
	if until <= r.Expires() {
		return
	}
	r.expires = uint32(min((until-1)/1e9+1, lastSecond)) // rounded up to a whole second
	if sh := h.shard; r.expires < sh.soonest {
		sh.soonest = r.expires
		h.store.lowerSoonest(r.expires)
	}
}

func (sh *shard[T]) record(i uint32) *Record[T] { return &sh.pages[i/pageSize][i%pageSize] }

// chain returns the link to the first record of a hash's chain. The shard must not be empty.
func (sh *shard[T]) chain(hash uint32) *uint32 { return &sh.chains[hash&uint32(len(sh.chains)-1)] }

// add makes a record, and returns its index.
func (sh *shard[T]) add(id string, hash uint32) uint32 {
	if sh.live == 0 {
		sh.soonest = lastSecond
	}
	if 2*int(sh.live) == len(sh.chains) {
		sh.growChains()
	}
	i := sh.takeIndex()
	*sh.record(i) = Record[T]{id: id, hash: hash}
	sh.link(i)
	sh.live++
	return i
}

// growChains doubles the number of chains. With two or more for each record, most chains have at most one record.
func (sh *shard[T]) growChains() {
	sh.chains = make([]uint32, max(8, 2*len(sh.chains)))
	for i := range sh.used {
		if sh.record(i).id != "" {
			sh.link(i)
		}
	}
}

// takeIndex returns the index of a free record, or else the next unused one.
func (sh *shard[T]) takeIndex() uint32 {
	if sh.free != 0 {
		i := sh.free - 1
		sh.free = sh.record(i).next
		return i
	}
	i := sh.used
	sh.used++
	if i%pageSize == 0 {
		sh.pages = append(sh.pages, make([]Record[T], pageSize))
	}
	return i
}

// link puts a record at the head of its hash chain.
func (sh *shard[T]) link(i uint32) {
	r := sh.record(i)
	head := sh.chain(r.hash)
	r.next = *head
	*head = i + 1
}

// remove frees a record. The caller has the shard locked.
func (s *Store[T]) remove(sh *shard[T], i uint32) {
	r := sh.record(i)
	link := sh.chain(r.hash)
	for *link != i+1 {
		link = &sh.record(*link - 1).next
	}
	*link = r.next
	*r = Record[T]{next: sh.free}
	sh.free = i + 1
	if int(i) < len(sh.tags) {
		sh.tags[i] = 0 // or scans would pass over the next record here by this one's tag
	}
	if sh.isPinned(i) {
		sh.pins[i] = false
		s.pinned.Add(-1)
	}
	s.count.Add(-1)
	sh.live--
	if sh.live == 0 {
		sh.release()
	}
}

// release gives back the memory of a shard that has become empty. From then on, an index that was
// noted earlier may be beyond used, so whoever kept one must check it.
func (sh *shard[T]) release() {
	sh.chains = nil
	sh.pages = nil
	sh.changed = nil
	sh.tags = nil
	sh.pins = nil
	sh.used = 0
	sh.free = 0
}

// visit calls f with the record at p, if there is one, under its shard's lock. That may be another
// record than the one which was there when p was noted.
func (s *Store[T]) visit(p position, f func(*shard[T], *Record[T])) {
	sh := &s.shards[p.shard()]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if p.index() < sh.used {
		if r := sh.record(p.index()); r.id != "" {
			f(sh, r)
		}
	}
}
