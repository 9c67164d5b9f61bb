package table

import (
	"sync"
	"sync/atomic"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// maxHeard is the number of counters with holds from which on peers' reports are dropped. Their units then
// count as spent.
const maxHeard = 1 << 16

// Holds records the units that all-or-none requests have charged and may yet take back, so that no check is
// denied for good for want of them. It knows a counter by its hash. The zero value is empty. It is safe
// for concurrent use, and its locks are taken after a counter's.
type Holds struct {
	count  atomic.Int64 // of the counters that have held units
	shards [16]holdShard
}

type holdShard struct {
	mu     sync.Mutex
	byHash map[uint64]HeldUnits
	_      [48]byte // fills the cache line
}

// HeldUnits is one counter's held units.
type HeldUnits struct {
	// Own is exactly those that were charged here. Heard is what peers report, which may be out of date.
	Own, Heard int64
	heardUntil int64
}

// Any reports whether any counter has held units. It takes no lock.
func (h *Holds) Any() bool { return h.count.Load() > 0 }

// Of returns a counter's held units.
func (h *Holds) Of(hash uint64) HeldUnits {
	sh := h.shard(hash)
	sh.mu.Lock()
	defer sh.mu.Unlock()
	return sh.byHash[hash]
}

func (h *Holds) shard(hash uint64) *holdShard { return &h.shards[hash%uint64(len(h.shards))] }

// update replaces a counter's held units with what change makes of them, and forgets a counter that has none.
func (h *Holds) update(hash uint64, change func(HeldUnits) HeldUnits) {
	sh := h.shard(hash)
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.byHash == nil {
		sh.byHash = map[uint64]HeldUnits{}
	}
	before := len(sh.byHash)
	held := change(sh.byHash[hash])
	if held.Own > 0 || held.Heard > 0 {
		sh.byHash[hash] = held
	} else {
		delete(sh.byHash, hash)
	}
	h.count.Add(int64(len(sh.byHash) - before))
}

// Add notes units that were charged here, or, if negative, whose request has ended.
func (h *Holds) Add(hash uint64, units int64) {
	h.update(hash, func(held HeldUnits) HeldUnits {
		held.Own = min(held.Own+units, crdt.MaxValue)
		return held
	})
}

// Hear notes a peer's report, which is good until a time. A report that covers all nodes replaces the earlier
// ones, and any other adds to them.
func (h *Holds) Hear(hash uint64, units int64, ofAll bool, until int64) {
	if units > 0 && h.count.Load() >= maxHeard {
		return
	}
	h.update(hash, func(held HeldUnits) HeldUnits {
		if ofAll {
			held.Heard = 0
		}
		held.Heard = min(held.Heard+units, crdt.MaxValue)
		held.heardUntil = until
		return held
	})
}

// Expire forgets the reports whose requests must have ended.
func (h *Holds) Expire(now int64) {
	for i := 0; i < len(h.shards) && h.Any(); i++ {
		sh := &h.shards[i]
		sh.mu.Lock()
		for hash, held := range sh.byHash {
			if held.Heard == 0 || now < held.heardUntil {
				continue
			}
			if held.Own > 0 {
				sh.byHash[hash] = HeldUnits{Own: held.Own}
			} else {
				delete(sh.byHash, hash)
				h.count.Add(-1)
			}
		}
		sh.mu.Unlock()
	}
}

// HearHeld notes that peers hold units of a counter, for as long as a request may take.
func (t *Table) HearHeld(hash uint64, units int64, ofAll bool, now int64) {
	t.Holds.Hear(hash, units, ofAll, now+2*t.cfg.HoldTime())
}

// mergeHeld takes in the held units that an entry reports. The node that decides the key speaks for all nodes,
// so only its word can end the holds that were heard of before.
func (t *Table) mergeHeld(entry *frame.Entry, terms *policy.Terms, from *Source, now int64) {
	hash := terms.Scope.Hash(entry.Key, 0)
	ofAll := entry.Note.Op == frame.Verdict || t.cfg.Views.Load().Owner(terms.Scope.Home(entry.Key)) == from.Peer
	if ofAll || entry.Held > 0 {
		t.HearHeld(hash, entry.Held, ofAll, now)
	}
}

// heldToReport returns the held units that an entry reports: this node's, and from an owner all it knows of.
func (t *Table) heldToReport(scope *meter.Scope, key string) int64 {
	if !t.Holds.Any() {
		return 0
	}
	hash := scope.Hash(key, 0)
	held := t.Holds.Of(hash)
	if held.Heard > 0 && t.cfg.Views.Load().Owns(scope.Home(key)) {
		return min(held.Own+held.Heard, crdt.MaxValue)
	}
	return held.Own
}
