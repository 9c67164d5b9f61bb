// Package replay runs a recorded trace through a simulated cluster and through exact limiters.
package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

// quiet is how much of a long silence is simulated at each end. The middle is jumped over. That leaves
// time for gossip to finish before the jump, and for the cluster to come to rest after it.
const quiet = 30 * time.Second

// Setup describes the cluster and the rule that a trace meets.
type Setup struct {
	// Node has the settings of each node. Its Rules are ignored.
	Node limiter.Config
	Rule limiter.Rule
	// Plan is that of the requests that have none. Anchor goes with every request.
	Plan, Anchor string
	Nodes        int
	Latency      time.Duration
	Seed         uint64
}

// decision is what a limiter made of one request.
type decision struct {
	allowed, degraded bool
	// blocked says of each of the rule's limits whether the key sits out its block.
	blocked [limiter.MaxLimits]bool
	// limit and limitName are those of the limit that denied for longest, or else of the fullest.
	limit     int64
	limitName string
	// wait is how long the answer took, and asked how many of the trace's requests were made by then.
	wait  time.Duration
	asked int
}

func decisionOf(r *limiter.Result, wait time.Duration, asked int) decision {
	d := decision{allowed: r.Allowed, degraded: r.Degraded, limit: r.Limit, limitName: r.LimitName, wait: wait, asked: asked}
	d.blocked[0] = r.Blocked
	for i, limit := range r.Limits.All() {
		d.blocked[i] = limit.Blocked
	}
	return d
}

// Run replays requests, which are sorted by time and not empty, and tells progress after each.
func Run(ctx context.Context, requests []trace.Request, setup Setup, progress func(done, total int)) (*Report, error) {
	leftOut, err := setup.fitRule()
	if err != nil {
		return nil, err
	}
	done, total := 0, len(requests)*min(setup.Nodes, 2)
	advance := func() {
		done++
		progress(done, total)
	}
	cluster, err := simulate(ctx, requests, setup, advance)
	if err != nil {
		return nil, err
	}
	keys, err := histories(ctx, requests, setup)
	if err != nil {
		return nil, err
	}
	run := run{requests, keys, setup.Rule}
	report := run.report(cluster, setup.Nodes)
	report.LeftOut = leftOut
	if setup.Nodes > 1 {
		setup.Nodes = 1
		single, err := simulate(ctx, requests, setup, advance)
		if err != nil {
			return nil, err
		}
		report.Limiters = append(report.Limiters, run.judge(single, 1))
	}
	if slices.ContainsFunc(limitsOf(setup.Rule), promisesSpan) {
		report.Limiters = append(report.Limiters, run.exactLog())
	}
	return report, nil
}

// simulate sends each request, at its time, to a node picked at random as a queue group would.
func simulate(ctx context.Context, requests []trace.Request, setup Setup, advance func()) ([]decision, error) {
	rules, err := limiter.NewRules([]limiter.Rule{setup.Rule}, false)
	if err != nil {
		return nil, err
	}
	setup.Node.Rules, setup.Node.StateFile = rules, ""
	sim, err := testenv.NewSim(testenv.SimConfig{
		Seed: setup.Seed, Nodes: setup.Nodes, Node: setup.Node, Link: testenv.Hop(setup.Latency), Start: requests[0].At,
	})
	if err != nil {
		return nil, err
	}
	decisions := make([]decision, len(requests))
	pending := len(requests)
	asked := 0
	var refused error
	for i, r := range requests {
		if err := errors.Join(ctx.Err(), refused); err != nil {
			return nil, err
		}
		if gap := r.At.Sub(sim.Now()); gap > 2*quiet {
			sim.Run(quiet)
			sim.Jump(gap - 2*quiet)
		}
		sim.RunTo(r.At)
		advance()
		asked++
		check := limiter.Check{Rule: setup.Rule.Name, Key: r.Key, Cost: r.Cost, Peek: r.Cost == 0, Plan: cmp.Or(r.Plan, setup.Plan), Anchor: setup.Anchor}
		sim.Node(sim.Rand().IntN(setup.Nodes)).Submit(limiter.OpAllow, []limiter.Check{check}, func(out []limiter.Outcome) {
			o := out[0]
			pending--
			if o.Err != nil {
				refused = fmt.Errorf("a request of the key %.60q is refused: %w", r.Key, o.Err)
			}
			decisions[i] = decisionOf(&o.Result, sim.Now().Sub(r.At), asked)
		})
	}
	if !sim.RunUntil(func() bool { return pending == 0 }, time.Minute) {
		return nil, fmt.Errorf("%d requests got no answer", pending)
	}
	return decisions, refused
}
