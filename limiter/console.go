package limiter

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/host/gentle"
	"github.com/natslimit/natslimit/limiter/internal/host/operator"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/host/strict"
	"github.com/natslimit/natslimit/limiter/internal/host/usage"
)

// scanPatience is for how long a scan of the table that has no deadline goes on resting.
const scanPatience = 3 * time.Second

// openConsole gives a node, whose port is not yet open, what strict checks and operators need.
func (n *Node) openConsole() {
	e := n.engine
	vault := n.port.Vault(n.Prefix(), e.cfg.Store, e.log)
	finder := &strict.Finder{Vault: vault}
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
	desk := e.deskConfig()
	desk.Vault = strict.Archive{Vault: vault}
	desk.Go = func(scan func()) { go scan() }
	desk.Pace = func() func() { return gentle.Pace(scanPatience) }
	n.console = operator.New(operator.Config{
		Table:         e.table,
		Scopes:        &e.scopes,
		Strict:        finder,
		Tallies:       &e.book,
		Overrides:     overrides,
		Survey:        survey,
		Desk:          usage.NewDesk(desk),
		Log:           e.log,
		Rules:         func() *override.Rules { return &e.rules.Load().set },
		Members:       n.liveMembers,
		AnyLacksPlans: n.anyLacksPlans,
		RanSince:      e.ranSince,
		MaxPayload:    n.port.MaxPayload,
		Now:           e.clock.now,
		OwnerTimeout:  e.roster.OwnerTimeout,
	})
	n.SetRules(e.cfg.Rules)
}

// liveMembers lists the live nodes, this one first, and counts those that have vanished.
func (n *Node) liveMembers() (live []operator.Member, missing int) {
	status := n.engine.Status()
	old := n.oldMembers()
	for _, m := range status.Members {
		live = append(live, operator.Member{ID: m.ID, Name: m.Name, State: m.State, Old: old[m.ID], RulesDiffer: m.RulesDiffer, Skew: m.Skew})
	}
	return live, status.Missing
}

// oldMembers returns the ids of the members that are known to keep no usage.
func (n *Node) oldMembers() map[string]bool {
	n.engine.mu.Lock()
	defer n.engine.mu.Unlock()
	old := map[string]bool{}
	for p := range n.engine.roster.Members {
		if p.Data.Beat != nil && !n.engine.roster.Able(p.ID, frame.Planning) {
			old[p.ID.String()] = true
		}
	}
	return old
}

// anyLacksPlans asks the roster, which the engine's lock guards, from an operator's goroutine.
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
