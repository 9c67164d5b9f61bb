package limiter

import (
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/membership"
)

// Receive takes in a frame from the Transport. Call Step afterwards. A damaged frame is counted and dropped.
func (e *Engine) Receive(data []byte) {
	e.enter()
	defer e.mu.Unlock()
	if e.presence.State() == membership.Left {
		return
	}
	f, err := e.unpacker.Unpack(data)
	if err != nil {
		e.dropDamaged(err)
		return
	}
	from, goodbye := e.presence.Hear(&f.Header, e.now)
	if from == nil {
		return
	}
	e.router.Hear(from)
	// The transport may repeat a frame. Slots can be merged any number of times, but all else must happen once,
	// and so only for a fresh frame.
	fresh, complete := e.links.Arrive(from, &f.Header, len(data))
	if len(f.Entries) > 0 {
		e.receiveEntries(from, f, fresh && from.Live())
	}
	// How far a peer has sent its counts holds only if none of the frames that carried them is missing.
	if complete {
		e.receiveProgress(from, f)
	}
	if fresh && f.Pull != nil && from.Live() {
		e.puller.Serve(from, f.Pull, e.now)
	}
	if fresh && f.Beat != nil {
		e.keeper.Add(e.now, f.Beat.Losses...)
		e.presence.HearBeat(from, f.Beat, f.Time, e.now)
	}
	// A goodbye's own entries come first, since they may be the verdicts that asks are waiting for.
	if goodbye {
		e.forget(from)
	}
}

// dropDamaged counts a frame that cannot be read, and logs one such frame a minute at most.
func (e *Engine) dropDamaged(err error) {
	e.dropped.Add(1)
	if e.now >= e.quietUntil {
		e.quietUntil = e.now + int64(time.Minute)
		e.log.Warn("dropped a frame", "error", err)
	}
}

// receiveProgress takes in which part of a peer's changes a round of gossip or the answer to a pull has covered.
func (e *Engine) receiveProgress(from *roster.Peer, f *frame.Frame) {
	viewMayChange := false
	if f.Span != nil {
		viewMayChange = e.puller.HearSpan(from, f.Span, e.now)
	}
	if f.Chunk != nil && !viewMayChange {
		viewMayChange = e.puller.HearChunk(from, f.Chunk, f.Time, e.now)
	}
	if viewMayChange {
		e.presence.Refresh(e.now)
	}
	if f.Chunk != nil {
		e.placer.HearChunk(from, f.Chunk, e.now)
	}
}

// receiveEntries merges a frame's counters and, if actOnNotes is set, carries out their notes. Each entry is
// merged before its note is acted on, so that an ask is decided with the counts that came with it.
func (e *Engine) receiveEntries(from *roster.Peer, f *frame.Frame, actOnNotes bool) {
	e.puller.HearCounts(from, f.Time)
	source := e.sourceOf(from, f)
	for i := range f.Entries {
		if i%table.WarmRun == 0 {
			e.warmEntries(f.Entries[i:min(i+table.WarmRun, len(f.Entries))])
		}
		entry := &f.Entries[i]
		// A later release may have an algorithm that this one does not know.
		terms, known := e.scopes.Read(&entry.Terms)
		if !known {
			continue
		}
		e.pacer.Hear(entry.Pressure)
		news, over := e.table.Merge(entry, &terms, &source, e.now)
		// What a pull brings is old by nature, and says nothing of how fast gossip is.
		if news && f.Chunk == nil {
			e.lag.Observe(time.Duration(e.now-source.Sent) + time.Duration(entry.Age)*time.Millisecond)
		}
		if over > 0 {
			e.rules.Load().tally(terms.Scope.Rule).Over.Add(uint64(over))
		}
		if terms.Seated() && from.Live() {
			e.router.HearSeats(from, entry, e.now)
		}
		if actOnNotes && entry.Note.Op != 0 {
			e.receiveNote(from, entry, &terms)
		}
	}
}

func (e *Engine) warmEntries(entries []frame.Entry) {
	warmer := e.table.Warmer()
	for i := range entries {
		warmer.Add(e.scopes.Named(entries[i].Scope), entries[i].Key)
	}
	warmer.Load()
}

// sourceOf returns what the table must know of a frame's sender to merge its entries.
func (e *Engine) sourceOf(from *roster.Peer, f *frame.Frame) table.Source {
	sync, _ := e.puller.Sync()
	skew := from.Skew() + from.Data.RoundTrip/2
	return table.Source{
		Peer:     from.ID,
		Sent:     min(e.now, f.Time-skew),
		Skew:     skew,
		Had:      e.puller.Have(from) - skew,
		Sync:     f.Chunk != nil && (from == sync.Source || e.placer.IsFillChunk(from, f.Chunk)),
		RanSince: e.roster.RanSince,
		Released: !e.roster.Able(from.ID, frame.Marking),
	}
}

// receiveNote gives a note to the parts that it may be for. The router has no use for those of a hand-over.
func (e *Engine) receiveNote(from *roster.Peer, entry *frame.Entry, terms *policy.Terms) {
	switch entry.Note.Op {
	case frame.HandOver:
		e.mover.HearHandOver(from, entry, terms, e.leaving(), e.now)
	case frame.Taken:
		e.mover.HearTaken(from, &entry.Note)
	}
	e.router.HearNote(from, entry, terms, e.now)
}
