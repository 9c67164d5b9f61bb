package crdt

// Sweep drops expired records, looking at about budget of them. It reports true if it stopped before the
// end of the store. The next call then goes on from there.
func (s *Store[T]) Sweep(now int64, budget int) bool {
	if s.Len() == 0 {
		s.soonest.Store(0) // a sweep that ends here has not been through all shards
		s.sweepAt = 0
		return false
	}
	second := uint32(now / 1e9)
	if s.sweepAt == 0 && budget > 0 {
		if s.soonest.Load() > second {
			return false
		}
		// Each shard lowers it again as the sweep leaves it, and Keep does for the shards behind the sweep.
		s.soonest.Store(lastSecond)
	}
	for budget > 0 && s.sweepAt.shard() < shardCount {
		budget -= s.sweepRun(second)
	}
	if s.sweepAt.shard() < shardCount {
		return true
	}
	s.sweepAt = 0
	return false
}

// sweepRun sweeps as much of one shard as it may under one lock, and returns how many records it looked at.
func (s *Store[T]) sweepRun(second uint32) (seen int) {
	n := s.sweepAt.shard()
	sh := &s.shards[n]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	i := s.sweepAt.index()
	if i == 0 {
		if sh.soonest > second {
			s.lowerSoonest(sh.soonest)
			s.sweepAt = positionOf(n+1, 0)
			return 0
		}
		// The pass over this shard works out soonest anew. Keep lowers it for the records that are
		// made behind the sweep while the shard is unlocked.
		sh.soonest = lastSecond
	}
	for ; i < sh.used && seen < lockedRun; i++ {
		seen++
		r := sh.record(i)
		if r.id == "" {
			continue
		}
		if r.expires <= second {
			s.remove(sh, i)
		} else {
			sh.soonest = min(sh.soonest, r.expires)
		}
	}
	s.lowerSoonest(sh.soonest)
	s.sweepAt = sh.resumeAt(n, i)
	return seen
}

// lowerSoonest notes that a record may expire in some second.
func (s *Store[T]) lowerSoonest(second uint32) {
	for {
		soonest := s.soonest.Load()
		if soonest <= second || s.soonest.CompareAndSwap(soonest, second) {
			return
		}
	}
}
