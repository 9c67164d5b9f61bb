package limiter_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

func (c *cluster) one(n *testenv.SimNode, op limiter.Op, check limiter.Check) limiter.Result {
	c.t.Helper()
	out := c.do(n, op, check)[0]
	if out.Err != nil {
		c.t.Fatal(out.Err)
	}
	return out.Result
}

func (c *cluster) reserve(check limiter.Check) limiter.Result {
	c.t.Helper()
	return c.one(c.next(), limiter.OpReserve, check)
}

func (c *cluster) settle(ticket string, cost int64) limiter.Result {
	c.t.Helper()
	return c.one(c.next(), limiter.OpSettle, limiter.Check{Ticket: ticket, Cost: cost})
}

func (c *cluster) renew(ticket string, ttl time.Duration) limiter.Result {
	c.t.Helper()
	return c.one(c.next(), limiter.OpRenew, limiter.Check{Ticket: ticket, TTL: ttl})
}

func (c *cluster) tickets() (open int, expired uint64) {
	for _, n := range c.Nodes() {
		s := n.Engine().Stats()
		open, expired = open+s.OpenTickets, expired+s.ExpiredTickets
	}
	return open, expired
}

func lasting(c limiter.Check, ttl time.Duration) limiter.Check {
	c.TTL = ttl
	return c
}

func TestAChargeCountsAboveTheLimitAndStopsEveryNode(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, algorithm limiter.Algorithm) {
		for first := range 5 {
			c, check := nodes(t, 5), slow(algorithm, 1000)
			c.turn = first
			calls := 0
			for range 10 {
				if c.allow(peekAt(check)).Allowed {
					calls++
					got := c.one(c.next(), limiter.OpCharge, costing(check, 600))
					equal(t, "remaining", got.Remaining, max(0, 1000-600*int64(calls)))
				}
			}
			equal(t, "calls of 600", calls, 2)
			equal(t, "passed afterwards", c.passes(check, 5), 0)
			c.Run(3 * time.Second)
			for _, n := range c.Nodes() {
				equal(t, "used", n.Engine().Fullest(1)[0].Used, 1200)
				equal(t, "reported as over-admitted", n.Engine().Stats().OverAdmitted[""], 0)
			}
		}
	})
}

func TestSettlingMakesTheRealCostCountOnce(t *testing.T) {
	eachKind(t, func(t *testing.T, check limiter.Check) {
		for _, tc := range [][2]int64{{limiter.AsReserved, 4}, {0, 10}, {2, 8}, {6, 4}, {9, 1}, {25, 0}} {
			c := nodes(t, 3)
			ticket := c.reserve(costing(check, 6)).Ticket
			got := c.settle(ticket, tc[0])
			equal(t, fmt.Sprint("settling for ", tc[0])+": Settled", got.Settled, true)
			equal(t, fmt.Sprint("settling for ", tc[0])+": Remaining", got.Remaining, tc[1])
			if check.Consistency == limiter.Eventual {
				c.Run(2 * time.Second)
			}
			equal(t, "settled again", c.settle(ticket, 1).Settled, false)
			equal(t, "renewed afterwards", c.renew(ticket, 0).Renewed, false)
			equal(t, "passed", c.passes(check, 11), int(tc[1]))
		}
	})
}

func TestALateSettleFreesItsOwnWindowAndNoLaterOne(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, algorithm limiter.Algorithm) {
		c, check := nodes(t, 3), tenAMinute(algorithm)
		ticket := c.reserve(lasting(costing(check, 10), time.Hour)).Ticket
		c.Run(65 * time.Second)
		equal(t, "passed in the next window", c.passes(check, 10), 10)
		equal(t, "settled", c.settle(ticket, 0).Settled, true)
		equal(t, "passed afterwards", c.passes(check, 1), 0)
	})
}

