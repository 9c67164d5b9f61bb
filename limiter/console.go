package limiter

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/host/operator"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/host/strict"
	"github.com/natslimit/natslimit/membership"
)

// openConsole gives a node, whose port is not yet open, what strict checks and operators need.
func (n *Node) openConsole() {
	e := n.engine
	finder := &strict.Finder{Vault: n.port.Vault(n.Prefix(), e.cfg.Store, e.log)}
	e.useVault(finder, func(work func()) { go work() })
	e.book.Denials = &tally.Denials{
		Ranking: tally.Ranking{Seed: rand.Uint64()},
		Sampler: tally.Sampler{PerSecond: e.cfg.LogDenials},
		Log:     e.log,
	}
	// The survey and the console need each other. The port calls these only once it is open.
	survey := n.port.Survey(
		func() fabric.About { return n.console.About() },
		func(question []byte) []byte { return n.console.Answer(question) },
	)
	overrides := &override.Follower{
		Book:   override.NewBook(&e.overrides, n.Prefix(), e.log),
		Feed:   n.port.Feed(),
		Now:    time.Now,
		Astray: func() bool { return e.Status().Members[0].State == "astray" },
	}
	n.console = operator.New(operator.Config{
		Table:         e.table,
		Scopes:        &e.scopes,
		Strict:        finder,
		Tallies:       &e.book,
		Overrides:     overrides,
		Survey:        survey,
		Log:           e.log,
		Rules:         func() *override.Rules { return &e.rules.Load().set },
		Members:       n.liveMembers,
		AnyLacksPlans: n.anyLacksPlans,
		RanSince:      n.ranSince,
		Now:           e.clock.now,
		OwnerTimeout:  e.roster.OwnerTimeout,
	})
	n.SetRules(e.cfg.Rules)
}

// liveMembers lists the live nodes, this one first, and counts those that have vanished.
func (n *Node) liveMembers() (live []operator.Member, missing int) {
	status := n.engine.Status()
	for _, m := range status.Members {
		live = append(live, operator.Member{ID: m.ID, Name: m.Name, RulesDiffer: m.RulesDiffer, Skew: m.Skew})
	}
	return live, status.Missing
}

// ranSince asks the roster, which the engine's lock guards, from an operator's goroutine.
func (n *Node) ranSince(node membership.ID, since int64) bool {
	n.engine.mu.Lock()
	defer n.engine.mu.Unlock()
	return n.engine.roster.RanSince(node, since)
}

// anyLacksPlans asks the roster as ranSince does.
func (n *Node) anyLacksPlans() bool {
	n.engine.mu.Lock()
	defer n.engine.mu.Unlock()
	return n.engine.roster.AnyUnable(frame.Planning)
}

// startConsole runs the console in the background. stop returns once it has ended.
func (n *Node) startConsole() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { n.console.Run(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}
