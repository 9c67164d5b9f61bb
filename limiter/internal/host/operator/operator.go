package operator

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/host/strict"
	"github.com/natslimit/natslimit/limiter/internal/host/usage"
	"github.com/natslimit/natslimit/membership"
)

// Survey reaches the other nodes. fabric.Survey explains the methods.
type Survey interface {
	Ask(ctx context.Context, nodes []string, question []byte) map[string][]byte
	Peers() map[string]fabric.About
}

// Table is what a console reads of a node's counters. table.Table explains the methods.
type Table interface {
	Select(n int, now int64, rest func(), match func(key string) bool, keep func(*policy.Terms, string) bool) (top []table.Selected, more bool)
	Describe(entry *frame.Entry, check *table.Check, extent table.Extent, now int64) (unconfirmed int64)
	Read(check *table.Check, now int64) table.Reading
	Blocked(check *table.Check, now int64) time.Duration
	Scratch(now int64) *table.Table
	Len() int
}

// Member is a live node.
type Member struct {
	ID, Name    string
	RulesDiffer bool
	// State is as in limiter.Member. Old is set if its release keeps no usage.
	State string
	Old   bool
	// Skew is how far its clock is ahead.
	Skew time.Duration
}

// The states of a member that matter here.
var (
	joining = membership.Joining.String()
	ready   = membership.Ready.String()
	left    = membership.Left.String()
)

// Config is what a Console works with. Its functions are called from any goroutine.
type Config struct {
	Table     Table
	Scopes    *policy.Scopes
	Strict    *strict.Finder
	Tallies   *tally.Book
	Overrides *override.Follower
	Survey    Survey
	Desk      *usage.Desk
	Log       *slog.Logger
	// Rules returns those in force.
	Rules func() *override.Rules
	// Members lists the live nodes, this one first, and counts those that have vanished.
	Members func() (live []Member, missing int)
	// AnyLacksPlans reports whether a member is of a release that knows no plans and no named limits.
	AnyLacksPlans func() bool
	// MaxPayload returns the most bytes of a reply on NATS.
	MaxPayload func() int
	// RanSince is that of the node's roster, which a merge of counters needs.
	RanSince func(node membership.ID, since int64) bool
	// Now is the node's clock, and OwnerTimeout how long a peer may take. Both are in nanoseconds.
	Now, OwnerTimeout func() int64
}

// Console puts an operator's questions to the cluster, and answers those of other nodes. It is safe for
// concurrent use.
type Console struct {
	Config
	rates       tally.Rates
	differences differences
	// reloadError is nil unless the latest reload of the rules failed.
	reloadError atomic.Pointer[string]
	// scanning lets one search at a time go over the table, so that operators take one processor at most.
	scanning chan struct{}
}

// New makes a console.
func New(cfg Config) *Console { return &Console{Config: cfg, scanning: make(chan struct{}, 1)} }

// Run follows the overrides, compares them with the peers' and samples the rates until ctx ends.
func (c *Console) Run(ctx context.Context) {
	var following sync.WaitGroup
	defer following.Wait()
	following.Go(func() { c.Overrides.Run(ctx) })
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	defer c.Desk.Close()
	for {
		c.rates.Sample(c.Tallies, c.Now())
		c.compareOverrides()
		c.Desk.Sweep()
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// label tells apart the nodes of one host, which have one name by default.
func (m Member) label() string { return strings.TrimSpace(m.Name + " (" + m.ID + ")") }
