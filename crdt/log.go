package crdt

import (
	"cmp"
	"math/bits"
	"slices"
)

// A change reaches a reader in two steps. Changed notes it in the record's shard, under the lock that the
// caller already has. Collect later moves it into the log, so checks never contend for the log.

const (
	// dirtyBit is set in a record's logged field from Changed until Collect. It keeps a busy record
	// from being noted more than once.
	dirtyBit = 1 << 31
	// mostIdleChanged is the largest list of changed records whose memory a shard keeps for reuse.
	mostIdleChanged = 1024
	// mostIdleEntries is the same for the log, which a busy node fills and empties many times a second.
	mostIdleEntries = 1 << 16
	// The log is cleared of outdated entries once it has more than entriesPerRecord for each record,
	// plus spareEntries. That bounds it even if a reader never catches up.
	entriesPerRecord = 4
	spareEntries     = 1024
)

// changeLog lists changed records in order. Only a record's latest entry counts, so a reader sees
// each record once however often it changed.
type changeLog struct {
	entries []logEntry
	head    uint64 // the number of the latest entry; the first is 1
}

type logEntry struct {
	number uint64
	at     position
	tag    Tag
}

// isLatest reports whether this is the latest entry of the record that has the given logged field.
// It is not if the record was logged again, or if another record has taken its position.
func (e logEntry) isLatest(logged uint32) bool { return (uint32(e.number)^logged)&^dirtyBit == 0 }

// Changed notes that the record has news for the log. It reports true if the store had no uncollected
// change before, so that only one of many callers has to wake the goroutine that collects.
func (h *Handle[T]) Changed() bool {
	if h.Record.logged&dirtyBit != 0 {
		return false
	}
	h.Record.logged |= dirtyBit
	sh := h.shard
	sh.changed = append(sh.changed, h.index)
	if len(sh.changed) > 1 {
		return false // the shard's first change has set its bit
	}
	dirtyBefore := h.store.dirty.Or(1 << h.shardIndex())
	return dirtyBefore == 0
}

// Dirty reports whether there are changes for Collect.
func (s *Store[T]) Dirty() bool { return s.dirty.Load() != 0 }

// Head returns the number of the latest entry in the log, or zero.
func (s *Store[T]) Head() uint64 { return s.log.head }

// Collect moves the noted changes into the log.
func (s *Store[T]) Collect() { s.CollectTagged(func(*Record[T]) Tag { return 0 }) }

// CollectTagged is Collect that gives each entry the tag that tag returns for its record.
func (s *Store[T]) CollectTagged(tag func(*Record[T]) Tag) {
	// The bits are cleared before the shards are read. A change that races with this is either collected
	// now or finds its shard's list empty and sets the bit again, so none is missed.
	for dirty := s.dirty.Swap(0); dirty != 0; dirty &= dirty - 1 {
		s.collectShard(bits.TrailingZeros64(dirty), tag)
	}
	if len(s.log.entries) > entriesPerRecord*s.Len()+spareEntries {
		s.dropOutdatedEntries()
	}
}

func (s *Store[T]) collectShard(n int, tag func(*Record[T]) Tag) {
	sh := &s.shards[n]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for _, i := range sh.changed {
		r := sh.record(i)
		if r.logged&dirtyBit == 0 {
			// The record was dropped after it changed. If another has its index and has changed too, the
			// index is listed twice, and is logged only the first time.
			continue
		}
		s.log.head++
		r.logged = uint32(s.log.head) &^ dirtyBit
		s.log.entries = append(s.log.entries, logEntry{number: s.log.head, at: positionOf(n, i), tag: tag(r)})
	}
	sh.changed = sh.changed[:0]
	if cap(sh.changed) > mostIdleChanged {
		sh.changed = nil
	}
}

// dropOutdatedEntries leaves at most one entry for each record.
func (s *Store[T]) dropOutdatedEntries() {
	s.log.entries = slices.DeleteFunc(s.log.entries, func(e logEntry) bool {
		outdated := true
		s.visit(e.at, func(_ *shard[T], r *Record[T]) { outdated = !e.isLatest(r.logged) })
		return outdated
	})
}

// after returns the entries whose numbers are above the given one.
func (l *changeLog) after(number uint64) []logEntry {
	i, _ := slices.BinarySearchFunc(l.entries, number+1, func(e logEntry, number uint64) int { return cmp.Compare(e.number, number) })
	return l.entries[i:]
}

// Changes shows f the records that were logged after the entry with a given number, until f returns
// false. It returns the number to go on from. A record for which f returned false counts as shown.
func (s *Store[T]) Changes(after uint64, f func(*Record[T]) bool) uint64 {
	return s.ChangesTagged(after, func(Tag) bool { return true }, f)
}

// ChangesTagged is Changes for just the entries whose tags want accepts.
func (s *Store[T]) ChangesTagged(after uint64, want func(Tag) bool, f func(*Record[T]) bool) uint64 {
	entries := s.log.after(after)
	more := true
	for len(entries) > 0 {
		run := make([]logEntry, 0, WarmRun)
		for ; len(entries) > 0 && len(run) < WarmRun; entries = entries[1:] {
			if want(entries[0].tag) {
				run = append(run, entries[0])
			}
		}
		s.warmLog(run)
		for _, e := range run {
			s.visit(e.at, func(_ *shard[T], r *Record[T]) {
				if e.isLatest(r.logged) {
					more = f(r)
				}
			})
			if !more {
				return e.number
			}
		}
	}
	return s.log.head
}

// AnyTagged reports whether ChangesTagged may have a record to show.
func (s *Store[T]) AnyTagged(after uint64, want func(Tag) bool) bool {
	return slices.ContainsFunc(s.log.after(after), func(e logEntry) bool { return want(e.tag) })
}

// Trim forgets the log up to the entry with a given number, which every reader must have reached.
func (s *Store[T]) Trim(through uint64) {
	rest := s.log.after(through)
	switch {
	case len(rest) > 0:
		s.log.entries = rest
	case cap(s.log.entries) > mostIdleEntries:
		s.log.entries = nil
	default:
		s.log.entries = s.log.entries[:0]
	}
}
