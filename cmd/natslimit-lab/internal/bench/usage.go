package bench

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter/admin"
)

// billedRule is the rule of the usage scenario. Its days start half a day from now, so that none ends meanwhile.
const billedRule = "billed"

func billedConfig(now time.Time) []byte {
	const rule = "rules:\n  - {name: %s, limit: 1000000, calendar: day, keep_usage: true, anchor: %q}\n"
	return fmt.Appendf(nil, rule, billedRule, now.Add(12*time.Hour).UTC().Format(time.RFC3339))
}

// usage exports the usage of s.Keys keys, and searches them, while the probe watches.
func (s *session) usage(ctx context.Context) error {
	path := filepath.Join(s.dir, "billed.yaml")
	if err := os.WriteFile(path, billedConfig(time.Now()), 0o600); err != nil {
		return err
	}
	c, err := s.startCluster(ctx, "billed", 3, "--config", path, "--max-keys", strconv.Itoa(s.Keys+2*usualKeys))
	if err != nil {
		return err
	}
	if err := c.fill(ctx, workload{keys: s.Keys, rule: billedRule}); err != nil {
		return err
	}
	if err := c.refill(ctx, probe, 5); err != nil {
		return err
	}
	operator, err := c.client(0)
	if err != nil {
		return err
	}
	before, err := c.collect(ctx)
	if err != nil {
		return err
	}
	if err := s.watchExport(ctx, c, operator, before); err != nil {
		return err
	}
	for _, pattern := range []string{"user:abc*", "*"} {
		_, err := s.watchAgainstRest(ctx, c, "A search for "+pattern, func(ctx context.Context) error { return s.search(ctx, operator, pattern) })
		if err != nil {
			return err
		}
	}
	return nil
}

// watchAgainstRest watches an event, and reports the probe's p99 against that of a rest just before.
func (s *session) watchAgainstRest(ctx context.Context, c *cluster, name string, event func(context.Context) error) (*sample, error) {
	usual, err := c.load(probe).lasting(ctx, s.Duration)
	if err != nil {
		return nil, err
	}
	got, err := c.load(probe).during(ctx, event)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	s.addPauses("Nothing", usual)
	s.addPauses(name, got)
	s.summarize(name+": p99 / that at rest", float64(got.quantile(0.99))/float64(usual.quantile(0.99)))
	return got, nil
}

// watchExport reports how long an export takes, and by how much it has raised the live heap of any node at its end.
// The nodes then still have all that they keep for it.
func (s *session) watchExport(ctx context.Context, c *cluster, operator *client.Client, before []reading) error {
	name := "An export of " + whole(float64(s.Keys)) + " keys"
	got, err := s.watchAgainstRest(ctx, c, name, func(ctx context.Context) error { return s.export(ctx, operator) })
	if err != nil {
		return err
	}
	after, err := c.collect(ctx)
	if err != nil {
		return err
	}
	var growth float64
	for i := range after {
		growth = max(growth, after[i].heapLive-before[i].heapLive)
	}
	s.summarize(name+": seconds", got.elapsed.Seconds())
	s.summarize(name+": growth of a node's live heap, MB", growth/1e6)
	return nil
}

// export reads all usage, and fails unless each key comes once, in order, with the one unit that it spent.
func (s *session) export(ctx context.Context, operator *client.Client) error {
	rows, last := 0, ""
	for q := (admin.UsageQuery{Rule: billedRule, Count: admin.MaxCount}); ; {
		page, err := operator.Usage(ctx, q)
		if err != nil {
			return err
		}
		if page.Incomplete {
			return fmt.Errorf("a page is incomplete: %q", page.Warnings)
		}
		for _, row := range page.Usage {
			if row.Key <= last || row.Used != 1 {
				return fmt.Errorf("after %q came %+v", last, row)
			}
			last = row.Key
			rows++
		}
		if page.Next == "" {
			break
		}
		q.After = page.Next
	}
	if rows != s.Keys {
		return fmt.Errorf("%d keys came of %d", rows, s.Keys)
	}
	return nil
}

// search inspects a pattern over and over, for as long as a run lasts.
func (s *session) search(ctx context.Context, operator *client.Client, pattern string) error {
	for began := time.Now(); time.Since(began) < s.Duration; {
		found, err := operator.Inspect(ctx, admin.Query{Match: pattern})
		if err != nil {
			return err
		}
		if len(found.Unanswered) > 0 || len(found.Counters) == 0 {
			return fmt.Errorf("%d counters were found, without an answer from %q", len(found.Counters), found.Unanswered)
		}
	}
	return nil
}
