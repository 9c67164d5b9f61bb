package limiter_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

func seats(limit int64) limiter.Check {
	return limiter.Check{Key: "k", Limit: limit, Algorithm: limiter.Concurrency}
}

func TestASeatComesBackOnceWhenItIsSettled(t *testing.T) {
	for _, size := range []int{1, 3} {
		c, check := nodes(t, size), seats(5)
		two, three := c.reserve(costing(check, 2)), c.reserve(lasting(costing(check, 3), 10*time.Second))
		equal(t, "remaining", [2]int64{two.Remaining, three.Remaining}, [2]int64{3, 0})
		full := c.reserve(check)
		equal(t, "when full: Reason", full.Reason, limiter.OverLimit)
		equal(t, "when full: RetryAfter", full.RetryAfter.Round(time.Second), 10*time.Second)
		equal(t, "when full: Window", full.Window, time.Duration(0))
		equal(t, "freed", c.settle(two.Ticket, limiter.AsReserved).Remaining, 2)
		equal(t, "taken again", c.reserve(costing(check, 2)).Allowed, true)
		again := c.settle(two.Ticket, 0)
		equal(t, "a second release: Settled", again.Settled, false)
		equal(t, "a second release: Remaining", again.Remaining, int64(0))
		equal(t, "cleared", c.one(c.next(), limiter.OpReset, check).Cleared, 5)
		equal(t, "renewed after a reset", c.renew(three.Ticket, 0).Renewed, false)
		equal(t, "peek", c.allow(peekAt(check)).Remaining, 5)
	}
}

func TestADeadHoldersSeatReturnsAtItsOwnExpiryHoweverBusyTheKeyIs(t *testing.T) {
	c, check := nodes(t, 3), seats(2)
	c.reserve(lasting(check, 3*time.Second))
	live := c.reserve(lasting(check, time.Second)).Ticket
	for !c.reserve(check).Allowed {
		equal(t, "renewed", c.renew(live, time.Second).Renewed, true)
		c.Run(10 * time.Millisecond)
	}
	within(t, "ms until it came back", c.Elapsed().Milliseconds(), 3000, 3020)
	c.Run(100 * time.Millisecond)
	open, expired := c.tickets()
	equal(t, "open and expired", [2]int{open, int(expired)}, [2]int{2, 1})
}

func TestAConcurrencyLimitHoldsThroughRestartsAndKills(t *testing.T) {
	for seed := range seeds(18) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			link, replicas := testenv.Hop([]time.Duration{300 * time.Microsecond, 10 * time.Millisecond}[seed%2]), int(seed/12%2*2)
			c := newCluster(t, testenv.SimConfig{Seed: seed, Nodes: 4, Link: link, Node: limiter.Config{Replicas: replicas}})
			r, check, kills := c.Rand(), lasting(seats(10), 8*time.Second), seed%3 == 2
			var working, most, served, lost int64
			var release func(ticket string)
			release = func(ticket string) {
				c.ready().Submit(limiter.OpSettle, []limiter.Check{{Ticket: ticket}}, func(out []limiter.Outcome) {
					if out[0].Reason == limiter.Unavailable {
						release(ticket)
					} else if !out[0].Settled && !out[0].Degraded {
						lost++
					}
				})
			}
			for i := range 4000 {
				c.After(time.Duration(i)*5*time.Millisecond, func() {
					units := 1 + r.Int64N(3)
					c.ready().Submit(limiter.OpReserve, []limiter.Check{costing(check, units)}, func(out []limiter.Outcome) {
						if !out[0].Allowed {
							return
						}
						working, served = working+units, served+1
						most = max(most, working)
						c.After(time.Duration(r.Int64N(2e8)), func() {
							working -= units
							release(out[0].Ticket)
						})
					})
				})
			}
			for _, old := range c.Nodes() {
				c.await(c.add())
				if kills {
					old.Kill()
				} else {
					old.Leave()
				}
				c.Run(4500 * time.Millisecond)
			}
			c.Run(3 * time.Second)
			equal(t, "most in flight", most, 10)
			equal(t, "seats lost", lost, 0)
			within(t, "served", served, 500, 1500)
			c.Run(check.TTL)
			equal(t, "free in the end", c.allow(peekAt(check)).Remaining, 10)
		})
	}
}

