package limiter_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

const year = 366 * 24 * time.Hour

func ruleOf(limits ...limiter.Limit) limiter.Rule { return limiter.Rule{Name: "api", Limits: limits} }

var underRule = limiter.Check{Rule: "api", Key: "acme"}

func onPlan(c limiter.Check, plan string) limiter.Check {
	c.Plan = plan
	return c
}

// gateway limits the requests, tokens and streams of a key.
func gateway() limiter.Rule {
	return ruleOf(
		limiter.Limit{Name: "requests", Limit: 10, Window: year, Counts: limiter.CountsRequests},
		limiter.Limit{Name: "tokens", Limit: 1000, Calendar: limiter.Month},
		limiter.Limit{Name: "streams", Limit: 2, Algorithm: limiter.Concurrency, Counts: limiter.CountsRequests},
	)
}

func planCluster(t testing.TB, size, replicas int, rule limiter.Rule) *cluster {
	t.Helper()
	config := limiter.Config{Rules: mustRules(t, rule), Replicas: replicas}
	return newCluster(t, testenv.SimConfig{Seed: 1, Nodes: size, Node: config, JetStream: true})
}

// eachPlacement runs a test on five nodes, with every key on all of them and on two.
func eachPlacement(t *testing.T, rule limiter.Rule, test func(*testing.T, *cluster)) {
	for _, replicas := range []int{0, 2} {
		t.Run(fmt.Sprint("replicas ", replicas), func(t *testing.T) { test(t, planCluster(t, 5, replicas, rule)) })
	}
}

// left lists what remains of each limit, such as "burst 4, monthly 960".
func left(r limiter.Result) string {
	var parts []string
	for _, limit := range r.Limits.All() {
		parts = append(parts, fmt.Sprint(limit.Name, " ", limit.Remaining))
	}
	return strings.Join(parts, ", ")
}

// wantEachLeft peeks on every node, once gossip is quiet.
func (c *cluster) wantEachLeft(check limiter.Check, want string) {
	c.t.Helper()
	c.Run(3 * time.Second)
	for i, n := range c.Nodes() {
		equal(c.t, fmt.Sprint("left on node ", i), left(c.on(n, peekAt(check))), want)
	}
}

func TestRacingChecksAreChargedToAllLimitsOrNone(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, algorithm limiter.Algorithm) {
		for _, tight := range []int64{1, 10, 300} {
			rule := ruleOf(
				limiter.Limit{Name: "near", Limit: tight + 7, Window: year, Algorithm: algorithm},
				limiter.Limit{Name: "tight", Limit: 3 * tight, Window: year, Algorithm: algorithm},
				limiter.Limit{Name: "roomy", Limit: 100_000, Calendar: limiter.Month},
			)
			rule.Limits[0].Counts = limiter.CountsRequests
			eachPlacement(t, rule, func(t *testing.T, c *cluster) {
				s := c.race(costing(underRule, 3), 64, int(tight)+200)
				equal(t, "admitted", s.admitted, 3*tight)
				equal(t, "degraded", s.degraded, 0)
				c.wantEachLeft(underRule, fmt.Sprint("near 7, tight 0, roomy ", 100_000-3*tight))
			})
		}
	})
}

func TestACheckOfSeveralLimitsIsOneQuestionToOneOwner(t *testing.T) {
	c := planCluster(t, 5, 0, ruleOf(
		limiter.Limit{Name: "second", Limit: 5, Window: time.Second},
		limiter.Limit{Name: "minute", Limit: 10, Window: time.Minute},
		limiter.Limit{Name: "day", Limit: 15, Calendar: limiter.Day},
	))
	var notes []string
	var unpacker frame.Unpacker
	c.Filter(func(_, _ *testenv.SimNode, data []byte) bool {
		f, err := unpacker.Unpack(data)
		if err != nil {
			t.Fatal(err)
		}
		if len(f.Entries) > 0 && f.Entries[0].Note.Op != 0 {
			notes = append(notes, fmt.Sprint(f.Entries[0].Note.Op, "x", f.Entries[0].Note.Parts))
		}
		return true
	})
	asked := 0
	for i := range 50 {
		check := underRule
		check.Key = fmt.Sprint("key", i)
		notes = nil
		equal(t, "allowed", c.allow(check).Allowed, true)
		c.Run(time.Second)
		if notes != nil {
			asked++
			equal(t, "frames with notes", fmt.Sprint(notes), fmt.Sprintf("[%dx3 %dx3]", frame.Spend, frame.Verdict))
		}
	}
	within(t, "checks that asked", int64(asked), 25, 49)
}

