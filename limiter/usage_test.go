package limiter_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/testenv"
)

// billedRule keeps usage in days that start half a day from now, so that none ends during a test.
func billedRule(name string, consistency limiter.Consistency) limiter.Rule {
	anchor := time.Now().Add(12 * time.Hour).UTC().Format(time.RFC3339)
	return limiter.Rule{Name: name, Limit: 1000, Calendar: limiter.Day, Anchor: anchor, Consistency: consistency, KeepUsage: true}
}

// exportUsage reads all pages of a query, each from the node that next gives.
func exportUsage(t *testing.T, q admin.UsageQuery, next func() *limiter.Node) (all admin.Usage) {
	t.Helper()
	for {
		page, err := next().Usage(t.Context(), q)
		if err != nil {
			t.Fatal(err)
		}
		if q.Count > 0 && len(page.Usage) > q.Count {
			t.Fatalf("a page has %d rows, and %d were asked for", len(page.Usage), q.Count)
		}
		all.Usage = append(all.Usage, page.Usage...)
		all.Incomplete = all.Incomplete || page.Incomplete
		all.Warnings = append(all.Warnings, page.Warnings...)
		if page.Next == "" {
			return all
		}
		q.After = page.Next
	}
}

// eachNodeOf returns a function that gives each of a cluster's nodes in turn.
func eachNodeOf(c *testenv.Cluster) func() *limiter.Node {
	turn := 0
	return func() *limiter.Node {
		nodes := c.Nodes()
		turn++
		return nodes[turn%len(nodes)]
	}
}

// chargeKeys charges each of some keys on every node, and returns the totals.
func chargeKeys(t *testing.T, c *testenv.Cluster, rule string, keys int) map[string]int64 {
	t.Helper()
	totals := map[string]int64{}
	for _, node := range c.Nodes() {
		for i := range keys {
			check := limiter.Check{Rule: rule, Key: fmt.Sprint("customer-", i), Cost: int64(1 + i%7)}
			if result, err := node.Allow(t.Context(), check); err != nil || !result.Allowed {
				t.Fatalf("%+v: %+v, %v", check, result, err)
			}
			totals[check.Key] += check.Cost
		}
	}
	return totals
}

// wantTotals fails unless a report is complete, and has each key of totals once and in order.
func wantTotals(t *testing.T, report admin.Usage, totals map[string]int64) {
	t.Helper()
	if report.Incomplete {
		t.Errorf("the report is incomplete: %q", report.Warnings)
	}
	keys := slices.Sorted(maps.Keys(totals))
	if len(report.Usage) != len(keys) {
		t.Fatalf("the report has %d rows, want %d", len(report.Usage), len(keys))
	}
	for i, row := range report.Usage {
		if row.Key != keys[i] || row.Used != totals[row.Key] {
			t.Fatalf("row %d has %d for %q, want %d for %q", i, row.Used, row.Key, totals[keys[i]], keys[i])
		}
	}
}

func TestUsageOnRealNodes(t *testing.T) {
	t.Parallel()
	plain := limiter.Rule{Name: "plain", Limit: 5, Window: time.Second}
	c := testenv.Start(t, 3, testenv.WithConfig(limiter.Config{OwnerTimeout: 2 * time.Second}), testenv.WithRules(
		billedRule("bounded", ""), billedRule("eventual", limiter.Eventual), billedRule("strict", limiter.Strict),
		billedRule("odd", ""), plain))

	for _, rule := range []string{"bounded", "eventual", "strict"} {
		t.Run("each key of a rule that is "+rule+" comes once, from any node", func(t *testing.T) {
			wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: rule}, eachNodeOf(c)), nil)
			totals := chargeKeys(t, c, rule, 50)
			wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: rule, Count: 7}, eachNodeOf(c)), totals)
			wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: rule, Previous: true}, eachNodeOf(c)), nil)
			wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: rule, Key: "customer-4"}, eachNodeOf(c)), map[string]int64{"customer-4": 15})
			maps.DeleteFunc(totals, func(key string, _ int64) bool { return !strings.HasSuffix(key, "9") })
			wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: rule, Match: "*9"}, eachNodeOf(c)), totals)
		})
	}

	t.Run("a page fits in a message whatever the keys hold", func(t *testing.T) {
		totals := map[string]int64{}
		for i := range 200 {
			key := fmt.Sprint(i, "\xff*", strings.Repeat("\x01", 1000))
			totals[key] = 2000
			if _, err := c.Nodes()[0].Charge(t.Context(), limiter.Check{Rule: "odd", Key: key, Cost: 2000}); err != nil {
				t.Fatal(err)
			}
		}
		q := admin.UsageQuery{Rule: "odd", Count: admin.MaxCount}
		page, err := c.Nodes()[1].Usage(t.Context(), q)
		if size := len(encodeJSON(t, page)); err != nil || int64(size) > c.Conn().MaxPayload() {
			t.Errorf("the first page has %d bytes; error %v", size, err)
		}
		wantTotals(t, exportUsage(t, q, eachNodeOf(c)), totals)
	})

	t.Run("a bad query says what to change", func(t *testing.T) {
		first, err := c.Nodes()[0].Usage(t.Context(), admin.UsageQuery{Rule: "bounded", Count: 1})
		if err != nil {
			t.Fatal(err)
		}
		for _, bad := range []struct {
			q    admin.UsageQuery
			code limiter.Code
			says string
		}{
			{admin.UsageQuery{}, limiter.BadRequest, "rule is missing"},
			{admin.UsageQuery{Rule: "nope"}, limiter.UnknownRule, `"nope"`},
			{admin.UsageQuery{Rule: "plain"}, limiter.BadRequest, "keep_usage: true"},
			{admin.UsageQuery{Rule: "bounded", Name: "daily"}, limiter.BadRequest, "leave name out"},
			{admin.UsageQuery{Rule: "bounded", Key: "a", Match: "b"}, limiter.BadRequest, "keep one"},
			{admin.UsageQuery{Rule: "bounded", Count: -1}, limiter.BadRequest, "count must be"},
			{admin.UsageQuery{Rule: "bounded", After: "customer-4"}, limiter.BadRequest, "leave after out"},
			{admin.UsageQuery{Rule: "bounded", After: first.Next, Previous: true}, limiter.BadRequest, "repeat the query"},
		} {
			_, err := c.Nodes()[0].Usage(t.Context(), bad.q)
			if refusal, ok := errors.AsType[*limiter.Error](err); !ok || refusal.Code != bad.code || !strings.Contains(refusal.Message, bad.says) {
				t.Errorf("%+v: got %v, want %s with %q", bad.q, err, bad.code, bad.says)
			}
		}
	})

	t.Run("a node that does not answer makes the report incomplete", func(t *testing.T) {
		nc, err := nats.Connect(c.URL())
		if err != nil {
			t.Fatal(err)
		}
		defer nc.Close()
		crashing, err := limiter.Join(t.Context(), nc, limiter.Config{Name: "doomed", Logger: quiet})
		if err != nil {
			t.Fatal(err)
		}
		nc.Close()
		report := exportUsage(t, admin.UsageQuery{Rule: "bounded"}, eachNodeOf(c))
		if !report.Incomplete || len(report.Warnings) == 0 || len(report.Usage) != 50 {
			t.Errorf("got %d rows with incomplete %t and the warnings %q", len(report.Usage), report.Incomplete, report.Warnings)
		}
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		_ = crashing.Close(ended)
	})
}

