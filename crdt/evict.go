package crdt

import (
	"cmp"
	"slices"
	"sync"
)

const (
	mostDrops      = 16 // the most records that one eviction drops
	drawsPerDrop   = 2  // the records that are drawn at random for each one dropped
	keptCandidates = 64 // the candidates that one eviction leaves for the next

	// The newest records, 1/graceDivisor of the store's limit, are not yet made candidates for being new.
	// That gives a key that has just begun to spend the time to gain worth.
	graceDivisor = 64
	// A class floods the store if it makes up at least 1/floodDivisor of the recent newcomers. The counts
	// of newcomers are halved whenever they add up to floodMemory, so that an old flood is forgotten.
	floodDivisor = 16
	floodMemory  = 512
	// sparedFactor multiplies the worth of a spared record, to rank it above those that are not spared.
	sparedFactor = 1 << 200
)

// Class groups the records that one kind of traffic would bring in, such as those with windows of about
// the same length. Eviction spares a record that has a class, unless that class is flooding the store.
// Zero is no class.
type Class uint8

// newcomers queues the records that were made while the store was nearly full, oldest first.
// Its lock is taken last.
type newcomers struct {
	mu    sync.Mutex
	queue []position
}

// add queues a record. If the queue would grow longer than most, it forgets the oldest.
func (n *newcomers) add(p position, most int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	excess := max(0, len(n.queue)+1-most)
	n.queue = append(n.queue[excess:], p)
}

// take removes and returns all but the newest leave records.
func (n *newcomers) take(leave int) []position {
	n.mu.Lock()
	defer n.mu.Unlock()
	cut := max(0, len(n.queue)-leave)
	taken := n.queue[:cut]
	n.queue = n.queue[cut:]
	return taken
}

// grace returns how many of the newest records stay in the queue of newcomers at an eviction.
func (s *Store[T]) grace() int { return int(s.limit / graceDivisor) }

// batch returns how many records one eviction drops. A small store drops fewer.
func (s *Store[T]) batch() int { return int(min(mostDrops, 1+s.limit/256)) }

// mostNewcomers returns the bound of the queue: the records in their grace, and those of two evictions' room.
func (s *Store[T]) mostNewcomers() int { return s.grace() + 2*s.batch() }

// eviction is what one eviction leaves for the next.
type eviction struct {
	mu         sync.Mutex
	random     uint64         // the state of the random generator
	candidates []candidate    // by rank, the lowest first
	arrivals   [1 << 8]uint16 // the recent newcomers of each class
	arrived    uint16         // the sum of arrivals
	ofPinned   bool           // whether the candidates are pinned records, or others
}

// candidate is a record's position, and its rank when it was last weighed. The lowest rank is dropped first.
type candidate struct {
	at   position
	rank float64
}

func (e *eviction) countArrival(class Class) {
	e.arrivals[class]++
	e.arrived++
	if e.arrived < floodMemory {
		return
	}
	e.arrived = 0
	for i := range e.arrivals {
		e.arrivals[i] /= 2
		e.arrived += e.arrivals[i]
	}
}

func (e *eviction) rank(worth float64, class Class) float64 {
	flooding := e.arrivals[class]*floodDivisor >= e.arrived
	if class != 0 && !flooding {
		return worth * sparedFactor
	}
	return worth
}

// addCandidate puts a candidate in its place, behind those of the same rank.
func (e *eviction) addCandidate(c candidate) {
	i, _ := slices.BinarySearchFunc(e.candidates, c.rank, func(other candidate, rank float64) int {
		return cmp.Or(cmp.Compare(other.rank, rank), -1)
	})
	e.candidates = slices.Insert(e.candidates, i, c)
}

// nextRandom steps a linear congruential generator. It starts from the store's seed, so that a simulation repeats.
func (e *eviction) nextRandom() uint64 {
	e.random = e.random*6364136223846793005 + 1442695040888963407
	return e.random
}

// Evict is EvictByClass for records that have no class.
func (s *Store[T]) Evict(worth func(*Record[T]) float64, before func()) (dropped int) {
	return s.EvictByClass(func(r *Record[T]) (float64, Class) { return worth(r), 0 }, before)
}

