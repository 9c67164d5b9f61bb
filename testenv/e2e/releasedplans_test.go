//go:build compat

package e2e

import (
	"errors"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/natslimit/natslimit/limiter"
)

func TestPlansAndAnchorsAreRefusedUntilTheLastReleasedNodeHasGone(t *testing.T) {
	t.Parallel()
	released, latest := builds(t)
	s := current.serve(t, "")
	c := &cluster{t: t, flags: []string{"--owner-timeout", "5s"}}
	plainOnly := writeFile(t, filepath.Join(t.TempDir(), "rules.yaml"), "rules: [{name: plain, limit: 10, window: 366d}]")
	old := c.addBuild(released, s.url(), "--config", plainOnly)
	limits := connect(t, s.url(), patience)
	planned := limiter.Check{Rule: "api", Key: "k", Plan: "pro"}
	anchored := limiter.Check{Key: "k", Limit: 3, Calendar: limiter.Month, Anchor: "2026-01-15"}

	for _, round := range []string{"alone", "beside new nodes"} {
		// The calls run at once, so that the client gathers refused and good ones in the same requests.
		var calls sync.WaitGroup
		for i := range 60 {
			calls.Go(func() {
				check := []limiter.Check{planned, anchored, {Rule: "plain", Key: "k", Plan: "pro"}}[i%3]
				_, err := limits.Allow(t.Context(), check)
				refusal, refused := errors.AsType[*limiter.Error](err)
				if !refused || (!strings.Contains(refusal.Message, "upgrade") && refusal.Code != limiter.UnknownPlan) {
					t.Errorf("%s: %+v got %v", round, check, err)
				}
			})
		}
		race(limits.Allow, limiter.Check{Rule: "plain", Key: round}, 16, 60).want(t, "a released rule", 10, 10)
		race(limits.Allow, yearly(round, 10), 16, 60).want(t, "an inline limit", 10, 10)
		calls.Wait()
		c.addBuild(latest, s.url(), "--config", "testdata/plans.yaml")
	}
	exactly(t, "frames dropped", c.metric("dropped_messages_total"), 0)

	old.stop()
	c.awaitMembers()
	race(limits.Allow, planned, 8, 20).want(t, "a plan after the upgrade", 8, 8)
	race(limits.Allow, anchored, 8, 20).want(t, "an anchor after the upgrade", 3, 3)

	// The released client reads a reply with the fields that it does not know.
	out, err := exec.CommandContext(t.Context(), released.program("natslimit"), "allow", "other", "--rule", "api", "--cost", "90", "--nats-url", s.url()).CombinedOutput()
	if !regexp.MustCompile(`^allowed: 10 of 100 remaining`).Match(out) {
		t.Errorf("the released command printed %s, %v", out, err)
	}
}