func TestAResultDescribesTheLongestDenialOrTheSmallestShare(t *testing.T) {
	c := planCluster(t, 3, 0, ruleOf(
		limiter.Limit{Name: "burst", Limit: 2, Window: time.Second, Counts: limiter.CountsRequests, Algorithm: limiter.FixedWindow},
		limiter.Limit{Name: "daily", Limit: 100, Calendar: limiter.Day},
	))
	equal(t, "after a small cost", c.allow(costing(underRule, 10)).LimitName, "burst")
	equal(t, "after the last request", c.allow(costing(underRule, 80)).LimitName, "burst")
	byOne := c.allow(underRule)
	equal(t, "denied by one", fmt.Sprint(byOne.Allowed, byOne.LimitName, byOne.Limit), "falseburst2")
	equal(t, "the other alone", byOne.Limits.All()[1].Allowed, true)
	byBoth := c.allow(costing(underRule, 11))
	equal(t, "denied by both", byBoth.LimitName, "daily")
	within(t, "the wait in hours", int64(byBoth.RetryAfter/time.Hour), 23, 24)
	equal(t, "a cost above a limit", c.allow(costing(underRule, 101)).Reason, limiter.CostExceedsLimit)
	c.Run(time.Second)
	equal(t, "in the next second", c.allow(underRule).LimitName, "daily")
}

func TestOneTicketStandsForRequestsTokensAndStreams(t *testing.T) {
	eachPlacement(t, gateway(), func(t *testing.T, c *cluster) {
		first := c.reserve(costing(underRule, 400))
		equal(t, "after the first", left(first), "requests 9, tokens 600, streams 1")
		equal(t, "its lease", first.Lease, 0)
		second := c.reserve(costing(underRule, 100))
		third := c.reserve(costing(underRule, 100))
		equal(t, "the third", fmt.Sprint(third.Allowed, third.LimitName, third.Ticket), "falsestreams")
		c.wantEachLeft(underRule, "requests 8, tokens 500, streams 0")

		equal(t, "renewed", c.renew(first.Ticket, time.Hour).Renewed, true)
		equal(t, "settled for more", c.settle(second.Ticket, 150).Settled, true)
		c.Run(5 * time.Minute)
		equal(t, "settled for less", c.settle(first.Ticket, 50).Settled, true)
		equal(t, "settled again", c.settle(first.Ticket, 0).Settled, false)
		equal(t, "renewed when closed", c.renew(first.Ticket, time.Hour).Renewed, false)
		c.wantEachLeft(underRule, "requests 8, tokens 800, streams 2")
		open, _ := c.tickets()
		equal(t, "open tickets", open, 0)
	})
}

func TestChargesRefundsAndResetsReachEveryLimit(t *testing.T) {
	eachPlacement(t, gateway(), func(t *testing.T, c *cluster) {
		c.reserve(costing(underRule, 100))
		c.one(c.next(), limiter.OpCharge, costing(underRule, 300))
		c.wantEachLeft(underRule, "requests 8, tokens 600, streams 1")
		equal(t, "refunded", c.one(c.next(), limiter.OpRefund, costing(underRule, 50)).Refunded, 50)
		c.wantEachLeft(underRule, "requests 9, tokens 650, streams 1")
		equal(t, "cleared", c.one(c.next(), limiter.OpReset, underRule).Cleared, 350)
		c.wantEachLeft(underRule, "requests 10, tokens 1000, streams 2")
	})
}

