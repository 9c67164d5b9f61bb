//go:build compat

package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
)

func TestGatheredCallsKeepTheirOwnAnswersFromReleasedNodes(t *testing.T) {
	t.Parallel()
	released, _ := builds(t)
	for _, config := range []string{"", "max_payload: 4096"} {
		s := current.serve(t, config)
		c := ruledCluster(t)
		c.addBuild(released, s.url())
		c.addBuild(released, s.url())
		nc := dial(t, s.url())
		limits, err := client.New(nc, client.Options{Fallback: client.ReturnError, Timeout: patience})
		must(t, err)

		const callers, each, limit = 64, 20, 10
		var crowd sync.WaitGroup
		for n := range int64(callers) {
			crowd.Go(func() {
				check, faulty := costing(yearly(fmt.Sprint("k", n), limit*(n+1)), n+1), n%16 == 0
				if faulty {
					check.Algorithm = "none"
				}
				for i := range int64(each) {
					got, err := limits.Allow(t.Context(), check)
					right := err == nil && got.Limit == check.Limit && got.Allowed == (i < limit)
					if refusal, refused := errors.AsType[*limiter.Error](err); faulty {
						right = refused && refusal.Code == limiter.BadRequest
					}
					if !right {
						t.Errorf("%q, call %d of caller %d: %+v, %v", config, i, n, got, err)
					}
				}
			})
		}
		crowd.Wait()
		within(t, "requests", int64(nc.Stats().OutMsgs), each, callers*each*3/4)
		exactly(t, "decisions", c.metric("decisions_total"), (callers-callers/16)*each)
	}
}

func TestSharedRequestsOfEveryOperationChargeOnceWhateverTheNodesAge(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	// Each cluster runs under the permission list of the release.
	for name, ages := range map[string][]build{"released": {released, released}, "mixed": {released, latest, latest}, "new": {latest, latest}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := fenceOf(t, current, filepath.Join(released.source(), "docs", "operations.md"))
			c := ruledCluster(t)
			for _, age := range ages {
				c.addBuild(age, "tls://"+f.addr, f.flags("node")...)
			}
			limits := connect(t, f.url(), patience, f.options("client")...)
			operator := connect(t, f.url(), patience, f.options("operator")...)

			const callers, limit = 48, 100
			own := func(n int) limiter.Check { return yearly(fmt.Sprint("own", n), limit) }
			common := yearly("common", 2*callers)
			together := func(what string, left int64, call func(n int) error) {
				var crowd sync.WaitGroup
				for n := range callers {
					crowd.Go(func() {
						if err := call(n); err != nil {
							t.Errorf("%s of caller %d: %v", what, n, err)
						}
					})
				}
				crowd.Wait()
				for n := range callers {
					c.awaitLeft(own(n), left)
				}
			}
			allowAll := func(n int) error {
				_, err := limits.AllowAll(t.Context(), []limiter.Check{own(n), common})
				return err
			}
			together("AllowAll", limit-1, allowAll)
			together("ReserveAll, renew and settle", limit-6, func(n int) error {
				all, err := limits.ReserveAll(t.Context(), []limiter.Check{costing(own(n), 9), common})
				if err != nil {
					return err
				}
				_, renewErr := limits.Renew(t.Context(), all.Results[0].Ticket, time.Hour)
				_, err = limits.Settle(t.Context(), all.Results[0].Ticket, 5)
				return errors.Join(renewErr, err)
			})
			c.awaitLeft(common, 0)
			together("AllowAll with a spent key", limit-6, allowAll)
			for _, step := range []struct {
				what string
				left int64
				call decider
			}{{"Charge", limit - 8, limits.Charge}, {"Refund", limit - 6, operator.Refund}, {"Reset", limit, operator.Reset}} {
				together(step.what, step.left, func(n int) error {
					_, err := step.call(t.Context(), costing(own(n), 2))
					return err
				})
			}
		})
	}
}

func TestALeasingClientIsExactWithReleasedNodesAloneAndBesideNewOnes(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	s := current.serve(t, "")
	c := ruledCluster(t)
	c.addBuild(released, s.url())
	for _, next := range []build{released, latest} {
		c.addBuild(next, s.url())
		limits, err := client.New(dial(t, s.url()), client.Options{
			Fallback: client.FailOpen, Timeout: patience, Lease: time.Second, OnUnavailable: func(err error) { t.Error(err) },
		})
		must(t, err)
		// Several keys of each algorithm, so that nodes of both kinds own some.
		const keys, limit, first = 16, 4000, 1500
		nth := func(i int64) limiter.Check {
			check := yearly(fmt.Sprint(next.name, i%keys), limit)
			check.Algorithm = everyAlgorithm[int(i%keys)%len(everyAlgorithm)]
			return check
		}
		before := c.metric("decisions_total")
		raceEach(limits.Allow, 32, keys*first, nth).want(t, "calls with room", keys*first, keys*first)
		within(t, "decisions with leases", c.metric("decisions_total")-before, keys, keys*first*9/10)

		for i := range int64(keys) {
			check := nth(i)
			race(limits.Allow, check, 32, limit-first+500).want(t, fmt.Sprint(check.Key, " as ", check.Algorithm), limit-first, limit-first)
		}
		must(t, limits.Close(t.Context()))
		for i := range int64(keys) {
			c.awaitLeft(nth(i), 0)
		}
		c.wantHarmony()
	}
}
