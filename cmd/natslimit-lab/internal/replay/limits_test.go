package replay

import (
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
	"github.com/natslimit/natslimit/limiter"
)

// priceList has only limits that estimate nothing.
var priceList = limiter.Rule{
	Name: "r", Timezone: "Europe/Berlin",
	Limits: []limiter.Limit{
		{Name: "calls", Limit: 3, Window: 7 * time.Hour, Algorithm: limiter.FixedWindow, Counts: limiter.CountsRequests, Block: 5 * time.Hour},
		{Name: "pace", Limit: 4, Window: 5 * time.Hour, Algorithm: limiter.TokenBucket, Burst: 6},
		{Name: "daily", Limit: 9, Calendar: limiter.Day, Anchor: "2029-05-31T09:30:00Z", KeepUsage: true},
		{Name: "streams", Limit: 1, Algorithm: limiter.Concurrency},
	},
	Plans: []limiter.Plan{
		{Name: "pro", Limits: []limiter.PlanLimit{{Name: "calls", Limit: 5}, {Name: "daily", Limit: 14}, {Name: "streams", Limit: 2}}},
		{Name: "all", Limits: []limiter.PlanLimit{{Name: "calls", Unlimited: true}, {Name: "daily", Unlimited: true}}},
	},
	Overrides: []limiter.Override{{Key: "b*", Plan: "pro"}, {Key: "b1", Name: "daily", Limit: 2}, {Key: "b*", Name: "calls", Limit: 1}, {Key: "c", Unlimited: true}},
}

func TestOneNodeMakesNoWrongDecisionUnderSeveralLimitsAndChangingPlans(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		at := start
		requests := make([]trace.Request, 25)
		for i := range requests {
			at = at.Add(time.Duration(rapid.IntRange(0, 2).Draw(t, "hours")) * time.Hour)
			requests[i] = trace.Request{
				At: at, Key: rapid.SampledFrom([]string{"a", "a", "a", "b1", "c"}).Draw(t, "key"),
				Cost: rapid.Int64Range(0, 4).Draw(t, "cost"), Plan: rapid.SampledFrom([]string{"", "pro", "all"}).Draw(t, "plan"),
			}
		}
		anchor := rapid.SampledFrom([]string{"", "2030-01-01T17:00:00-03:00"}).Draw(t, "anchor")
		report, err := Run(t.Context(), requests, Setup{Rule: priceList, Anchor: anchor, Nodes: 1, Latency: time.Millisecond}, func(int, int) {})
		if err != nil {
			t.Fatal(err)
		}
		if l := report.Limiters[0]; l.WronglyDenied+l.WronglyAdmitted > 0 {
			t.Fatalf("%+v", l)
		}
	})
}

func TestADecisionIsJudgedByAllLimits(t *testing.T) {
	h := history{rows: []int{0, 1, 2}, termsUnder: func(string) []terms {
		return []terms{{limit: 2, window: time.Minute, countsRequests: true}, {limit: 10, window: time.Minute}}
	}}
	requests := []trace.Request{{At: start, Cost: 6}, {At: start, Cost: 6}, {At: start, Cost: 4}}
	for _, tc := range []struct {
		allowed          [3]bool
		denied, admitted int
	}{
		{[3]bool{true, false, true}, 0, 0},
		{[3]bool{true, false, false}, 1, 0}, // as if the denial had spent a request
		{[3]bool{true, true, false}, 0, 1},  // as if only the first limit counted
	} {
		var decisions []decision
		for row, allowed := range tc.allowed {
			decisions = append(decisions, decision{allowed: allowed, asked: row + 1})
		}
		denied, admitted := h.wronglyDenied(requests, decisions), h.wronglyAdmitted(requests, decisions)
		if denied != tc.denied || admitted != tc.admitted {
			t.Errorf("%v: %d wrongly denied and %d wrongly admitted", tc.allowed, denied, admitted)
		}
	}
}

func TestTheReportSaysWhichLimitDenied(t *testing.T) {
	requests := []trace.Request{{At: start, Key: "heavy", Cost: 6}, {At: start, Key: "heavy", Cost: 1}}
	requests = append(requests, slices.Repeat([]trace.Request{{At: start, Key: "many", Cost: 1}}, 5)...)
	report, err := Run(t.Context(), requests, Setup{Rule: priceList, Nodes: 3, Latency: time.Millisecond}, func(int, int) {})
	if err != nil {
		t.Fatal(err)
	}
	text := strings.Join(strings.Fields(report.Text()), " ")
	for _, want := range []string{"| calls | 2 | | pace | 1 | | daily | 0 |", "| many | 5 | 2 | 2 | 0s | calls |", "limit streams is left out", "| exact log | 4 | 3 |"} {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in\n%s", want, report.Text())
		}
	}
}

func TestAnAnchoredMonthEndsOnItsDayOrTheLast(t *testing.T) {
	anchor := time.Date(2026, time.January, 31, 9, 0, 0, 0, time.UTC)
	for at, want := range map[string]string{
		"2028-02-01T00:00:00Z": "2028-02-29T09:00:00Z", "2028-02-29T08:59:59Z": "2028-02-29T09:00:00Z", "2028-02-29T09:00:00Z": "2028-03-31T09:00:00Z",
	} {
		parsed, _ := time.Parse(time.RFC3339, at)
		if got := periodEnd(parsed, limiter.Month, anchor).Format(time.RFC3339); got != want {
			t.Errorf("the month of %s ends at %s, want %s", at, got, want)
		}
	}
}