func TestAWaiterSpendsNothingUntilItHasItsSeat(t *testing.T) {
	eachPlacement(t, gateway(), func(t *testing.T, c *cluster) {
		first, second := c.reserve(costing(underRule, 100)), c.reserve(costing(underRule, 100))
		var results []limiter.Result
		for _, cost := range []int64{700, 600, 100} {
			waiter := queuing(costing(underRule, cost), time.Minute)
			c.next().Submit(limiter.OpReserve, []limiter.Check{waiter}, func(out []limiter.Outcome) {
				results = append(results, out[0].Result)
			})
			c.Run(10 * time.Millisecond)
		}
		c.wantEachLeft(underRule, "requests 8, tokens 800, streams 0")
		c.settle(first.Ticket, limiter.AsReserved)
		c.Run(time.Second)
		c.settle(second.Ticket, limiter.AsReserved)
		c.Run(time.Second)
		var got []string
		for _, r := range results {
			got = append(got, fmt.Sprint(r.Allowed, " ", r.Ticket != ""))
		}
		// The second waiter finds the tokens gone, and its seat passes to the third.
		equal(t, "answers", fmt.Sprint(got), "[true true false false true true]")
		c.wantEachLeft(underRule, "requests 6, tokens 0, streams 0")
	})
}

func TestAWaiterThatAnotherLimitDeniesGivesUpItsPlace(t *testing.T) {
	eachPlacement(t, gateway(), func(t *testing.T, c *cluster) {
		first := c.reserve(costing(underRule, 100))
		c.reserve(costing(underRule, 100))
		waiter := waitingAs(queuing(costing(underRule, 100), time.Millisecond), 1)
		equal(t, "what denies its first request", c.reserve(waiter).LimitName, "streams")
		c.one(c.next(), limiter.OpCharge, costing(underRule, 900))
		equal(t, "its second request", c.reserve(waiter).LimitName, "tokens")
		c.settle(first.Ticket, limiter.AsReserved)
		equal(t, "free seats", c.allow(peekAt(underRule)).Limits.All()[2].Remaining, 1)
	})
}

func TestAStrictLimitThatDeniesUndoesTheOthers(t *testing.T) {
	for _, limits := range [][2]int64{{100, 10}, {10, 100}, {10, 10}, {5000, 10}} {
		rule := ruleOf(
			limiter.Limit{Name: "memory", Limit: limits[0], Window: year},
			limiter.Limit{Name: "stored", Limit: limits[1], Calendar: limiter.Month, Consistency: limiter.Strict},
		)
		eachPlacement(t, rule, func(t *testing.T, c *cluster) {
			s := c.race(underRule, 16, 60)
			equal(t, "admitted", s.admitted, 10)
			equal(t, "degraded", s.degraded, 0)
			c.wantEachLeft(underRule, fmt.Sprint("memory ", limits[0]-10, ", stored ", limits[1]-10))
		})
	}
}

func TestShadowLimitsCountAsIfTheyWereEnforced(t *testing.T) {
	rule := ruleOf(
		limiter.Limit{Name: "trial", Limit: 2, Window: year, Shadow: true},
		limiter.Limit{Name: "wide", Limit: 9, Window: year, Shadow: true},
		limiter.Limit{Name: "real", Limit: 5, Window: year},
	)
	eachPlacement(t, rule, func(t *testing.T, c *cluster) {
		var got []string
		for range 6 {
			r := c.allow(underRule)
			equal(t, "the limit described", r.LimitName, "real")
			got = append(got, fmt.Sprint(r.Allowed, "/", r.ShadowDenied))
		}
		equal(t, "answers", fmt.Sprint(got), "[true/false true/false true/true true/true true/true false/false]")
		c.wantEachLeft(underRule, "trial 0, wide 7, real 0")
	})
}

func TestGoingOverOneLimitBlocksTheKey(t *testing.T) {
	rule := ruleOf(
		limiter.Limit{Name: "daily", Limit: 100, Calendar: limiter.Day},
		limiter.Limit{Name: "burst", Limit: 2, Window: time.Second, Block: time.Hour},
	)
	eachPlacement(t, rule, func(t *testing.T, c *cluster) {
		equal(t, "passed", c.passes(underRule, 3), 2)
		c.Run(time.Minute)
		r := c.allow(underRule)
		equal(t, "a minute later", fmt.Sprint(r.Allowed, r.Blocked, r.LimitName), "false trueburst")
		c.wantEachLeft(underRule, "daily 98, burst 0")
		equal(t, "unblocked", c.one(c.next(), limiter.OpReset, underRule).Unblocked, true)
		equal(t, "passed afterwards", c.passes(underRule, 2), 2)
	})
}

