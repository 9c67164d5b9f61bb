package limiter

import (
	"cmp"
	"io"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/snapshot"
)

// Snapshot writes every counter. Checks go on meanwhile.
func (e *Engine) Snapshot(w io.Writer) error {
	e.mu.Lock()
	// After a goodbye it bears that time, so the peers that heard the goodbye know that they lack nothing.
	taken := cmp.Or(e.presence.LeftAt(), e.clock.now())
	end := frame.Chunk{Sound: e.placer.Sound(), Losses: e.witness.ForFile(e.presence.LeftAt() != 0, taken)}
	for p := range e.roster.Members {
		end.Heard = append(end.Heard, frame.NodeTime{Node: p.ID, Time: e.puller.LastCounts(p)})
	}
	e.mu.Unlock()
	return snapshot.Write(w, e.table, e.roster.Self, &end, taken)
}

// Restore merges a snapshot into the counters; call it before the first Step. Slots keep their
// writers, so restoring the same spending on several nodes counts it once. If the snapshot is
// damaged, the part before the damage is merged, and an error returned.
func (e *Engine) Restore(r io.Reader) error {
	_, err := e.restore(r)
	return err
}

// restore also returns how far ahead of now the snapshot was taken.
func (e *Engine) restore(r io.Reader) (ahead time.Duration, err error) {
	taken, err := snapshot.Read(r, func(f *frame.Frame) {
		e.mu.Lock()
		defer e.mu.Unlock()
		now := e.clock.now()
		from := table.Source{Sent: f.Time, RanSince: e.roster.RanSince}
		for i := range f.Entries {
			if terms, known := e.scopes.Read(&f.Entries[i].Terms); known {
				e.table.Merge(&f.Entries[i], &terms, &from, now)
			}
		}
		if len(f.Entries) > 0 {
			e.puller.Restored(f.From, f.Time, now)
		}
		if f.Chunk != nil {
			e.router.Restored(len(f.Chunk.Heard))
			e.placer.Restored(f.Chunk.Sound, now)
			e.witness.Restored(f.From, f.Chunk, f.Time, now)
		}
	})
	ahead = time.Duration(taken - e.clock.now())
	if err != nil || ahead > snapshot.FutureSlack {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.witness.RestoredInPart(e.clock.now())
	}
	return ahead, err
}
