package limiter

import (
	"cmp"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/fabric/pace"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/cluster/gossip"
	"github.com/natslimit/natslimit/limiter/internal/cluster/handover"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/loss"
	"github.com/natslimit/natslimit/limiter/internal/cluster/presence"
	"github.com/natslimit/natslimit/limiter/internal/cluster/pull"
	"github.com/natslimit/natslimit/limiter/internal/cluster/replica"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/lane"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/prepay"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/limiter/internal/decide"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/host/strict"
	"github.com/natslimit/natslimit/membership"
)

// Engine is a node as a state machine: it starts no goroutine and does no I/O of its own.
// One goroutine calls Receive and Step. The other methods are safe for concurrent use.
type Engine struct {
	cfg Config
	env Env
	log *slog.Logger

	// The parts that checks use, from any goroutine.
	clock     nodeClock
	scopes    policy.Scopes
	rules     atomic.Pointer[resolver]
	overrides override.Index
	views     *view.Tracker
	keeper    loss.Keeper
	table     *table.Table
	credits   *prepay.Credits
	board     *decide.Board
	lanes     lane.Pool
	book      tally.Book
	dropped   atomic.Uint64
	// rejoinBy is the time by which the node should have found its peers again after a break in its connection.
	// It is due.Never during the break, and zero once that time has passed.
	rejoinBy atomic.Int64

	// mu guards the rest. It is taken before a counter's lock, and is never held while sending or
	// calling back.
	mu sync.Mutex
	protocol
}

// protocol is the parts that only Receive and Step move on.
type protocol struct {
	// now is the time of the present Receive or Step.
	now      int64
	nextTick int64
	roster   *roster.Roster
	pacer    *pace.Controller
	links    *link.Links
	gossip   *gossip.Sender
	puller   *pull.Puller
	placer   *replica.Placer
	presence *presence.Presence
	witness  *loss.Witness
	router   *decide.Router
	mover    *handover.Mover
	unpacker frame.Unpacker
	lag      tally.Lag
	// sweeping is set while the table has more expired counters to look at.
	sweeping bool
	adoption adoption
	// quietUntil is the time before which no further damaged frame is logged.
	quietUntil int64
}

// NewEngine makes a node that starts to join at its first Step. It ignores Config.StateFile:
// use Restore and Snapshot.
func NewEngine(cfg Config, env Env) (*Engine, error) {
	if !env.complete() {
		return nil, errors.New("every field of Env but Vault must be set")
	}
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	cfg = cfg.withDefaults()
	id := membership.NewID(env.Rand)
	e := &Engine{cfg: cfg, env: env, log: cfg.Logger.With("node", id.String()), views: view.NewTracker(id)}
	e.clock.start(env.Clock)
	e.keeper.Now = e.clock.now
	if connection, ok := env.Transport.(interface{ Connected() bool }); ok {
		e.views.Connected = connection.Connected
	}
	e.SetRules(cfg.Rules)
	e.roster = roster.New(id, cfg.OwnerTimeout, cfg.PartitionTimeout)
	e.pacer = pace.NewController(cfg.Gossip)
	e.buildCount()
	e.buildCluster()
	e.buildDecide()
	if env.Vault != nil {
		e.useVault(env.Vault, env.Vault.Go)
	}
	return e, nil
}

// buildCount makes the parts that keep this node's counts.
func (e *Engine) buildCount() {
	e.table = table.New(table.Config{
		MaxKeys:    e.cfg.MaxKeys,
		MaxTickets: e.cfg.MaxTickets,
		Seed:       e.env.Rand.Uint64(),
		Scopes:     &e.scopes,
		Views:      e.views,
		Pacer:      e.pacer,
		HoldTime:   e.roster.OwnerTimeout,
		Wake:       e.env.Wake,
		Keeper:     &e.keeper,
	})
	e.credits = prepay.New(e.table, e.env.Wake)
}

// buildCluster makes the parts that keep this node and its peers in step.
func (e *Engine) buildCluster() {
	e.links = link.New(e.roster)
	e.gossip = gossip.New(e.roster, e.table, e.links, e.views, e.pacer, e.env.Rand)
	e.puller = pull.New(e.roster, e.table, e.links, e.views)
	e.mover = handover.New(e.roster, e.table, e.links)
	e.placer = replica.New(replica.Config{
		Roster:           e.roster,
		Table:            e.table,
		Puller:           e.puller,
		Replicas:         e.cfg.Replicas,
		PartitionTimeout: e.cfg.PartitionTimeout,
	})
	e.presence = presence.New(presence.Config{
		Roster:       e.roster,
		Views:        e.views,
		Links:        e.links,
		Gossip:       e.gossip,
		Puller:       e.puller,
		Placer:       e.placer,
		Rand:         e.env.Rand,
		Log:          e.log,
		OwnerTimeout: e.cfg.OwnerTimeout,
		About:        e.about,
		Rules:        func() uint64 { return e.rules.Load().hash() },
		Losses:       e.lossesToSend,
	})
	e.witness = e.newWitness()
}

// buildDecide makes the parts that take a check to its answer.
func (e *Engine) buildDecide() {
	e.board = decide.NewBoard(decide.BoardConfig{
		Table:        e.table,
		Views:        e.views,
		OwnerTimeout: e.roster.OwnerTimeout,
		TermsAt: func(check *table.Check, plan string, at int64) {
			_, check.Until = e.rules.Load().set.FindOf(check.Scope, check.Key, plan, at, &check.Terms)
		},
	})
	e.router = decide.NewRouter(decide.Config{
		Board:            e.board,
		Roster:           e.roster,
		Table:            e.table,
		Credits:          e.credits,
		Links:            e.links,
		Views:            e.views,
		Hurry:            e.gossip.Hurry,
		Suspected:        e.presence.Refresh,
		PartitionTimeout: e.cfg.PartitionTimeout,
	})
}

// useVault lets the engine decide strict checks. Call it before the first Step.
func (e *Engine) useVault(vault strict.Vault, start func(work func())) {
	e.router.UseStore(strict.New(strict.Config{
		Vault:        vault,
		Go:           start,
		Now:          e.clock.now,
		OwnerTimeout: e.roster.OwnerTimeout,
		Log:          e.log,
		Done: func(claims []*decide.Claim) {
			e.board.Return(claims)
			e.env.Wake()
		},
	}))
}

// ID returns the id under which other engines send to this one. It is new at every start.
func (e *Engine) ID() string { return e.roster.Self.String() }

// SetRules puts new rules in force. Counts are kept. Nil means no rules, and inline limits.
func (e *Engine) SetRules(rules *Rules) {
	own := *cmp.Or(rules, &Rules{inline: true})
	own.set.Runtime = &e.overrides
	if previous := e.rules.Load(); previous != nil {
		own.set.Succeed(&previous.set)
	}
	e.keeper.Follow(&own.set.Rules)
	e.rules.Store(newResolver(&own, &e.scopes, e.views, &e.book))
}

// SetOverride puts an override in force on this engine alone, in place of any with its rule, key and name.
// A Node reads its overrides from JetStream instead. Calls must not overlap.
func (e *Engine) SetOverride(o admin.Override) { e.overrides.Set(&o) }