func TestAnAttemptDuringOneLimitsBlockStartsNoOther(t *testing.T) {
	rule := ruleOf(
		limiter.Limit{Name: "burst", Limit: 1, Window: time.Second, Counts: limiter.CountsRequests},
		limiter.Limit{Name: "daily", Limit: 100, Calendar: limiter.Day},
	)
	rule.Block = time.Hour
	c := planCluster(t, 3, 0, rule)
	equal(t, "passed", c.passes(costing(underRule, 10), 2), 1)
	c.Run(40 * time.Minute)
	equal(t, "a cost above the rest of the day", c.allow(costing(underRule, 95)).Blocked, true)
	c.Run(30 * time.Minute)
	equal(t, "allowed after the first block", c.allow(underRule).Allowed, true)
}

func TestFlippingPlansGrantsNoFreshBudget(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, algorithm limiter.Algorithm) {
		rule := ruleOf(
			limiter.Limit{Name: "rate", Limit: 5, Window: year, Algorithm: algorithm},
			limiter.Limit{Name: "monthly", Limit: 1000, Calendar: limiter.Month},
		)
		rule.Plans = []limiter.Plan{{Name: "pro", Limits: []limiter.PlanLimit{{Name: "rate", Limit: 200}}}}
		pro := onPlan(underRule, "pro")
		eachPlacement(t, rule, func(t *testing.T, c *cluster) {
			equal(t, "passed without a plan", c.passes(underRule, 8), 5)
			passed := 0
			for range 30 {
				passed += c.passes(pro, 10) + c.passes(underRule, 2)
				c.Run(time.Second)
			}
			equal(t, "passed while flipping", passed, 195)
		})
	})
}

func TestAMoveToALowerPlanCountsAllThatWasUsedAtOnce(t *testing.T) {
	rule := ruleOf(limiter.Limit{Name: "monthly", Limit: 10, Calendar: limiter.Month, KeepUsage: true})
	rule.Plans = []limiter.Plan{
		{Name: "pro", Limits: []limiter.PlanLimit{{Name: "monthly", Limit: 100_000}}},
		{Name: "enterprise", Limits: []limiter.PlanLimit{{Name: "monthly", Unlimited: true}}},
	}
	eachPlacement(t, rule, func(t *testing.T, c *cluster) {
		for _, plan := range []string{"pro", "enterprise"} {
			// One node takes all checks of the higher plan, so the owner of most keys sees none of them arrive.
			for i, n := range c.Nodes() {
				check := limiter.Check{Rule: "api", Key: fmt.Sprint(plan, i)}
				equal(t, "allowed under "+plan, c.on(n, costing(onPlan(check, plan), 6)).Allowed, true)
				c.one(n, limiter.OpCharge, onPlan(check, plan))
				equal(t, "passed straight after "+plan, c.passes(check, 10), 3)
			}
		}
	})
}

func TestARuleWithSeveralLimitsTakesPartInAllOrNone(t *testing.T) {
	eachPlacement(t, gateway(), func(t *testing.T, c *cluster) {
		checks := []limiter.Check{costing(underRule, 100), slow(limiter.SlidingWindow, 1)}
		out := c.do(c.next(), limiter.OpReserveAll, checks...)
		equal(t, "the first", out[0].Allowed && out[1].Allowed, true)
		equal(t, "the second", c.do(c.next(), limiter.OpReserveAll, checks...)[0].Ticket, "")
		c.wantEachLeft(underRule, "requests 9, tokens 900, streams 1")
		c.settle(out[0].Ticket, 30)
		c.wantEachLeft(underRule, "requests 9, tokens 970, streams 2")
	})
}

func TestABatchDecidesTheChecksOfOneKeyInOrder(t *testing.T) {
	rule := ruleOf(limiter.Limit{Name: "a", Limit: 100, Window: year}, limiter.Limit{Name: "b", Limit: 500, Window: year})
	eachPlacement(t, rule, func(t *testing.T, c *cluster) {
		for i, n := range c.Nodes() {
			check := underRule
			check.Key = fmt.Sprint("key", i)
			var got []bool
			for _, o := range c.do(n, limiter.OpAllow, costing(check, 99), costing(check, 2), tenAMinute(""), check, check) {
				got = append(got, o.Allowed)
			}
			equal(t, "answers", fmt.Sprint(got), "[true false true true false]")
		}
	})
}

