package replay

import (
	"cmp"
	"context"
	"time"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
	"github.com/natslimit/natslimit/limiter"
)

// history is one key's part of a trace.
type history struct {
	key string
	// termsUnder returns the key's terms under each limit of the rule, for a request with a plan.
	termsUnder func(plan string) []terms
	// rows are the indexes of its requests, in order.
	rows []int
}

// histories groups requests by key, in order of first appearance.
func histories(ctx context.Context, requests []trace.Request, setup Setup) ([]history, error) {
	var all []history
	index := map[string]int{}
	for row, r := range requests {
		i, seen := index[r.Key]
		if !seen {
			i = len(all)
			index[r.Key] = i
			all = append(all, history{key: r.Key})
		}
		all[i].rows = append(all[i].rows, row)
	}
	limits := limitsOf(setup.Rule)
	own := make([]terms, len(limits))
	overrides := make([][]*limiter.Override, len(limits)) // by limit, and then by key
	for n, l := range limits {
		var err error
		own[n], err = ownTerms(l, setup.Anchor)
		if err != nil {
			return nil, err
		}
		overrides[n], err = matchOverrides(ctx, all, overridesOf(l.Name, setup.Rule.Overrides))
		if err != nil {
			return nil, err
		}
	}
	for i := range all {
		all[i].termsUnder = func(plan string) []terms {
			each := make([]terms, len(own))
			for n := range own {
				each[n] = own[n].changedBy(limits[n].Name, overrides[n][i], setup.Rule.Plans, cmp.Or(plan, setup.Plan))
			}
			return each
		}
	}
	return all, nil
}

// overridesOf returns the overrides that can decide the limit with a name, in the order in which their keys first
// occur. One without a name is for every limit, unless another with its key names this one.
func overridesOf(name string, all []limiter.Override) []limiter.Override {
	var keys []string
	best := map[string]*limiter.Override{}
	for i, o := range all {
		earlier, seen := best[o.Key]
		if !seen {
			keys = append(keys, o.Key)
		}
		best[o.Key] = earlier
		if o.Name == name || (o.Name == "" && earlier == nil) {
			best[o.Key] = &all[i]
		}
	}
	var overrides []limiter.Override
	for _, key := range keys {
		if o := best[key]; o != nil {
			overrides = append(overrides, *o)
		}
	}
	return overrides
}

// matchOverrides returns each key's override, or nil. It leaves the matching to a node, under a
// rule in which each override's limit is its number.
func matchOverrides(ctx context.Context, keys []history, overrides []limiter.Override) ([]*limiter.Override, error) {
	matched := make([]*limiter.Override, len(keys))
	if len(overrides) == 0 {
		return matched, nil
	}
	numbered := limiter.Rule{Name: "numbered", Window: time.Minute}
	for i, o := range overrides {
		numbered.Overrides = append(numbered.Overrides, limiter.Override{Key: o.Key, Limit: int64(i + 1)})
	}
	peeks := make([]trace.Request, len(keys))
	for i, h := range keys {
		peeks[i].Key = h.key
		peeks[i].At = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	answers, err := simulate(ctx, peeks, Setup{Rule: numbered, Nodes: 1, Latency: time.Millisecond}, func() {})
	for i, d := range answers {
		if d.limit > 0 {
			matched[i] = &overrides[d.limit-1]
		}
	}
	return matched, err
}
