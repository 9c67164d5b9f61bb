package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

const (
	// A line is busy while busyLineCalls of its calls are unanswered. Its next wave then lingers to gather
	// more calls. It leaves when a reply ends the busy spell, or after maxLinger.
	busyLineCalls = 8
	maxLinger     = time.Millisecond
	// A batch is full at maxGathered checks, so that the calls of a large crowd are spread over several nodes.
	maxGathered = 256
	// maxYields bounds how often a wave lets other goroutines run before it leaves.
	maxYields = 4
	// maxLines bounds the lines. A call that finds them all in use travels alone.
	maxLines = 256
	// A degraded answer that took slowAnswer has waited for a node that is gone.
	slowAnswer = 20 * time.Millisecond
	// caution is how long a line keeps its batches smaller after trouble. After meeting a node that is too
	// old for them it waits longer, since that node counts every try as an error.
	caution, longCaution = time.Second, 30 * time.Second
)

// gatherer sends concurrent calls as batches. It has no goroutine while it has no call.
type gatherer struct {
	// exchange makes one request for calls of a line, and sets their outcomes.
	exchange   func(context.Context, *line, *calls) error
	router     *router
	maxPayload func() int64
	linger     time.Duration

	mu    sync.Mutex
	lines map[lineName]*line
}

// batch is calls that travel together. Once it has left its line, only its sender writes to them.
type batch struct {
	*calls
	room int
	done chan struct{}
	// users counts the callers, and the sender, that may still touch calls.
	users atomic.Int32

	// The gatherer's lock guards these. abandoned has the callers that left before the batch was answered.
	answered  bool
	abandoned []place
}

func newBatch(d *door, room int) *batch {
	b := &batch{calls: idleCalls.Get().(*calls), room: room, done: make(chan struct{})}
	b.door = d
	b.users.Store(1)
	return b
}

// place says where a call is in its batch. Its checks are those from one index up to another.
type place struct{ call, from, to int }

// release ends one use of the batch's calls.
func (b *batch) release() {
	if users := b.users.Add(-1); users == 0 {
		b.recycle()
	}
}

// ask is decide for a call of one check.
func (g *gatherer) ask(ctx context.Context, op limiter.Op, header nats.Header, check *limiter.Check) (limiter.Result, error) {
	var out [1]limiter.Outcome
	if err := g.decide(ctx, op, header, []limiter.Check{*check}, out[:]); err != nil {
		return limiter.Result{}, err
	}
	if out[0].Err != nil {
		return limiter.Result{}, out[0].Err
	}
	return out[0].Result, nil
}

// decide makes one call, and sets the outcomes of its checks unless it fails. A header describes one
// call, so a call that has one shares no request.
func (g *gatherer) decide(ctx context.Context, op limiter.Op, header nats.Header, checks []limiter.Check, out []limiter.Outcome) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	name := nameLine(op, checks)
	door := g.router.doorFor(name.subject, checks)
	shares := header == nil && mayShare(checks)
	// The reply to a reservation is needed even after its caller has gone, to close the ticket.
	outlastsCaller := reserves(op) && ctx.Done() != nil

	g.mu.Lock()
	var l *line
	if shares {
		l = g.lineOf(name)
	} else {
		l = &line{name: name, header: header}
	}
	if l.sendsAlone() && !outlastsCaller {
		l.unanswered++
		g.mu.Unlock()
		return g.sendAlone(ctx, l, door, checks, out)
	}
	b, p := g.join(ctx, l, door, checks)
	g.mu.Unlock()
	defer b.release()

	if err := g.await(ctx, b, p); err != nil {
		return err
	}
	if err := b.errs[p.call]; err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	copy(out, b.out[p.from:p.to])
	return nil
}

// sendAlone makes a call's request from the caller's goroutine.
func (g *gatherer) sendAlone(ctx context.Context, l *line, d *door, checks []limiter.Check, out []limiter.Outcome) error {
	c := idleCalls.Get().(*calls)
	defer c.recycle()
	c.door = d
	c.add(ctx, checks)
	c.makeRoom()
	err := g.send(ctx, l, c)
	copy(out, c.out)

	g.mu.Lock()
	defer g.mu.Unlock()
	g.noteAnswers(l, 1)
	return err
}

// await waits until b is answered. It returns the error of ctx if that ends first.
func (g *gatherer) await(ctx context.Context, b *batch, p place) error {
	ended := ctx.Done()
	if ended == nil {
		<-b.done
		return nil
	}
	select {
	case <-b.done:
		return nil
	case <-ended:
	}
	// Either the sender learns that this caller has left, or the caller takes its answer after all.
	// So no ticket falls between the two.
	g.mu.Lock()
	defer g.mu.Unlock()
	if b.answered {
		return nil
	}
	b.abandoned = append(b.abandoned, p)
	return ctx.Err()
}

func (g *gatherer) lineOf(name lineName) *line {
	l := g.lines[name]
	if l != nil {
		return l
	}
	if len(g.lines) == maxLines {
		maps.DeleteFunc(g.lines, func(_ lineName, l *line) bool { return l.unanswered == 0 && l.open == nil })
	}
	l = &line{name: name}
	if len(g.lines) < maxLines {
		g.lines[name] = l
	}
	return l
}