// EvictByClass makes room in a full store, and returns how many records it dropped. The caller must have
// no Handle open. weigh says what it would cost to lose a record. before is called once, ahead of the
// first drop, so that the caller can change its writer number before any dropped key is made again.
//
// It drops the candidates of the least worth, but a record with a class goes last unless that class
// is flooding the store. The candidates are records drawn at random, the cheapest of earlier draws, and
// every newcomer once its grace is over. Random draws alone would seldom find a flood's few cheap records
// in a store full of valuable ones. As newcomers they are always found, and a drop costs the same few
// calls of weigh whatever is in the store.
func (s *Store[T]) EvictByClass(weigh func(*Record[T]) (worth float64, class Class), before func()) (dropped int) {
	return s.EvictFor(Need{Unpinned: 1}, weigh, before, func(*Record[T]) {})
}

// EvictFor is EvictByClass for a store that lacks room for some records. One call may drop too few. It drops pinned
// records only if they alone fill the store, and shows each of those to losing first.
func (s *Store[T]) EvictFor(need Need, weigh func(*Record[T]) (float64, Class), before func(), losing func(*Record[T])) (dropped int) {
	e := &s.eviction
	e.mu.Lock()
	defer e.mu.Unlock()
	if !s.Lacks(need) {
		return 0 // room was made since the caller found the store full, as by an eviction that got the lock first
	}
	if ofPinned := s.lacksForPinned(need); ofPinned != e.ofPinned {
		e.ofPinned = ofPinned
		e.candidates = e.candidates[:0]
	}
	s.weighNewcomers(weigh)
	s.weighAtRandom(weigh)
	before()
	dropped = s.dropCheapest(weigh, losing)
	e.candidates = e.candidates[:min(len(e.candidates), keptCandidates)]
	return dropped
}

// weighNewcomers makes candidates of the newcomers whose grace is over, and counts their classes.
func (s *Store[T]) weighNewcomers(weigh func(*Record[T]) (float64, Class)) {
	e := &s.eviction
	for _, p := range s.newcomers.take(s.grace()) {
		s.visit(p, func(sh *shard[T], r *Record[T]) {
			if sh.isPinned(p.index()) != e.ofPinned {
				return
			}
			worth, class := weigh(r)
			e.countArrival(class)
			e.addCandidate(candidate{p, e.rank(worth, class)})
		})
	}
}

// weighAtRandom makes candidates of records drawn at random, and of more of them while there are few candidates.
func (s *Store[T]) weighAtRandom(weigh func(*Record[T]) (float64, Class)) {
	e := &s.eviction
	draws := drawsPerDrop * max(s.batch(), keptCandidates-len(e.candidates))
	// A sweep may empty the store meanwhile. No draw would find a record then, and the loop would never end.
	for draws > 0 && s.hasAny(e.ofPinned) {
		found := s.draw(func(p position, r *Record[T]) { e.addCandidate(candidate{p, e.rank(weigh(r))}) })
		if found {
			draws--
		}
	}
}

// dropCheapest drops up to a batch of the candidates with the lowest ranks, and returns how many.
func (s *Store[T]) dropCheapest(weigh func(*Record[T]) (float64, Class), losing func(*Record[T])) (dropped int) {
	e := &s.eviction
	for dropped < s.batch() && len(e.candidates) > 0 {
		c := e.candidates[0]
		e.candidates = slices.Delete(e.candidates, 0, 1)
		s.visit(c.at, func(sh *shard[T], r *Record[T]) {
			// The shard was unlocked since the candidate was weighed. The key may have spent more, or another
			// record may have its position. So it is weighed again, and put back if it is no longer the cheapest.
			if sh.isPinned(c.at.index()) != e.ofPinned {
				return
			}
			rank := e.rank(weigh(r))
			nextIsCheaper := len(e.candidates) > 0 && rank > e.candidates[0].rank
			if rank > c.rank && nextIsCheaper {
				e.addCandidate(candidate{c.at, rank})
				return
			}
			if e.ofPinned {
				losing(r)
			}
			s.remove(sh, c.at.index())
			dropped++
		})
	}
	return dropped
}

// draw picks a position at random. If a record is there that may be a candidate, it shows it to f and reports true.
func (s *Store[T]) draw(f func(position, *Record[T])) bool {
	random := s.eviction.nextRandom()
	n := shardOf(random)
	sh := &s.shards[n]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.used == 0 {
		return false
	}
	i := uint32(random>>24) % sh.used
	r := sh.record(i)
	if r.id == "" || sh.isPinned(i) != s.eviction.ofPinned {
		return false
	}
	f(positionOf(n, i), r)
	return true
}
