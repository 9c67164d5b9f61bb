package fabric

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/fabric/internal/endpoint"
	"github.com/natslimit/natslimit/fabric/internal/feed"
	"github.com/natslimit/natslimit/fabric/internal/jsapi"
	"github.com/natslimit/natslimit/fabric/internal/subscribe"
	"github.com/natslimit/natslimit/fabric/internal/survey"
	"github.com/natslimit/natslimit/fabric/internal/vault"
	"github.com/natslimit/natslimit/fabric/internal/wait"
)

// inboxSize bounds the frames waiting for a node. NATS drops further ones, and repair makes up for them.
const inboxSize = 2048

// pollInterval is how often a port looks at its connection unasked.
const pollInterval = 250 * time.Millisecond

// MinPayload is the least max_payload under which every frame fits.
const MinPayload = endpoint.MinPayload

// Port is a node's place on NATS: its inbox, and the heartbeats of its cluster. The connection may
// be shared: the port listens in on its error handler, and replaces none.
type Port struct {
	end *endpoint.Endpoint
	// heartbeat is the subject of this node's heartbeats.
	heartbeat  string
	frames     chan *nats.Msg
	reconnects chan struct{}
	closed     chan struct{}

	// lastBeat is when a heartbeat was last published, in Unix nanoseconds.
	lastBeat atomic.Int64
	// unsent counts the frames that were not published, or that the server refused.
	unsent atomic.Uint64
	// silent is set while one of toPeers is refused. A node that was heard but could not answer
	// would keep its keys, and every check of them would wait for it.
	silent atomic.Bool
	// quietUntil is the earliest time at which Send logs another failure.
	quietUntil time.Time

	// Each of these is nil unless it was made before Open.
	vault  *vault.Vault
	feed   *feed.Feed
	survey *survey.Survey
	// These come with the vault, and serve the feed and the survey too.
	client   *jsapi.Client
	prefix   string
	storeLog *slog.Logger

	mu sync.Mutex
	// watchers has one for each connection that has subscriptions. The first is that of the port's own.
	watchers []*subscribe.Watcher
	// toPeers is what the node needs to hear its peers and be heard. It is set once, in Open, and its first
	// permit is the one for heartbeats.
	toPeers []*subscribe.Permit
}

// NewPort makes a port that is not yet open.
func NewPort(nc *nats.Conn) *Port {
	return &Port{
		end:        &endpoint.Endpoint{Conn: nc},
		frames:     make(chan *nats.Msg, inboxSize),
		reconnects: make(chan struct{}, 1),
		closed:     make(chan struct{}),
	}
}

// Await returns once the connection is up.
func (p *Port) Await(ctx context.Context) error {
	changes := p.end.Conn.StatusChanged(nats.CONNECTED, nats.CLOSED)
	defer p.end.Conn.RemoveStatusListener(changes)
	for !p.end.Conn.IsConnected() {
		if p.end.Conn.IsClosed() {
			return fmt.Errorf("wait for NATS: %w", nats.ErrConnectionClosed)
		}
		select {
		case <-changes:
		case <-ctx.Done():
			return fmt.Errorf("wait for NATS: %w", ctx.Err())
		}
	}
	return nil
}

// Open subscribes a node, and waits until the server knows that. Both subjects feed one queue,
// which keeps each peer's frames in order. It fails if the user may not subscribe: a node that
// cannot hear its peers would take itself for the whole cluster, and grant every limit once more.
func (p *Port) Open(ctx context.Context, prefix, id string, log *slog.Logger) error {
	p.end.Log = log
	p.end.ID = id
	p.end.Inboxes = prefix + ".node."
	p.heartbeat = prefix + ".heartbeat." + id
	// The listener comes first, so that no break between subscribing and watching is missed.
	changes := p.end.Conn.StatusChanged(nats.CONNECTED, nats.RECONNECTING, nats.DISCONNECTED, nats.CLOSED)
	if err := p.subscribe(ctx, prefix); err != nil {
		p.end.Conn.RemoveStatusListener(changes)
		p.Close()
		return err
	}
	p.end.Mirror(nats.CONNECTED)
	go p.watch(changes)
	return nil
}

// subscribe makes the port's subscriptions, and has the watcher look after all that the node needs to reach its peers.
func (p *Port) subscribe(ctx context.Context, prefix string) error {
	p.end.Watcher = p.watcherOf(p.end.Conn)
	p.end.Subs = p.end.Watcher.NewSet()
	if err := p.roundTrip(ctx); err != nil {
		return err
	}
	beats := prefix + ".heartbeat.*"
	inbox := subscribe.ToChannel(p.end.Inboxes+p.end.ID, p.frames)
	inbox.Grant = p.end.Inboxes + "*"
	if err := p.end.Subs.Add(ctx, inbox, subscribe.ToChannel(beats, p.frames)); err != nil {
		return err
	}
	toPeers := []*subscribe.Permit{{
		Cause:  "the NATS user may not publish to " + beats + "; add that to its permissions",
		Covers: func(r subscribe.Refusal) bool { return r.Publish && r.Subject == p.heartbeat },
		// The node's next heartbeat serves as the retry.
		Retry: func(since time.Time) bool { return p.lastBeat.Load() > since.UnixNano() },
	}, {
		Cause:  "the NATS user may not publish to " + p.end.Inboxes + "*; add that to its permissions",
		Covers: func(r subscribe.Refusal) bool { return r.Publish && strings.HasPrefix(r.Subject, p.end.Inboxes) },
		Retry:  func(time.Time) bool { return p.tryInboxes() },
	}}
	for _, permit := range toPeers {
		p.end.Watcher.Add(permit)
	}
	toPeers = append(toPeers, p.end.Watcher.SubscriptionPermits()...)
	p.mu.Lock()
	p.toPeers = toPeers
	p.mu.Unlock()
	p.tryInboxes()
	return p.roundTrip(ctx)
}

