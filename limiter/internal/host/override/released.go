package override

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Nodes of earlier releases know nothing of a standing override inside the entry of a timed one. They
// erase it when they write a timed override, do not return to it when that ends, and then drop it from
// the bucket with the entry. So this release writes such entries again, to state what is in force.

const (
	// rewriteBatch is the most outdated entries that are written at a time.
	rewriteBatch = 500
	// rewritePause is the time from a try that fails to the next. It is long, since NATS logs every refusal.
	rewritePause = 5 * time.Second
)

// rescueStanding gives a timed override, which has just been read, the standing one that its writer
// erased. That is now known only from before, the override that was in force.
func (b *Book) rescueStanding(name xxh3.Uint128, o, before *admin.Override) {
	lacksStanding := isTimed(o) && o.Standing == nil
	if standing := standingOf(before); lacksStanding && standing != nil {
		o.Standing = standing
		b.outdated[name] = true
	}
}

// rewrites returns up to n writes that bring the bucket in line with the overrides in force. Each is
// guarded, so that it cannot undo a change that an operator has made meanwhile.
func (b *Book) rewrites(n int) (records []kv.Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name := range b.outdated {
		if len(records) == n {
			break
		}
		r := b.records[name]
		records = append(records, kv.Record{
			Name:     IDOf(r.override).entryName(b.prefix),
			Value:    encode(r.override),
			Revision: r.revision,
			Guarded:  true,
		})
	}
	return records
}

// rewrite stores the overrides in force where the bucket has outdated entries. Every node tries. One
// wins, and the others get a conflict.
func (f *Follower) rewrite(ctx context.Context) {
	records := f.rewrites(rewriteBatch)
	if len(records) == 0 || !f.mayTidy() {
		return
	}
	attempt, cancel := context.WithTimeout(ctx, rewritePause)
	defer cancel()
	_, errs := f.Feed.Put(attempt, records)
	failed := slices.ContainsFunc(errs, func(err error) bool { return err != nil && !errors.Is(err, kv.ErrConflict) })
	if failed {
		<-attempt.Done() // the rest of the pause
	}
}
