package table

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// WarmRun is a good number of checks or entries to warm the counters of at a time.
const WarmRun = crdt.WarmRun

// fewestWarmed is the number of counters from which on warming pays.
const fewestWarmed = 3

// Warmer loads counters that are about to be used into the processor's cache. It loads many at once, so that the
// misses overlap. It changes nothing, so a wrong guess costs only time.
type Warmer struct {
	table  *Table
	places [crdt.WarmRun]crdt.Place
	count  int
}

// Warmer returns a warmer that has no counters yet.
func (t *Table) Warmer() Warmer { return Warmer{table: t} }

// Add names a counter, unless its scope is nil.
func (w *Warmer) Add(scope *meter.Scope, key string) {
	if scope == nil {
		return
	}
	w.places[w.count] = w.table.store.Place(&scope.Scope, key)
	w.count++
	if w.count == len(w.places) {
		w.Load()
	}
}

// Load loads the counters that have been named.
func (w *Warmer) Load() {
	if w.count >= fewestWarmed {
		w.table.store.Warm(w.places[:w.count])
	}
	w.count = 0
}