func TestABucketTakesBackWhatItStillOwesHoweverLate(t *testing.T) {
	for _, level := range gossiped {
		c := nodes(t, 3)
		check := limiter.Check{Key: "k", Limit: 1, Burst: 1000, Window: time.Second, Algorithm: limiter.TokenBucket, Consistency: level}
		ticket := c.reserve(costing(check, 900)).Ticket
		c.Run(30 * time.Second)
		c.allow(check)
		c.settle(ticket, 100)
		c.await(c.add())
		c.RunTo(c.Now().Truncate(time.Second).Add(2500 * time.Millisecond))
		c.wantRemaining(check, 931)
	}
}

func TestABucketThatHasBeenFullAgainTakesNothingBack(t *testing.T) {
	c, check := nodes(t, 1), limiter.Check{Key: "k", Cost: 100, Limit: 1000, Burst: 100, Window: time.Second, Algorithm: limiter.TokenBucket}
	ticket := c.reserve(check).Ticket
	c.Run(110 * time.Millisecond)
	c.allow(check)
	equal(t, "remaining", c.settle(ticket, 0).Remaining, 0)
}

func TestAReservationSaysForHowLongItMayBeLeased(t *testing.T) {
	c := nodes(t, 1, limiter.Rule{Name: "login", Limit: 5, Window: time.Minute, Block: time.Hour})
	c.Run(20 * time.Second)
	for check, want := range map[limiter.Check]time.Duration{
		tenAMinute(""): time.Minute, tenAMinute(limiter.FixedWindow): 40 * time.Second, seats(5): 0, {Rule: "login", Key: "k"}: 0,
	} {
		equal(t, fmt.Sprint(check), c.reserve(check).Lease, want)
	}
}

func TestATicketFromBeforeAResetGivesNothingBack(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, algorithm limiter.Algorithm) {
		c, check := nodes(t, 3), slow(algorithm, 10)
		ticket := c.reserve(costing(check, 8)).Ticket
		equal(t, "cleared", c.one(c.next(), limiter.OpReset, check).Cleared, 8)
		c.passes(check, 9)
		equal(t, "remaining", c.settle(ticket, 0).Remaining, 1)
		equal(t, "refunded", c.one(c.next(), limiter.OpRefund, costing(check, 20)).Refunded, 9)
		equal(t, "refunded of nothing", c.one(c.next(), limiter.OpRefund, check).Refunded, 0)
	})
}

func TestATicketStaysChargedWhenItExpiresUnlessItIsRenewed(t *testing.T) {
	c, check := nodes(t, 3), lasting(costing(slow("", 10), 4), time.Second)
	kept, dropped := c.reserve(check).Ticket, c.reserve(check).Ticket
	c.Run(900 * time.Millisecond)
	equal(t, "renewed", c.renew(kept, 5*time.Second).Renewed, true)
	c.Run(2 * time.Second)
	open, expired := c.tickets()
	equal(t, "open and expired", [2]int{open, int(expired)}, [2]int{1, 1})
	equal(t, "settled too late", c.settle(dropped, 0).Settled, false)
	equal(t, "remaining", c.settle(kept, 0).Remaining, 6)
}

func TestOnlyATicketAsItWasGivenSettles(t *testing.T) {
	c, check := nodes(t, 3), costing(slow("", 10), 4)
	ticket := c.reserve(check).Ticket
	for i := range ticket {
		other := map[bool]string{true: "B", false: "A"}[ticket[i] == 'A']
		equal(t, "settled with a letter changed", c.settle(ticket[:i]+other+ticket[i+1:], 0).Settled, false)
		equal(t, "settled when cut short", c.settle(ticket[:i+1][:i]+"!", 0).Settled, false)
	}
	equal(t, "remaining", c.settle(ticket, 0).Remaining, 10)
}

