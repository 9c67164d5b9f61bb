package limiter_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/route"
	"github.com/natslimit/natslimit/testenv"
)

// hint makes a check on some node, and returns that node's hint about it.
func (c *cluster) hint(op limiter.Op, check limiter.Check) route.Hint {
	n := c.next()
	return n.Engine().Hint(&check, []limiter.Check{check}, c.do(n, op, check))
}

func (c *cluster) withID(id route.Node) *testenv.SimNode {
	all := c.Nodes()
	return all[slices.IndexFunc(all, func(n *testenv.SimNode) bool { return n.Engine().ID() == id.String() })]
}

func TestChecksThatFollowAHintNeedNoOtherNode(t *testing.T) {
	t.Parallel()
	rules := mustRules(t, limiter.Rule{Name: "small", Limit: 5, Window: time.Minute}, limiter.Rule{Name: "month", Limit: 5, Calendar: limiter.Month})
	for _, replicas := range []int{0, 2} {
		c := newCluster(t, testenv.SimConfig{Seed: 1, Nodes: 5, Node: limiter.Config{Rules: rules, Replicas: replicas}})
		c.Run(10 * time.Second)
		for _, check := range []limiter.Check{{Rule: "small"}, {Rule: "month"}, {Limit: 5, Window: time.Hour}} {
			check.Key = "first"
			hint := c.hint(limiter.OpAllow, check)
			before := c.decisions()["local"]
			for i := range 50 {
				check.Key = fmt.Sprint("k", i)
				owner, _ := hint.Owners(hint.Seed, check.Key)
				c.on(c.withID(owner), check)
			}
			equal(t, fmt.Sprintf("local decisions of %+v with %d replicas", check, replicas), c.decisions()["local"]-before, 50)
		}
	}
}

func TestOnlyChecksThatWouldAskTheirOwnerAreSentToIt(t *testing.T) {
	t.Parallel()
	c := nodes(t, 3)
	direct := func(op limiter.Op, key string, check limiter.Check) bool {
		check.Key = key
		return c.hint(op, check).Direct
	}
	small := limiter.Check{Limit: 10, Window: time.Hour}
	large := limiter.Check{Limit: 1000, Window: time.Hour}
	equal(t, "a limit without shares", direct(limiter.OpAllow, "small", small), true)
	equal(t, "a roomy limit", direct(limiter.OpAllow, "large", large), false)
	equal(t, "a cost above the share", direct(limiter.OpAllow, "large", costing(large, 900)), true)
	equal(t, "a large limit that is nearly spent", direct(limiter.OpAllow, "large", large), true)
	direct(limiter.OpAllow, "small", costing(small, 9))
	equal(t, "a spent key", direct(limiter.OpAllow, "small", small), false)
	equal(t, "an eventual limit", direct(limiter.OpAllow, "e", limiter.Check{Limit: 10, Window: time.Hour, Consistency: limiter.Eventual}), false)
	equal(t, "a large pool", direct(limiter.OpReserve, "pool", limiter.Check{Limit: 10_000, Algorithm: limiter.Concurrency}), true)

	large.Key = "k"
	placed := newCluster(t, testenv.SimConfig{Seed: 1, Nodes: 3, Node: limiter.Config{Replicas: 2}})
	equal(t, "a roomy limit that some nodes do not keep", placed.hint(limiter.OpAllow, large).Direct, true)
	small.Key = "k"
	equal(t, "a lone node", nodes(t, 1).hint(limiter.OpAllow, small).Direct, false)
}
