package quota

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func TestEachEnforcedLimitIsListedUnderADistinctName(t *testing.T) {
	rate := limiter.Result{Allowed: true, Limit: 5, Window: time.Second}
	shadow := rate
	shadow.ShadowDenied = true
	header := http.Header{}
	AddAll(header.Add, []string{"api", "org", "daily"}, limiter.AllResult{Results: []limiter.Result{
		{Limits: &limiter.LimitResults{{Name: "burst", Result: rate}, {Name: "trial", Result: shadow}, {Name: `a", "é`, Result: rate}}},
		{Limits: &limiter.LimitResults{{Name: "burst", Result: rate}, {Name: "daily", Result: rate}, {Name: "all", Result: limiter.Result{Limit: limiter.MaxUnits}}}},
		rate,
	}})
	want := []string{`"api/burst";q=5;w=1`, `"a%22, %22%C3%A9";q=5;w=1`, `"org/burst";q=5;w=1`, `"org/daily";q=5;w=1`, `"daily";q=5;w=1`}
	if got := header.Values("RateLimit-Policy"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRetryAfterWaitsForARateEvenIfASeatIsLikelySooner(t *testing.T) {
	denial := limiter.Result{Limit: 2, RetryAfter: time.Minute, UsualHold: time.Second}
	denial.Limits = &limiter.LimitResults{
		{Name: "streams", Result: denial}, {Name: "tokens", Result: limiter.Result{Limit: 9, Window: time.Minute, RetryAfter: 7 * time.Second}},
	}
	if got := LikelyWait(Single(denial)); got != 7*time.Second {
		t.Errorf("got %v", got)
	}
}