func TestACheckOfSeveralLimitsOutlivesItsOwner(t *testing.T) {
	rule := ruleOf(limiter.Limit{Name: "a", Limit: 10, Window: year}, limiter.Limit{Name: "b", Limit: 12, Window: year})
	for victim := range 3 {
		c := planCluster(t, 3, 0, rule)
		equal(t, "passed before", c.passes(underRule, 4), 4)
		c.Run(3 * time.Second)
		c.Node(victim).Kill()
		equal(t, "passed after", c.passes(underRule, 10), 6)
		c.wantEachLeft(underRule, "a 0, b 2")
	}
}

func TestAFullTableMakesRoomForAllLimitsOfACheck(t *testing.T) {
	rule := gateway()
	rule.Limits[2] = limiter.Limit{Name: "daily", Limit: 10, Calendar: limiter.Day}
	for maxKeys, want := range map[int]limiter.Reason{2: limiter.Unavailable, 3: "", 4: ""} {
		c := newCluster(t, testenv.SimConfig{Seed: 1, Nodes: 1, Node: limiter.Config{Rules: mustRules(t, rule), MaxKeys: maxKeys}})
		for i := range 5 {
			equal(t, fmt.Sprint("reason with room for ", maxKeys), c.allow(limiter.Check{Rule: "api", Key: fmt.Sprint(i)}).Reason, want)
		}
	}
}

func TestMistakesAboutPlansAndAnchorsAreNamed(t *testing.T) {
	withPlan := gateway()
	withPlan.Plans = []limiter.Plan{{Name: "pro", Limits: []limiter.PlanLimit{{Name: "tokens", Unlimited: true}}}}
	c := nodes(t, 1, withPlan, limiter.Rule{Name: "plain", Limit: 1, Window: time.Minute})
	for want, check := range map[string]limiter.Check{
		`unknown_plan: plan "gold" is not among those of rule "api", which are pro`: {Rule: "api", Plan: "gold", Peek: true},
		`unknown_plan: plan "pro" is unknown, since rule "plain" has no plans`:      {Rule: "plain", Plan: "pro"},
		`bad_request: plan needs a rule`:                                            {Limit: 1, Window: time.Minute, Plan: "pro"},
		`bad_request: anchor needs a calendar, and rule "plain"`:                    {Rule: "plain", Anchor: "2026-01-31"},
		`bad_request: anchor needs a calendar`:                                      {Limit: 1, Window: time.Minute, Anchor: "2026-01-31"},
		`bad_request: anchor must be a date`:                                        {Rule: "api", Anchor: "31.1.2026", Peek: true},
		`bad_request: anchor must be a date such as`:                                {Rule: "api", Plan: "pro", Anchor: "2026-02-30", Peek: true},
		`bad_request: algorithm concurrency takes units with reserve`:               {Rule: "api"},
	} {
		check.Key = "k"
		if _, err := c.Node(0).Allow(check); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAnAnchorMovesEveryCalendarLimitOfItsRule(t *testing.T) {
	c := planCluster(t, 3, 0, ruleOf(
		limiter.Limit{Name: "weekly", Limit: 10, Calendar: limiter.Week},
		limiter.Limit{Name: "monthly", Limit: 10, Calendar: limiter.Month, Anchor: "2026-01-05"},
	))
	check := underRule
	check.Anchor = "2029-12-20" // a Thursday; the cluster starts on Tuesday, 1 January 2030
	each := c.allow(check).Limits.All()
	equal(t, "days left of the week", each[0].ResetAfter.Round(time.Hour), 2*24*time.Hour)
	equal(t, "days left of the month", each[1].ResetAfter.Round(time.Hour), 19*24*time.Hour)
}

func TestAPlainRuleHasPlansAndCanCountRequests(t *testing.T) {
	rule := limiter.Rule{Name: "api", Limit: 2, Window: year, Counts: limiter.CountsRequests}
	rule.Plans = []limiter.Plan{{Name: "pro", Limits: []limiter.PlanLimit{{Limit: 5}}}}
	c := planCluster(t, 3, 0, rule)
	reserved := c.reserve(costing(onPlan(underRule, "pro"), 400))
	equal(t, "remaining", reserved.Remaining, 4)
	settled := c.settle(reserved.Ticket, 0)
	equal(t, "after the settle", fmt.Sprint(settled.Settled, settled.Limit, settled.Remaining), "true 5 4")
	equal(t, "passed without the plan", c.passes(costing(underRule, 9), 3), 1)
}
