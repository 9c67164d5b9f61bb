package table

import (
	"sync/atomic"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/pace"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Config is what a Table needs from its node.
type Config struct {
	MaxKeys, MaxTickets int
	// Seed is secret, and keeps chosen keys from colliding.
	Seed   uint64
	Scopes *policy.Scopes
	Views  *view.Tracker
	// Pacer is told of every check.
	Pacer *pace.Controller
	// HoldTime returns how long a hold usually lasts.
	HoldTime func() int64
	// Wake says that there is something to send. It is called with a counter locked.
	Wake func()
	// Keeper may be nil.
	Keeper Keeper
}

// Table is a node's counters. It is safe for concurrent use, with one exception: a single goroutine, the
// protocol's, sweeps it, reads its log, and does all that changes a seat.
type Table struct {
	cfg   Config
	self  membership.ID
	store *crdt.Store[state]
	// Holds is the units that all-or-none requests may yet take back.
	Holds   Holds
	Tickets Tickets

	// life goes into the writer of each counter that is made now. It rises whenever counters are dropped before
	// their time, so that one which is made again does not count up from zero under its old writer.
	life      atomic.Uint32
	evictedAt atomic.Int64
	evictions atomic.Uint64
	crowded   crowded
	// strayed is set when a counter is made of which this node is no replica.
	strayed       atomic.Bool
	droppingSince atomic.Int64
	watchers      watchers
}

// New makes an empty table.
func New(cfg Config) *Table {
	t := &Table{cfg: cfg, self: cfg.Views.Load().Self, store: crdt.NewStore[state](cfg.MaxKeys, cfg.Seed)}
	t.Tickets.Register = ticket.NewRegister(cfg.MaxTickets, cfg.Seed)
	t.Tickets.table = t
	return t
}

// Len returns the number of counters.
func (t *Table) Len() int { return t.store.Len() }

// Exists reports whether the table has a check's counter.
func (t *Table) Exists(check *Check, now int64) bool {
	var c counter
	t.open(&c, &check.Terms, check.Key, now)
	defer c.Close()
	return c.Record != nil
}

// sweepBudget bounds the work of one Sweep.
const sweepBudget = 4096

// Sweep drops some of the expired counters, and reports whether there are more to look at.
func (t *Table) Sweep(now int64) (more bool) { return t.store.Sweep(now, sweepBudget) }
