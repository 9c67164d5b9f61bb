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
	"slices"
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
	// NoRouting sends every request to whichever node NATS picks. Otherwise a busy client sends the checks
	// that need their key's owner straight to that node, if its NATS permissions let it. The answers are the same.
	NoRouting bool
}

// Client is safe for concurrent use. Its methods return a *limiter.Error for a refused request,
// and the context's error when the context ends first.
//
// Concurrent calls of one method share requests, but each has its own context, error and fallback.
type Client struct {
	link     *link
	opts     Options
	gatherer *gatherer
	router   *router
	turns    *turn.Lines
	leases   *leases // nil without Options.Lease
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
	quiet.router = newRouter(quiet.link, opts.Prefix, opts.NoRouting)
	quiet.gatherer = &gatherer{
		router:   quiet.router,
		exchange: quiet.exchangeCalls, maxPayload: quiet.link.maxPayload.Load, linger: maxLinger, lines: map[lineName]*line{},
	}
	c := &Client{link: quiet.link, opts: opts, gatherer: quiet.gatherer, router: quiet.router, quiet: quiet}
	c.turns = turn.New(c.Allow, quiet.asker(limiter.OpAllow), quiet.Refund)
	if opts.Lease > 0 {
		c.leases = newLeases(c.asker(limiter.OpAllow), quiet.asker(limiter.OpReserve), quiet.asker(limiter.OpSettle), opts.Lease, opts.Timeout)
	}
	return c, nil
}

// asker makes calls of one operation, with no fallback.
type asker = func(context.Context, limiter.Check) (limiter.Result, error)

func (c *Client) asker(op limiter.Op) asker {
	return func(ctx context.Context, check limiter.Check) (limiter.Result, error) { return c.ask(ctx, op, &check) }
}

// Allow decides one check. A denial is a result, not an error.
func (c *Client) Allow(ctx context.Context, check limiter.Check) (result limiter.Result, err error) {
	if c.leases != nil {
		result, err = c.leases.ask(ctx, check)
	} else {
		result, err = c.ask(ctx, limiter.OpAllow, &check)
	}
	if c.fallsBack(err) {
		return c.opts.Fallback.result(), nil
	}
	return result, err
}

// AllowBatch decides up to limiter.MaxBatch checks in one request. Each stands alone, errors too.
func (c *Client) AllowBatch(ctx context.Context, checks []limiter.Check) ([]limiter.Outcome, error) {
	return c.askApart(ctx, limiter.OpAllow, wire.Batch, checks, 0)
}

// AllowAll charges 1 to limiter.MaxAll checks if all of them pass, and none otherwise.
func (c *Client) AllowAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error) {
	return c.askAll(ctx, limiter.OpAllowAll, checks)
}

// Refund gives the check's cost back, and answers like a peek made afterwards. It has no fallback.
// Like Charge, it is sent even if ctx has ended.
func (c *Client) Refund(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	return c.ask(context.WithoutCancel(ctx), limiter.OpRefund, &check)
}

// Reset clears the check's counter, and answers like a peek made afterwards. It has no fallback.
func (c *Client) Reset(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	return c.ask(ctx, limiter.OpReset, &check)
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

// ask makes a call of one check, with no fallback. It may share a request.
func (c *Client) ask(ctx context.Context, op limiter.Op, check *limiter.Check) (limiter.Result, error) {
	result, err := c.gatherer.ask(ctx, op, c.header(ctx), check)
	c.noteCall(op, err)
	return result, err
}

// askAll makes an all-or-none call, with the fallback. It may share a request.
func (c *Client) askAll(ctx context.Context, op limiter.Op, checks []limiter.Check) (limiter.AllResult, error) {
	const usual = 4 // the outcomes of so many checks stay on the stack
	out := slices.Grow(make([]limiter.Outcome, 0, usual), len(checks))[:len(checks)]
	err := c.gatherer.decide(ctx, op, c.header(ctx), checks, out)
	if err := c.conclude(op, out, err); err != nil {
		return limiter.AllResult{}, err
	}
	return limiter.Combine(out)
}

// askApart makes a call in a request of its own, with the fallback. The reply may take as much longer as wait.
func (c *Client) askApart(ctx context.Context, op limiter.Op, shape wire.Shape, checks []limiter.Check, wait time.Duration) ([]limiter.Outcome, error) {
	patient := *c.quiet
	patient.opts.Timeout += wait
	l := &line{name: lineName{op: op, subject: wire.SubjectOf(op)}, header: c.header(ctx)}
	door := c.router.doorFor(l.name.subject, checks)
	out := make([]limiter.Outcome, len(checks))
	err := patient.exchange(ctx, l, shape, &calls{door: door, checks: checks, out: out})
	if err := c.conclude(op, out, err); err != nil {
		return nil, err
	}
	return out, nil
}

// conclude notes a call that has ended with err, and puts the fallback in out if that applies. It returns
// the error that is left.
func (c *Client) conclude(op limiter.Op, out []limiter.Outcome, err error) error {
	c.noteCall(op, err)
	if !c.fallsBack(err) {
		return err
	}
	for i := range out {
		out[i] = limiter.Outcome{Result: c.opts.Fallback.result()}
	}
	return nil
}

// noteCall does what follows every call with checks, on the caller's goroutine.
func (c *Client) noteCall(op limiter.Op, err error) {
	if op != limiter.OpAllow && op != limiter.OpAllowAll {
		c.forgetDenials()
	}
	if err != nil && c.opts.OnUnavailable != nil && errors.Is(err, ErrUnavailable) {
		c.opts.OnUnavailable(err)
	}
}

// forgetDenials has the leases forget the denials that they remember, after a request that may have made room.
func (c *Client) forgetDenials() {
	if c.leases != nil {
		c.leases.changes.Add(1)
	}
}

// fallsBack reports whether the fallback answers a call that has ended with err.
func (c *Client) fallsBack(err error) bool {
	return err != nil && c.opts.Fallback != ReturnError && errors.Is(err, ErrUnavailable)
}

// request makes one request on behalf of a call without checks, and returns the reply.
func (c *Client) request(ctx context.Context, subject string, data []byte) ([]byte, error) {
	defer c.forgetDenials()
	return c.send(ctx, &request{subject: subject, header: c.header(ctx), data: data})
}

func (c *Client) send(ctx context.Context, req *request) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	limited, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	reply, err := c.router.send(limited, req)
	switch {
	case err == nil:
		return reply.Data, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, nats.ErrMaxPayload):
		message := fmt.Sprintf("the request is %d bytes and the NATS server takes %d; send fewer checks at a time", len(req.data), c.link.maxPayload.Load())
		return nil, &limiter.Error{Code: limiter.TooLarge, Message: message}
	case errors.Is(err, nats.ErrBadHeaderMsg):
		// This is no outage. Under FailOpen, calling it one would turn the limit off.
		return nil, &limiter.Error{Code: limiter.BadRequest, Message: "Options.Headers added a header whose name NATS does not allow"}
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("%w after %v", nats.ErrTimeout, c.opts.Timeout)
	}
	return nil, c.unavailable(req.subject, err)
}

func (c *Client) unavailable(subject string, cause error) error {
	err := fmt.Errorf("%w: %s%s: %w", ErrUnavailable, c.opts.Prefix, subject, cause)
	if c.opts.OnUnavailable != nil {
		c.opts.OnUnavailable(err)
	}
	return err
}
