package subscribe

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

// Subscription describes a subject that a node listens to.
type Subscription struct {
	// Queue is the queue group, or empty.
	Subject, Queue string
	Handler        nats.MsgHandler
	// Messages and Bytes bound what waits for Handler. Further messages are dropped and counted.
	Messages, Bytes int
	// Feature names what the node lacks while NATS refuses the subject. If it is empty, the node
	// is not ready meanwhile.
	Feature string
	// NeedsPeers gives the subject up while NATS refuses what the node needs to talk with its peers.
	// Its queue group then serves from nodes that know the counts.
	NeedsPeers bool
	// Shortcut is set if the subject only saves time. A refusal is then no warning, and is seldom tried again.
	// It needs a Feature.
	Shortcut bool
	// Grant is the permission to ask for, if that is wider than Subject.
	Grant string

	frames chan *nats.Msg // takes the place of Handler
}

// Subscriptions is a set of subscriptions that are made again whenever the server has refused or
// dropped one. It is safe for concurrent use.
type Subscriptions struct {
	watcher *Watcher
	open    atomic.Int64  // the number of subscriptions whose handler may still run
	dropped atomic.Uint64 // the messages dropped by subscriptions that have been given up
	// draining is what Drain gave up. The watcher's changing lock guards it.
	draining []*nats.Subscription
	before   func()
}

// subscription is a Subscription in a watcher's hands.
type subscription struct {
	Subscription
	permit  Permit
	set     *Subscriptions
	current atomic.Pointer[nats.Subscription] // nil while it is given up
}

// NewSet returns an empty set on the connection.
func (w *Watcher) NewSet() *Subscriptions { return &Subscriptions{watcher: w} }

// Subscribe adds a subscription to one of the watcher's sets, and does not wait for the server's word.
func (w *Watcher) Subscribe(set *Subscriptions, wanted Subscription) (*Permit, error) {
	sub, err := set.add(wanted)
	return &sub.permit, err
}

// SubscriptionPermits returns the permit of each subscription on the connection.
func (w *Watcher) SubscriptionPermits() (permits []*Permit) {
	for _, sub := range w.subscriptions() {
		permits = append(permits, &sub.permit)
	}
	return permits
}

// ToChannel describes a subscription whose messages go to a channel.
func ToChannel(subject string, frames chan *nats.Msg) Subscription {
	return Subscription{Subject: subject, frames: frames}
}

// Before makes the handlers that are added afterwards call f before they take a message. It must not be
// called at the same time as Add.
func (s *Subscriptions) Before(f func()) { s.before = f }

// Add subscribes, and waits for the server's word. It fails if the user may not subscribe to a
// subject that the node cannot work without. A link that is down is no error, as subscriptions are
// sent again when it returns.
func (s *Subscriptions) Add(ctx context.Context, all ...Subscription) error {
	for _, wanted := range all {
		sub, err := s.add(wanted)
		if err != nil {
			return fmt.Errorf("subscribe to %s: %w", wanted.Subject, err)
		}
		if !sub.permit.isEssential() || !s.watcher.nc.IsConnected() {
			continue
		}
		// A connection remembers only its last refusal, so each that matters is confirmed at once.
		unconfirmed := s.watcher.Confirm(ctx)
		if unconfirmed == nil && s.watcher.Refuses(&sub.permit) {
			return fmt.Errorf("%w: %s", nats.ErrPermissionViolation, sub.permit.Cause)
		}
	}
	return nil
}

func (s *Subscriptions) add(wanted Subscription) (*subscription, error) {
	if handler, before := wanted.Handler, s.before; before != nil {
		wanted.Handler = func(msg *nats.Msg) {
			before()
			handler(msg)
		}
	}
	w := s.watcher
	sub := &subscription{Subscription: wanted, set: s}
	sub.permit = Permit{
		Cause:    "the NATS user may not subscribe to " + cmp.Or(wanted.Grant, wanted.Subject) + "; add that to its permissions",
		Feature:  wanted.Feature,
		shortcut: wanted.Shortcut,
		Covers:   func(r Refusal) bool { return !r.Publish && r.Subject == wanted.Subject },
		Retry:    func(time.Time) bool { return w.renew(sub) },
	}
	w.changing.Lock()
	defer w.changing.Unlock()
	w.mu.Lock()
	w.permits = append(w.permits, &sub.permit)
	w.subs = append(w.subs, sub)
	w.mu.Unlock()
	if wanted.NeedsPeers && w.cutOff() {
		return sub, nil // standBy subscribes once the peers are back
	}
	return sub, sub.subscribe()
}

