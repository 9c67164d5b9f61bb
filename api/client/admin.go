package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter/admin"
)

// adminTimeout is the least that an operator's request is given, since the node that takes it may
// have to wait for a silent peer. The caller's context can still end it sooner.
// A change gets changeTimeout, for the many round trips to JetStream that a first one takes.
const (
	adminTimeout  = 5 * time.Second
	changeTimeout = 15 * time.Second
)

// Inspect is [limiter.Node.Inspect] on one of the cluster's nodes. Like the other methods of an
// operator, it has no fallback, and waits at least five seconds for a reply.
func (c *Client) Inspect(ctx context.Context, q admin.Query) (admin.Inspection, error) {
	return operate[admin.Inspection](ctx, c, wire.Inspect, wire.EncodeQuery(q))
}

// Top is [limiter.Node.Top] on one of the cluster's nodes.
func (c *Client) Top(ctx context.Context, q admin.Query) (admin.Top, error) {
	return operate[admin.Top](ctx, c, wire.Top, wire.EncodeQuery(q))
}

// Usage is [limiter.Node.Usage] on one of the cluster's nodes. Package export reads all of its pages.
func (c *Client) Usage(ctx context.Context, q admin.UsageQuery) (admin.Usage, error) {
	page, err := operate[admin.Usage](ctx, c, wire.Usage, wire.EncodeUsageQuery(q))
	if errors.Is(err, nats.ErrNoResponders) {
		err = fmt.Errorf("%w; if nodes are running, upgrade them, since earlier releases keep no usage", err)
	}
	return page, err
}

// Rules is [limiter.Node.Rules] on one of the cluster's nodes.
func (c *Client) Rules(ctx context.Context) (admin.Rules, error) {
	return operate[admin.Rules](ctx, c, wire.Rules, wire.EncodeQuery(admin.Query{}))
}

// Overrides is [limiter.Node.Overrides] on one of the cluster's nodes.
func (c *Client) Overrides(ctx context.Context, q admin.Query) (admin.Overrides, error) {
	return operate[admin.Overrides](ctx, c, wire.Overrides, wire.EncodeQuery(q))
}

// Override is [limiter.Node.Override] on one of the cluster's nodes. It is safe to repeat, and
// waits at least fifteen seconds for a reply.
func (c *Client) Override(ctx context.Context, change admin.Change) (admin.Changed, error) {
	return c.change(ctx, wire.Single, []admin.Change{change})
}

// OverrideBatch is [limiter.Node.OverrideBatch] on one of the cluster's nodes.
func (c *Client) OverrideBatch(ctx context.Context, changes []admin.Change) (admin.Changed, error) {
	return c.change(ctx, wire.Batch, changes)
}

func (c *Client) change(ctx context.Context, shape wire.Shape, changes []admin.Change) (admin.Changed, error) {
	changed, err := operate[admin.Changed](ctx, c, wire.Override, wire.EncodeChanges(shape, changes))
	if err == nil && len(changed.Results) != len(changes) {
		return admin.Changed{}, c.unavailable(wire.Override.Subject(), wire.ErrBadReply)
	}
	return changed, err
}

func operate[A wire.Answer](ctx context.Context, c *Client, verb wire.Verb, request []byte) (answer A, err error) {
	// Only the nodes get the longer wait. A stalled connection is given up on after the usual Timeout.
	free := c.link.isFree(ctx, c.opts.Timeout)
	if !free && ctx.Err() == nil {
		return answer, c.unavailable(verb.Subject(), errStalled)
	}
	patient := Client{link: c.link, router: c.router, opts: c.opts}
	patient.opts.Timeout = max(c.opts.Timeout, adminTimeout)
	if verb == wire.Override {
		patient.opts.Timeout = max(c.opts.Timeout, changeTimeout)
	}
	reply, err := patient.request(ctx, verb.Subject(), request)
	if err != nil {
		return answer, err
	}
	answer, err = wire.DecodeAnswer[A](reply)
	if errors.Is(err, wire.ErrBadReply) {
		err = c.unavailable(verb.Subject(), err)
	}
	return answer, err
}
