package crdt

// A pinned record is never evicted to make room for one that is not pinned. The store takes as many pinned records
// as its limit. So that they cannot shut out all others, the others always have a reserve, by which the store may
// then exceed its limit.

const (
	// reserveDivisor is the store's limit over its reserve. A small store has leastReserve, which fits any Need.
	reserveDivisor = 16
	leastReserve   = 8
)

// reserve returns the number of unpinned records for which there is always room.
func (s *Store[T]) reserve() int64 { return max(min(leastReserve, s.limit), s.limit/reserveDivisor) }

// Pin pins the record for the rest of its life.
func (h *Handle[T]) Pin() {
	sh := h.shard
	if missing := int(h.index) + 1 - len(sh.pins); missing > 0 {
		sh.pins = append(sh.pins, make([]bool, missing)...)
	}
	if !sh.pins[h.index] {
		sh.pins[h.index] = true
		h.store.pinned.Add(1)
	}
}

func (sh *shard[T]) isPinned(i uint32) bool { return int(i) < len(sh.pins) && sh.pins[i] }

// Need is some records that are to be made. Unpinned may be at most eight, and neither more than the store's limit.
type Need struct{ Pinned, Unpinned int }

// Lacks reports whether the store has no room for some records.
func (s *Store[T]) Lacks(need Need) bool { return s.lacks(s.count.Load(), need) }

// lacks is Lacks for a store with some number of records.
func (s *Store[T]) lacks(count int64, need Need) bool {
	overLimit := count+int64(need.Pinned+need.Unpinned) > s.limit
	overReserve := count-s.pinned.Load()+int64(need.Unpinned) > s.reserve()
	return s.lacksForPinned(need) || (overLimit && overReserve)
}

// lacksForPinned reports whether a pinned record must go. Pin can take their number above the limit.
func (s *Store[T]) lacksForPinned(need Need) bool {
	return s.pinned.Load()+int64(need.Pinned) > s.limit
}

// hasAny reports whether the store has a pinned record, or else an unpinned one.
func (s *Store[T]) hasAny(pinned bool) bool {
	if pinned {
		return s.pinned.Load() > 0
	}
	return s.count.Load() > s.pinned.Load()
}
