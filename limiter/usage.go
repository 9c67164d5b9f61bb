package limiter

import (
	"context"
	"math"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/cluster/loss"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/operator"
	"github.com/natslimit/natslimit/limiter/internal/host/usage"
	"github.com/natslimit/natslimit/membership"
)

// Usage returns one page of what keys have used of a rule's limits that keep usage, in the order of the keys. It asks
// every node, so it need not wait for gossip. Repeat the query with After set to the page's Next, on any node, until
// that is empty: a page before the last may be short, or even empty. If any page is Incomplete, totals may be short.
func (n *Node) Usage(ctx context.Context, q admin.UsageQuery) (admin.Usage, error) {
	return withPublicError(n.console.Usage(ctx, q))
}

// Usage is [Node.Usage] for this engine's own copies of the counters. It asks no other node, and cannot list strict
// counters. Each call looks at every counter.
func (e *Engine) Usage(q admin.UsageQuery) (admin.Usage, error) {
	asker := usage.Asker{Rules: &e.rules.Load().set.Rules, Scopes: &e.scopes, RanSince: e.ranSince, Room: math.MaxInt, Rest: neverRest}
	page, err := usage.NewPage(q, asker, e.clock.now())
	if err != nil {
		return withPublicError(admin.Usage{}, operator.RefusalOfUsage(q, err))
	}
	cfg := e.deskConfig()
	cfg.Go = func(scan func()) { scan() }
	cfg.Pace = func() func() { return neverRest }
	desk := usage.NewDesk(cfg)
	defer desk.Close()
	for !page.Done() {
		answer, err := desk.Answer(context.Background(), page.Request(e.ID()), time.Hour)
		if err != nil {
			return admin.Usage{}, err
		}
		if !answer.Busy {
			page.Add([]usage.Reply{{Label: e.ID(), Answer: answer}}, e.clock.now())
		}
	}
	return page.Result(), nil
}

func neverRest() {}

// deskConfig returns the part of a desk's configuration that the engine has.
func (e *Engine) deskConfig() usage.Config {
	return usage.Config{
		Self:   e.ID(),
		Table:  e.table,
		Scopes: &e.scopes,
		Now:    e.clock.now,
		Doubts: e.doubts,
	}
}

// doubts returns what this node knows of usage that may have been lost.
func (e *Engine) doubts() usage.Doubts {
	// Under the lock, a node that has vanished is either still a member or in the ledger.
	e.mu.Lock()
	defer e.mu.Unlock()
	v := e.views.Load()
	d := usage.Doubts{Losses: e.keeper.All(e.clock.now()), LacksReplicas: loss.LacksReplicas(v)}
	for _, id := range v.Members {
		d.Members = append(d.Members, id.String())
	}
	return d
}

// noteUncounted takes in a check that goes ahead without having been charged. A shadow limit counts only what it
// would let pass if it were enforced, so its usage is then short.
func (e *Engine) noteUncounted(c *table.Check) {
	if c.Shadow && c.Cost > 0 && c.KeepsUsage() {
		e.keeper.Shadowed(c.Scope)
	}
}

// ranSince asks the roster, which the engine's lock guards, from an operator's goroutine.
func (e *Engine) ranSince(node membership.ID, since int64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.roster.RanSince(node, since)
}

// newWitness makes the part that notes which nodes may have taken usage with them.
func (e *Engine) newWitness() *loss.Witness {
	return &loss.Witness{Config: loss.Config{
		Keeper:    &e.keeper,
		Roster:    e.roster,
		Views:     e.views,
		Have:      e.puller.Have,
		LostUntil: func() int64 { return e.placer.Placing(nil).LostUntil },
		Synced: func() bool {
			sync, _ := e.puller.Sync()
			return sync.Ended != 0
		},
	}}
}

// lossesToSend returns those for a heartbeat to a peer, or to all if p is nil.
func (e *Engine) lossesToSend(p *roster.Peer) []frame.Loss {
	room := e.links.Limit() / 4
	if e.presence.State() != membership.Left {
		return e.witness.ForBeat(p == nil, room, e.now)
	}
	switch {
	case len(e.views.Load().Owners) == 0:
		// If no node stays, the counts live on in the state files or not at all.
	case e.placer.Unconfirmed():
		e.witness.LeavesEarly(0, e.now)
	case e.gossip.Unsent():
		e.witness.LeavesEarly(e.now-leaveLimit, e.now)
	}
	return e.witness.ForGoodbye(room, e.now)
}

// adoption is a pass over the table, after a limit has started to keep usage.
type adoption struct {
	underWay bool
	cursor   uint64
}

// adopt takes that pass a step further, and reports whether it has more to do.
func (e *Engine) adopt() (more bool) {
	if e.keeper.Gained() {
		e.adoption = adoption{underWay: true}
	}
	if e.adoption.underWay {
		cursor := e.table.Adopt(e.adoption.cursor, e.now)
		e.adoption = adoption{underWay: cursor != 0, cursor: cursor}
	}
	return e.adoption.underWay
}
