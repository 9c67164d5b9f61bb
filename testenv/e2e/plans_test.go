//go:build e2e

package e2e

import (
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
)

// streamUntilDenied has six callers reserve 100 tokens and settle at 40, until a rate denies them. It returns how
// many streams ran.
func streamUntilDenied(t *testing.T, c *client.Client, check limiter.Check) int64 {
	t.Helper()
	check.Cost, check.QueueFor = 100, patience
	check.TTL = time.Hour // so that no seat that is left behind expires
	var ran, open atomic.Int64
	var callers sync.WaitGroup
	for range 6 {
		callers.Go(func() {
			for {
				got, err := c.Reserve(t.Context(), check)
				if err != nil || got.Degraded || got.LimitName == "" {
					t.Errorf("%s: got %+v, %v", check.Key, got, err)
				}
				if !got.Allowed {
					return
				}
				within(t, "streams at once", open.Add(1), 1, 3)
				time.Sleep(2 * time.Millisecond)
				open.Add(-1)
				ran.Add(1)
				if settled, err := c.Settle(t.Context(), got.Ticket, 40); err != nil || !settled.Settled {
					t.Errorf("%s: the settle got %+v, %v", check.Key, settled, err)
				}
			}
		})
	}
	callers.Wait()
	return ran.Load()
}

func TestAGatewaysLimitsAreOneRuleThroughAnUpgradeOfPlanAndARestart(t *testing.T) {
	for _, replicas := range []string{"0", "2"} {
		t.Run("replicas "+replicas, func(t *testing.T) {
			t.Parallel()
			s := current.serve(t, "")
			c := &cluster{t: t, flags: []string{"--config", "testdata/plans.yaml", "--owner-timeout", "5s", "--replicas", replicas}}
			folder := t.TempDir()
			start := func() {
				for i := range 3 {
					c.launch(s.url(), "--state-file", filepath.Join(folder, fmt.Sprint(i)))
				}
				for _, n := range c.running() {
					n.awaitServing()
				}
				c.awaitMembers()
			}
			start()
			gateway := connect(t, s.url(), patience)
			// An anchor two weeks back keeps the month from ending during the test.
			anchor := time.Now().AddDate(0, 0, -14).Format(time.DateOnly)
			customer := func(i int, plan string) limiter.Check {
				return limiter.Check{Rule: "llm", Key: fmt.Sprint("org", i), Plan: plan, Anchor: anchor}
			}
			const customers = 6 // so that the owners differ
			for i := range customers {
				// The 23rd stream starts with 880 tokens used, and leaves too few for another estimate.
				exactly(t, "streams without a plan", streamUntilDenied(t, gateway, customer(i, "")), 23)
				exactly(t, "streams after the upgrade", streamUntilDenied(t, gateway, customer(i, "pro")), 50-23)
			}

			for _, n := range c.running() {
				n.stop()
			}
			start()
			for i := range customers {
				exactly(t, "streams after the restart", streamUntilDenied(t, gateway, customer(i, "pro")), 0)
				peek := customer(i, "pro")
				peek.Peek = true
				limits := decide(t, gateway.Allow, peek).Limits.All()
				exactly(t, "free seats", limits[3].Remaining, 3)
				for n, used := range []int64{50, 50 * 40, 50 * 40} {
					exactly(t, "used of "+limits[n].Name, limits[n].Limit-limits[n].Remaining, used)
				}
			}
		})
	}
}
