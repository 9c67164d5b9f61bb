package client

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/route"
)

const (
	// A hint about a kind is asked for once it has had hintChecks more checks, and hintPause has passed. So a
	// program that makes only a few checks never routes.
	hintChecks = 16
	hintPause  = 250 * time.Millisecond
	// A hint may rest on a single check, so a kind is routed until this many in a row have advised against it.
	hintsToStop = 8
	// maxKinds bounds the kinds that are known. A further one takes the place of any other.
	maxKinds = 1024
)

// kind is what the checks have in common that one hint is about.
type kind struct {
	rule        string
	limit       int64
	window      time.Duration
	algorithm   limiter.Algorithm
	calendar    limiter.Calendar
	timezone    string
	consistency limiter.Consistency
	ticket      bool
}

func kindOf(c *limiter.Check) kind {
	return kind{c.Rule, c.Limit, c.Window, c.Algorithm, c.Calendar, c.Timezone, c.Consistency, c.Ticket != ""}
}

// hinting is the asking for hints about one kind.
type hinting struct {
	checks  int // since the last ask
	askedAt time.Duration
	against int // the hints in a row that advised against routing
}

// routes is what the hints have said. It is replaced, never changed, so that a check takes no lock.
type routes struct {
	route.Map
	// seeds has the kinds that are routed.
	seeds map[kind]uint64
	// doors has a door of each node for each of wire.RoutedSubjects.
	doors map[route.Node]*[len(wire.RoutedSubjects)]door
}

// router sends the checks that need their owner straight to it. The nodes say which those are, in hints that
// come with ordinary replies.
type router struct {
	link   *link
	prefix string
	// off is set if the router asks for no hints, and so sends everything by the usual subjects.
	off     bool
	started time.Time
	routes  atomic.Pointer[routes]
	rights  [len(wire.RoutedSubjects)]right

	mu    sync.Mutex
	kinds map[kind]*hinting
}

func newRouter(l *link, prefix string, off bool) *router {
	r := &router{link: l, prefix: prefix, off: off, started: time.Now(), kinds: map[kind]*hinting{}}
	r.routes.Store(&routes{})
	return r
}

// now is never zero, which stands for no time.
func (r *router) now() time.Duration { return time.Since(r.started) + 1 }

// doorFor returns the door for checks that travel together, or nil for the usual subject.
func (r *router) doorFor(subject string, checks []limiter.Check) *door {
	known := r.routes.Load()
	if len(known.seeds) == 0 {
		return nil
	}
	op := slices.Index(wire.RoutedSubjects[:], subject)
	owner, next := known.ownerOfMost(checks)
	doors := known.doors[owner]
	if op < 0 || doors == nil {
		return nil
	}
	now := r.now()
	if doors[op].want(now) {
		return &doors[op]
	}
	// The queue group would give a frozen owner some of these checks, and the next node gives it none. But a node
	// that merely has no door, such as one of an earlier release, must not have its load put on another.
	if others := known.doors[next]; others != nil && doors[op].isSilent(now) && others[op].want(now) {
		return &others[op]
	}
	return nil
}

// ownerOfMost returns the node that most of some checks need, and the one next in line. Both are zero if no check
// needs a node. Of a long batch it looks only at the start.
func (known *routes) ownerOfMost(checks []limiter.Check) (owner, next route.Node) {
	var owners [limiter.MaxAll]route.Node
	most := 0
	for i := range min(len(checks), len(owners)) {
		c := &checks[i]
		// A crash would leave all of a pool's waiters without an answer for as long as they queue.
		if c.QueueFor != 0 || c.Waiter != "" {
			return 0, 0
		}
		first, second := known.ownersOf(c)
		owners[i] = first
		votes := 0
		for _, other := range owners[:i+1] {
			if other == first {
				votes++
			}
		}
		if first != 0 && votes > most {
			most = votes
			owner, next = first, second
		}
	}
	return owner, next
}

func (known *routes) ownersOf(c *limiter.Check) (owner, next route.Node) {
	seed, routed := known.seeds[kindOf(c)]
	switch {
	case !routed:
		return 0, 0
	case c.Ticket != "":
		return route.Issuer(c.Ticket), 0
	}
	return known.Owners(seed, c.Key)
}

// request is a message to the cluster.
type request struct {
	// subject is the usual one, and follows the prefix. It is used if door is nil or has shut.
	subject string
	door    *door
	header  nats.Header
	data    []byte
	// checks are those in data, if any.
	checks []limiter.Check
}

