package usage

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// lookaheadSize is the most counters that a look-ahead names. At 48 bytes each that is 6 MiB, and twice that while
// they are sorted. A million counters take eight scans.
const lookaheadSize = 1 << 17

// lookahead names, in order, all of a shelf's counters of one export from one place to another.
type lookahead struct {
	*selection
	size int
	// otherPeriods is set once a counter was seen whose periods are not its limit's own, wherever its place.
	otherPeriods atomic.Bool

	mu sync.Mutex
	// The counters lie after the place after. Unless through is nil they lie no later, and there may be more beyond.
	after   place
	through *place
	// offered has those that are yet to be sorted. It is a heap with the last place at its top.
	offered []place

	// serving guards sorted.
	serving sync.Mutex
	sorted  []place
}

// offer adds a counter, if it is among the first of the export.
func (l *lookahead) offer(scope *meter.Scope, key string) {
	limit := l.limitOf(scope)
	if limit == nil {
		return
	}
	if scope.Shape != limit.Shape {
		l.otherPeriods.Store(true)
	}
	if !l.matches(key) {
		return
	}
	p := newPlace(scope, key)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isBeyond(p) || l.compare(p, l.after) <= 0 {
		return
	}
	if len(l.offered) < l.size {
		if len(l.offered) == cap(l.offered) {
			l.offered = slices.Grow(l.offered, len(l.offered)) // append alone grows by a quarter, and leaves much garbage
		}
		l.offered = append(l.offered, p)
		l.siftUp(l.offered)
		return
	}
	// The later of this counter and the heap's top has to go, and the look-ahead then ends before it.
	if l.compare(p, l.offered[0]) < 0 {
		l.offered[0] = p
		l.siftDown(l.offered)
	}
	l.endAt(l.offered[0])
}

// isBeyond reports whether a place lies after the look-ahead's end. The caller has mu.
func (l *lookahead) isBeyond(p place) bool { return l.through != nil && l.compare(p, *l.through) > 0 }

// endAt brings the look-ahead's end forward to a place. The caller has mu.
func (l *lookahead) endAt(p place) {
	if l.through == nil {
		l.through = new(p)
	} else if !l.isBeyond(p) {
		*l.through = p
	}
}

// siftUp mends a heap whose last element is new.
func (l *lookahead) siftUp(heap []place) {
	for i := len(heap) - 1; i > 0; {
		parent := (i - 1) / 2
		if l.compare(heap[i], heap[parent]) <= 0 {
			return
		}
		heap[i], heap[parent] = heap[parent], heap[i]
		i = parent
	}
}

// siftDown mends a heap whose top is new.
func (l *lookahead) siftDown(heap []place) {
	for i, child := 0, 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && l.compare(heap[child+1], heap[child]) > 0 {
			child++
		}
		if l.compare(heap[child], heap[i]) <= 0 {
			return
		}
		heap[i], heap[child] = heap[child], heap[i]
	}
}

// restStride is the number of counters after which work may rest.
const restStride = 64

// sortOffered moves the offered counters into their places among the sorted. The caller has serving.
func (l *lookahead) sortOffered(rest func()) {
	l.mu.Lock()
	heap := l.offered
	l.offered = nil
	l.mu.Unlock()
	if len(heap) == 0 {
		return
	}
	// The heap gives the last counter first, so the list is filled from its end. Unlike a sort by the library, this
	// can rest on its way.
	old := l.sorted
	merged := make([]place, len(old)+len(heap))
	free := len(merged)
	for len(heap) > 0 {
		p := heap[0]
		heap[0] = heap[len(heap)-1]
		heap = heap[:len(heap)-1]
		l.siftDown(heap)

		i, _ := slices.BinarySearchFunc(old, p, l.compare)
		free -= len(old) - i
		copy(merged[free:], old[i:])
		old = old[:i]
		if isRepeat := free < len(merged) && l.compare(p, merged[free]) == 0; !isRepeat {
			free--
			merged[free] = p
		}
		if len(heap)%restStride == 0 {
			rest()
		}
	}
	free -= len(old)
	copy(merged[free:], old)
	l.sorted = merged[free:]
}

// serves reports whether the look-ahead has the counters that come next after a place.
func (l *lookahead) serves(after place) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	isUsedUp := l.through != nil && l.compare(after, *l.through) >= 0
	return !isUsedUp && l.compare(after, l.after) >= 0
}

// from returns the counters after a place, and forgets those before. Unless through is nil, there may be more after
// that place. ok is false if the look-ahead does not serve the place. The caller has serving.
func (l *lookahead) from(after place, rest func()) (next []place, through *place, ok bool) {
	l.sortOffered(rest)
	if !l.serves(after) {
		return nil, nil, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.after = after
	l.sorted = l.sorted[l.countThrough(after):]
	if len(l.sorted) > l.size {
		l.endAt(l.sorted[l.size-1])
	}
	if l.through == nil {
		return l.sorted, nil, true
	}
	l.sorted = l.sorted[:l.countThrough(*l.through)]
	return l.sorted, new(*l.through), true
}

// countThrough returns how many of the sorted counters lie no later than a place.
func (l *lookahead) countThrough(p place) int {
	i, found := slices.BinarySearchFunc(l.sorted, p, l.compare)
	if found {
		return i + 1
	}
	return i
}
