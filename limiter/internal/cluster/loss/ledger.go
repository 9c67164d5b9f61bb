package loss

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

const (
	// maxLosses bounds a ledger.
	maxLosses = 256
	// lossLife covers the rest of the longest period, and the one after it.
	lossLife = int64(63 * 24 * time.Hour)
	// mendedLife is how long a mended loss is passed on.
	mendedLife = int64(time.Hour)
)

// Ledger is a list of losses, with one for each cause and subject. The zero value is empty, and safe for
// concurrent use.
type Ledger struct {
	mu   sync.Mutex
	list []frame.Loss
	// changedAt is when the list last took in anything new.
	changedAt int64
}

// SubjectOf returns the subject of a loss that concerns the limit which a scope counts.
func SubjectOf(scope *meter.Scope) uint64 {
	return xxh3.HashString(scope.Rule+"\x00"+scope.LimitName)>>2 + 1
}

// Add merges losses into the ledger.
func (l *Ledger) Add(now int64, losses ...frame.Loss) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, loss := range losses {
		if isOver(loss, now) {
			continue
		}
		var changed bool
		l.list, changed = add(l.list, loss)
		if changed {
			l.changedAt = now
			l.list = shrink(l.list, maxLosses)
		}
	}
}

// All returns the losses, mended ones too, that still matter.
func (l *Ledger) All(now int64) []frame.Loss {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.list = slices.DeleteFunc(l.list, func(loss frame.Loss) bool { return isOver(loss, now) })
	return slices.Clone(l.list)
}

func (l *Ledger) lastChange() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.changedAt
}

func isOver(loss frame.Loss, now int64) bool {
	if loss.Mended {
		return now > loss.Until+mendedLife
	}
	return now > loss.Until+lossLife
}

// add merges a loss into a list that is ordered by cause and subject.
func add(list []frame.Loss, loss frame.Loss) (_ []frame.Loss, changed bool) {
	i, found := slices.BinarySearchFunc(list, loss, func(a, b frame.Loss) int {
		return cmp.Or(cmp.Compare(a.Cause, b.Cause), cmp.Compare(a.Subject, b.Subject))
	})
	if !found {
		return slices.Insert(list, i, loss), true
	}
	before := list[i]
	list[i] = join(before, loss)
	return list, list[i] != before
}

// join returns what two losses with one cause and subject say together.
func join(a, b frame.Loss) frame.Loss {
	if a.Mended == b.Mended {
		a.From, a.Until = min(a.From, b.From), max(a.Until, b.Until)
		a.Seen = max(a.Seen, b.Seen)
		return a
	}
	if a.Mended {
		a, b = b, a
	}
	// The heartbeat that mends a loss may be the node's last, so it does not mend a loss that was seen with it.
	if b.Seen > a.Seen {
		return b
	}
	return a
}

// shrink cuts a list to some length, or as near to it as one loss for each cause allows. Mended losses go first. Then
// the oldest of the others lose their subjects, which makes them concern more.
func shrink(list []frame.Loss, most int) []frame.Loss {
	for len(list) > most {
		first := slices.MinFunc(list, func(a, b frame.Loss) int {
			return cmp.Or(cmp.Compare(worth(a), worth(b)), cmp.Compare(a.Until, b.Until))
		})
		if !first.Mended && first.Subject == 0 {
			break
		}
		list = slices.DeleteFunc(list, func(loss frame.Loss) bool { return loss == first })
		if !first.Mended {
			first.Subject = 0
			list, _ = add(list, first)
		}
	}
	return list
}

// worth orders losses by how long shrink spares them.
func worth(loss frame.Loss) int {
	switch {
	case loss.Mended:
		return 0
	case loss.Subject != 0:
		return 1
	}
	return 2
}
