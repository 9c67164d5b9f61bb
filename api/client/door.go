package client

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/wire"
)

const (
	// A node is silent once it has owed a reply for leastPatience and two round trips, and has sent none.
	leastPatience = 20 * time.Millisecond
	// After a probe that fails, a door waits for firstRest, and for twice as long each time, up to longestRest.
	firstRest, longestRest = 100 * time.Millisecond, 30 * time.Second
	// refusedRest is the wait after NATS has refused a probe. Each refusal is an error on the caller's connection.
	refusedRest = time.Hour
)

// door is one direct subject of one node.
//
// Checks go through it only while it is open: the node has answered on it within a wire.RouteTerm, and is not
// silent now. A door that is shut is opened by a probe, an empty request that nobody waits for. So no check is
// lost to a missing permission or to a node that has left, and a frozen node gets checks only for a moment.
type door struct {
	router  *router
	right   *right
	subject string
	// These follow from the fields below, and are kept so that a check takes no lock. From probeFrom on, the door
	// is shut or about to shut.
	openUntil, probeFrom atomic.Int64

	mu sync.Mutex
	// vouchedUntil is the end of the latest term. It is zero unless the node is thought to offer the subject.
	vouchedUntil time.Duration
	underWay     int
	// owedSince is when the node last replied or was first asked, whichever is later. It is zero if no reply is owed.
	// A request that is given up leaves it standing.
	owedSince time.Duration
	roundTrip time.Duration // of the latest probe

	wantedAt  time.Duration // when a check last came after probeFrom
	probing   bool
	rest      time.Duration
	restUntil time.Duration
}

func (d *door) isOpen(now time.Duration) bool { return int64(now) < d.openUntil.Load() }

// isSilent reports whether the node used to answer here, and has stopped without a word.
func (d *door) isSilent(now time.Duration) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.vouchedUntil != 0 && d.owedSince != 0 && now >= d.silentFrom()
}

func (d *door) silentFrom() time.Duration { return d.owedSince + leastPatience + 2*d.roundTrip }

// want reports whether the door is open, and may start a probe for the checks to come.
func (d *door) want(now time.Duration) bool {
	if int64(now) < d.probeFrom.Load() {
		return true
	}
	isOpen := d.isOpen(now)
	d.mu.Lock()
	defer d.mu.Unlock()
	// Where checks come more than a term apart, the door would have shut again before the next.
	isBusy := isOpen || (d.wantedAt != 0 && now-d.wantedAt < wire.RouteTerm)
	d.wantedAt = now
	if isBusy && !d.probing && now >= d.restUntil && d.right.mayProbe(now) {
		d.probing = true
		go d.probe()
	}
	return isOpen
}

// probe lasts for at most a term, since a later reply would vouch for nothing.
func (d *door) probe() {
	r := d.router
	ctx, cancel := context.WithTimeout(context.Background(), wire.RouteTerm)
	defer cancel()
	before := r.link.lastError(ctx)
	began := r.now()
	_, err := d.request(ctx, nil, nil)
	ended := r.now()
	d.right.probed(ended, err, err != nil && r.refusedSince(before))

	d.mu.Lock()
	defer d.mu.Unlock()
	d.probing = false
	if err == nil && d.vouchedUntil != 0 {
		d.rest, d.roundTrip = 0, ended-began
		return
	}
	d.rest = min(max(2*d.rest, firstRest), longestRest)
	d.restUntil = ended + d.rest
}

// refusedSince reports whether NATS has refused a direct subject since the connection had some last error.
func (r *router) refusedSince(before error) bool {
	ctx, cancel := context.WithTimeout(context.Background(), wire.RouteTerm)
	defer cancel()
	err := r.link.lastError(ctx)
	isNew := errors.Is(err, nats.ErrPermissionViolation) && !errors.Is(err, before)
	return isNew && strings.Contains(err.Error(), r.prefix+wire.DirectSubjects)
}

// request sends a request whether or not the door is open, and notes what its fate says of the node.
func (d *door) request(ctx context.Context, header nats.Header, data []byte) (*nats.Msg, error) {
	sent := d.router.now()
	d.mu.Lock()
	d.underWay++
	if d.owedSince == 0 {
		d.owedSince = sent
		d.update()
	}
	d.mu.Unlock()

	reply, err := d.router.link.request(ctx, d.subject, header, data)

	d.mu.Lock()
	defer d.mu.Unlock()
	d.underWay--
	closed := err == nil && reply.Header.Get(wire.RouteHeader) == wire.RouteClosed
	switch {
	case closed || errors.Is(err, nats.ErrNoResponders):
		d.vouchedUntil, d.owedSince = 0, 0
	case err == nil:
		d.vouchedUntil = max(d.vouchedUntil, sent+wire.RouteTerm)
		d.owedSince = 0
		if d.underWay > 0 {
			d.owedSince = d.router.now()
		}
	}
	d.update()
	return reply, err
}

// update works out openUntil and probeFrom. The caller holds the lock.
func (d *door) update() {
	openUntil, probeFrom := d.vouchedUntil, d.vouchedUntil
	if d.owedSince != 0 {
		openUntil = min(openUntil, d.silentFrom())
		// The node may only be waiting for another. It then answers a probe in time to keep the door open.
		probeFrom = min(probeFrom, (d.owedSince+d.silentFrom())/2)
	}
	d.openUntil.Store(int64(openUntil))
	d.probeFrom.Store(int64(probeFrom))
}

// right is what is known of the client's permission for one operation's direct subjects. Node ids are random, so a
// permission covers those of all nodes or none. Until it is proven, one probe at a time tries it.
type right struct {
	mu        sync.Mutex
	proven    bool
	trying    bool
	rest      time.Duration
	restUntil time.Duration
}

// mayProbe reports whether a probe may start. If so, probed must follow.
func (r *right) mayProbe(now time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.proven {
		return true
	}
	if r.trying || now < r.restUntil {
		return false
	}
	r.trying = true
	return true
}

// probed takes in a probe's error, and whether NATS is known to have refused it.
func (r *right) probed(now time.Duration, err error, refused bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trying = false
	switch {
	case err == nil || errors.Is(err, nats.ErrNoResponders):
		r.proven, r.rest = true, 0
	case refused:
		r.proven = false
		r.restUntil = now + refusedRest
	case errors.Is(err, context.DeadlineExceeded):
		// The node may be frozen. Or it was a refusal after all, and a later error has taken its place.
		r.rest = min(max(4*r.rest, time.Second), refusedRest)
		r.restUntil = max(r.restUntil, now+r.rest)
	}
}