func TestSeatsSurviveInASnapshot(t *testing.T) {
	c := newCluster(t, testenv.SimConfig{Nodes: 1, MaxPayload: 2048})
	var tickets []string
	for range 200 {
		tickets = append(tickets, c.reserve(seats(200)).Ticket)
	}
	state := c.stateOf(c.Node(0))
	c.Node(0).Kill()
	restored := c.await(c.addFrom(state))
	c.replace(c.await(c.add()))
	restored.Kill()
	c.Run(5 * time.Second)
	equal(t, "allowed", c.reserve(seats(200)).Allowed, false)
	equal(t, "freed", c.settle(tickets[137], 0).Remaining, 1)
}

func TestSeatsFromBothSidesOfASplitAddUp(t *testing.T) {
	c, check := nodes(t, 2), lasting(costing(seats(10), 4), time.Hour)
	c.Partition(c.Node(0))
	c.Run(5 * time.Second)
	tickets := []string{c.reserve(check).Ticket, c.reserve(check).Ticket}
	c.Heal()
	c.Run(5 * time.Second)
	for i, ticket := range tickets {
		equal(t, "remaining", c.allow(peekAt(check)).Remaining, 2+4*int64(i))
		equal(t, "settled", c.settle(ticket, 0).Settled, true)
	}
}

func TestAStrictSettleThatJetStreamMissedCanBeRepeated(t *testing.T) {
	t.Parallel()
	opts := server.Options{JetStream: true, StoreDir: t.TempDir()}
	broker := runNATS(t, opts)
	cfg := limiter.Config{OwnerTimeout: 500 * time.Millisecond}
	pair, check := joinTogether(t, []string{broker.ClientURL()}, cfg, cfg), strictly(tenAYear)
	var tickets []string
	for _, node := range pair {
		// The first strict check makes the bucket, which can take a busy machine longer than a check waits.
		other := check
		other.Key = "another key"
		awaitThat(t, "the node can write to JetStream", func() bool {
			return resultOf(t, node.Allow, other).Reason != limiter.Unavailable
		})
		reserved := resultOf(t, node.Reserve, check)
		if reserved.Ticket == "" {
			t.Fatalf("the reservation got %+v", reserved)
		}
		tickets = append(tickets, reserved.Ticket)
	}
	broker = restartNATS(t, broker, server.Options{}, pair...)
	for _, ticket := range tickets {
		got, _ := pair[0].Settle(t.Context(), ticket, 4)
		equal(t, "without JetStream: Settled", got.Settled, false)
		equal(t, "without JetStream: Reason", got.Reason, limiter.Unavailable)
	}
	restartNATS(t, broker, opts, pair...)
	for _, ticket := range tickets {
		awaitThat(t, "the ticket is settled", func() bool {
			got, _ := pair[0].Settle(t.Context(), ticket, 4)
			return got.Settled
		})
	}
	equal(t, "remaining", remainingOn(t, pair[1], check), 2)
}

func TestSeatsOutlastAFloodOfKeys(t *testing.T) {
	c := newCluster(t, testenv.SimConfig{Nodes: 1, Node: limiter.Config{MaxKeys: 1000}})
	c.reserve(costing(seats(10), 4))
	for i := range 5000 {
		c.passes(limiter.Check{Key: fmt.Sprint(i), Limit: 1, Window: []time.Duration{time.Minute, time.Hour}[i/2500]}, 2)
	}
	c.await(c.add())
	c.Node(0).Leave()
	c.Run(time.Second)
	equal(t, "cleared", c.one(c.next(), limiter.OpReset, seats(10)).Cleared, 4)
}