func encodeJSON(t *testing.T, page admin.Usage) []byte {
	t.Helper()
	encoded, err := json.Marshal(page)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestUsageIsExactDuringARollingRestartWithReplicas(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{1, 2} {
		t.Run(fmt.Sprint(replicas), func(t *testing.T) {
			t.Parallel()
			c := testenv.Start(t, 3, testenv.WithConfig(limiter.Config{Replicas: replicas, OwnerTimeout: time.Second}),
				testenv.WithRules(billedRule("api", "")))
			totals := chargeKeys(t, c, "api", 300)
			restarted := make(chan error, 1)
			go func() {
				var errs []error
				for _, old := range c.Nodes() {
					_, err := c.Add(t.Context())
					errs = append(errs, err, c.Stop(t.Context(), old))
				}
				restarted <- errors.Join(errs...)
			}()
			// The newest node is the last to be stopped.
			newest := func() *limiter.Node {
				nodes := c.Nodes()
				return nodes[len(nodes)-1]
			}
			for done := false; !done; {
				done = len(restarted) > 0
				wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: "api", Count: 20}, newest), totals)
			}
			if err := <-restarted; err != nil {
				t.Fatal(err)
			}
		})
	}
}

func TestUsageThatAStrictShadowLimitLeftOutIsReported(t *testing.T) {
	t.Parallel()
	rule := billedRule("api", limiter.Strict)
	rule.Shadow = true
	c := testenv.Start(t, 1, testenv.WithConfig(limiter.Config{OwnerTimeout: 2 * time.Second}), testenv.WithRules(rule))
	totals := chargeKeys(t, c, "api", 2)
	wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: "api"}, eachNodeOf(c)), totals)

	result, err := c.Nodes()[0].Allow(t.Context(), limiter.Check{Rule: "api", Key: "customer-0", Cost: 1000})
	if err != nil || !result.ShadowDenied {
		t.Fatalf("%+v, %v", result, err)
	}
	if report := exportUsage(t, admin.UsageQuery{Rule: "api"}, eachNodeOf(c)); !report.Incomplete {
		t.Errorf("the report lacks an allowed check, and does not say so: %+v", report)
	}
}

// JetStream keeps days and months in different buckets, and a report reads only one.
func TestAStrictLimitThatChangesItsCalendarSaysWhatItLacks(t *testing.T) {
	t.Parallel()
	rule := billedRule("api", limiter.Strict)
	c := testenv.Start(t, 1, testenv.WithConfig(limiter.Config{OwnerTimeout: 2 * time.Second}), testenv.WithRules(rule))
	totals := chargeKeys(t, c, "api", 2)
	rule.Limit++
	c.Nodes()[0].SetRules(mustRules(t, rule))
	wantTotals(t, exportUsage(t, admin.UsageQuery{Rule: "api"}, eachNodeOf(c)), totals)

	rule.Calendar = limiter.Month
	c.Nodes()[0].SetRules(mustRules(t, rule))
	report := exportUsage(t, admin.UsageQuery{Rule: "api"}, eachNodeOf(c))
	if !strings.Contains(strings.Join(report.Warnings, "\n"), "another calendar") {
		t.Errorf("the report does not say that it lacks the day's counts: %+v", report)
	}
}
