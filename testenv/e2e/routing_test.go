//go:build e2e

package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func TestRoutedChecksOn25NodesAdmitExactlyTheLimit(t *testing.T) {
	c, _, ask := plainCluster(t, 25, "--replicas", *replicas, "--owner-timeout", "5s")
	time.Sleep(4 * time.Second) // until the keys have settled on their owners
	const keys, each = 500, 30
	for _, limit := range []int64{10, 200} {
		before := c.metric("routed_checks_total")
		// One key after another meets three times its limit, from all callers at once.
		total := keys * each / (3 * limit)
		nth := func(i int64) limiter.Check { return yearly(fmt.Sprint(limit, "-", i/(3*limit)), limit) }
		raceEach(ask, 64, keys*each, nth).want(t, fmt.Sprint("a limit of ", limit), total*limit, total*limit)
		within(t, "routed checks", c.metric("routed_checks_total")-before, keys, keys*each)
	}
}

func TestTheDocumentedPermissionsLetClientsRoute(t *testing.T) {
	f := startFence(t, current)
	c := startCluster(t, 3, []string{"tls://" + f.addr}, f.flags("node")...)
	ask := connect(t, f.url(), patience, f.options("client")...).Allow
	key := 0
	await(t, "checks are routed", func() bool {
		for range 20 {
			key++
			decide(t, ask, yearly(fmt.Sprint(key), 5))
		}
		return c.metric("routed_checks_total") > 0
	})
}