func TestEveryAllowedReservationHasATicket(t *testing.T) {
	c := nodes(t, 3, limiter.Rule{Name: "free", Unlimited: true}, limiter.Rule{Name: "trial", Limit: 1, Window: time.Hour, Shadow: true})
	for _, check := range []limiter.Check{{Rule: "free", Key: "k"}, {Rule: "trial", Key: "k"}, {Rule: "trial", Key: "k"}} {
		got := c.reserve(check)
		equal(t, "renewed", c.renew(got.Ticket, 0).Renewed, true)
		settled := c.settle(got.Ticket, 1)
		equal(t, "answer: Settled", settled.Settled, true)
		equal(t, "answer: Limit", settled.Limit, got.Limit)
		equal(t, "answer: Window", settled.Window, got.Window)
	}
	c.Run(2 * time.Second)
	equal(t, "counted", fmt.Sprint(c.Node(0).Engine().Fullest(5)), fmt.Sprint([]limiter.KeyUse{{Rule: "trial", Key: "k", Used: 1, Limit: 1}}))
	equal(t, "ticket of a denial", c.reserve(costing(slow("", 1), 2)).Ticket, "")
}

func TestOpenTicketsAreBounded(t *testing.T) {
	for _, check := range []limiter.Check{slow("", 1000), seats(1000)} {
		c := newCluster(t, testenv.SimConfig{Nodes: 1, Node: limiter.Config{MaxTickets: 3}})
		ticket := c.reserve(check).Ticket
		c.reserve(check)
		c.reserve(check)
		wantCode(t, c.do(c.next(), limiter.OpReserve, check)[0].Err, limiter.TooManyTickets)
		equal(t, "remaining", c.settle(ticket, 0).Remaining, 998)
		check.Key = "other"
		equal(t, "allowed once one is closed", c.reserve(check).Allowed, true)
	}
}

func TestWhatHasNoMeaningIsRefusedWithTheReason(t *testing.T) {
	c, rate := nodes(t, 1), tenAMinute("")
	with := func(check limiter.Check, change func(*limiter.Check)) limiter.Check {
		change(&check)
		return check
	}
	for _, tc := range []struct {
		op     limiter.Op
		check  limiter.Check
		reason string
	}{
		{limiter.OpAllow, seats(5), "reserve"}, {limiter.OpCharge, seats(5), "reserve"}, {limiter.OpRefund, seats(5), "settle"},
		{limiter.OpAllow, lasting(rate, time.Second), "ttl belongs"}, {limiter.OpReserve, peekAt(rate), "at least 1"},
		{limiter.OpReserve, lasting(rate, time.Millisecond), "100ms"}, {limiter.OpReserve, lasting(rate, 25*time.Hour), "24h"},
		{limiter.OpReserve, with(seats(5), func(c *limiter.Check) { c.Window = time.Minute }), "window has no meaning"},
		{limiter.OpReserve, with(seats(5), func(c *limiter.Check) { c.Consistency = limiter.Eventual }), "bounded or strict"},
		{limiter.OpCharge, with(rate, func(c *limiter.Check) { c.MaxWait = time.Second }), "max_wait belongs"},
		{limiter.OpSettle, limiter.Check{}, "ticket is missing"}, {limiter.OpSettle, limiter.Check{Ticket: "x", Key: "k"}, "only ticket"},
	} {
		if err := c.do(c.Node(0), tc.op, tc.check)[0].Err; err == nil || !strings.Contains(err.Message, tc.reason) {
			t.Errorf("operation %d on %+v: got %v, want a refusal with %q", tc.op, tc.check, err, tc.reason)
		}
	}
}

