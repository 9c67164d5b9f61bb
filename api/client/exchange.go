package client

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

// requestBuffers keeps the memory of requests, which NATS copies before it sends them.
var requestBuffers = sync.Pool{New: func() any { return new([]byte) }}

// exchangeCalls is the exchange of the client's gatherer.
func (c *Client) exchangeCalls(ctx context.Context, l *line, calls *calls) error {
	return c.exchange(ctx, l, l.shape(calls.len()), calls)
}

// exchange makes one request to where a line leads, and sets the outcomes of calls, which must be zero.
func (c *Client) exchange(ctx context.Context, l *line, shape wire.Shape, calls *calls) error {
	op, subject := l.name.op, l.name.subject
	buffer := requestBuffers.Get().(*[]byte)
	var refusal *limiter.Error
	*buffer, refusal = appendCalls((*buffer)[:0], op, shape, calls)
	if refusal != nil {
		return refusal
	}
	reply, err := c.send(ctx, &request{subject: subject, door: calls.door, header: l.header, data: *buffer, checks: calls.checks})
	if err != nil {
		return err // the buffer is not used again, since the connection may have yet to copy it
	}
	requestBuffers.Put(buffer)
	err = readReply(reply, op, shape, calls)
	if errors.Is(err, wire.ErrBadReply) {
		return c.unavailable(subject, err)
	}
	return err
}

func onTickets(op limiter.Op) bool { return op == limiter.OpSettle || op == limiter.OpRenew }

func appendCalls(b []byte, op limiter.Op, shape wire.Shape, c *calls) ([]byte, *limiter.Error) {
	switch {
	case onTickets(op):
		return wire.AppendTickets(b, op, shape, c.checks), nil
	case isAll(op) && shape == wire.Each:
		return wire.AppendGroups(b, c.checks, c.sizes), nil
	}
	return wire.AppendRequest(b, shape, c.checks)
}

func readReply(reply []byte, op limiter.Op, shape wire.Shape, c *calls) (err error) {
	// An older node does not say how much it gave back, which leaves the amount unknown.
	for i := range c.out {
		switch op {
		case limiter.OpRefund:
			c.out[i].Refunded = -1
		case limiter.OpReset:
			c.out[i].Cleared = -1
		}
	}
	if isAll(op) && shape == wire.Each {
		err = wire.DecodeGroups(reply, c.sizes, c.out)
	} else {
		err = wire.DecodeReply(reply, shape, c.out)
	}
	if err != nil || onTickets(op) {
		return err
	}
	for i := range c.out {
		if wire.StatesWindow(&c.checks[i]) && c.out[i].Err == nil {
			c.out[i].Window = windowOf(&c.checks[i], time.Now)
		}
	}
	return nil
}
