package limiter

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"
)

// AskWithinMaxWait calls ask for the decision on one check or an all-or-none request. The nodes give no Delay
// where there are several token buckets, so it sits out their denials instead, and asks again while the wait
// fits within the MaxWait of each check that was denied.
// It takes every rate limit of a named rule for a token bucket.
func AskWithinMaxWait(ctx context.Context, checks []Check, ask func([]Check) (AllResult, error)) (AllResult, error) {
	const mostJitter = 20 * time.Millisecond
	began, asked := time.Now(), checks
	for {
		decision, err := ask(asked)
		if err != nil || decision.Allowed {
			return decision, err
		}
		if !fitsMaxWait(checks, decision, time.Since(began)) {
			return decision, nil
		}
		// A little at random keeps the waiters from all returning in the same instant.
		jitter := rand.N(min(decision.RetryAfter/20, mostJitter) + 1)
		if err := sleepUntil(ctx, time.Now().Add(decision.RetryAfter+jitter)); err != nil {
			return AllResult{}, err
		}
		asked = slices.Clone(checks)
		for i := range asked {
			asked[i].MaxWait = max(asked[i].MaxWait-time.Since(began), 0).Truncate(time.Millisecond)
		}
	}
}

// fitsMaxWait reports whether a denial of several token buckets is worth sitting out.
func fitsMaxWait(checks []Check, denial AllResult, waited time.Duration) bool {
	buckets := 0
	for i, result := range denial.Results {
		mayBeBucket := checks[i].Rule != "" || checks[i].Algorithm == TokenBucket
		for _, limit := range result.each() {
			isBucket := mayBeBucket && limit.Window > 0
			if isBucket {
				buckets++
			}
			fits := isBucket && !limit.Blocked && waited+denial.RetryAfter <= checks[i].MaxWait
			if !limit.Allowed && !fits {
				return false
			}
		}
	}
	return buckets > 1 && denial.RetryAfter > 0
}
