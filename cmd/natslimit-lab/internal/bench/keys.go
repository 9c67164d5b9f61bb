package bench

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"time"
)

// longLived returns a workload of single checks whose keys outlive any scenario.
func longLived(keys, inFlight int) workload {
	w := roomy(keys, 1, inFlight)
	w.window = 24 * time.Hour
	return w
}

// probe is the load under which pauses show. It leaves some processor time for what is watched.
var probe = longLived(usualKeys, 4)

// manyKeys compares a cluster that has s.Keys keys with one that has the usual number.
func (s *session) manyKeys(ctx context.Context) error {
	room := []string{"--max-keys", strconv.Itoa(2*s.Keys + usualKeys)}
	small, err := s.startCluster(ctx, "small", 3, room...)
	if err != nil {
		return err
	}
	large, err := s.startCluster(ctx, "large", 3, room...)
	if err != nil {
		return err
	}
	few := longLived(usualKeys, 64)
	many := longLived(s.Keys, 64)
	started := time.Now()
	if err := large.fill(ctx, many); err != nil {
		return err
	}
	fillTime := time.Since(started)
	for _, step := range []func() error{
		func() error { return s.weigh(ctx, large, "spent once") },
		func() error { return large.refill(ctx, many, 4) },
		func() error { return s.weigh(ctx, large, "spent five times") },
		func() error { return small.refill(ctx, few, 5) },
		func() error {
			return s.compareSizes(ctx, small.system("few keys", few), large.system("many keys", many))
		},
		func() error { return s.watchRest(ctx, large) },
		func() error { return s.watchSync(ctx, large) },
		func() error { return s.watchSnapshot(ctx, large) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	kill(large.processes()...)
	return s.watchExpiry(ctx, small, fillTime)
}

// refill spends on every key several times, and so on most nodes, each of which adds a slot.
func (c *cluster) refill(ctx context.Context, w workload, times int) error {
	for range times {
		if err := c.spend(ctx, w); err != nil {
			return err
		}
	}
	_, err := c.quiet(ctx)
	return err
}

// weigh reports the memory of the largest node, with nothing taken off for an empty one.
func (s *session) weigh(ctx context.Context, c *cluster, keys string) error {
	if _, err := c.quiet(ctx); err != nil {
		return err
	}
	readings, err := c.collect(ctx)
	if err != nil {
		return err
	}
	var live, resident float64
	for _, r := range readings {
		live = max(live, r.heapLive/r.keys)
		resident = max(resident, r.resident/r.keys)
	}
	s.say("  keys %s: %.0f bytes live and %.0f resident each", keys, live, resident)
	label := fmt.Sprintf("%s keys %s: ", whole(float64(s.Keys)), keys)
	s.summarize(label+"live heap bytes a key", live)
	s.summarize(label+"resident bytes a key", resident)
	return nil
}

// collect makes every node collect its garbage, and returns the reading of each just afterwards.
// That is when the live heap is known, and when resident memory is at the peak that steady traffic
// would take it to. What arrives during a collection counts as live, so garbage is sent
// slowly once a collection may start.
func (c *cluster) collect(ctx context.Context) ([]reading, error) {
	const earliestStart = 0.65 // of the way from the live heap to the goal
	before, err := c.read(ctx)
	if err != nil {
		return nil, err
	}
	after := slices.Clone(before)
	return after, poll(ctx, "the nodes to collect garbage", 0, func() (bool, error) {
		done, rest := true, time.Duration(0)
		for i, n := range c.nodes {
			if err := c.litter(); err != nil {
				return false, err
			}
			if after[i].collections > before[i].collections {
				continue
			}
			r, err := n.read(ctx)
			if err != nil {
				return false, err
			}
			after[i] = r
			done = false
			if r.heapNow > r.heapLive+earliestStart*(r.heapGoal-r.heapLive) {
				rest = 40 * time.Millisecond
			}
		}
		return done, sleep(ctx, rest)
	})
}

// litter leaves half a megabyte of garbage on the nodes, as peeks padded to the size of a batch.
// Larger ones would not fit the gaps in a heap, and would raise resident memory as traffic does not.
func (c *cluster) litter() error {
	padded := fmt.Appendf(nil, "%8000s", `{"key":"padding","limit":1,"window":"1s","cost":0,"consistency":"eventual"}`)
	for range 63 {
		if err := c.s.nc.Publish(c.subject(), padded); err != nil {
			return err
		}
	}
	_, err := natsCall(c.s.nc, c.subject(), bodies{padded, len(padded)})(0)
	return err
}

func (s *session) compareSizes(ctx context.Context, few, many *system) error {
	if err := s.alternate(ctx, few, many); err != nil {
		return err
	}
	s.summarize(fmt.Sprintf("%s keys: rate / that at %s", whole(float64(s.Keys)), whole(usualKeys)), many.against(few, rate)...)
	s.summarize(fmt.Sprintf("%s keys: p99 / that at %s", whole(float64(s.Keys)), whole(usualKeys)), many.against(few, p99)...)
	return nil
}

// watch reports the latency of the probe while an event lasts.
func (s *session) watch(ctx context.Context, c *cluster, name string, event func(context.Context) error) error {
	got, err := c.load(probe).during(ctx, event)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	s.addPauses(name, got)
	return nil
}

// addPauses reports what the probe saw during an event.
func (s *session) addPauses(name string, got *sample) {
	worst := span(micros(got.quantile(1)))
	s.say("  %s: worst latency %s", name, worst)
	s.add(pauseTable, name, fmt.Sprintf("%.1f s", got.elapsed.Seconds()), whole(got.rate()),
		span(micros(got.quantile(0.5))), span(micros(got.quantile(0.99))), worst)
}

func (s *session) watchRest(ctx context.Context, c *cluster) error {
	return s.watch(ctx, c, "Nothing", func(ctx context.Context) error { return sleep(ctx, 2*s.Duration) })
}

func (s *session) watchSync(ctx context.Context, c *cluster) error {
	if err := s.watch(ctx, c, "A fourth node syncs", func(ctx context.Context) error { return c.add(ctx) }); err != nil {
		return err
	}
	joined, err := c.nodes[len(c.nodes)-1].read(ctx)
	if err != nil {
		return err
	}
	if int(joined.keys) < s.Keys {
		return fmt.Errorf("the fourth node serves with %.0f keys of %d", joined.keys, s.Keys)
	}
	return c.retire(ctx)
}

// watchSnapshot replaces a node by one that writes its state file over and over, and watches until
// the file has been replaced twice, which takes in one whole write.
func (s *session) watchSnapshot(ctx context.Context, c *cluster) error {
	path := filepath.Join(s.dir, "state")
	if err := c.add(ctx, "--state-file", path, "--state-interval", "1s"); err != nil {
		return err
	}
	if err := c.retire(ctx); err != nil {
		return err
	}
	if err := c.settle(ctx); err != nil {
		return err
	}
	return s.watch(ctx, c, "A node writes snapshots", func(ctx context.Context) error {
		versions := map[int64]bool{}
		return poll(ctx, "two snapshots", 50*time.Millisecond, func() (bool, error) {
			info, err := os.Stat(path)
			if err == nil {
				versions[info.ModTime().UnixNano()] = true
			}
			return len(versions) > 2, err
		})
	})
}

// watchExpiry fills a cluster with keys of one fixed window, and watches from its end until they
// are gone.
func (s *session) watchExpiry(ctx context.Context, c *cluster, fillTime time.Duration) error {
	doomed := roomy(s.Keys, 1, 1)
	doomed.fields = `,"algorithm":"fixed_window"`
	var end time.Time
	doomed.window, end = windowEndingIn(time.Now(), 2*fillTime+3*time.Second)
	filling, cancel := context.WithDeadlineCause(ctx, end, fmt.Errorf("the keys began to expire before all %d were in", s.Keys))
	defer cancel()
	if err := c.fill(filling, doomed); err != nil {
		return cmp.Or(context.Cause(filling), err)
	}
	runtime.GC() // collects the requests of the fill now, since later that would look like a pause
	if err := sleep(ctx, time.Until(end)-100*time.Millisecond); err != nil {
		return err
	}
	return s.watch(ctx, c, "All keys expire at once", func(ctx context.Context) error {
		return c.awaitAll(ctx, "the keys to expire", func(r reading) bool { return r.keys <= usualKeys })
	})
}

// windowEndingIn returns a window whose present epoch ends within a second after wait has passed.
// Epochs are aligned to Unix time, so only some lengths will do.
func windowEndingIn(now time.Time, wait time.Duration) (window time.Duration, end time.Time) {
	at := now.UnixMilli()
	least := wait.Milliseconds()
	for length := least + 1; ; length++ {
		if left := length - at%length; left > least && left <= least+1000 {
			return time.Duration(length) * time.Millisecond, time.UnixMilli(at + left)
		}
	}
}
