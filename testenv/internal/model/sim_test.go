package model

import (
	"flag"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/testenv"
)

var (
	schedules = flag.Uint64("schedules", 200, "the number of random schedules")
	firstSeed = flag.Uint64("first-seed", 0, "the seed of the first schedule")
	shrinks   = flag.Bool("shrink", true, "cut each failing schedule down to the steps that matter")
)

func TestEveryAnswerIsTheModels(t *testing.T) {
	for i := range *schedules {
		seed := *firstSeed + i
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			wantRightOrShrink(t, Draw(seed))
		})
	}
}

func TestEveryAnswerUnderPlansIsTheModels(t *testing.T) {
	for i := range *schedules / 4 {
		seed := *firstSeed + i
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			wantRightOrShrink(t, DrawPlans(seed))
		})
	}
}

func wantRightOrShrink(t *testing.T, s Schedule) {
	_, findings := simulate(t, s)
	if len(findings) == 0 {
		return
	}
	if !*shrinks {
		t.Fatal(findings[0])
	}
	wantRight(t, Shrink(s, func(s Schedule) bool {
		_, others := simulate(t, s)
		return slices.ContainsFunc(others, func(f Finding) bool { return f.Kind == findings[0].Kind })
	}))
}

func wantRight(t *testing.T, s Schedule) {
	t.Helper()
	if record, findings := simulate(t, s); len(findings) > 0 {
		t.Errorf("%v\n%v\n%v", findings[0], s, record)
	}
}

// simulate plays a schedule. Then it looks inside the nodes, which a caller cannot.
func simulate(t *testing.T, s Schedule) (*Record, []Finding) {
	c := newSimulation(t, s)
	record := Run(c, s)
	findings := slices.Concat(record.Judge(), c.disagreements(record), c.wrongUsage(record))
	return record, append(findings, c.leftovers()...)
}

// simulation is a Cluster in virtual time.
type simulation struct {
	*testenv.Sim
	t         *testing.T
	config    limiter.Config
	overrides []admin.Override
	nodes     []*testenv.SimNode
	cuts      [][2]int
}

func newSimulation(t *testing.T, s Schedule) *simulation {
	c := &simulation{t: t, config: limiter.Config{Replicas: s.Replicas}}
	c.SetRules(s.NamedRules())
	sim, err := testenv.NewSim(testenv.SimConfig{Seed: s.Seed, Nodes: s.Nodes, Node: c.config, Start: s.Start(), JetStream: true})
	if err != nil {
		t.Fatal(err)
	}
	c.Sim = sim
	c.nodes = c.Nodes()
	return c
}

func (c *simulation) Pass(d time.Duration, done func() bool) {
	const step = 100 * time.Microsecond
	for waited := time.Duration(0); waited < d && !done(); {
		next := min(max(step, waited/8), d-waited)
		c.Run(next)
		waited += next
	}
}

func (c *simulation) Send(node int, op limiter.Op, checks []limiter.Check, answer func([]limiter.Outcome)) {
	c.nodes[node].Submit(op, checks, answer)
}

func (c *simulation) SetRules(rules []limiter.Rule) {
	var err error
	c.config.Rules, err = limiter.NewRules(rules, false)
	if err != nil {
		c.t.Fatal(err)
	}
	for _, n := range c.nodes {
		n.Engine().SetRules(c.config.Rules)
	}
}

func (c *simulation) SetOverride(o admin.Override) {
	c.overrides = append(c.overrides, o)
	for _, n := range c.nodes {
		n.Engine().SetOverride(o)
	}
}

func (c *simulation) Start(beside int) {
	n, err := c.Add(testenv.NodeOptions{Config: &c.config})
	if err != nil {
		c.t.Fatal(err)
	}
	for _, o := range c.overrides {
		n.Engine().SetOverride(o)
	}
	fresh := len(c.nodes)
	c.nodes = append(c.nodes, n)
	for _, cut := range c.cuts {
		if cut[0] == beside && cut[1] != beside {
			c.Cut(fresh, cut[1])
		} else if cut[1] == beside && cut[0] != beside {
			c.Cut(cut[0], fresh)
		}
	}
}

