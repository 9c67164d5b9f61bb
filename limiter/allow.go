package limiter

import (
	"context"
	"sync"
)

// Allow decides a check. A denial is a result; the error is an *Error, or that of ctx. If ctx ends
// while the node waits for a peer, the check may still be charged.
func (n *Node) Allow(ctx context.Context, check Check) (result Result, _ error) {
	if decided, err := n.engine.allowHere(&check, &result); decided {
		return result, err
	}
	return n.one(ctx, OpAllow, check)
}

// AllowBatch decides up to MaxBatch checks, each on its own, and returns their outcomes in order.
func (n *Node) AllowBatch(ctx context.Context, checks []Check) ([]Outcome, error) {
	if len(checks) > MaxBatch {
		return nil, errorf(TooLarge, "the batch has %d checks; send at most %d", len(checks), MaxBatch)
	}
	return n.do(ctx, OpAllow, checks)
}

// AllowAll charges 1 to MaxAll checks if all of them pass, and none otherwise.
func (n *Node) AllowAll(ctx context.Context, checks []Check) (AllResult, error) {
	return n.all(ctx, OpAllowAll, checks)
}

// all does an all-or-none operation.
func (n *Node) all(ctx context.Context, op Op, checks []Check) (AllResult, error) {
	if len(checks) == 0 {
		return AllResult{}, errorf(BadRequest, "all is empty; give it 1 to %d checks", MaxAll)
	}
	outcomes, err := n.do(ctx, op, checks)
	if err != nil {
		return AllResult{}, err
	}
	return Combine(outcomes)
}

// Refund gives a check's cost back, never more than is spent, and returns a peek made afterwards.
// By then the refund is in force on every node, unless the result is Degraded. Like Charge, it is
// carried out even if ctx has ended.
func (n *Node) Refund(ctx context.Context, check Check) (Result, error) {
	return n.one(context.WithoutCancel(ctx), OpRefund, check)
}

// Reset clears a check's counter on every node, and returns a peek made afterwards.
func (n *Node) Reset(ctx context.Context, check Check) (Result, error) {
	return n.one(ctx, OpReset, check)
}

// one does an operation on a single check.
func (n *Node) one(ctx context.Context, op Op, check Check) (Result, error) {
	if err := ctx.Err(); err != nil {
		return Result{}, err
	}
	call := idleCalls.Get().(*singleCall)
	call.check[0] = check
	if decided := n.Submit(op, call.check[:], call.out[:], call.signal); !decided {
		select {
		case <-call.done:
		case <-ctx.Done():
			return Result{}, ctx.Err() // the engine still has the call, so it is not used again
		}
	}
	defer idleCalls.Put(call)
	if err := call.out[0].Err; err != nil {
		return Result{}, err
	}
	return call.out[0].Result, nil
}

// singleCall is the memory that an operation on one check needs.
type singleCall struct {
	check  [1]Check
	out    [1]Outcome
	done   chan struct{}
	signal func()
}

var idleCalls = sync.Pool{New: func() any {
	call := &singleCall{done: make(chan struct{}, 1)}
	call.signal = func() { call.done <- struct{}{} }
	return call
}}

// do submits checks, and waits for their outcomes. If ctx ends first, the engine still goes on with them.
func (n *Node) do(ctx context.Context, op Op, checks []Check) ([]Outcome, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	out := make([]Outcome, len(checks))
	done := make(chan struct{})
	if decided := n.Submit(op, checks, out, func() { close(done) }); decided {
		return out, nil
	}
	select {
	case <-done:
		return out, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Submit is the form of Allow and its kin that never blocks, for servers. See [Engine.Submit];
// done is called on the node's own goroutine.
func (n *Node) Submit(op Op, checks []Check, out []Outcome, done func()) bool {
	return n.engine.Submit(op, checks, out, done)
}