// send makes a request, and now and then asks for a hint with it.
func (r *router) send(ctx context.Context, req *request) (*nats.Msg, error) {
	about := r.dueForHint(req.subject, req.checks)
	if about < 0 {
		return r.deliver(ctx, req, req.header)
	}
	asking := nats.Header{wire.RouteHeader: {strconv.Itoa(about)}}
	maps.Copy(asking, req.header)
	reply, err := r.deliver(ctx, req, asking)
	if errors.Is(err, nats.ErrMaxPayload) {
		return r.deliver(ctx, req, req.header) // nothing was sent, and it may fit without the question
	}
	if err == nil {
		r.learn(kindOf(&req.checks[about]), reply.Header.Get(wire.RouteHeader))
	}
	return reply, err
}

func (r *router) deliver(ctx context.Context, req *request, header nats.Header) (*nats.Msg, error) {
	if req.door != nil && req.door.isOpen(r.now()) {
		reply, err := req.door.request(ctx, header, req.data)
		// Only this error shows that no node has the request, so that it cannot be charged twice.
		if !errors.Is(err, nats.ErrNoResponders) {
			return reply, err
		}
	}
	return r.link.request(ctx, r.prefix+req.subject, header, req.data)
}

// dueForHint returns the index of a check to ask for a hint about, or -1. It draws one check to stand for them all.
func (r *router) dueForHint(subject string, checks []limiter.Check) int {
	if r.off || len(checks) == 0 || !slices.Contains(wire.RoutedSubjects[:], subject) {
		return -1
	}
	index := rand.IntN(len(checks))
	k, now := kindOf(&checks[index]), r.now()
	r.mu.Lock()
	defer r.mu.Unlock()
	h := r.kinds[k]
	if h == nil {
		r.makeRoom()
		h = &hinting{askedAt: -hintPause}
		r.kinds[k] = h
	}
	h.checks += len(checks)
	if h.checks < hintChecks || now-h.askedAt < hintPause {
		return -1
	}
	h.checks, h.askedAt = 0, now
	return index
}

// makeRoom forgets some kind if there are too many. The caller holds the lock.
func (r *router) makeRoom() {
	for k := range r.kinds {
		if len(r.kinds) < maxKinds {
			return
		}
		delete(r.kinds, k)
		r.routes.Store(r.routes.Load().without(k))
	}
}

// learn takes in the answer to an ask. A reply without a hint, as from an earlier release, advises against routing.
func (r *router) learn(k kind, answer string) {
	hint, hinted := route.Parse(answer)
	r.mu.Lock()
	defer r.mu.Unlock()
	h, known := r.kinds[k], r.routes.Load()
	if h == nil {
		return // it was forgotten meanwhile
	}
	if hinted && (hint.Segments != known.Segments || !slices.Equal(hint.Nodes, known.Nodes)) {
		known = r.remapped(known, hint.Map)
	}
	h.against++
	switch {
	case hinted && hint.Direct:
		h.against = 0
		known = known.with(k, hint.Seed)
	case h.against >= hintsToStop:
		known = known.without(k)
	}
	r.routes.Store(known)
}

// remapped returns the routes under another map. The nodes that stay keep their doors.
func (r *router) remapped(known *routes, m route.Map) *routes {
	changed := &routes{Map: m, seeds: known.seeds, doors: map[route.Node]*[len(wire.RoutedSubjects)]door{}}
	for _, node := range m.Nodes {
		doors := known.doors[node]
		if doors == nil {
			doors = new([len(wire.RoutedSubjects)]door)
			for op, subject := range wire.RoutedSubjects {
				doors[op] = door{router: r, right: &r.rights[op], subject: r.prefix + wire.DirectSubject(node.String(), subject)}
			}
		}
		changed.doors[node] = doors
	}
	return changed
}

func (known *routes) with(k kind, seed uint64) *routes {
	if old, routed := known.seeds[k]; routed && old == seed {
		return known
	}
	changed := *known
	changed.seeds = map[kind]uint64{}
	maps.Copy(changed.seeds, known.seeds)
	changed.seeds[k] = seed
	return &changed
}

func (known *routes) without(k kind) *routes {
	if _, routed := known.seeds[k]; !routed {
		return known
	}
	changed := *known
	changed.seeds = maps.Clone(known.seeds)
	delete(changed.seeds, k)
	return &changed
}