func (c *simulation) Stop(node int)       { c.nodes[node].Leave() }
func (c *simulation) Ready(node int) bool { return c.nodes[node].Ready() }
func (c *simulation) Gone(node int) bool  { return c.nodes[node].Gone() }
func (c *simulation) Kill(node int)       { c.nodes[node].Kill() }
func (c *simulation) Freeze(node int)     { c.nodes[node].Freeze() }
func (c *simulation) Disconnect(node int) { c.nodes[node].Disconnect() }

func (c *simulation) Cut(from, to int) {
	c.cuts = append(c.cuts, [2]int{from, to})
	c.Sim.Cut(c.nodes[from], c.nodes[to])
}

func (c *simulation) Garble() {
	c.SetLink(testenv.Link{Delay: 300 * time.Microsecond, Jitter: 200 * time.Microsecond, Loss: 0.15, Repeat: 0.2, Reorder: 0.2})
}

func (c *simulation) Heal() {
	c.cuts = nil
	c.Sim.Heal()
	c.SetLink(testenv.Link{})
	for _, n := range c.nodes {
		n.Thaw()
	}
}

// disagreements compares the replicas' counts of each key.
func (c *simulation) disagreements(r *Record) (findings []Finding) {
	var compared []*terms
	for _, k := range r.keys {
		// A node lists a bucket's debt under the plan that it last met. The last peeks compare those under one plan.
		listedUnderAnyPlan := k.bucket() && k.Plans != nil
		if k.strict() || listedUnderAnyPlan || slices.Contains(compared, k.terms) {
			continue
		}
		compared = append(compared, k.terms)
		var counts []int64
		for _, n := range c.Nodes() {
			// A node does not tell a limit's anchors apart here, so their counts are added.
			var count int64
			for _, use := range n.Engine().Fullest(100) {
				if use.Rule == k.Name && use.Name == k.limitName {
					count += use.Used
				}
			}
			if count > 0 {
				counts = append(counts, count)
			}
		}
		for len(counts) < c.replicasOf(k.terms) {
			counts = append(counts, 0)
		}
		if slices.Max(counts)-slices.Min(counts) > k.mayDifferBy(c.Now()) {
			findings = append(findings, Finding{"replicas disagree", fmt.Sprintf("%v is at %v", k, counts)})
		}
	}
	return findings
}

// replicasOf returns how many nodes must have a copy of a limit's counter.
func (c *simulation) replicasOf(t *terms) int {
	if placed := c.config.Replicas > 0 && !t.eventual() && t.OnPartition == ""; placed {
		return min(len(c.Nodes()), c.config.Replicas)
	}
	return len(c.Nodes())
}

// mayDifferBy returns how far two replicas' counts may be apart at rest. Only a token bucket's may, since
// each node dates the spending that it hears of.
func (k *key) mayDifferBy(now time.Time) int64 {
	if !k.bucket() {
		return 0
	}
	rates := k.rates(limit{}, now)
	return int64(math.Ceil(k.refill(rates.fastest, now, now.Add(gossipLag))))
}

// leftovers lets every window, ticket and debt run out, and then looks for what is left in memory.
func (c *simulation) leftovers() (findings []Finding) {
	c.Jump(30 * 365 * 24 * time.Hour)
	c.Run(2 * time.Second)
	for _, n := range c.Nodes() {
		keys := n.Engine().Status().Members[0].Keys
		tickets := n.Engine().Stats().OpenTickets
		if keys+tickets > 0 {
			findings = append(findings, Finding{"memory was not freed", fmt.Sprintf("%d keys and %d tickets are left", keys, tickets)})
		}
	}
	return findings
}
