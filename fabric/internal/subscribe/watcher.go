package subscribe

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

// FlushTimeout bounds the wait for the server to confirm what was sent.
const FlushTimeout = 2 * time.Second

const (
	// tickInterval is how often a watcher acts, and how long a retry must go unrefused to count.
	tickInterval = 250 * time.Millisecond
	// What a node needs is tried again about every retryInterval. For what it can do without, the wait
	// starts there and doubles up to longestRetry, since the server logs every refusal.
	retryInterval = time.Second
	longestRetry  = time.Minute
	// shortcutRetry is the wait for what only saves time.
	shortcutRetry = 5 * time.Minute
	// rejoinTime is how long a node that was cut off leaves its peers to answer, before it takes checks again.
	rejoinTime = time.Second
)

// Watcher looks after a node's permits and subscriptions on one connection. It is safe for concurrent use.
type Watcher struct {
	nc  *nats.Conn
	log *slog.Logger
	// cutOff reports whether the server keeps the node from its peers.
	cutOff func() bool
	// unpublished is told of every subject to which a publish was refused. It must not block.
	unpublished func(subject string)

	// changing is held while subscribing or unsubscribing, which blocks while the connection redials.
	changing sync.Mutex

	mu      sync.Mutex
	permits []*Permit
	subs    []*subscription // in the order in which they get the connection's room
	// lastSeen is the latest refusal that was heard, by which it is known if it comes again.
	lastSeen error
	// apart is when the node was last found cut off. It is zero once the node has had time to meet its peers again.
	apart time.Time
}

// NewWatcher makes the watcher of a connection. It does nothing before Start.
func NewWatcher(nc *nats.Conn, log *slog.Logger, cutOff func() bool, unpublished func(subject string)) *Watcher {
	return &Watcher{nc: nc, log: log, cutOff: cutOff, unpublished: unpublished}
}

// Conn returns the connection that is watched.
func (w *Watcher) Conn() *nats.Conn { return w.nc }

// Start runs the watcher until the channel is closed. The connection's own error handler is still called.
func (w *Watcher) Start(closed <-chan struct{}) {
	w.lastSeen = w.nc.LastError()
	w.Add(&Permit{
		Cause:  "the NATS connection has reached its limit of subscriptions; raise max_subscriptions of the server, account or user",
		Covers: func(r Refusal) bool { return r.Subject == "" },
		Retry: func(time.Time) bool {
			w.renewAll()
			return true
		},
	})
	// Someone may chain another handler after this one, so it can never be removed. It reaches the watcher
	// through a pointer that is cleared at the end, or a shared connection would keep a closed node in memory.
	var running atomic.Pointer[Watcher]
	running.Store(w)
	next := w.nc.ErrorHandler()
	w.nc.SetErrorHandler(func(nc *nats.Conn, sub *nats.Subscription, err error) {
		minor := false
		if watcher := running.Load(); watcher != nil {
			minor = watcher.hear(err)
		}
		if !minor && next != nil {
			next(nc, sub, err)
		}
	})
	go func() {
		defer running.Store(nil)
		ticker := time.NewTicker(tickInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				w.tick()
			case <-closed:
				return
			}
		}
	}()
}

// Add has the watcher look after a permit, which starts out granted.
func (w *Watcher) Add(p *Permit) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.permits = append(w.permits, p)
}

