package envoy

import (
	"testing"

	"github.com/natslimit/natslimit/limiter"
)

func TestGuessesStayWithinEveryEnforcedLimit(t *testing.T) {
	calls := limiter.Result{Remaining: 3, CountsRequests: true}
	peek := calls
	peek.Limits = &limiter.LimitResults{
		{Name: "calls", Result: calls},
		{Name: "units", Result: limiter.Result{Remaining: 100}},
		{Name: "trial", Result: limiter.Result{ShadowDenied: true}},
	}
	var g guesses
	for _, step := range []struct {
		cost int64
		want bool
	}{{60, true}, {60, false}, {10, true}, {10, true}, {10, false}} {
		if _, admitted := g.admit(counter{}, step.cost, peek, t.Context().Done()); admitted != step.want {
			t.Errorf("%+v: admitted is %t", step, admitted)
		}
	}
}