func TestOneRequestReservesCallsTokensAndASeatOrNone(t *testing.T) {
	c := nodes(t, 5)
	for i := range 12 {
		calls, tokens, seat := slow(limiter.FixedWindow, 100), costing(slow(limiter.TokenBucket, 1000), 300), seats(2)
		calls.Key, tokens.Key, seat.Key = fmt.Sprint(i), fmt.Sprint(i), fmt.Sprint(i)
		var passed [][]limiter.Outcome
		for range 8 {
			c.random().Submit(limiter.OpReserveAll, []limiter.Check{calls, tokens, seat}, func(out []limiter.Outcome) {
				all, _ := limiter.Combine(out)
				if all.Allowed {
					passed = append(passed, out)
				}
				equal(t, "tickets", slices.ContainsFunc(out, func(o limiter.Outcome) bool { return (o.Ticket != "") != all.Allowed }), false)
			})
		}
		c.Run(3 * time.Second)
		equal(t, "passed", len(passed), 2)
		c.wantRemaining(calls, 98)
		c.wantRemaining(tokens, 400)
		open, _ := c.tickets()
		equal(t, "open", open, 6)
		for _, o := range slices.Concat(passed...) {
			equal(t, "settled", c.settle(o.Ticket, 0).Settled, true)
		}
		equal(t, "seats", c.allow(peekAt(seat)).Remaining, 2)
	}
}

func TestStrictLimitsTakeChargesTicketsWaitsAndBlocks(t *testing.T) {
	t.Parallel()
	rules := mustRules(t, limiter.Rule{Name: "login", Limit: 1, Window: tenAYear.Window, Consistency: limiter.Strict, Block: time.Hour})
	cfg := limiter.Config{Rules: rules}
	pair := joinTogether(t, []string{runNATS(t, server.Options{JetStream: true}).ClientURL()}, cfg, cfg)
	must := func(r limiter.Result, err error) limiter.Result {
		t.Helper()
		if err != nil || r.Degraded {
			t.Fatalf("%+v, %v", r, err)
		}
		return r
	}
	ctx := t.Context()
	for name, check := range strictKinds("k", 10) {
		ticket := must(pair[0].Reserve(ctx, costing(check, 6))).Ticket
		equal(t, name+": renewed", must(pair[1].Renew(ctx, ticket, time.Hour)).Renewed, true)
		equal(t, name+": after settling for less", must(pair[1].Settle(ctx, ticket, 2)).Remaining, 8)
		again := must(pair[0].Settle(ctx, ticket, 0))
		equal(t, name+": settled again: Settled", again.Settled, false)
		equal(t, name+": settled again: Remaining", again.Remaining, int64(8))
		equal(t, name+": after settling for more", must(pair[0].Settle(ctx, must(pair[0].Reserve(ctx, check)).Ticket, 5)).Remaining, 3)
		equal(t, name+": allowed after a charge", must(pair[1].Charge(ctx, costing(check, 20))).Allowed, false)
		equal(t, name+": cleared", must(pair[1].Reset(ctx, check)).Cleared, 27)
	}
	seat := must(pair[0].Reserve(ctx, strictly(seats(1)))).Ticket
	equal(t, "a second seat", must(pair[1].Reserve(ctx, strictly(seats(1)))).Reason, limiter.OverLimit)

	paced := strictly(limiter.Check{Key: "paced", Limit: 1, Window: time.Hour, Algorithm: limiter.TokenBucket, MaxWait: 90 * time.Minute})
	must(pair[0].Allow(ctx, paced))
	equal(t, "delay", must(pair[1].Allow(ctx, paced)).Delay.Round(time.Minute), time.Hour)
	equal(t, "beyond the wait", must(pair[1].Allow(ctx, paced)).Allowed, false)

	login := limiter.Check{Rule: "login", Key: "k"}
	must(pair[0].Allow(ctx, login))
	equal(t, "blocked", must(pair[0].Allow(ctx, login)).Blocked, true)
	must(pair[0].Refund(ctx, login))
	equal(t, "blocked on the other node", must(pair[1].Allow(ctx, login)).Blocked, true)

	_ = pair[0].Close(ctx)
	equal(t, "freed without the node that took it", must(pair[1].Settle(ctx, seat, 0)).Remaining, 1)
}