// hear notes an error of the connection, and reports whether it concerns only features that the
// node can do without. The watcher logs those once, so the connection's own handler is spared them.
func (w *Watcher) hear(err error) (minor bool) {
	r, ok := ReadRefusal(err)
	if !ok {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// The handler and catchUp may both bring the same error, and one publish must not count twice.
	if r.Publish && !errors.Is(err, w.lastSeen) {
		w.unpublished(r.Subject)
	}
	w.lastSeen = err
	for _, p := range w.permits {
		switch {
		case !p.Covers(r):
		case p.Spare:
			minor = true
		default:
			p.refuse(time.Now())
			minor = !p.isEssential()
		}
	}
	return minor
}

// catchUp hears the connection's latest error ahead of the handler, which is called later and which
// the connection's owner may have replaced.
func (w *Watcher) catchUp() {
	err := w.nc.LastError()
	w.mu.Lock()
	news := err != nil && !errors.Is(err, w.lastSeen)
	w.mu.Unlock()
	if news {
		w.hear(err)
	}
}

// Confirm returns once the server has read all that was sent, and its latest refusal has been heard.
func (w *Watcher) Confirm(ctx context.Context) error {
	limited, cancel := context.WithTimeout(ctx, FlushTimeout)
	defer cancel()
	err := w.nc.FlushWithContext(limited)
	w.catchUp()
	return err
}

// tick retries the permits that are due.
func (w *Watcher) tick() {
	if !w.nc.IsConnected() {
		return
	}
	w.catchUp()
	w.standBy()
	due := w.review(time.Now())
	if len(due) == 0 {
		return
	}
	var unasked []*Permit
	for p, since := range due {
		asked := p.Retry(since)
		if !asked {
			unasked = append(unasked, p)
		}
	}
	err := w.Confirm(context.Background())
	w.mu.Lock()
	defer w.mu.Unlock()
	for p := range due {
		// The server's silence proves nothing about a retry that never reached it.
		if err != nil || slices.Contains(unasked, p) {
			p.onTrial = false
		}
	}
}

// review grants the permits that passed their trial and logs what has changed. It puts on trial
// those to be retried, and returns them with the times of their refusals.
func (w *Watcher) review(now time.Time) (due map[*Permit]time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var lacking []*Permit
	due = map[*Permit]time.Time{}
	for _, p := range w.permits {
		switch {
		case !p.isRefused():
		case p.onTrial:
			p.grant()
			w.log.Info("NATS has stopped refusing", "cause", p.Cause)
		case p.shortcut && !p.logged:
			p.logged = true
			p.backoff = shortcutRetry
			w.log.Info(p.Feature+" is off, which costs only speed", "cause", p.Cause)
		case !p.logged && !p.isEssential():
			lacking = append(lacking, p)
		case !p.logged:
			p.logged = true
			w.log.Error("not ready", "cause", p.Cause)
		case p.isEssential() && now.Sub(p.refused) >= retryInterval/2:
			p.onTrial = true
			due[p] = p.refused
		case now.Sub(p.refused) >= retryInterval+p.backoff:
			p.onTrial = true
			due[p] = p.refused
			if !p.shortcut {
				p.backoff = min(2*p.backoff+retryInterval, longestRetry-retryInterval)
			}
		}
	}
	w.logLacking(lacking, now)
	return due
}

// logLacking logs the features that the node lacks. It waits until no further refusal has come for a tick,
// so that refusals that come together share a line. The caller holds mu.
func (w *Watcher) logLacking(lacking []*Permit, now time.Time) {
	isFresh := func(p *Permit) bool { return now.Sub(p.refused) < tickInterval }
	if len(lacking) == 0 || slices.ContainsFunc(lacking, isFresh) {
		return
	}
	for _, p := range lacking {
		p.logged = true
	}
	w.log.Warn("the NATS permissions shut out some features; the rest is served", "features", strings.Join(describe(lacking), "; "))
}

// describe gives a line for each feature, with the first of its causes.
func describe(lacking []*Permit) (lines []string) {
	seen := map[string]bool{}
	for _, p := range lacking {
		if !seen[p.Feature] {
			seen[p.Feature] = true
			lines = append(lines, p.Feature+" is off: "+p.Cause)
		}
	}
	return lines
}

// Report returns why the node cannot work, and what it works without. It never blocks.
func (w *Watcher) Report() (causes, warnings []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var lacking []*Permit
	for _, p := range w.permits {
		switch {
		case !p.isRefused(), p.shortcut:
		case p.isEssential():
			causes = append(causes, p.Cause)
		default:
			lacking = append(lacking, p)
		}
	}
	if len(causes) == 0 && !w.apart.IsZero() {
		causes = append(causes, "the node is meeting its peers again")
	}
	return causes, describe(lacking)
}

// Refuses reports whether the server refuses any of the permits. It never blocks.
func (w *Watcher) Refuses(permits ...*Permit) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.ContainsFunc(permits, (*Permit).isRefused)
}