// join adds a call to the line's open wave, and sees to it that the call's batch will leave.
func (g *gatherer) join(ctx context.Context, l *line, d *door, checks []limiter.Check) (*batch, place) {
	alone := l.sendsAlone()
	if l.open == nil {
		l.open = new(wave)
		if !alone {
			g.schedule(l, l.open)
		}
	}
	l.open.size++
	b := l.batchFor(d)
	p := place{call: b.len(), from: len(b.checks), to: len(b.checks) + len(checks)}
	b.add(ctx, checks)
	b.users.Add(1)
	if alone || b.len() == b.room || len(b.checks) >= maxGathered {
		l.detach(b)
		go g.deliver(l, b)
	}
	return b, p
}

// schedule arranges for a new wave to leave.
func (g *gatherer) schedule(l *line, w *wave) {
	if l.unanswered < busyLineCalls {
		go g.leaveSoon(l, w)
	} else {
		w.timer = time.AfterFunc(g.linger, func() { g.leave(l, w) })
	}
}

// leaveSoon lets the goroutines that are ready to run add their calls first.
func (g *gatherer) leaveSoon(l *line, w *wave) {
	for size, yields := 0, 0; yields < maxYields; yields++ {
		runtime.Gosched()
		g.mu.Lock()
		before := size
		size = w.size
		g.mu.Unlock()
		if size == before {
			break
		}
	}
	g.leave(l, w)
}

// leave delivers the batches of w, unless it has left already.
func (g *gatherer) leave(l *line, w *wave) {
	g.mu.Lock()
	waiting := l.open == w
	if waiting {
		l.close()
	}
	g.mu.Unlock()
	if !waiting {
		return
	}
	for _, b := range w.batches[1:] {
		go g.deliver(l, b)
	}
	g.deliver(l, w.batches[0])
}

// noteAnswers notes that some of a line's calls have their reply. A wave that lingers may then leave.
// The caller holds the lock.
func (g *gatherer) noteAnswers(l *line, calls int) {
	l.unanswered -= calls
	w := l.open
	lingers := w != nil && w.timer != nil
	if !lingers || l.unanswered >= busyLineCalls {
		return
	}
	if stopped := w.timer.Stop(); stopped { // otherwise the wave is leaving already
		go g.leaveSoon(l, w)
	}
}

func (g *gatherer) deliver(l *line, b *batch) {
	growStack()
	defer b.release()
	b.makeRoom()
	g.answer(l, b.calls, b.len())

	g.mu.Lock()
	g.noteAnswers(l, b.len()) // first, so that the callers' next calls find the line free
	b.answered = true
	g.mu.Unlock()
	close(b.done)

	for _, p := range b.abandoned {
		if b.errs[p.call] == nil {
			g.closeTickets(b.out[p.from:p.to])
		}
	}
}

// closeTickets settles the tickets that nobody is left to take. If that fails, they expire.
func (g *gatherer) closeTickets(out []limiter.Outcome) {
	for i := range out {
		if out[i].Ticket == "" {
			continue
		}
		// The work never began, so it cost nothing. But a place in a bucket's queue stays taken, or the
		// next caller would start together with one that is queued behind it.
		settle := limiter.Check{Ticket: out[i].Ticket}
		if out[i].Delay > 0 {
			settle.Cost = limiter.AsReserved
		}
		go func() { _, _ = g.ask(context.Background(), limiter.OpSettle, nil, &settle) }()
	}
}

// answer sends the calls whose callers still wait, in requests of up to most calls, or fewer if need be.
func (g *gatherer) answer(l *line, c *calls, most int) {
	if c.len() > 1 && c.len() <= most && wire.MostReplyBytes(l.name.op, c.checks) > int(g.maxPayload()) {
		most = g.beCautious(l, c.len()/2, caution)
	}
	if c.len() <= most {
		most = g.answerTogether(l, c)
	}
	if c.len() <= most {
		return
	}
	first, second := c.halves()
	var other sync.WaitGroup
	other.Go(func() { g.answer(l, first, most) })
	g.answer(l, second, most)
	other.Wait()
}

// answerTogether tries calls in one request, and returns how many a request may have. If that is fewer,
// the request was refused as a whole. Nothing was charged then, so they can be sent again.
func (g *gatherer) answerTogether(l *line, c *calls) (most int) {
	wanted := c.wanted()
	if wanted.len() == 0 {
		return c.len()
	}
	// No caller's context may end the request of the others.
	err := g.send(context.Background(), l, wanted)
	if refusal, refused := errors.AsType[*limiter.Error](err); refused && wanted.len() > 1 {
		switch {
		case refusal.Code == limiter.TooLarge:
			return g.beCautious(l, c.len()/2, caution)
		case refusal.Code == limiter.BadRequest && l.shape(wanted.len()) == wire.Each:
			// A node that knows this shape refuses only the calls that are wrong.
			return g.beCautious(l, 1, longCaution)
		}
	}
	c.adopt(wanted, err)
	return c.len()
}

// send makes one request. While checks wait for a node that is gone, the line's calls travel alone,
// so that those which need no such node do not wait with them.
func (g *gatherer) send(ctx context.Context, l *line, c *calls) error {
	began := time.Now()
	err := g.exchange(ctx, l, c)
	if err == nil && time.Since(began) >= slowAnswer && slices.ContainsFunc(c.out, func(o limiter.Outcome) bool { return o.Degraded }) {
		g.beCautious(l, 1, caution)
	}
	return err
}

// beCautious limits the line's batches to a number of calls for at least some time, and returns that number.
func (g *gatherer) beCautious(l *line, size int, lasting time.Duration) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	l.cautiousSize = min(size, l.room())
	if until := time.Now().Add(lasting); until.After(l.cautiousUntil) {
		l.cautiousUntil = until
	}
	return size
}
