package usage

import (
	"cmp"
	"context"
	"sync"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// Table is what a desk reads of a node's counters. table.Table explains the methods.
type Table interface {
	Watch(watcher table.Watcher, rest func()) (stop func())
	AppendSlots(dst []crdt.Slot, scope *meter.Scope, key string, epoch, now int64) []crdt.Slot
	DroppingSince() int64
}

// Vault is what a desk reads of the strict counters. strict.Archive explains the methods.
type Vault interface {
	Each(ctx context.Context, like *meter.Scope, found func(scope, key string)) error
	Slots(ctx context.Context, scope *meter.Scope, key string, epoch int64) ([]crdt.Slot, error)
}

// shelf is a place where counters lie.
type shelf interface {
	// fill offers the shelf's counters to a look-ahead. It may go on offering new ones until stop is called.
	fill(ctx context.Context, l *lookahead, rest func()) (stop func(), err error)
	// read returns the slots that each of some counters has in the period that is asked for.
	read(ctx context.Context, s *selection, places []place) ([][]crdt.Slot, error)
}

// memoryShelf is the node's table.
type memoryShelf struct{ *Config }

func (m memoryShelf) fill(_ context.Context, l *lookahead, rest func()) (stop func(), err error) {
	return m.Table.Watch(l.offer, rest), nil
}

func (m memoryShelf) read(_ context.Context, s *selection, places []place) ([][]crdt.Slot, error) {
	now := m.Now()
	all := make([][]crdt.Slot, len(places))
	buffer := make([]crdt.Slot, 0, 2*len(places))
	for i, p := range places {
		all[i] = m.Table.AppendSlots(buffer, p.scope, p.key, s.epochOf(p.scope), now)
		buffer = all[i][len(all[i]):]
	}
	return all, nil
}

// strictShelf is the bucket on JetStream that has the counters of a strict limit.
type strictShelf struct{ *Config }

func (v strictShelf) fill(ctx context.Context, l *lookahead, _ func()) (stop func(), err error) {
	return func() {}, v.Vault.Each(ctx, l.strict, func(name, key string) {
		if scope := v.Scopes.Named(name); scope != nil && scope.IsCalendar() {
			l.offer(scope, key)
		}
	})
}

// strictReaders bounds the reads of JetStream that a page has under way.
const strictReaders = 32

func (v strictShelf) read(ctx context.Context, s *selection, places []place) ([][]crdt.Slot, error) {
	all := make([][]crdt.Slot, len(places))
	errs := make([]error, len(places))
	var readers sync.WaitGroup
	for first := range min(len(places), strictReaders) {
		readers.Go(func() {
			for i := first; i < len(places); i += strictReaders {
				p := places[i]
				all[i], errs[i] = v.Vault.Slots(ctx, p.scope, p.key, s.epochOf(p.scope))
			}
		})
	}
	readers.Wait()
	return all, cmp.Or(errs...)
}
