//go:build compat

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// raceSmallLimits has new keys meet twice their limit, in rounds that leave the client time to find their owners.
func raceSmallLimits(t *testing.T, ask decider, round *atomic.Int64) {
	const keys, limit = 50, 5
	for range 10 {
		n := round.Add(1)
		nth := func(i int64) limiter.Check { return yearly(fmt.Sprint(n, "-", i%keys), limit) }
		raceEach(ask, 16, 2*keys*limit, nth).want(t, "small limits", keys*limit, keys*limit)
		time.Sleep(100 * time.Millisecond)
	}
}

func TestARoutingClientIsExactAsReleasedNodesComeAndGo(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	s := current.serve(t, "")
	c := ruledCluster(t)
	c.addBuild(released, s.url())
	c.addBuild(released, s.url())
	ask := connect(t, s.url(), patience).Allow
	var round atomic.Int64
	raceSmallLimits(t, ask, &round)

	newer := []*node{c.addBuild(latest, s.url()), c.addBuild(latest, s.url())}
	await(t, "the new nodes get routed checks", func() bool {
		raceSmallLimits(t, ask, &round)
		return newer[0].metric("routed_checks_total") > 0 && newer[1].metric("routed_checks_total") > 0
	})
	c.wantHarmony()

	for _, n := range newer {
		n.stop()
	}
	raceSmallLimits(t, ask, &round)
}

func TestNobodyIsRefusedADirectSubjectTwiceUnderTheReleasedPermissions(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	f := fenceOf(t, current, filepath.Join(released.source(), "docs", "operations.md"))
	c := ruledCluster(t)
	for range 2 {
		c.addBuild(latest, "tls://"+f.addr, f.flags("node")...)
	}
	raceSmallLimits(t, connect(t, f.url(), patience, f.options("client")...).Allow, new(atomic.Int64))
	exactly(t, "refusals in the server's log, one for each node", int64(strings.Count(f.log(), `"limiter.to.`)), 2)
	for _, n := range c.nodes {
		for line := range strings.Lines(n.log()) {
			if strings.Contains(line, "limiter.to.") && !strings.Contains(line, "level=INFO") {
				t.Errorf("a node logged %s", line)
			}
		}
	}
}
