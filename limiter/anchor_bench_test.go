package limiter_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

// BenchmarkAnchors checks the same keys with one anchor for all, and with one for each.
func BenchmarkAnchors(b *testing.B) {
	const keys = 5000
	rule := limiter.Rule{Name: "monthly", Limit: benchLimit, Calendar: limiter.Month, Timezone: "Europe/Berlin"}
	firstSignUp := time.Date(2026, time.January, 2, 9, 30, 0, 0, time.UTC)
	for _, anchors := range []int{1, keys} {
		b.Run(fmt.Sprint("anchors=", anchors), func(b *testing.B) {
			node := testenv.Start(b, 1, testenv.WithRules(rule)).Nodes()[0]
			checks := make([]limiter.Check, keys)
			for i := range checks {
				signUp := firstSignUp.Add(time.Duration(i%anchors) * 487 * time.Second)
				checks[i] = limiter.Check{Rule: rule.Name, Key: benchKey(i), Anchor: signUp.Format(time.RFC3339)}
			}
			allow := func(i int) bool {
				result, err := node.Allow(b.Context(), checks[i])
				return err == nil && result.Allowed
			}
			benchIntroduce(b, allow, keys)
			b.ReportAllocs()
			for i := 0; b.Loop(); i = (i + 1) % keys {
				if !allow(i) {
					b.Fatal("a check was refused")
				}
			}
		})
	}
}
