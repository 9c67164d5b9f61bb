package override

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Edit sets the override with an ID to After, or deletes it if that is nil.
type Edit struct {
	ID
	// Write gives a timed After its Standing, and sets Before and Err.
	Before, After *admin.Override
	Err           error
}

// history is the edits of one ID, in order. Only the outcome of the last is stored.
type history []*Edit

const (
	// conflictPause lets the write that came first reach the bucket and the book.
	conflictPause = 20 * time.Millisecond
	// blindTries is how often a write may conflict with an entry that the book does not know, before it
	// is made regardless. The book forgets entries that ended long ago, which a bucket may still have.
	blindTries = 2
)

// Write stores edits in order, and returns the position after them, which is zero if none was stored.
//
// A timed override takes the standing one along from the book. Its write is guarded: it succeeds only if
// the book has the key's latest entry. If not, the book catches up and the write is made again.
func (f *Follower) Write(ctx context.Context, edits []Edit) (end kv.Position) {
	pending := groupByID(edits)
	for tries := 0; len(pending) > 0; tries++ {
		position, overtaken := f.tryWrite(ctx, pending, tries)
		if position.Revision > 0 {
			end = position
		}
		if len(overtaken) == 0 {
			break
		}
		if err := f.catchUp(ctx); err != nil {
			for _, h := range overtaken {
				h.setErr(fmt.Errorf("a timed override keeps the standing one, which this node cannot read: %w", err))
			}
			break
		}
		pending = overtaken
	}
	return end
}

// tryWrite writes the outcome of each history once, after some tries that failed. It returns the
// histories that another write has overtaken. The others are done with, for better or worse.
func (f *Follower) tryWrite(ctx context.Context, histories []history, tries int) (end kv.Position, overtaken []history) {
	records := make([]kv.Record, len(histories))
	for i, h := range histories {
		records[i] = f.outcome(h)
		if tries >= blindTries && records[i].Revision == 0 {
			records[i].Guarded = false
		}
	}
	end, errs := f.Feed.Put(ctx, records)
	for i, h := range histories {
		if errors.Is(errs[i], kv.ErrConflict) {
			overtaken = append(overtaken, h)
		} else {
			h.setErr(errs[i])
		}
	}
	return end, overtaken
}

func groupByID(edits []Edit) (histories []history) {
	places := map[ID]int{}
	for i := range edits {
		id := edits[i].ID
		place, known := places[id]
		if !known {
			place = len(histories)
			places[id] = place
			histories = append(histories, nil)
		}
		histories[place] = append(histories[place], &edits[i])
	}
	return histories
}

// outcome plays a key's edits on what the book has, and returns the record to store.
func (f *Follower) outcome(h history) kv.Record {
	record, current := f.Record(h[0].ID, nil)
	record.Guarded = true
	for _, e := range h {
		if isTimed(e.After) {
			e.After.Standing = standingOf(current)
		} else {
			record.Guarded = false // from here on, nothing depends on what was stored
		}
		e.Before = current
		current = e.After
	}
	if current != nil {
		record.Value = encode(current)
	}
	return record
}

func (h history) setErr(err error) {
	for _, e := range h {
		e.Err = err
	}
}

// catchUp returns once the book has all that is stored.
func (f *Follower) catchUp(ctx context.Context) error {
	select {
	case <-time.After(conflictPause):
	case <-ctx.Done():
		return ctx.Err()
	}
	end, err := f.Feed.End(ctx)
	if err != nil {
		return err
	}
	state, reached := f.Await(ctx, end)
	if reached {
		return nil
	}
	return cmp.Or(state.Err, ctx.Err())
}
