package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// race is a scenario that sets ways of calling the service beside the echo and Redis.
type race struct {
	name, title string
	nodes       int
	workload    workload
	// asks is the fraction of checks that should go to an owner.
	asks   float64
	ratios []ratio
}

// entrant is one of the things that a race times. It usually starts one system. If it starts several,
// the fastest counts. If its program is missing, it starts none.
type entrant struct {
	name  string
	start func(context.Context, *cluster, workload) ([]*system, error)
}

// ratio compares a figure of two entrants.
type ratio struct {
	name   string
	figure func(run) float64
	of, to *entrant
}

var (
	jsonEntrant     = &entrant{"JSON", startJSON}
	clientEntrant   = &entrant{"Go client", startClient}
	unroutedEntrant = &entrant{"Go client without routing", startUnrouted}
	leaseEntrant    = &entrant{"leasing", startLeasing}
	pairsEntrant    = &entrant{"reserve and settle", startPairs}
	echoEntrant     = &entrant{"echo", startEcho}
	redisEntrant    = &entrant{"Redis", startRedis}
)

// tight is a workload in which no node but a key's owner may admit: on three nodes, a share of a
// limit under 12 is nothing. Its keys refill fast enough for 200,000 admissions a second.
var tight = workload{keys: usualKeys, batch: 1, inFlight: 64, limit: 10, window: 500 * time.Millisecond}

var races = []race{
	{name: "single-1", title: "64 callers, 1 node", nodes: 1, workload: roomy(usualKeys, 1, 64),
		ratios: []ratio{{"rate", rate, clientEntrant, redisEntrant}}},
	{name: "single-3", title: "64 callers, 3 nodes", nodes: 3, workload: roomy(usualKeys, 1, 64), ratios: []ratio{
		{"rate", rate, clientEntrant, redisEntrant}, {"rate", rate, jsonEntrant, echoEntrant}}},
	{name: "crowd", title: "256 callers, 3 nodes", nodes: 3, workload: roomy(usualKeys, 1, 256),
		ratios: []ratio{{"rate", rate, clientEntrant, redisEntrant}}},
	{name: "serial", title: "One caller, 3 nodes", nodes: 3, workload: roomy(usualKeys, 1, 1),
		ratios: []ratio{{"p50", p50, clientEntrant, redisEntrant}, {"p50", p50, clientEntrant, echoEntrant}}},
	{name: "batch-1", title: "Batches of 100, 1 node", nodes: 1, workload: roomy(usualKeys, fullBatch, 8),
		ratios: []ratio{{"rate", rate, jsonEntrant, redisEntrant}, {"rate", rate, jsonEntrant, echoEntrant}}},
	{name: "batch-3", title: "Batches of 100, 3 nodes", nodes: 3, workload: roomy(usualKeys, fullBatch, 8),
		ratios: []ratio{{"rate", rate, jsonEntrant, redisEntrant}, {"rate", rate, jsonEntrant, echoEntrant}}},
	// A third of the checks come to their owner by chance.
	{name: "owner", title: "Decided by the owner", nodes: 3, workload: tight, asks: 2.0 / 3,
		ratios: []ratio{{"rate", rate, unroutedEntrant, redisEntrant}, {"rate", rate, jsonEntrant, echoEntrant}, {"rate", rate, pairsEntrant, jsonEntrant}}},
	{name: "lease", title: "100 busy keys", nodes: 3, workload: workload{keys: 100, batch: 1, inFlight: 64, limit: vastLimit, window: time.Minute},
		ratios: []ratio{{"rate", rate, leaseEntrant, redisEntrant}}},
	{name: "flood", title: "One spent key", nodes: 3, workload: workload{keys: 1, batch: 1, inFlight: 64, limit: 10, window: 24 * time.Hour, spent: true},
		ratios: []ratio{{"rate", rate, leaseEntrant, redisEntrant}}},
}

// entrants returns the entrants that the ratios name, with the references last.
func (r race) entrants() (all []*entrant) {
	add := func(e *entrant) {
		if !slices.Contains(all, e) {
			all = append(all, e)
		}
	}
	for _, ratio := range r.ratios {
		add(ratio.of)
	}
	for _, ratio := range r.ratios {
		add(ratio.to)
	}
	return all
}

func (r race) run(s *session, ctx context.Context) error {
	c, err := s.startCluster(ctx, limiter.DefaultPrefix, r.nodes)
	if err != nil {
		return err
	}
	if err := c.spend(ctx, r.workload); err != nil {
		return err
	}
	var all []*system
	defer func() { closeAll(all) }()
	systems := map[*entrant][]*system{}
	for _, e := range r.entrants() {
		systems[e], err = e.start(ctx, c, r.workload)
		all = append(all, systems[e]...)
		if err != nil {
			return fmt.Errorf("%s: %w", e.name, err)
		}
	}
	if err := s.alternate(ctx, all...); err != nil {
		return err
	}
	title := r.title
	for _, e := range r.entrants() {
		if sys := fastest(systems[e]); sys != nil {
			s.add(speedTable, append([]string{title, sys.name}, sys.cells()...)...)
			title = ""
			err = cmp.Or(err, r.checkPath(sys))
		}
	}
	for _, ratio := range r.ratios {
		label := fmt.Sprintf("%s: %s, %s / %s", r.title, ratio.name, ratio.of.name, ratio.to.name)
		s.summarize(label, fastest(systems[ratio.of]).against(fastest(systems[ratio.to]), ratio.figure)...)
	}
	for _, sys := range systems[leaseEntrant] {
		s.summarize(r.title+": % of calls that reach a node", sys.each(func(r run) float64 { return r.reached })...)
	}
	if err != nil {
		return err
	}
	return s.profile(ctx, r.name, systems[r.ratios[0].of][0])
}

// fastest returns the system with the highest median rate, or nil if there is none.
func fastest(systems []*system) *system {
	if len(systems) == 0 {
		return nil
	}
	return slices.MaxFunc(systems, func(a, b *system) int { return cmp.Compare(a.median(rate), b.median(rate)) })
}

// checkPath fails unless the nodes' metrics show that checks took the path that the race is about.
func (r race) checkPath(service *system) error {
	const tolerance = 0.05
	if !service.counted {
		return nil
	}
	asked := service.median(func(r run) float64 { return r.asked })
	degraded := service.median(func(r run) float64 { return r.degraded })
	if math.Abs(asked-r.asks) > tolerance || degraded > tolerance {
		return fmt.Errorf("%.0f%% of the checks went to an owner and %.0f%% were degraded, where %.0f%% and none should; the figures are of another path",
			100*asked, 100*degraded, 100*r.asks)
	}
	return nil
}
