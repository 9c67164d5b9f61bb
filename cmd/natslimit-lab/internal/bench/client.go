package bench

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
)

// startJSON sends each request as a program without the Go client would.
func startJSON(_ context.Context, c *cluster, w workload) ([]*system, error) {
	return []*system{c.system("JSON", w)}, nil
}

func (c *cluster) client(lease time.Duration) (*client.Client, error) {
	options := c.clientOptions()
	options.Lease = lease
	return client.New(c.s.nc, options)
}

func (c *cluster) clientOptions() client.Options {
	return client.Options{Prefix: c.prefix, Fallback: client.ReturnError, Timeout: requestTimeout}
}

func (w workload) checks() []limiter.Check {
	checks := make([]limiter.Check, w.keys)
	for i := range checks {
		checks[i] = limiter.Check{Key: key(w.first + i), Limit: w.limit, Window: w.window}
	}
	return checks
}

// startClient calls Allow once for each check.
func startClient(ctx context.Context, c *cluster, w workload) ([]*system, error) {
	return startAllowing(ctx, c, w, "Go client", c.clientOptions())
}

// startUnrouted is startClient for a client that leaves it to the nodes to ask a key's owner.
func startUnrouted(ctx context.Context, c *cluster, w workload) ([]*system, error) {
	options := c.clientOptions()
	options.NoRouting = true
	return startAllowing(ctx, c, w, "Go client without routing", options)
}

func startAllowing(ctx context.Context, c *cluster, w workload, name string, options client.Options) ([]*system, error) {
	limits, err := client.New(c.s.nc, options)
	if err != nil {
		return nil, err
	}
	sys := c.system(name, w)
	checks := w.checks()
	ctx = context.WithoutCancel(ctx) // as for the others, only the timeout ends a request
	sys.load.call = func(i int) (int, error) {
		if result, err := limits.Allow(ctx, checks[i]); !result.Allowed {
			return 0, err
		}
		return 1, nil
	}
	return []*system{sys}, nil
}

// startLeasing calls Allow with a lease. A call takes about as long as timing it would, so calls are
// made in runs, and have no latency.
func startLeasing(ctx context.Context, c *cluster, w workload) ([]*system, error) {
	limits, err := c.client(100 * time.Millisecond)
	if err != nil {
		return nil, err
	}
	checks := w.checks()
	ctx = context.WithoutCancel(ctx)
	// Each run starts at another key, or the callers would all be at the same one.
	w.keys = fullBatch * len(checks)
	w.batch = fullBatch
	sys := c.system("Go client, leasing", w)
	sys.counted = false
	sys.untimed = true
	sys.close = func() { _ = limits.Close(ctx) } // an error does not matter, since the nodes end next
	sys.load.call = func(first int) (admitted int, err error) {
		for i := range fullBatch {
			result, err := limits.Allow(ctx, checks[(first+i)%len(checks)])
			if err != nil {
				return 0, err
			}
			if result.Allowed {
				admitted++
			}
		}
		return admitted, nil
	}
	return []*system{sys}, nil
}

// startPairs reserves on one roomy key and settles for less, in JSON. A pair counts as one check.
func startPairs(_ context.Context, c *cluster, w workload) ([]*system, error) {
	reserve := fmt.Appendf(nil, `{"key":"%s","limit":%d,"window":"1m","cost":10}`, key(0), vastLimit)
	sys := c.system("JSON, reserve and settle", w)
	sys.counted = false
	sys.load.call = func(int) (int, error) {
		reserved, err := request(c.s.nc, c.prefix+".reserve", reserve)
		_, rest, found := bytes.Cut(reserved, []byte(`"ticket":"`))
		if !found {
			return 0, err
		}
		ticket, _, _ := bytes.Cut(rest, []byte(`"`))
		settled, err := request(c.s.nc, c.prefix+".settle", fmt.Appendf(nil, `{"ticket":"%s","cost":7}`, ticket))
		return bytes.Count(settled, []byte(`"settled":true`)), err
	}
	return []*system{sys}, nil
}
