package limiter

import (
	"context"
	"math"
	"slices"
	"strings"
	"time"
)

// This file has Acquire and Hold wait for room: in the pool's queue, or by polling where there is none.

// forever is the patience of a wait that only its context bounds.
const forever = time.Duration(math.MaxInt64)

// A caller that polls for a seat pauses for firstPoll at first, and then twice as long each time, up to longestPoll.
const (
	firstPoll   = 4 * time.Millisecond
	longestPoll = 250 * time.Millisecond
)

// reserveWithin asks until the checks are allowed, no wait can help, or patience has run out.
func reserveWithin(ctx context.Context, r Reserver, checks []Check, patience time.Duration) (*Holding, error) {
	began := time.Now()
	asker := newPoller(r, checks)
	for pause := firstPoll; ; pause = min(2*pause, longestPoll) {
		h, err := asker.ask(ctx, max(patience-time.Since(began), time.Millisecond))
		if err != nil || h.Allowed {
			return h, err
		}
		left := patience - time.Since(began)
		if left <= 0 || h.RetryAfter == Never {
			return h, nil
		}
		if h.undecided() {
			return h, nil // asking again could charge twice
		}
		i, wait := longestWait(h.Results, pause)
		due := time.Now().Add(min(max(wait, firstPoll/2), left))
		if err := awaitRoom(ctx, r, asker.plain[i], h.Results[i], due); err != nil {
			return nil, err
		}
	}
}

// longestWait returns which result of a denial needs the longest wait before the next try, and how long.
// A seat may come back at any time, so a concurrency limit needs no more than pause.
func longestWait(results []Result, pause time.Duration) (index int, wait time.Duration) {
	for i, result := range results {
		for _, limit := range result.each() {
			needed := limit.RetryAfter
			if limit.Window == 0 && !limit.Blocked {
				needed = min(needed, scatter(pause))
			}
			if needed > wait {
				index, wait = i, needed
			}
		}
	}
	return index, wait
}

// poller makes the attempts of one wait. It asks for a place in the pool's queue where the cluster gives
// one, and otherwise sends the checks as they are, for its caller to repeat.
type poller struct {
	reserver Reserver
	// plain is the checks without the fields that the cluster may refuse.
	plain []Check
	// queued is the one check for the queue, which is tried from queueAt on. It is nil if there is no queue.
	queued  *Check
	queueAt time.Time
}

func newPoller(r Reserver, checks []Check) *poller {
	p := &poller{reserver: r, plain: slices.Clone(checks)}
	for i := range p.plain {
		p.plain[i].QueueFor = 0
		p.plain[i].Waiter = ""
	}
	if len(checks) == 1 && mayQueue(checks[0]) {
		p.queued = new(checks[0])
	}
	return p
}

// mayQueue reports whether a check's limit may have a queue.
func mayQueue(check Check) bool {
	if check.Rule != "" {
		return true // only the nodes know the algorithm of a named rule
	}
	return check.Algorithm == Concurrency && check.Consistency != Strict
}

// ask makes one attempt, which waits in the queue for up to queueFor. A refusal has charged nothing, so
// it is safe to ask again in another way.
func (p *poller) ask(ctx context.Context, queueFor time.Duration) (*Holding, error) {
	// Once an upgrade is over, a poller would starve behind the queue, so it tries that again.
	const upgradeLook = 2 * time.Second
	if p.queued != nil && !time.Now().Before(p.queueAt) {
		p.queued.QueueFor = queueFor
		h, err := reserveOnce(ctx, p.reserver, []Check{*p.queued})
		switch {
		case isUnknownField(err) || hasCode(err, Forbidden):
			// Some node is too old to queue.
			p.queueAt = time.Now().Add(upgradeLook)
		case hasCode(err, BadRequest):
			// The limit has no queue. If the check is at fault in another way, the plain one will show it.
			p.queued = nil
		default:
			return h, err
		}
	}
	h, err := reserveOnce(ctx, p.reserver, p.plain)
	if !isUnknownField(err) {
		return h, err
	}
	// A node of an earlier release does not take a Holder either.
	for i := range p.plain {
		p.plain[i].Holder = ""
	}
	return reserveOnce(ctx, p.reserver, p.plain)
}

// isUnknownField reports whether a node of an earlier release has refused a field.
func isUnknownField(err error) bool {
	return hasCode(err, BadRequest) && strings.Contains(err.Error(), "unknown field")
}

// peeker is a Reserver that can also peek, as *Node and the Go client can.
type peeker interface {
	Allow(ctx context.Context, check Check) (Result, error)
}

// awaitRoom sleeps after a denial until the check is due. It wakes early if a peek shows that room was
// made, or that the limit has changed. It returns the error of ctx if that ends first.
func awaitRoom(ctx context.Context, r Reserver, check Check, denial Result, due time.Time) error {
	p, canPeek := r.(peeker)
	if !canPeek {
		return sleepUntil(ctx, due)
	}
	look := check
	look.Peek = true
	look.Cost = 0
	look.MaxWait = 0
	look.Holder = ""
	for range looksUntil(ctx, due) {
		peek, err := p.Allow(ctx, look)
		if err != nil || isUndecided(peek) {
			continue
		}
		if worthAskingAgain(peek, denial, check.Cost) {
			return nil
		}
	}
	return sleepUntil(ctx, due)
}

// worthAskingAgain reports whether a peek shows room for a cost under every limit, or other limits than a denial did.
func worthAskingAgain(peek, denial Result, cost int64) bool {
	fits := true
	for _, now := range peek.each() {
		before, known := denial.named(now.Name)
		if !known || now.Limit != before.Limit {
			return true
		}
		hasRoom := now.Allowed && (now.CountsRequests || now.Remaining >= cost)
		fits = fits && (hasRoom || now.inShadow())
	}
	return fits
}
