package client

import (
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

// lineName says which calls may travel in one batch, and where to. A reply waits for its slowest check,
// and the client cannot tell which rules are strict, and so slow. Each rule therefore has a line of its own.
type lineName struct {
	op limiter.Op
	// subject follows the prefix.
	subject string
	// rule names the rules of a call's checks, or else the kind of its ticket.
	rule   string
	strict bool
}

// nameLine returns the name of the line for a call.
func nameLine(op limiter.Op, checks []limiter.Check) lineName {
	name := lineName{op: op, subject: wire.SubjectOf(op)}
	for i := range checks {
		name.rule += checks[i].Rule + ticketKind(checks[i].Ticket)
		name.strict = name.strict || checks[i].Consistency == limiter.Strict
	}
	return name
}

// ticketKind returns the start of a ticket, which spells its format and whether its limit is strict.
func ticketKind(ticket string) string { return ticket[:min(len(ticket), 2)] }

// isAll reports whether the calls of an operation are all-or-none requests.
func isAll(op limiter.Op) bool { return op == limiter.OpAllowAll || op == limiter.OpReserveAll }

// reserves reports whether the calls of an operation open tickets.
func reserves(op limiter.Op) bool { return op == limiter.OpReserve || op == limiter.OpReserveAll }

// mayShare reports whether a call may travel with others. One that will be refused for its size must
// not make a whole batch too large.
func mayShare(checks []limiter.Check) bool {
	hasLongKey := slices.ContainsFunc(checks, func(c limiter.Check) bool { return len(c.Key) > limiter.MaxKeyBytes })
	return len(checks) > 0 && len(checks) <= limiter.MaxAll && !hasLongKey
}

// line is the traffic of calls that may share a batch. The gatherer's lock guards all but its name and header.
type line struct {
	name lineName
	// header is set only on a line that was made for one call.
	header nats.Header

	unanswered int   // calls
	open       *wave // takes calls; nil if none waits
	lastSize   int   // of the last wave
	// Until cautiousUntil, a batch takes at most cautiousSize calls.
	cautiousSize  int
	cautiousUntil time.Time
}

// wave is the batches of a line that take calls, one for each door. They leave together: each alone would seem
// idle and leave with a call or two, and requests that are sent at once share a write to the socket.
type wave struct {
	batches []*batch
	size    int         // the calls that have joined
	timer   *time.Timer // set if the wave lingers
}

// shape returns the shape of a request with a number of the line's calls.
func (l *line) shape(calls int) wire.Shape {
	op := l.name.op
	switch {
	case calls == 1 && isAll(op):
		return wire.All
	case calls == 1:
		return wire.Single
	case isAll(op) || op == limiter.OpRefund || op == limiter.OpReset:
		return wire.Each
	}
	return wire.Batch
}

// sendsAlone reports whether the line's next call would gain nothing from a batch.
func (l *line) sendsAlone() bool {
	if l.open != nil {
		return false
	}
	// If the last wave had several calls, their callers are likely to be back in a moment.
	idle := l.unanswered == 0 && l.lastSize <= 1
	return idle || l.room() == 1
}

// room returns how many calls the line's next batch may take.
func (l *line) room() int {
	if l.cautiousSize > 0 && time.Now().Before(l.cautiousUntil) {
		return l.cautiousSize
	}
	l.cautiousSize = 0
	return maxGathered
}

// batchFor returns the open batch that goes through a door, and opens one if there is none.
func (l *line) batchFor(d *door) *batch {
	for _, b := range l.open.batches {
		if b.door == d {
			return b
		}
	}
	b := newBatch(d, l.room())
	l.open.batches = append(l.open.batches, b)
	return b
}

// detach takes a full batch out of the open wave. The caller must deliver it.
func (l *line) detach(b *batch) {
	w := l.open
	w.batches = slices.DeleteFunc(w.batches, func(other *batch) bool { return other == b })
	l.unanswered += b.len()
	if len(w.batches) == 0 {
		l.close()
	}
}

// close takes the open wave off the line. The caller must deliver its batches.
func (l *line) close() {
	w := l.open
	if w.timer != nil {
		w.timer.Stop()
	}
	for _, b := range w.batches {
		l.unanswered += b.len()
	}
	l.lastSize = w.size
	l.open = nil
}
