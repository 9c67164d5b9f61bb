package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

// relay passes the requests under the prefix "front" on to a node, and counts them.
type relay struct {
	requests atomic.Int64
	// intercept, if set, sees each request first. If it returns a reply, the node never sees the request.
	intercept func(*nats.Msg) []byte
}

func (r *relay) start(t *testing.T, cluster apitest.Lone) *client.Client {
	t.Helper()
	nc := apitest.Connect(t, cluster.Server)
	_, err := nc.Subscribe("front.>", func(m *nats.Msg) {
		r.requests.Add(1)
		if r.intercept != nil {
			if reply := r.intercept(m); reply != nil {
				_ = m.Respond(reply)
				return
			}
		}
		_ = nc.PublishRequest("limiter"+m.Subject[len("front"):], m.Reply, m.Data)
	})
	apitest.Must(t, err)
	return got(client.New(nc, client.Options{Prefix: "front", Fallback: client.ReturnError, Timeout: apitest.Patience}))
}

// crowdOf has many callers go through every operation in step, each on keys and with costs of its own. It
// returns the most requests that the calls of one operation took.
func crowdOf(t *testing.T, callers int64, c *client.Client, r *relay) (mostRequests int64) {
	t.Helper()
	ctx := t.Context()
	isWrong := func(n int64) bool { return n%16 == 0 } // which must fail only that caller's own calls
	check := func(n int64) limiter.Check {
		if isWrong(n) {
			return limiter.Check{Key: "k", Limit: 1, Window: apitest.Year, Algorithm: "none"}
		}
		return limiter.Check{Key: fmt.Sprint("k", n), Limit: 10 * n, Window: apitest.Year, Cost: n}
	}
	pair := func(n int64) []limiter.Check {
		return []limiter.Check{{Key: fmt.Sprint("other", n), Limit: 1000, Window: apitest.Year}, check(n)}
	}
	last := func(all limiter.AllResult, err error) (limiter.Result, error) {
		if err != nil {
			return limiter.Result{}, err
		}
		return all.Results[1], nil
	}
	results := make([]limiter.Result, callers+1)
	for _, step := range []struct {
		name string
		// left is what remains of caller n's limit afterwards, in multiples of n.
		left int64
		call func(n int64) (limiter.Result, error)
	}{
		{"Reserve", 9, func(n int64) (limiter.Result, error) { return c.Reserve(ctx, check(n)) }},
		{"Renew", 9, func(n int64) (limiter.Result, error) { return c.Renew(ctx, results[n].Ticket, time.Hour) }},
		{"Settle", 7, func(n int64) (limiter.Result, error) { return c.Settle(ctx, results[n].Ticket, 3*n) }},
		{"Charge", 6, func(n int64) (limiter.Result, error) { return c.Charge(ctx, check(n)) }},
		{"AllowAll", 5, func(n int64) (limiter.Result, error) { return last(c.AllowAll(ctx, pair(n))) }},
		{"ReserveAll", 4, func(n int64) (limiter.Result, error) { return last(c.ReserveAll(ctx, pair(n))) }},
		{"Settle as reserved", 4, func(n int64) (limiter.Result, error) { return c.Settle(ctx, results[n].Ticket, limiter.AsReserved) }},
		{"Refund", 5, func(n int64) (limiter.Result, error) { return c.Refund(ctx, check(n)) }},
		{"Reset", 10, func(n int64) (limiter.Result, error) { return c.Reset(ctx, check(n)) }},
	} {
		before := r.requests.Load()
		var crowd sync.WaitGroup
		for n := int64(1); n <= callers; n++ {
			crowd.Go(func() {
				result, err := step.call(n)
				if isWrong(n) {
					wantCode(t, err, limiter.BadRequest)
					return
				}
				if err != nil || result.Remaining != step.left*n || result.Window != apitest.Year {
					t.Errorf("%s of caller %d: %+v, %v", step.name, n, result, err)
				}
				if result.Ticket != "" {
					results[n] = result
				}
			})
		}
		crowd.Wait()
		mostRequests = max(mostRequests, r.requests.Load()-before)
	}
	return mostRequests
}

func TestCallsOfEveryOperationShareRequestsAndKeepTheirAnswers(t *testing.T) {
	t.Parallel()
	const callers = 200
	r := new(relay)
	if most := crowdOf(t, callers, r.start(t, apitest.StartLone(t)), r); most > callers*3/4 {
		t.Errorf("%d calls of one operation took %d requests", callers, most)
	}
}

func TestCallsThatAnOlderNodeRefusesTogetherAreSentAgainAlone(t *testing.T) {
	t.Parallel()
	var refused atomic.Int64
	r := &relay{intercept: func(m *nats.Msg) []byte {
		if !bytes.HasPrefix(m.Data, []byte("\x81\xa4each")) {
			return nil
		}
		refused.Add(1)
		return []byte(`{"allowed":false,"error":{"code":"bad_request","message":"unknown field"}}`)
	}}
	crowdOf(t, 200, r.start(t, apitest.StartLone(t)), r)
	if refused.Load() == 0 {
		t.Error("no request was refused")
	}
}

func TestAReservationWhoseCallerHasGoneIsSettled(t *testing.T) {
	t.Parallel()
	seat := limiter.Check{Key: "pool", Limit: 5, Algorithm: limiter.Concurrency, TTL: time.Hour}
	units := limiter.Check{Key: "units", Limit: 5, Window: apitest.Year, TTL: time.Hour}
	for name, reserve := range map[string]func(context.Context, *client.Client) error{
		"Reserve": func(ctx context.Context, c *client.Client) error { return errOf(c.Reserve(ctx, seat)) },
		"ReserveAll": func(ctx context.Context, c *client.Client) error {
			return errOf(c.ReserveAll(ctx, []limiter.Check{seat, units}))
		},
	} {
		cluster := apitest.StartLone(t)
		ctx, cancel := context.WithCancel(t.Context())
		gone := make(chan struct{})
		r := &relay{intercept: func(*nats.Msg) []byte {
			cancel()
			<-gone
			return nil
		}}
		if err := reserve(ctx, r.start(t, cluster)); !errors.Is(err, context.Canceled) {
			t.Errorf("%s gave %v", name, err)
		}
		close(gone)
		apitest.Until(t, "a settle follows "+name, func() bool { return r.requests.Load() > 1 })
		for _, check := range []limiter.Check{seat, units} {
			check.Peek, check.TTL = true, 0
			apitest.Until(t, "all is back after "+name, func() bool { return got(cluster.Node.Allow(t.Context(), check)).Remaining == 5 })
		}
	}
}
