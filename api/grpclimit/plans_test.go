package grpclimit_test

import (
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/natslimit/natslimit/api/grpclimit"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

func TestRulesWithSeveralLimitsShowEachAndFollowThePlan(t *testing.T) {
	unaryAndStream(t, func(t *testing.T, start setup) {
		byPlan := func(call grpclimit.Call) limiter.Check { return limiter.Check{Plan: field(call.Context, "plan")} }
		c := start(only(
			grpclimit.Limit{Check: limiter.Check{Rule: "api", Cost: 60}, For: byPlan},
			grpclimit.Limit{Check: limiter.Check{Rule: "llm", Cost: 10}},
		), checkPassword)
		c.expect(codes.OK).expectRemaining(t, `"calls";r=2`, `"units";r=40`, `"requests";r=4`, `"tokens";r=90`, `"streams";r=1`)
		if denial := c.expect(codes.ResourceExhausted); denial.retryDelay() <= 0 {
			t.Error("the denial names no wait")
		}
		c.expect(codes.OK, "plan", "pro").expectRemaining(t, `"calls";r=4`, `"units";r=880`, `"requests";r=3`, `"tokens";r=80`, `"streams";r=1`)
		c.expect(codes.Internal, "plan", "gold")
	}, apitest.PriceList(), apitest.Gateway())
}