// Callers reserve an estimate, and send each settle to several nodes at odd times until one answers.
// Meanwhile every node is replaced, and frames are repeated and reordered.
func TestWhatIsCountedIsTheSumOfTheRealCosts(t *testing.T) {
	for seed := range seeds(16) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			link, replicas := testenv.Link{Delay: time.Millisecond, Jitter: time.Millisecond, Repeat: 0.2, Reorder: 0.2}, int(seed/8%2*2)
			c := newCluster(t, testenv.SimConfig{Seed: seed, Nodes: 5, Link: link, Node: limiter.Config{Replicas: replicas}})
			r, check := c.Rand(), slow(algorithms[seed%4], []int64{1e12, 3e6}[seed/4%2])
			if check.Algorithm == limiter.TokenBucket {
				check.Limit, check.Burst = 1, check.Limit
			}
			var sum, reserved, settled, callers int64 = 0, 0, 0, 64
			var settle func(ticket string, cost int64)
			settle = func(ticket string, cost int64) {
				c.After(time.Duration(r.Int64N(1e9)), func() {
					c.ready().Submit(limiter.OpSettle, []limiter.Check{{Ticket: ticket, Cost: cost}}, func(out []limiter.Outcome) {
						if out[0].Settled {
							settled++
						} else if out[0].Reason == limiter.Unavailable {
							settle(ticket, cost)
						}
					})
				})
			}
			var call func()
			call = func() {
				if c.Elapsed() > 8*time.Second {
					callers--
					return
				}
				c.ready().Submit(limiter.OpReserve, []limiter.Check{costing(check, 1+r.Int64N(4000))}, func(out []limiter.Outcome) {
					if cost := r.Int64N(4000); out[0].Allowed {
						sum, reserved = sum+cost, reserved+1
						for range 3 {
							settle(out[0].Ticket, cost)
						}
					}
					c.After(time.Duration(r.Int64N(4e8)), call)
				})
			}
			for range callers {
				call()
			}
			for _, old := range c.Nodes() {
				c.await(c.add())
				old.Leave()
				c.Run(time.Second)
			}
			c.RunUntil(func() bool { return callers == 0 }, time.Minute)
			c.Run(8 * time.Second)
			within(t, "reserved", reserved, 1000, 4000)
			within(t, "settled", settled, reserved-2, reserved) // a goodbye can overtake the verdict that says so
			equal(t, "counted", fmt.Sprint(c.copiesOf(check.Key)), fmt.Sprint(slices.Repeat([]int64{sum}, cmp.Or(replicas, 5))))
		})
	}
}

func TestAGoodbyeHandsTicketsOverThroughLoss(t *testing.T) {
	c, check := nodes(t, 3), lasting(costing(slow("", 1e9), 10), time.Hour)
	var tickets []string
	for range 3000 {
		tickets = append(tickets, c.reserve(check).Ticket)
	}
	c.SetLink(testenv.Link{Delay: time.Millisecond, Loss: 0.1, Repeat: 0.2})
	for _, old := range c.Nodes() {
		c.await(c.add())
		old.Leave()
		equal(t, "gone", c.RunUntil(old.Gone, 5*time.Second), true)
	}
	c.SetLink(testenv.Link{})
	c.Run(5 * time.Second)
	for _, ticket := range tickets {
		c.settle(ticket, 1)
	}
	c.Run(3 * time.Second)
	c.wantRemaining(slow("", 1e9), 1e9-3000)
}

func TestACrashLeavesItsTicketsCharged(t *testing.T) {
	c, check := nodes(t, 3), costing(slow("", 1000), 10)
	_, others := c.ownerOf(check)
	ticket := c.one(others[0], limiter.OpReserve, check).Ticket
	c.Run(2 * time.Second)
	others[0].Kill()
	equal(t, "reason at first", c.settle(ticket, 0).Reason, limiter.Unavailable)
	c.Run(5 * time.Second)
	equal(t, "reason while the node may return", c.settle(ticket, 0).Reason, limiter.Unavailable)
	c.Run(10 * time.Minute)
	got := c.settle(ticket, 0)
	equal(t, "reason once it is given up", got.Reason, "")
	equal(t, "answer later: Settled", got.Settled, false)
	equal(t, "answer later: Remaining", got.Remaining, int64(990))
}

func TestACounterDoesNotGrowWithItsTickets(t *testing.T) {
	for _, check := range []limiter.Check{costing(slow("", 1e12), 1000), seats(5)} {
		c := nodes(t, 3)
		size := func(pairs int) int64 {
			for range pairs {
				c.settle(c.reserve(check).Ticket, 500)
				c.turn++
			}
			c.Run(2 * time.Second)
			return int64(len(c.stateOf(c.Node(0))))
		}
		small := size(600)
		within(t, "bytes", size(6000), small-8, small+8)
		open, _ := c.tickets()
		equal(t, "open", open, 0)
	}
}

