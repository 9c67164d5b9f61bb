package gate

import (
	"context"
	"log/slog"

	"github.com/natslimit/natslimit/limiter"
)

// Admission is the decision on a request. Call Release when the request is over.
type Admission struct {
	limiter.AllResult
	// holding is nil unless the checks were reserved.
	holding *limiter.Holding
	// reserved lists the indexes of the checks that were reserved. A peek never is.
	reserved []int
}

// add takes in the decision on the checks with the given indexes.
func (a *Admission) add(indexes []int, decision limiter.AllResult) {
	a.Allowed, a.RetryAfter = decision.Allowed, decision.RetryAfter
	for i, result := range decision.Results {
		a.Results[indexes[i]] = result
	}
}

// Reserved reports whether the checks were reserved. If not, Context and Release change nothing.
func (a *Admission) Reserved() bool { return a.holding != nil }

// Context returns the context for the request's handler, which also ends if a seat is lost.
func (a *Admission) Context(request context.Context) context.Context {
	if a.holding == nil {
		return request
	}
	return a.holding.Context()
}

// Release settles the request's tickets, which frees its seats.
func (a *Admission) Release(ctx context.Context) {
	if a.holding == nil {
		return
	}
	if err := a.holding.Release(); err != nil {
		slog.WarnContext(ctx, "a request's seat was lost, or its ticket is not settled yet", "error", err)
	}
}
