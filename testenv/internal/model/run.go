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
	rules    []limiter.Rule
	standing map[int]*admin.Override
	// running lists the nodes that were neither stopped nor killed, the oldest first.
	running, leaving []int
	started          int
	lastStart        time.Time
	frozen, offline  map[int]bool
	garbled          bool
	tickets          []*act
	routing          Routing
	maps             maps
}

// Run plays a schedule, heals the cluster, and peeks at every key on every node.
func Run(c Cluster, s Schedule) *Record {
	p := &player{
		Cluster: c, Record: newRecord(s), rules: s.NamedRules(), routing: s.Routing,
		standing: map[int]*admin.Override{}, frozen: map[int]bool{}, offline: map[int]bool{},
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
	for rule := range s.Rules {
		for node := range p.running {
			p.call(Step{Do: Peek, Node: node, Rule: rule})
		}
	}
	return p.Record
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
	p.pause()
	defer p.pause()
	rule := &p.rules[step.Rule]
	rule.Limit = step.Limit
	rule.Burst = burstFor(rule, step)
	from := p.Now()
	p.SetRules(p.rules)
	p.keys[step.Rule].change(change{limit: limit{rule.Limit, rule.Burst}, from: from, by: p.Now()})
}

func (p *player) override(step Step) {
	p.pause()
	defer p.pause()
	from := p.Now()
	o := admin.Override{Rule: ruleName(step.Rule), Key: Key, Limit: step.Limit, Burst: burstFor(&p.rules[step.Rule], step)}
	if step.For == 0 {
		p.standing[step.Rule] = &o
	} else {
		o.Expires = from.Add(step.For)
		o.Standing = p.standing[step.Rule]
	}
	p.SetOverride(o)
	p.keys[step.Rule].change(change{limit: limit{o.Limit, o.Burst}, override: true, lasts: step.For, from: from, by: p.Now()})
}

func burstFor(rule *limiter.Rule, step Step) int64 {
	if rule.Algorithm != limiter.TokenBucket || step.Limit == 0 {
		return 0
	}
	return step.Burst
}
