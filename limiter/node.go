package limiter

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/limiter/internal/host/gentle"
	"github.com/natslimit/natslimit/limiter/internal/host/operator"
	"github.com/natslimit/natslimit/limiter/internal/host/snapshot"
)

// Node is a member of a cluster that decides in this process. It is safe for concurrent use.
type Node struct {
	engine  *Engine
	port    *fabric.Port
	console *operator.Console
	state   *snapshot.File // nil without a state file
	wake    chan struct{}  // has run call the engine's Step

	// These mark the stages of the node's life, in order.
	joined  chan struct{} // closed once the node has synced
	stopped chan struct{} // closed after the goodbye
	closed  chan struct{} // closed once the state file is written too
	err     error         // of that write
}

// Join starts a node on a NATS connection, and returns once it has the cluster's counts and overrides.
// It waits for the connection if need be; ctx bounds only this call. The connection stays the caller's:
// close the node first. The node owns its part of the keys like any other member, but answers
// only the calls made on it.
func Join(ctx context.Context, nc *nats.Conn, cfg Config) (*Node, error) {
	if nc == nil {
		return nil, errors.New("limiter.Join needs a NATS connection")
	}
	n := &Node{
		port:    fabric.NewPort(nc),
		wake:    make(chan struct{}, 1),
		joined:  make(chan struct{}),
		stopped: make(chan struct{}),
		closed:  make(chan struct{}),
	}
	var err error
	n.engine, err = NewEngine(cfg, Env{
		Clock:     systemClock{start: time.Now()},
		Rand:      rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		Transport: n.port,
		Wake:      n.nudge,
	})
	if err != nil {
		return nil, err
	}
	if err := n.open(ctx); err != nil {
		return nil, err
	}
	// The first state of the overrides is replaced once they have been read, or found out of reach. It is
	// taken before run starts, which could otherwise have replaced it already.
	loaded := n.console.Overrides.State().Replaced
	go n.run()
	go n.keepState()
	for _, step := range []<-chan struct{}{n.joined, loaded} {
		select {
		case <-step:
		case <-ctx.Done():
			_ = n.Close(ctx)
			return nil, ctx.Err()
		}
	}
	return n, nil
}

// open restores the state file, and subscribes to the cluster's subjects.
func (n *Node) open(ctx context.Context) error {
	e := n.engine
	if e.cfg.StateFile != "" {
		if err := n.loadState(ctx); err != nil {
			return err
		}
	}
	n.openConsole()
	return n.port.Open(ctx, n.Prefix(), e.ID(), e.log)
}

// loadState finds a bad path at once, but reads the state file only when NATS is there: a node offers
// restored counts to its peers for a limited time.
func (n *Node) loadState(ctx context.Context) error {
	e := n.engine
	state, err := snapshot.NewFile(snapshot.Config{
		Path:     e.cfg.StateFile,
		Interval: e.cfg.StateInterval,
		Node:     e.ID(),
		Write:    e.Snapshot,
		Restore:  e.restore,
		Keys:     e.table.Len,
		Log:      e.log,
	})
	if err != nil {
		return err
	}
	n.state = state
	if err := n.port.Await(ctx); err != nil {
		return err
	}
	return state.Load()
}

// keepState writes the state file, if there is one, at intervals and after the goodbye. The node is then closed.
func (n *Node) keepState() {
	if n.state != nil {
		n.err = n.state.Keep(n.stopped)
	}
	<-n.stopped
	close(n.closed)
}

// nudge has run call the engine soon. It never blocks.
func (n *Node) nudge() {
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

// maxFramesPerStep keeps a flood of frames from delaying the engine's Step without end.
const maxFramesPerStep = 256

// run is the node's one protocol goroutine. It drives the engine until that has left.
func (n *Node) run() {
	defer close(n.stopped)
	defer n.port.Close()
	stopConsole := n.startConsole()
	defer stopConsole()
	e := n.engine
	joined := false
	timer := time.NewTimer(0)
	defer timer.Stop()
	var due time.Time // when the timer fires, or zero if it has fired
	for {
		select {
		case msg := <-n.port.Frames():
			n.port.Take(msg, e.Receive)
		case <-n.port.Reconnects():
			e.reconnected()
		case <-n.wake:
		case <-timer.C:
			due = time.Time{}
		}
		// What has arrived is read before any timeout is judged, and is answered together.
		for range min(len(n.port.Frames()), maxFramesPerStep) {
			n.port.Take(<-n.port.Frames(), e.Receive)
		}
		wait := e.Step()
		// The timer is only ever set earlier. If it then fires too soon, that costs one idle step.
		if next := time.Now().Add(wait); due.IsZero() || next.Before(due) {
			due = next
			timer.Reset(wait)
		}
		if !joined && !e.views.Load().Joining {
			joined = true
			close(n.joined)
		}
		if e.board.Closed() && e.Left() {
			return
		}
	}
}

// Close answers the checks in hand, hands this node's counts to its peers, says goodbye and writes
// the state file. If ctx ends first, the goodbye is said without waiting for the hand-over.
// Later checks are denied as Unavailable.
func (n *Node) Close(ctx context.Context) error {
	n.engine.Leave()
	select {
	case <-n.stopped:
		<-n.closed
		return n.err
	case <-ctx.Done():
		n.engine.leaveWithin(0)
		<-n.closed
		return errors.Join(ctx.Err(), n.err)
	}
}

// SetRules puts new rules in force on this node. Counts are kept.
func (n *Node) SetRules(rules *Rules) {
	n.engine.SetRules(rules)
	n.console.Reloaded(nil)
}

// DismissWaiters does what [Engine.DismissWaiters] does.
func (n *Node) DismissWaiters() { n.engine.DismissWaiters() }

// LimitNames returns the names of a rule's limits, or none if it has only its own or is unknown. It lets a server
// tell how large a reply can get.
func (n *Node) LimitNames(rule string) []string {
	set := &n.engine.rules.Load().set
	index := set.Index(rule)
	if index < 0 {
		return nil
	}
	return slices.Clone(set.LimitNames(index))
}

// Prefix returns the first part of the cluster's subjects.
func (n *Node) Prefix() string { return n.engine.cfg.Prefix }

// Status returns the node's view of its cluster.
func (n *Node) Status() Status {
	s := n.engine.Status()
	s.Causes, s.Warnings = n.port.Report()
	if !s.Ready {
		s.Causes = append(s.Causes, stateCause(s.Members[0].State))
	}
	s.Ready = len(s.Causes) == 0
	s.Warnings = append(s.Warnings, n.console.Warnings()...)
	abouts := n.console.Survey.Peers()
	abouts[s.Members[0].ID] = n.console.About()
	for i := range s.Members {
		s.Members[i].ReloadFailed = abouts[s.Members[i].ID].ReloadFailed
	}
	return s
}

// Stats returns the node's running totals.
func (n *Node) Stats() Stats {
	s := n.engine.Stats()
	s.Dropped += n.port.Dropped()
	if n.state != nil {
		s.SnapshotFailures = n.state.Failures()
	}
	return s
}

// Fullest returns up to count counters, the fullest first. It looks at every counter.
func (n *Node) Fullest(count int) []KeyUse { return n.engine.fullest(count, gentle.Pace(scanPatience)) }
