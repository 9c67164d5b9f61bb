package model

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Key is the key of every check.
const Key = "k"

// Cluster is what a schedule is played on. Nodes are numbered in the order in which they started.
// It begins with a schedule's nodes, all ready, and with its NamedRules.
type Cluster interface {
	Now() time.Time
	// Pass lets time go by until done reports true, for at most d.
	Pass(d time.Duration, done func() bool)
	// Send starts a call on a node. If an answer comes, Pass calls answer with it.
	Send(node int, op limiter.Op, checks []limiter.Check, answer func([]limiter.Outcome))
	// SetRules and SetOverride return once the change is in force on every node. The Standing of a
	// timed override is the override that was set for good before it, if any.
	SetRules([]limiter.Rule)
	SetOverride(admin.Override)

	// Start adds a node that can reach just what another can, and does not wait for it.
	Start(beside int)
	// Stop begins a goodbye, and does not wait for it.
	Stop(node int)
	Ready(node int) bool
	Gone(node int) bool

	Kill(node int)
	Freeze(node int)
	Cut(from, to int)
	Disconnect(node int)
	Garble()
	Heal()
}

// NamedRules returns the rules that a cluster begins with.
func (s Schedule) NamedRules() []limiter.Rule {
	rules := slices.Clone(s.Rules)
	for i := range rules {
		rules[i].Name = ruleName(i)
	}
	return rules
}

const (
	// mostNodes keeps a schedule of many starts cheap, and gossip within gossipLag.
	mostNodes = 6
	// patience is how long a node may take to answer, or to join or leave a healthy cluster.
	patience = 3 * time.Second
	// longestRetry is the longest wait that a caller sits out.
	longestRetry = 70 * time.Second
)

// player plays a schedule, and writes down what happens.
type player struct {
	Cluster
	*Record
	// file is the rules as they are now.
	file     []limiter.Rule
	standing map[target]*admin.Override
	// running lists the nodes that were neither stopped nor killed, the oldest first.
	running, leaving []int
	started          int
	lastStart        time.Time
	frozen, offline  map[int]bool
	garbled          bool
	tickets          []ticket
	routing          Routing
	maps             maps
}

// target is what an override is for: a rule, and one of its limits if name is set.
type target struct {
	rule int
	name string
}

// Run plays a schedule, heals the cluster, and peeks at every key on every node.
func Run(c Cluster, s Schedule) *Record {
	p := &player{
		Cluster: c, Record: newRecord(s), file: s.NamedRules(), routing: s.Routing,
		standing: map[target]*admin.Override{}, frozen: map[int]bool{}, offline: map[int]bool{},
	}
	for ; p.started < s.Nodes; p.started++ {
		p.running = append(p.running, p.started)
	}
	for _, step := range s.Steps {
		step.Rule %= len(s.Rules)
		p.play(step)
	}
	p.heal()
	p.await()
	p.sleep(max(gossipLag+ms, p.mendedAt().Sub(p.Now())))
	p.routing = AtRandom
	for _, peek := range p.lastPeeks() {
		for node := range p.running {
			peek.Node = node
			p.call(peek)
		}
	}
	return p.Record
}

// lastPeeks returns a peek for each rule and anchor, with the plan that was last named there.
func (p *player) lastPeeks() (peeks []Step) {
	for rule := range p.rules {
		peeks = append(peeks, Step{Do: Peek, Rule: rule})
	}
	for _, c := range p.calls {
		for _, rule := range p.rulesOf(c) {
			peek := Step{Do: Peek, Rule: rule, Plan: c.Plan, Anchor: c.Anchor}
			if i := slices.IndexFunc(peeks, func(p Step) bool { return p.Rule == rule && p.Anchor == c.Anchor }); i < 0 {
				peeks = append(peeks, peek)
			} else if c.Plan != "" {
				peeks[i] = peek
			}
		}
	}
	return peeks
}

func (p *player) sleep(d time.Duration) { p.Pass(d, func() bool { return false }) }

// await waits for the calls that are under way.
func (p *player) await() {
	p.Pass(patience, func() bool {
		return !slices.ContainsFunc(p.calls, func(c *call) bool { return c.out == nil && !p.Gone(c.node) && !p.frozen[c.node] })
	})
}

func (p *player) play(step Step) {
	node := p.running[step.Node%len(p.running)]
	switch step.Do {
	case Pass:
		p.sleep(step.For)
	case Relimit:
		p.relimit(step)
	case Override:
		p.override(step)
	case Start:
		if len(p.running) < mostNodes {
			p.start(node)
		}
	case Stop:
		if p.othersServe(node) {
			p.stop(node)
		}
	case Roll:
		p.roll(step)
	case Rollout:
		p.rollOut()
	case Kill, Freeze, Split, Cut, Disconnect, Outage, Garble:
		p.fault(step, node)
	case Heal:
		p.heal()
	default:
		p.callAndRetry(step)
	}
}

// pause keeps a change apart from the calls around it, so that the judge knows the limit of each.
func (p *player) pause() {
	p.await()
	p.sleep(time.Microsecond)
}

func (p *player) relimit(step Step) {
	i := p.rules[step.Rule].index(step.Name)
	if i < 0 {
		return
	}
	p.pause()
	defer p.pause()
	t := p.rules[step.Rule].limits[i]
	l := t.limitOf(step)
	if rule := &p.file[step.Rule]; step.Name == "" {
		rule.Limit, rule.Burst = l.units, l.burst
	} else {
		rule.Limits = slices.Clone(rule.Limits)
		rule.Limits[i].Limit, rule.Limits[i].Burst = l.units, l.burst
	}
	from := p.Now()
	p.SetRules(p.file)
	t.change(change{limit: l, from: from, by: p.Now()})
}

func (p *player) override(step Step) {
	r := p.rules[step.Rule]
	c := change{plan: step.Plan, layer: forRule, lasts: step.For}
	changed := r.limits
	if step.Plan == "" {
		i := r.index(step.Name)
		if i < 0 {
			return
		}
		changed = r.limits[i : i+1]
		c.limit = r.limits[i].limitOf(step)
	} else if !r.hasPlan(step.Plan) {
		return
	}
	if step.Name != "" {
		c.layer = forOneLimit
	}
	p.pause()
	defer p.pause()
	c.from = p.Now()
	o := admin.Override{Rule: r.Name, Key: Key, Plan: step.Plan, Name: step.Name, Limit: c.units, Burst: c.burst}
	if step.For == 0 {
		p.standing[target{step.Rule, step.Name}] = &o
	} else {
		o.Expires = c.from.Add(step.For)
		o.Standing = p.standing[target{step.Rule, step.Name}]
	}
	p.SetOverride(o)
	c.by = p.Now()
	for _, t := range changed {
		t.change(c)
	}
}

// limitOf returns the limit that a Relimit or an Override gives.
func (t *terms) limitOf(step Step) limit {
	if !t.bucket() || step.Limit == 0 {
		return limit{units: step.Limit}
	}
	return limit{step.Limit, step.Burst}
}