// tryInboxes makes the server say whether frames may be sent, before there is a peer to send one to. It
// reports whether the question went out.
func (p *Port) tryInboxes() bool {
	return p.end.Conn.Publish(p.end.Inboxes+endpoint.NoNode, nil) == nil
}

// Report returns the causes for which NATS keeps the node from working, and warnings about what it
// works without. Each says what to change. It never blocks.
func (p *Port) Report() (causes, warnings []string) {
	if !p.Connected() {
		if err := p.end.LastError(); err != nil {
			return []string{"no connection to NATS: " + err.Error()}, nil
		}
		return []string{"no connection to NATS"}, nil
	}
	if size := p.MaxPayload(); size < MinPayload {
		causes = append(causes, endpoint.SmallPayload(size))
	}
	p.mu.Lock()
	watchers := p.watchers
	p.mu.Unlock()
	for _, watcher := range watchers {
		itsCauses, itsWarnings := watcher.Report()
		causes = append(causes, itsCauses...)
		warnings = append(warnings, itsWarnings...)
	}
	if p.vault != nil {
		warnings = append(warnings, p.vault.Report()...)
	}
	if p.feed != nil {
		warnings = append(warnings, p.feed.Report()...)
	}
	return causes, warnings
}

// roundTrip returns once the server has answered, over however many connections that takes.
func (p *Port) roundTrip(ctx context.Context) error {
	for {
		if err := p.Await(ctx); err != nil {
			return err
		}
		limited, cancel := context.WithTimeout(ctx, subscribe.FlushTimeout)
		err := p.end.Conn.FlushWithContext(limited)
		cancel()
		if err == nil {
			return nil
		}
		if ctx.Err() != nil {
			return fmt.Errorf("wait for NATS: %w", ctx.Err())
		}
	}
}

// watch follows the state of the connection until the port closes.
func (p *Port) watch(changes chan nats.Status) {
	defer p.end.Conn.RemoveStatusListener(changes)
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for {
		select {
		case status := <-changes:
			p.enter(status)
		case <-poll.C:
			if p.Connected() {
				p.followServer()
			} else {
				// The connection drops a change that finds the channel full, so a port that is down asks.
				p.enter(p.end.Conn.Status())
			}
		case <-p.closed:
			return
		}
	}
}

// followServer takes note of what a server may change under a live connection: its max_payload and its permissions.
func (p *Port) followServer() {
	p.end.ReadMaxPayload()
	cutOff := p.cutOff()
	wasCutOff := p.silent.Swap(cutOff)
	if wasCutOff && !cutOff {
		wait.Signal(p.reconnects)
	}
}

// enter acts on a status of the connection.
func (p *Port) enter(status nats.Status) {
	if status != nats.CONNECTED {
		p.end.Mirror(status)
		return
	}
	// An account's max_payload comes after the server's own, and one frame over it would end the connection
	// for good. So the port stays down until a round trip has made it known.
	if answered := p.greet(); !answered {
		p.end.Mirror(nats.RECONNECTING)
		return
	}
	if p.vault != nil {
		p.vault.Reconnected()
	}
	p.end.Mirror(nats.CONNECTED)
	wait.Signal(p.reconnects)
	if p.feed != nil {
		p.feed.Restart()
	}
}

// greet asks a new server whether frames may be sent, and reports whether it has answered.
func (p *Port) greet() bool {
	if sent := p.tryInboxes(); !sent {
		return false
	}
	return p.end.Watcher.Confirm(context.Background()) == nil
}

// Reconnects signals that the node can reach its peers again after a break.
func (p *Port) Reconnects() <-chan struct{} { return p.reconnects }

// Connected reports whether the connection is up. It never blocks.
func (p *Port) Connected() bool { return p.end.Connected() }

// MaxPayload returns the server's limit on a message. It never blocks.
func (p *Port) MaxPayload() int { return p.end.MaxPayload() }

// Close waits briefly for what was sent to reach the server, and unsubscribes. The connection stays open.
func (p *Port) Close() {
	close(p.closed)
	if p.Connected() {
		if p.vault != nil {
			p.vault.Peers().Leave()
		}
		_ = p.end.Conn.FlushTimeout(subscribe.FlushTimeout) // fails only if the connection is down
	}
	if p.end.Subs != nil {
		p.end.Subs.Close()
	}
}