// subscribe sends the subscription to the server. The caller holds the watcher's changing lock.
func (s *subscription) subscribe() error {
	nc := s.set.watcher.nc
	if s.frames != nil {
		made, err := nc.ChanSubscribe(s.Subject, s.frames)
		s.current.Store(made)
		return err
	}
	made, err := nc.QueueSubscribe(s.Subject, s.Queue, s.Handler)
	if err == nil {
		s.set.open.Add(1)
		made.SetClosedHandler(func(string) { s.set.open.Add(-1) })
		err = made.SetPendingLimits(s.Messages, s.Bytes)
	}
	s.current.Store(made)
	return err
}

// giveUp ends the subscription once what has arrived is handled. It returns the library's subscription,
// or nil if there was none. The caller holds the watcher's changing lock.
func (s *subscription) giveUp() *nats.Subscription {
	old := s.current.Swap(nil)
	if old == nil {
		return nil
	}
	s.set.dropped.Add(drops(old))
	_ = old.Drain() // fails only when there is nothing left to drain
	return old
}

func drops(sub *nats.Subscription) uint64 {
	n, _ := sub.Dropped()
	return uint64(max(n, 0))
}

// Dropped counts the messages that found their queue full. It never blocks.
func (s *Subscriptions) Dropped() uint64 {
	total := s.dropped.Load()
	for _, sub := range s.watcher.subscriptions() {
		if current := sub.current.Load(); sub.set == s && current != nil {
			total += drops(current)
		}
	}
	return total
}

// Granted reports whether every subject of the set is subscribed to, as far as the server has said. It never blocks.
func (s *Subscriptions) Granted() bool {
	w := s.watcher
	w.mu.Lock()
	defer w.mu.Unlock()
	return !slices.ContainsFunc(w.subs, func(sub *subscription) bool {
		return sub.set == s && (sub.permit.isRefused() || sub.current.Load() == nil)
	})
}

// Drain gives up every subject. The handlers still get what has arrived.
func (s *Subscriptions) Drain() {
	w := s.watcher
	w.changing.Lock()
	defer w.changing.Unlock()
	for _, sub := range w.subscriptions() {
		if sub.set != s {
			continue
		}
		if old := sub.giveUp(); old != nil {
			s.draining = append(s.draining, old)
		}
		w.mu.Lock()
		w.subs = slices.DeleteFunc(w.subs, func(other *subscription) bool { return other == sub })
		w.permits = slices.DeleteFunc(w.permits, func(p *Permit) bool { return p == &sub.permit })
		w.mu.Unlock()
	}
}

// Drained reports whether Drain is complete, and no handler runs any more.
func (s *Subscriptions) Drained() bool { return s.open.Load() == 0 }

// Close gives up every subject, and abandons what has not been handled.
func (s *Subscriptions) Close() {
	s.Drain()
	s.watcher.changing.Lock()
	defer s.watcher.changing.Unlock()
	for _, sub := range s.draining {
		_ = sub.Unsubscribe() // fails only when it is gone already
	}
	s.draining = nil
}

func (w *Watcher) subscriptions() []*subscription {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.subs)
}

// renew makes a subscription anew, and reports whether it has.
func (w *Watcher) renew(sub *subscription) bool {
	w.changing.Lock()
	defer w.changing.Unlock()
	old := sub.giveUp()
	if old == nil {
		return false // it was drained, or is standing by
	}
	return sub.subscribe() == nil
}

// renewAll makes every subscription anew and in order, since a server that is out of room does not
// say which one it refused.
func (w *Watcher) renewAll() {
	w.changing.Lock()
	defer w.changing.Unlock()
	var active []*subscription
	for _, sub := range slices.Backward(w.subscriptions()) {
		if old := sub.giveUp(); old != nil {
			active = append(active, sub)
		}
	}
	for _, sub := range slices.Backward(active) {
		_ = sub.subscribe() // fails only on a closed connection
	}
}

// standBy gives up the subjects that need peers while the node is cut off, and takes them up again afterwards.
func (w *Watcher) standBy() {
	w.changing.Lock()
	defer w.changing.Unlock()
	apart := w.apart // only this goroutine writes it
	if w.cutOff() {
		apart = time.Now()
	} else if time.Since(apart) > rejoinTime {
		apart = time.Time{}
	}
	for _, sub := range w.subscriptions() {
		switch {
		case !sub.NeedsPeers:
		case !apart.IsZero():
			sub.giveUp()
		case sub.current.Load() == nil:
			_ = sub.subscribe() // fails only on a closed connection
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.apart = apart
}
