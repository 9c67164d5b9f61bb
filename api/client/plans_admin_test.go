package client_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

var plannedRules = []limiter.Rule{{
	Name: "llm",
	Limits: []limiter.Limit{
		{Name: "calls", Limit: 2, Window: apitest.Year, Counts: limiter.CountsRequests, Block: time.Hour},
		{Name: "tokens", Limit: 100, Calendar: limiter.Month, KeepUsage: true},
		{Name: "streams", Limit: 1000, Algorithm: limiter.Concurrency},
	},
	Plans: []limiter.Plan{
		{Name: "pro", Limits: []limiter.PlanLimit{{Name: "calls", Limit: 50}, {Name: "tokens", Limit: 1000}}},
		{Name: "team", Limits: []limiter.PlanLimit{{Name: "calls", Limit: 90}, {Name: "tokens", Limit: 1000}}},
		{Name: "twin", Limits: []limiter.PlanLimit{{Name: "calls", Limit: 90}, {Name: "tokens", Limit: 1000}}},
		{Name: "gold", Limits: []limiter.PlanLimit{{Name: "tokens", Unlimited: true}}},
	},
	Overrides: []limiter.Override{{Key: "staff", Plan: "team"}},
}, {
	Name: "paid",
	Limits: []limiter.Limit{
		{Name: "rate", Limit: 10, Window: apitest.Year},
		{Name: "quota", Limit: 20, Calendar: limiter.Month, Anchor: "2025-03-15", Consistency: limiter.Strict},
	},
	Plans: []limiter.Plan{{Name: "pro", Limits: []limiter.PlanLimit{{Name: "quota", Limit: 200}}}},
}}

func startPlanned(t *testing.T) *operated {
	o := startOperated(t, &server.Options{JetStream: true, StoreDir: t.TempDir()})
	rules := got(limiter.NewRules(plannedRules, true))
	o.served.SetRules(rules)
	o.embedded.SetRules(rules)
	return o
}

func (o *operated) wantLimits(q admin.Query, want ...string) []admin.Counter {
	o.t.Helper()
	found := got(o.Inspect(o.t.Context(), q))
	var rows []string
	for _, c := range found.Counters {
		limit := fmt.Sprint(c.Limit)
		if c.Unlimited {
			limit = "any"
		}
		row := fmt.Sprint(c.Key, " ", c.Name, " ", c.Used, "/", limit, " ", c.Plan, " ", c.Anchor)
		if c.Stale {
			row += " stale"
		}
		rows = append(rows, strings.Join(strings.Fields(row), " "))
	}
	if !slices.Equal(rows, want) {
		o.t.Fatalf("%+v:\n%s\nwant:\n%s\nwith %+v", q, strings.Join(rows, "\n"), strings.Join(want, "\n"), found.Coverage)
	}
	return found.Counters
}

func TestInspectListsAKeysLimitsTogetherWithItsPlanAndAnchor(t *testing.T) {
	t.Parallel()
	ctx, o := t.Context(), startPlanned(t)
	reserve := func(key, plan, anchor string, cost int64) {
		got(o.embedded.Reserve(ctx, limiter.Check{Rule: "llm", Key: key, Plan: plan, Anchor: anchor, Cost: cost, TTL: time.Hour, Holder: "job"}))
	}
	reserve("acme", "", "2026-01-31", 30)
	reserve("acme", "pro", "2026-01-31", 10)
	acme := o.wantLimits(admin.Query{Key: "acme"}, "acme calls 2/50 pro", "acme tokens 40/1000 pro 2024-01-31", "acme streams 40/1000 pro")
	if holders := acme[2].Holders; len(holders) != 2 || holders[0].Holder != "job" {
		t.Errorf("the holders of a named limit: %+v", holders)
	}
	reserve("gold", "gold", "", 500)
	o.wantLimits(admin.Query{Key: "gold"}, "gold calls 1/2 gold", "gold tokens 500/any gold", "gold streams 500/1000 gold")
	reserve("either", "twin", "", 1)
	o.wantLimits(admin.Query{Key: "either"}, "either calls 1/90", "either tokens 1/1000", "either streams 1/1000")
	o.wantLimits(admin.Query{Key: "staff"}, "staff calls 0/90 team", "staff tokens 0/1000 team", "staff streams 0/1000 team")
	o.wantLimits(admin.Query{Key: "nobody"})

	for range 3 {
		reserve("free", "", "2026-01-20", 1)
	}
	rows := []string{"free calls 2/2", "free tokens 2/100 2024-01-20", "free streams 2/1000"}
	free := o.wantLimits(admin.Query{Key: "free"}, rows...)
	if free[0].BlockedForMS == 0 || free[1].BlockedForMS != 0 {
		t.Errorf("only the limit calls should be blocked: %+v", free)
	}
	// The other limits of this key are not among the four fullest counters, and the next key's do not all fit.
	o.wantLimits(admin.Query{Match: "*", Rule: "llm", Count: 4}, rows...)
	if top := got(o.Top(ctx, admin.Query{})).Keys; len(top) != 1 || top[0].Denied != 1 {
		t.Errorf("one check was denied, and top has %+v", top)
	}
	got(o.Reset(ctx, limiter.CheckOf(acme[1])))
	for _, c := range got(o.Inspect(ctx, admin.Query{Key: "acme"})).Counters {
		if c.Used != 0 {
			t.Errorf("after the reset: %+v", c)
		}
	}
}

func TestInspectTellsThePlanAndTheAnchorOfAStrictLimit(t *testing.T) {
	t.Parallel()
	o := startPlanned(t)
	o.spend(3, limiter.Check{Rule: "paid", Key: "own"})
	o.spend(2, limiter.Check{Rule: "paid", Key: "first", Plan: "pro", Anchor: "2026-02-01"})
	own := []string{"own rate 3/10", "own quota 3/20 2024-01-15"}
	first := []string{"first rate 2/10 pro", "first quota 2/200 pro 2024-01-01"}
	o.wantLimits(admin.Query{Key: "own"}, own...)
	counters := o.wantLimits(admin.Query{Key: "first"}, first...)
	o.wantLimits(admin.Query{Match: "*"}, slices.Concat(own, first)...)

	got(o.Reset(t.Context(), limiter.CheckOf(counters[1])))
	for _, c := range got(o.Inspect(t.Context(), admin.Query{Key: "first"})).Counters {
		if c.Used != 0 {
			t.Errorf("after the reset: %+v", c)
		}
	}
}
