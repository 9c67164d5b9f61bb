// Package client asks a natslimit cluster for decisions over the caller's own NATS connection.
//
// It never repeats a request that may have been charged. A program that wants its decisions made
// in process joins the cluster with [limiter.Join] instead.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/turn"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

const defaultTimeout = time.Second

// ErrUnavailable says that no node answered: none is subscribed, the timeout passed, or the
// connection is down. After a timeout the check may still have been charged.
var ErrUnavailable = errors.New("rate limiter unavailable")

// Fallback is the decision to make when no node answers.
type Fallback uint8

// The fallbacks. There is no default, because the right one depends on what the limit protects.
const (
	// FailClosed denies, with Degraded set and the reason limiter.Unavailable.
	FailClosed Fallback = iota + 1
	// FailOpen allows, with Degraded set.
	FailOpen
	// ReturnError decides nothing, and returns an error that wraps ErrUnavailable and the cause.
	ReturnError
)

func (f Fallback) result() limiter.Result {
	if f == FailOpen {
		return limiter.Result{Degraded: true, Allowed: true}
	}
	return limiter.Result{Degraded: true, Reason: limiter.Unavailable}
}

// Options are the settings of a Client.
type Options struct {
	// Fallback is required.
	Fallback Fallback
	// Prefix is the cluster's subject prefix. Empty means limiter.DefaultPrefix.
	Prefix string
	// Timeout bounds each request, whatever state the connection is in, on top of any time that it
	// waits in a queue. Zero means one second.
	// Keep it above twice the nodes' owner_timeout.
	Timeout time.Duration
	// OnUnavailable, if set, is told the cause whenever no node answers, on the caller's goroutine.
	OnUnavailable func(error)
	// Lease is how long Allow may answer a busy key by itself, from units that it has reserved or from
	// a denial. Zero means never, and the most is an hour. Close returns the units that are unused.
	Lease time.Duration
	// Headers, if set, may add NATS headers to the request of a call with this context, such as the
	// traceparent of a sampled trace. A call to which it adds one shares no request with others. It is
	// called concurrently, and must not keep the header.
	Headers func(context.Context, nats.Header)
}

// Client is safe for concurrent use. Its methods return a *limiter.Error for a refused request,
// and the context's error when the context ends first.
type Client struct {
	link   *link
	opts   Options
	allow  *gatherer
	turns  *turn.Lines
	leases *leases // nil without Options.Lease
	// quiet has neither OnUnavailable nor Headers. It sends what is asked for several callers, or for none.
	quiet *Client
}

// New returns a client on nc, which stays the caller's to close.
func New(nc *nats.Conn, opts Options) (*Client, error) {
	switch {
	case nc == nil:
		return nil, errors.New("the NATS connection is nil")
	case opts.Fallback < FailClosed || opts.Fallback > ReturnError:
		return nil, errors.New("set Options.Fallback to FailClosed, FailOpen or ReturnError")
	case opts.Timeout < 0:
		return nil, fmt.Errorf("the timeout %v is negative", opts.Timeout)
	case opts.Lease < 0 || opts.Lease > maxLease:
		return nil, fmt.Errorf("the lease must be from 0 to %v, not %v", maxLease, opts.Lease)
	}
	opts.Prefix = cmp.Or(opts.Prefix, limiter.DefaultPrefix)
	opts.Timeout = cmp.Or(opts.Timeout, defaultTimeout)
	if err := limiter.CheckPrefix(opts.Prefix); err != nil {
		return nil, err
	}
	quiet := &Client{link: newLink(nc), opts: Options{Prefix: opts.Prefix, Timeout: opts.Timeout}}
	c := &Client{link: quiet.link, opts: opts, allow: quiet.gathered(wire.AllowSubject), quiet: quiet}
	c.turns = turn.New(c.Allow, c.allow.ask, quiet.Refund)
	if opts.Lease > 0 {
		settle := func(ctx context.Context, check limiter.Check) (limiter.Result, error) {
			return quiet.Settle(ctx, check.Ticket, check.Cost)
		}
		c.leases = newLeases(c.askAllow, quiet.gathered(wire.ReserveSubject).ask, settle, opts.Lease, opts.Timeout)
	}
	return c, nil
}

// asker sends one check to one subject.
type asker func(context.Context, limiter.Check) (limiter.Result, error)

// gathered returns a gatherer of the checks for one subject.
func (c *Client) gathered(subject string) *gatherer {
	return &gatherer{
		exchange: func(ctx context.Context, shape wire.Shape, checks []limiter.Check, out []limiter.Outcome) error {
			return c.exchangeInto(ctx, subject, nil, shape, checks, out)
		},
		maxPayload: c.link.maxPayload.Load, linger: maxLinger, lines: map[lineName]*line{},
	}
}

// Allow decides one check. A denial is a result, not an error. Concurrent calls share requests, but
// each has its own context, error and fallback.
func (c *Client) Allow(ctx context.Context, check limiter.Check) (result limiter.Result, err error) {
	switch {
	case c.leases != nil:
		result, err = c.leases.ask(ctx, check)
	case c.opts.Headers != nil:
		result, err = c.askAllow(ctx, check)
	default:
		err = c.allow.decide(ctx, &check, &result)
	}
	if err == nil || !errors.Is(err, ErrUnavailable) {
		return result, err
	}
	if c.opts.OnUnavailable != nil {
		c.opts.OnUnavailable(err)
	}
	if c.opts.Fallback == ReturnError {
		return result, err
	}
	return c.opts.Fallback.result(), nil
}

