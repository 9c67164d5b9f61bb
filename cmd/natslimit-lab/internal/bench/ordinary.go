package bench

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/redis/rueidis"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
)

// contest is a scenario in which the Go client and rueidis do the same job under the same limits. Keys
// can run out, so a denial counts as an answer, and the report gives the share that each side allowed.
type contest struct {
	name, title     string
	nodes, replicas int
	callers         int
	job             job
	// baseline, if set, is another job for the same nodes, with which the first is compared by a figure.
	baseline *job
	figure   namedFigure
}

type namedFigure struct {
	name string
	of   func(run) float64
}

// job is what one call does for its key.
type job struct {
	name   string
	keys   int
	quotas []quota
	// ruled is set if the nodes must have the quotas as the limits of one rule.
	ruled bool
	// ours and theirs return the calls of the two sides, of which the i-th is for keys[i].
	ours   func(ctx context.Context, limits *client.Client, quotas []quota, keys []string) call
	theirs func(ctx context.Context, redis rueidis.Client, quotas []quota, keys []string) call
}

// quota is one limit on a sliding window.
type quota struct {
	limit  int64
	window time.Duration
}

func (q quota) check(key string) limiter.Check {
	return limiter.Check{Key: key, Limit: q.limit, Window: q.window}
}

func perMinute(name string, limit int64, keys int) job {
	return job{name: name, keys: keys, quotas: []quota{{limit, time.Minute}}, ours: allowOne, theirs: scriptOne}
}

var (
	billion     = perMinute("10^9 a minute", 1e9, 10_000)
	hundred     = perMinute("100 a minute", 100, 20_000)
	ten         = perMinute("10 a minute", 10, 100_000)
	threeQuotas = []quota{{10, time.Second}, {100, time.Minute}, {1000, time.Hour}}
	threeByAll  = job{name: "three limits", keys: 20_000, quotas: threeQuotas, ours: allowAll, theirs: scriptSeveral}
	threeByRule = job{name: "three limits", keys: 20_000, quotas: threeQuotas, ruled: true, ours: allowByRule, theirs: scriptSeveral}
	settled     = job{
		name: "reserve and settle", keys: 20_000, quotas: []quota{{100 * reservedCost, time.Minute}},
		ours: reserveAndSettle, theirs: scriptAndCorrect,
	}
)

var contests = []contest{
	{name: "billion", title: "10^9 a minute, 10,000 keys", nodes: 3, callers: 64, job: billion},
	{name: "hundred", title: "100 a minute, 20,000 keys", nodes: 3, callers: 64, job: hundred},
	{name: "ten", title: "10 a minute, 100,000 keys", nodes: 3, callers: 64, job: ten},
	{name: "all", title: "Three limits by AllowAll", nodes: 3, callers: 64, job: threeByAll},
	{name: "rule", title: "Three limits by one rule", nodes: 3, callers: 64, job: threeByRule,
		baseline: &job{name: "the first limit alone", keys: threeByRule.keys, quotas: threeQuotas[:1], ours: allowOne},
		figure:   namedFigure{"CPU a call", func(r run) float64 { return r.allCPU }}},
	{name: "settle", title: "Reserve and settle", nodes: 3, callers: 64, job: settled},
	{name: "twelve", title: "10 a minute, 12 nodes, 3 replicas", nodes: 12, replicas: 3, callers: 64, job: ten},
	{name: "twelve-256", title: "10 a minute, 12 nodes, 3 replicas, 256 callers", nodes: 12, replicas: 3, callers: 256, job: ten},
	{name: "ten-serial", title: "10 a minute, one caller", nodes: 3, callers: 1, job: ten,
		baseline: &billion, figure: namedFigure{"p50", p50}},
}

func (t contest) run(s *session, ctx context.Context) error {
	c, err := t.startCluster(ctx, s)
	if err != nil {
		return err
	}
	limits, err := c.client(0)
	if err != nil {
		return err
	}
	// As for the other scenarios, only a timeout ends a request.
	calling := context.WithoutCancel(ctx)
	keys := new(keySupply)
	ourSide := func(name string, j job) *system {
		sys := &system{name: name, servers: c.processes(), relay: s.server, cluster: c}
		sys.renew = t.loads(j, keys, func(keys []string) call { return j.ours(calling, limits, j.quotas, keys) })
		return sys
	}
	ours := ourSide("Go client", t.job)
	systems := []*system{ours}
	var baseline, theirs *system
	if t.baseline != nil {
		baseline = ourSide("Go client, "+t.baseline.name, *t.baseline)
		systems = append(systems, baseline)
	}
	if s.Redis != "" {
		server, addr, err := s.startRedisServer(ctx)
		if err != nil {
			return err
		}
		redis, err := dialRueidis(addr)
		if err != nil {
			return err
		}
		defer redis.Close()
		theirs = &system{name: "Redis, rueidis", servers: []*process{server}}
		theirs.renew = t.loads(t.job, keys, func(keys []string) call { return t.job.theirs(calling, redis, t.job.quotas, keys) })
		systems = append(systems, theirs)
	}
	if err := s.alternate(ctx, systems...); err != nil {
		return err
	}

	title := t.title
	for _, sys := range systems {
		allowed := sys.median(func(r run) float64 { return r.allowed })
		s.add(ordinaryTable, append(append([]string{title, sys.name}, sys.cells()...), percent(allowed))...)
		title = ""
	}
	s.summarize(t.title+": rate, Go client / rueidis", ours.against(theirs, rate)...)
	if baseline != nil {
		s.summarize(fmt.Sprintf("%s: %s / that of %s", t.title, t.figure.name, t.baseline.name), ours.against(baseline, t.figure.of)...)
	}
	return s.profile(ctx, t.name, ours)
}

func (t contest) startCluster(ctx context.Context, s *session) (*cluster, error) {
	// No counter may be evicted, although each run leaves its keys behind.
	flags := []string{"--max-keys", "100000000"}
	if t.replicas > 0 {
		flags = append(flags, replicasFlag(t.replicas)...)
	}
	if t.job.ruled {
		path := filepath.Join(s.dir, t.name+".yaml")
		if err := os.WriteFile(path, ruleOf(t.job.quotas), 0o600); err != nil {
			return nil, err
		}
		flags = append(flags, "--config", path)
	}
	return s.startCluster(ctx, limiter.DefaultPrefix, t.nodes, flags...)
}

// ruleOf returns a config file with one rule, whose limits are the quotas.
func ruleOf(quotas []quota) []byte {
	config := fmt.Appendf(nil, "rules:\n  - name: %s\n    limits:\n", ruleName)
	for i, q := range quotas {
		config = fmt.Appendf(config, "      - {name: limit%d, limit: %d, window: %v}\n", i, q.limit, q.window)
	}
	return config
}

// loads returns a source of loads, each on keys that nothing has spent. Otherwise the later runs
// would measure denials, and the faster side would get to them first.
func (t contest) loads(j job, supply *keySupply, calls func(keys []string) call) func() *load {
	return func() *load {
		w := workload{keys: j.keys, batch: 1, inFlight: t.callers, mayDeny: true}
		return w.load(calls(supply.take(j.keys)))
	}
}

// keySupply hands out keys, none of them twice.
type keySupply struct{ taken int }

func (k *keySupply) take(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = key(k.taken + i)
	}
	k.taken += n
	return keys
}