func TestWaitingCallersAreServedInOrderAtTheBucketsRate(t *testing.T) {
	// loop asks with a wait, starts after the delay, and asks again.
	loop := func(c *cluster, check limiter.Check, started func(waited time.Duration)) {
		var ask func()
		ask = func() {
			began := c.Now()
			c.random().Submit(limiter.OpAllow, []limiter.Check{check}, func(out []limiter.Outcome) {
				equal(t, "allowed with one request", out[0].Allowed, true)
				equal(t, "degraded", out[0].Degraded, false)
				c.After(out[0].Delay, func() {
					started(c.Now().Sub(began))
					ask()
				})
			})
		}
		ask()
	}
	c := nodes(t, 5)
	check := limiter.Check{Key: "k", Limit: 20, Burst: 5, Window: time.Second, Algorithm: limiter.TokenBucket, MaxWait: 5 * time.Second}
	for range 8 {
		loop(c, check, func(time.Duration) {})
	}
	served := int64(0)
	loop(c, costing(check, 5), func(waited time.Duration) {
		served++
		within(t, "wait of a cost of 5, in ms", waited.Milliseconds(), 0, 1000)
	})
	c.Run(10 * time.Second)
	within(t, "costs of 5 served", served, 14, 17)

	c, served = nodes(t, 5), 0
	check.Limit, check.Burst = 100, 1
	for range 4 {
		loop(c, check, func(time.Duration) { served++ })
	}
	c.Run(10 * time.Second)
	within(t, "served in ten seconds", served, 995, 1001)

	check.Key, check.MaxWait = "impatient", 25*time.Millisecond
	var delays []string
	for _, o := range c.do(c.next(), limiter.OpAllow, check, check, check, check) {
		delays = append(delays, fmt.Sprint(o.Allowed, o.Delay.Round(5*time.Millisecond)))
	}
	equal(t, "delays", strings.Join(delays, ", "), "true 0s, true 10ms, true 20ms, false 0s")
}

func TestAKeyThatGoesOverIsBlockedOnEveryNode(t *testing.T) {
	eachKind(t, func(t *testing.T, kind limiter.Check) {
		for _, op := range []limiter.Op{limiter.OpAllow, limiter.OpAllowAll, limiter.OpReserve, limiter.OpCharge} {
			rule := limiter.Rule{Name: "login", Limit: 3, Window: 10 * time.Second, Algorithm: kind.Algorithm, Consistency: kind.Consistency, Block: time.Minute}
			c, check := nodes(t, 3, rule), limiter.Check{Rule: "login", Key: "k"}
			c.on(c.Node(0), costing(check, 3))
			equal(t, "blocked by a peek", c.on(c.Node(0), peekAt(check)).Blocked, false)
			got := c.one(c.Node(0), op, check)
			equal(t, "going over: Blocked", got.Blocked, true)
			equal(t, "going over: Reason", got.Reason, limiter.OverLimit)
			equal(t, "going over: RetryAfter", got.RetryAfter.Round(time.Second), time.Minute)
			if kind.Consistency == limiter.Eventual {
				c.Run(300 * time.Millisecond)
			}
			for c.Elapsed() < 59*time.Second {
				got := c.allow(check)
				equal(t, "blocked until: Blocked", got.Blocked, true)
				equal(t, "blocked until: the end", (c.Elapsed() + got.RetryAfter).Round(100*time.Millisecond), time.Minute)
				c.Run(5 * time.Second)
			}
			equal(t, "allowed afterwards", c.allow(costing(check, 3)).Allowed, true)
			c.Run(time.Second)
			equal(t, "blocked again", c.allow(check).Blocked, true)
			c.Run(time.Second)
			equal(t, "unblocked by a reset", c.one(c.next(), limiter.OpReset, check).Unblocked, true)
			equal(t, "passed after a reset", c.passes(check, 3), 3)
		}
	})
}
