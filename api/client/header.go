package client

import (
	"context"
	"sync"

	"github.com/nats-io/nats.go"
)

// emptyHeaders spares an allocation to the calls for which Options.Headers adds nothing.
var emptyHeaders = sync.Pool{New: func() any { return nats.Header{} }}

// header returns what Options.Headers adds to a call's request, or nil if it adds nothing.
func (c *Client) header(ctx context.Context) nats.Header {
	if c.opts.Headers == nil {
		return nil
	}
	header := emptyHeaders.Get().(nats.Header)
	c.opts.Headers(ctx, header)
	if len(header) == 0 {
		emptyHeaders.Put(header)
		return nil
	}
	return header
}
