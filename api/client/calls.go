package client

import (
	"context"
	"slices"
	"sync"

	"github.com/natslimit/natslimit/limiter"
)

// calls is calls of one operation that may travel together. A call has one check, or the several of an
// all-or-none request.
type calls struct {
	// door is nil unless the calls go straight to one node.
	door *door
	// checks has the checks of one call after another, and out their outcomes.
	checks []limiter.Check
	out    []limiter.Outcome
	// Element i of these belongs to call i. sizes has the number of its checks.
	sizes    []int
	contexts []context.Context
	errs     []error
}

// idleCalls keeps the zeroed memory of finished batches. A call takes over 400 bytes, and allocating them
// would cost more than everything else that the client does for it.
var idleCalls = sync.Pool{New: func() any { return new(calls) }}

func (c *calls) len() int { return len(c.sizes) }

// add appends a call. It has no outcomes and no error until makeRoom.
func (c *calls) add(ctx context.Context, checks []limiter.Check) {
	c.checks = append(c.checks, checks...)
	c.sizes = append(c.sizes, len(checks))
	c.contexts = append(c.contexts, ctx)
}

// makeRoom gives every call zero outcomes and no error.
func (c *calls) makeRoom() {
	c.out = slices.Grow(c.out, len(c.checks))[:len(c.checks)]
	c.errs = slices.Grow(c.errs, c.len())[:c.len()]
}

func (c *calls) recycle() {
	clear(c.checks)
	clear(c.out)
	clear(c.contexts)
	clear(c.errs)
	*c = calls{nil, c.checks[:0], c.out[:0], c.sizes[:0], c.contexts[:0], c.errs[:0]}
	idleCalls.Put(c)
}

// halves returns the calls in two parts, which share their memory with c.
func (c *calls) halves() (first, second *calls) {
	half, checks := c.len()/2, 0
	for _, size := range c.sizes[:half] {
		checks += size
	}
	first = &calls{c.door, c.checks[:checks], c.out[:checks], c.sizes[:half], c.contexts[:half], c.errs[:half]}
	second = &calls{c.door, c.checks[checks:], c.out[checks:], c.sizes[half:], c.contexts[half:], c.errs[half:]}
	return first, second
}

// wanted gives each call whose context has ended that error, and returns the others. If none has
// ended that is c itself, and otherwise a copy.
func (c *calls) wanted() *calls {
	anyEnded := false
	for i, ctx := range c.contexts {
		c.errs[i] = ctx.Err()
		anyEnded = anyEnded || c.errs[i] != nil
	}
	if !anyEnded {
		return c
	}
	wanted, from := &calls{door: c.door}, 0
	for i, size := range c.sizes {
		if c.errs[i] == nil {
			wanted.add(c.contexts[i], c.checks[from:from+size])
		}
		from += size
	}
	wanted.makeRoom()
	return wanted
}

// adopt gives the calls that wanted has returned their outcomes, and the error of their request.
func (c *calls) adopt(wanted *calls, err error) {
	if wanted == c && err == nil {
		return
	}
	out, from := wanted.out, 0
	for i, size := range c.sizes {
		if c.errs[i] == nil {
			c.errs[i] = err
			copy(c.out[from:], out[:size])
			out = out[size:]
		}
		from += size
	}
}
