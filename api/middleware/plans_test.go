package middleware_test

import (
	"context"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/api/middleware"
	"github.com/natslimit/natslimit/limiter"
)

// metered limits a key under a rule, with the plan and the cost that the query names.
func metered(rule, key string) middleware.Limit {
	return middleware.Limit{
		Check: limiter.Check{Rule: rule}, Key: keyed(key),
		For: func(r *http.Request) limiter.Check { return limiter.Check{Plan: r.FormValue("plan")} },
		Cost: func(r *http.Request) int64 {
			cost, _ := strconv.ParseInt(r.FormValue("cost"), 10, 64)
			return cost
		},
	}
}

// withoutTickets hides a limiter's Reserve.
type withoutTickets struct{ middleware.FullLimiter }

func TestARuleWithSeveralLimitsAndPlans(t *testing.T) {
	throughClientAndNode(t, func(t *testing.T, l middleware.FullLimiter) {
		h := middleware.New(l, only(metered("api", "upgrades")))(app)
		expectRemaining(t, expect(t, h, "GET /?cost=40", 200, 200, 429), `"calls";r=1`, `"units";r=20`)
		expectRemaining(t, expect(t, h, "GET /?cost=40&plan=pro", 200), `"calls";r=3`, `"units";r=880`)
		expect(t, h, "GET /?cost=1", 429)
		expect(t, h, "GET /?cost=1&plan=gold", 500)

		for key, l := range map[string]middleware.FullLimiter{"settles": l, "refunds": withoutTickets{l}} {
			limit := metered("api", key)
			limit.Counts = succeeded
			h = middleware.New(l, only(limit))(passwordCheck)
			expect(t, h, "GET /?cost=30", 200)
			expectRemaining(t, expect(t, h, "GET /wrong?cost=30", 401, 401, 401, 401), `"calls";r=2`, `"units";r=70`)
		}

		limit := metered("api", "clears")
		limit.Clears = succeeded
		h = middleware.New(l, only(limit))(passwordCheck)
		expect(t, h, "GET /wrong?cost=30&plan=pro", 401, 401)
		expectRemaining(t, expect(t, h, "GET /?cost=30&plan=pro", 200), `"calls";r=6`, `"units";r=1000`)
	}, apitest.PriceList())
}

func TestARuleWithRatesAndSeatsKeepsItsSeatUntilTheHandlerReturns(t *testing.T) {
	throughClientAndNode(t, func(t *testing.T, l middleware.FullLimiter) {
		remaining := func(ctx context.Context) (left [3]int64) {
			peek, err := l.Allow(ctx, limiter.Check{Rule: "llm", Key: "k", Peek: true})
			apitest.Must(t, err)
			for i, limit := range peek.Limits.All() {
				left[i] = limit.Remaining
			}
			return left
		}
		var during [3]int64
		limit := metered("llm", "k")
		limit.Counts, limit.Clears = succeeded, succeeded
		h := middleware.New(l, only(limit))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			passwordCheck(w, r)
			_, _ = w.Write([]byte("the stream begins"))
			during = remaining(r.Context())
		}))
		for _, step := range []struct {
			request       string
			status        int
			during, after [3]int64
		}{
			{"GET /?cost=30", 200, [3]int64{4, 70, 1}, [3]int64{4, 70, 2}},
			{"GET /wrong?cost=50", 401, [3]int64{3, 20, 1}, [3]int64{4, 70, 2}},
			{"GET /?cost=71", 429, [3]int64{}, [3]int64{4, 70, 2}},
		} {
			during = [3]int64{}
			expect(t, h, step.request, step.status)
			if after := remaining(t.Context()); during != step.during || after != step.after {
				t.Errorf("%s: %v remained during it and %v after, want %v and %v", step.request, during, after, step.during, step.after)
			}
		}
	}, apitest.Gateway())
}

func TestMaxWaitIsSatOutUnderARuleWithTwoBuckets(t *testing.T) {
	t.Parallel()
	node := apitest.StartLone(t, limiter.Rule{Name: "paced", Limits: []limiter.Limit{
		{Name: "fast", Limit: 1, Window: 50 * time.Millisecond, Algorithm: limiter.TokenBucket},
		{Name: "slow", Limit: 1, Window: 150 * time.Millisecond, Algorithm: limiter.TokenBucket},
	}}).Node
	for key, ttl := range map[string]time.Duration{"allows": 0, "reserves": time.Minute} {
		check := limiter.Check{Rule: "paced", MaxWait: time.Minute, TTL: ttl}
		expect(t, middleware.New(node, only(middleware.Limit{Check: check, Key: keyed(key)}))(app), "GET /", 200, 200, 200)
	}
}