// AllowBatch decides up to limiter.MaxBatch checks in one request. Each stands alone, errors too.
func (c *Client) AllowBatch(ctx context.Context, checks []limiter.Check) ([]limiter.Outcome, error) {
	return c.decide(ctx, wire.AllowSubject, wire.Batch, checks)
}

// AllowAll charges 1 to limiter.MaxAll checks if all of them pass, and none otherwise.
func (c *Client) AllowAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error) {
	out, err := c.decide(ctx, wire.AllowSubject, wire.All, checks)
	if err != nil {
		return limiter.AllResult{}, err
	}
	return limiter.Combine(out)
}

// Refund gives the check's cost back, and answers like a peek made afterwards. It has no fallback.
// Like Charge, it is sent even if ctx has ended.
func (c *Client) Refund(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	return c.amend(context.WithoutCancel(ctx), wire.RefundSubject, check, limiter.Result{Refunded: -1})
}

// Reset clears the check's counter, and answers like a peek made afterwards. It has no fallback.
func (c *Client) Reset(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	return c.amend(ctx, wire.ResetSubject, check, limiter.Result{Cleared: -1})
}

// Status returns one node's view of the cluster.
func (c *Client) Status(ctx context.Context) (limiter.Status, error) {
	reply, err := c.request(ctx, wire.StatusSubject, nil)
	if err != nil {
		return limiter.Status{}, err
	}
	return wire.DecodeStatus(reply)
}

// StatusJSON returns what Status does as the node sent it, with any fields of later versions.
func (c *Client) StatusJSON(ctx context.Context) ([]byte, error) {
	reply, err := c.request(ctx, wire.StatusSubject, nil)
	if err == nil {
		_, err = wire.DecodeStatus(reply)
	}
	if err != nil {
		return nil, err
	}
	return reply, nil
}

func only(out []limiter.Outcome, err error) (limiter.Result, error) {
	if err != nil {
		return limiter.Result{}, err
	}
	return out[0].Result, nil
}

// decide is exchange with the fallback.
func (c *Client) decide(ctx context.Context, subject string, shape wire.Shape, checks []limiter.Check) ([]limiter.Outcome, error) {
	out, err := c.exchange(ctx, subject, shape, checks)
	if c.opts.Fallback == ReturnError || !errors.Is(err, ErrUnavailable) {
		return out, err
	}
	out = make([]limiter.Outcome, len(checks))
	for i := range out {
		out[i].Result = c.opts.Fallback.result()
	}
	return out, nil
}

func (c *Client) exchange(ctx context.Context, subject string, shape wire.Shape, checks []limiter.Check) ([]limiter.Outcome, error) {
	out := make([]limiter.Outcome, len(checks))
	if err := c.exchangeInto(ctx, subject, c.header(ctx), shape, checks, out); err != nil {
		return nil, err
	}
	return out, nil
}

// requestBuffers keeps the memory of requests, which NATS copies before it sends them.
var requestBuffers = sync.Pool{New: func() any { return new([]byte) }}

// exchangeInto puts the outcomes of checks in out, which must be zero and as long.
func (c *Client) exchangeInto(ctx context.Context, subject string, header nats.Header, shape wire.Shape, checks []limiter.Check, out []limiter.Outcome) error {
	request := requestBuffers.Get().(*[]byte)
	var refusal *limiter.Error
	*request, refusal = wire.AppendRequest((*request)[:0], shape, checks)
	if refusal != nil {
		return refusal
	}
	reply, err := c.send(ctx, subject, header, *request)
	if err != nil {
		return err // the buffer is not used again, since the connection may have yet to copy it
	}
	requestBuffers.Put(request)
	err = wire.DecodeReply(reply, shape, out)
	if errors.Is(err, wire.ErrBadReply) {
		return c.unavailable(subject, err)
	}
	if err != nil {
		return err
	}
	for i := range out {
		if wire.StatesWindow(&checks[i]) && out[i].Err == nil {
			out[i].Window = windowOf(&checks[i], time.Now)
		}
	}
	return nil
}

// request makes one request on behalf of one call, and returns the reply.
func (c *Client) request(ctx context.Context, subject string, request []byte) ([]byte, error) {
	return c.send(ctx, subject, c.header(ctx), request)
}

func (c *Client) send(ctx context.Context, subject string, header nats.Header, request []byte) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// Any other request may make room, so the leases must forget the denials that they remember.
	if c.leases != nil && subject != wire.AllowSubject {
		defer c.leases.changes.Add(1)
	}
	limited, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	reply, err := c.link.request(limited, c.opts.Prefix+subject, header, request)
	switch {
	case err == nil:
		return reply, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, nats.ErrMaxPayload):
		message := fmt.Sprintf("the request is %d bytes and the NATS server takes %d; send fewer checks at a time", len(request), c.link.maxPayload.Load())
		return nil, &limiter.Error{Code: limiter.TooLarge, Message: message}
	case errors.Is(err, nats.ErrBadHeaderMsg):
		// This is no outage. Under FailOpen, calling it one would turn the limit off.
		return nil, &limiter.Error{Code: limiter.BadRequest, Message: "Options.Headers added a header whose name NATS does not allow"}
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("%w after %v", nats.ErrTimeout, c.opts.Timeout)
	}
	return nil, c.unavailable(subject, err)
}

func (c *Client) unavailable(subject string, cause error) error {
	err := fmt.Errorf("%w: %s%s: %w", ErrUnavailable, c.opts.Prefix, subject, cause)
	if c.opts.OnUnavailable != nil {
		c.opts.OnUnavailable(err)
	}
	return err
}
