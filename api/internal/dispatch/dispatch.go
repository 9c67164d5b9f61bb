// Package dispatch hands a decoded request to a node, for the NATS service and for HTTP.
package dispatch

import (
	"sync/atomic"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

// Submit is [limiter.Node.Submit] for a request of any shape.
func Submit(node limiter.OnBehalf, request *wire.Request, out []limiter.Outcome, done func()) (decided bool) {
	switch {
	case len(request.Checks) == 0:
		return true
	case request.Shape == wire.Each:
		return submitParts(node, request, out, done)
	}
	return node.Submit(request.Shape.Op(request.Op), request.Checks, out, done)
}

// submitParts starts every part without waiting for the one before it.
func submitParts(node limiter.OnBehalf, request *wire.Request, out []limiter.Outcome, done func()) (decided bool) {
	// The loop counts as one more part, so that done cannot hand the request on while the loop still reads it.
	var undecided atomic.Int64
	undecided.Store(int64(len(request.Parts)) + 1)
	partDone := func() {
		if left := undecided.Add(-1); left == 0 {
			done()
		}
	}
	finished := int64(1)
	for _, p := range request.Parts {
		atOnce := node.Submit(p.Shape.Op(request.Op), request.Checks[p.From:p.To], out[p.From:p.To], partDone)
		if atOnce {
			finished++
		}
	}
	return undecided.Add(-finished) == 0
}
