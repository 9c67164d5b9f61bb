package jsapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/natslimit/natslimit/fabric/internal/endpoint"
	"github.com/natslimit/natslimit/fabric/internal/subscribe"
	"github.com/natslimit/natslimit/fabric/kv"
)

// Client talks to one JetStream. It is safe for concurrent use.
type Client struct {
	end   *endpoint.Endpoint
	Store kv.Store
	log   *slog.Logger
	inbox string // a request's number follows it
	// Unasked gets what reaches the inbox and answers no waiting request, such as the records of a pull.
	// Those are dropped if it is nil or full. It must be set before the first request.
	Unasked chan<- *nats.Msg

	subscribing sync.Mutex
	replies     *subscribe.Permit // nil before the first request

	last atomic.Uint64 // the number of the latest request

	mu      sync.Mutex
	waiting map[string]pending // by reply subject
	// trips has how long the latest requests took, the newest first. It is zero where there was none.
	trips [4]time.Duration
	// fullAt is when a write was last refused for lack of storage, unless one has passed since.
	fullAt atomic.Pointer[time.Time]
}

// pending is one copy of a request that waits for its answer.
type pending struct {
	subject string
	sent    time.Time
	answer  chan *nats.Msg // gets nil if the request may not be published
}

// resolve never blocks: a request that was sent several times takes the first answer.
func (p pending) resolve(reply *nats.Msg) {
	select {
	case p.answer <- reply:
	default:
	}
}

// NewClient makes a client. It sends nothing yet.
func NewClient(end *endpoint.Endpoint, store kv.Store, log *slog.Logger) *Client {
	return &Client{end: end, Store: store, log: log, inbox: end.Conn.NewInbox() + ".", waiting: map[string]pending{}}
}

// Listen subscribes to the replies unless that is done, and returns an error while the server refuses it.
// It waits for the first request, since a node that needs no JetStream needs no permission for an inbox.
func (c *Client) Listen(ctx context.Context) error {
	c.subscribing.Lock()
	defer c.subscribing.Unlock()
	watcher := c.end.Watcher
	if c.replies == nil {
		grant := cmp.Or(c.end.Conn.Opts.InboxPrefix, "_INBOX") + ".>"
		replies, err := watcher.Subscribe(c.end.Subs, subscribe.Subscription{
			Subject: c.inbox + "*", Grant: grant, Feature: "strict",
			Handler: c.deliver, Messages: nats.DefaultSubPendingMsgsLimit, Bytes: nats.DefaultSubPendingBytesLimit,
		})
		if err != nil {
			return err
		}
		c.replies = replies
		_ = watcher.Confirm(ctx) // if it fails, so does the request
	}
	if watcher.Refuses(c.replies) {
		return errors.New(c.replies.Cause)
	}
	return nil
}

// deliver handles every message that reaches the inbox.
func (c *Client) deliver(reply *nats.Msg) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p, ok := c.waiting[reply.Subject]; ok {
		delete(c.waiting, reply.Subject)
		copy(c.trips[1:], c.trips[:])
		c.trips[0] = time.Since(p.sent)
		p.resolve(reply)
		return
	}
	select {
	case c.Unasked <- reply:
	default:
	}
}

// NextReply returns a subject in the client's inbox that has not been used before.
func (c *Client) NextReply() string { return c.inbox + strconv.FormatUint(c.last.Add(1), 36) }

// Refused fails the requests to a subject that the server does not let this user publish to.
func (c *Client) Refused(subject string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for reply, p := range c.waiting {
		if p.subject == subject {
			delete(c.waiting, reply)
			p.resolve(nil)
		}
	}
}

// RoundTrip returns how far away JetStream is, or zero before its first answer. It is the quickest of
// the latest requests, since one slow answer says more of the server than of the way there.
func (c *Client) RoundTrip() (least time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, trip := range c.trips {
		if trip <= 0 {
			continue
		}
		if least == 0 || trip < least {
			least = trip
		}
	}
	return least
}

// Patience returns how long a request may go unanswered before it counts as lost.
func (c *Client) Patience() time.Duration { return max(250*time.Millisecond, 2*c.RoundTrip()) }

// leaderTime is how long a stream may take to choose its leader.
const leaderTime = 2 * time.Second

// Allowing returns a context with time for some requests in a row, and for a stream to choose its leader.
func (c *Client) Allowing(ctx context.Context, requests int) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, leaderTime+time.Duration(requests)*c.RoundTrip())
}

// Request sends msg once, and decodes the reply into answer. grant is the permission that the subject
// needs. A refusal by JetStream is a *jetstream.APIError.
func (c *Client) Request(ctx context.Context, msg *nats.Msg, grant string, answer any) error {
	return c.exchange(ctx, msg, grant, answer, 0)
}

// insist is Request for what is safe to repeat. It sends msg again for as long as it meets silence,
// which is how JetStream answers while a stream is choosing its leader. An answer to any copy will do,
// so a long way to JetStream costs a few copies and no time.
func (c *Client) insist(ctx context.Context, msg *nats.Msg, grant string, answer any) error {
	return c.exchange(ctx, msg, grant, answer, c.Patience())
}

// longestSilence bounds the doubling of the waits between the copies of a request.
const longestSilence = time.Second

// exchange sends msg and waits for an answer. Unless patience is zero, it sends another copy after that long a
// silence, and waits longer each time.
func (c *Client) exchange(ctx context.Context, msg *nats.Msg, grant string, answer any, patience time.Duration) error {
	if err := c.Listen(ctx); err != nil {
		return err
	}
	answers := make(chan *nats.Msg, 1)
	var replies []string
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, reply := range replies {
			delete(c.waiting, reply)
		}
	}()
	for {
		msg.Reply = c.NextReply()
		replies = append(replies, msg.Reply)
		// The request is noted before it is sent, or a quick answer would find nobody waiting.
		c.mu.Lock()
		c.waiting[msg.Reply] = pending{subject: msg.Subject, sent: time.Now(), answer: answers}
		c.mu.Unlock()
		if err := c.end.Conn.PublishMsg(msg); err != nil {
			return fmt.Errorf("%w: %w", ErrNoStore, err)
		}
		var again <-chan time.Time
		if patience > 0 {
			again = time.After(patience)
		}
		select {
		case reply := <-answers:
			return readReply(reply, grant, answer)
		case <-again:
			patience = max(patience, min(2*patience, longestSilence))
		case <-ctx.Done():
			return fmt.Errorf("%w: no answer on %s: %w", ErrNoStore, grant, ctx.Err())
		}
	}
}

// readReply decodes a reply into answer, or returns the error that it stands for.
func readReply(reply *nats.Msg, grant string, answer any) error {
	if reply == nil {
		return TurnedAway{Err: NotPermitted(grant)}
	}
	if len(reply.Data) == 0 { // the server's word that nobody listens on the subject
		return TurnedAway{Err: fmt.Errorf("%w: %w on %s; check that it is enabled and has disk space, and nats.js_domain and nats.js_api_prefix",
			ErrNoStore, nats.ErrNoResponders, grant)}
	}
	var outcome struct{ Error *jetstream.APIError }
	if err := errors.Join(json.Unmarshal(reply.Data, &outcome), json.Unmarshal(reply.Data, answer)); err != nil {
		return fmt.Errorf("the answer on %s is not JetStream's: %w", grant, err)
	}
	if outcome.Error != nil {
		return outcome.Error
	}
	return nil
}
