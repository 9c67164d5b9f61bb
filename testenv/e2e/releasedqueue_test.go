//go:build compat

package e2e

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func TestBesideReleasedNodesAcquirePollsAndAQueuedReserveIsRefused(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	s := current.serve(t, "")
	c := ruledCluster(t)
	limits := connect(t, s.url(), patience)
	for _, next := range []build{released, latest} {
		c.addBuild(next, s.url())
		check := seats(next.name, 1)
		check.Holder, check.QueueFor = "job", patience
		var jobs sync.WaitGroup
		var working atomic.Int64
		for range 8 {
			jobs.Go(func() {
				err := limits.Acquire(t.Context(), check, func(context.Context) error {
					defer working.Add(-1)
					exactly(t, "jobs at once", working.Add(1), 1)
					time.Sleep(10 * time.Millisecond)
					return nil
				})
				if err != nil {
					t.Errorf("with a %s node: %v", next.name, err)
				}
			})
		}
		jobs.Wait()
		for range 10 {
			_, err := limits.Reserve(t.Context(), check)
			if _, refused := errors.AsType[*limiter.Error](err); !refused {
				t.Errorf("with a %s node, a reserve that queues got %v", next.name, err)
			}
		}
		exactly(t, "free seats afterwards", freeSeats(t, limits, seats(next.name, 1)), 1)
	}
	c.wantHarmony()
}

func TestADeadWaitersSeatIsFreedUnderTheReleasesPermissionList(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	f := fenceOf(t, current, filepath.Join(released.source(), "docs", "operations.md"))
	c := ruledCluster(t)
	for range 2 {
		c.addBuild(latest, "tls://"+f.addr, f.flags("node")...)
	}
	limits := connect(t, f.url(), patience, f.options("client")...)
	operator := connect(t, f.url(), patience, f.options("operator")...)
	check := seats("k", 1)
	taken := decide(t, limits.Reserve, check).Ticket
	request := `{"key": "k", "algorithm": "concurrency", "limit": 1, "ttl": "1h", "queue_for": "1m"}`
	must(t, dial(t, f.url(), f.options("client")...).PublishRequest("limiter.reserve", "_INBOX_client.gone", []byte(request)))
	awaitWaiting(t, operator, check.Key, 1)
	within(t, "milliseconds until the seat passed the dead waiter", timeToSeat(t, limits, check, taken).Milliseconds(), 0, 3000)
	// A node can learn only by trying whether it may take routed checks. Each of the two does that once.
	exactly(t, "refused subscriptions to routed checks", int64(strings.Count(f.log(), `Subscription Violation - Subject "limiter.to.`)), 2)
	exactly(t, "refusals in all", int64(strings.Count(f.log(), "Violation")), 2)
}
