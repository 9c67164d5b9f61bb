package envoy_test

import (
	"testing"

	"github.com/natslimit/natslimit/api/envoy"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

func TestTheNativeDomainTakesPlansAndDescribesTheTightestLimit(t *testing.T) {
	t.Parallel()
	weekly := limiter.Rule{Name: "weekly", Limit: 1, Calendar: limiter.Week}
	// With a call to spare, only one limit denies the third step. Two would have waits within a millisecond.
	priceList := apitest.PriceList()
	priceList.Limits[0].Limit = 4
	g := startLone(t, envoy.Options{}, edge(t, nil), priceList, weekly)
	for _, step := range []struct {
		cost              uint64
		plan, want, limit string
	}{
		{10, "", "OK: OK 3/4", "calls"}, // the shadow limit would deny it, and it is charged once
		{80, "", "OK: OK 10/100", "units"},
		{20, "", "OVER: OVER 0/100", "units"}, // a reported cost is counted all the same
		{800, "pro", "OK: OK 90/1000", "units"},
	} {
		reply := g.expectOf(callOf("natslimit", costing(step.cost, "rule", "api", "key", "k", "plan", step.plan)), step.want)
		if got := reply.Statuses[0].CurrentLimit.GetName(); got != step.limit {
			t.Errorf("%+v: the reply names %q", step, got)
		}
	}
	for _, step := range [][2]string{{"2026-01-04", "OK: OK 0/1"}, {"2026-01-11", "OVER: OVER 0/1"}, {"2026-01-06", "OK: OK 0/1"}} {
		g.expectOf(callOf("natslimit", entries("rule", "weekly", "key", "k", "anchor", step[0])), step[1])
	}
}
