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

// start is a Tuesday.
var start = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

// step is a request of one unit and what a limiter made of it.
type step struct {
	at, wait time.Duration
	allowed  bool
}

// only gives a key one limit, whatever its plan.
func only(t terms) func(string) []terms { return func(string) []terms { return []terms{t} } }

func judgeSteps(t terms, steps []step) (denied, admitted int) {
	h := history{termsUnder: only(t)}
	var requests []trace.Request
	var decisions []decision
	for row, s := range steps {
		asked := row + 1
		for s.wait > 0 && asked < len(steps) && steps[asked].at <= s.at+s.wait {
			asked++
		}
		h.rows = append(h.rows, row)
		requests = append(requests, trace.Request{At: start.Add(s.at), Cost: 1})
		decisions = append(decisions, decision{allowed: s.allowed, wait: s.wait, asked: asked})
	}
	return h.wronglyDenied(requests, decisions), h.wronglyAdmitted(requests, decisions)
}

func TestDecisionsAreJudgedByWhatTheAlgorithmPromises(t *testing.T) {
	const ms, s, h = time.Millisecond, time.Second, time.Hour
	sliding := terms{limit: 1, window: time.Minute}
	fixed := terms{limit: 1, window: time.Minute, algorithm: limiter.FixedWindow}
	bucket := terms{limit: 3, burst: 2, window: s, algorithm: limiter.TokenBucket}
	week := terms{limit: 1, calendar: limiter.Week, zone: time.FixedZone("", 3600)}
	for name, tc := range map[string]struct {
		terms            terms
		steps            []step
		denied, admitted int
	}{
		"a spend leaves after one window":      {sliding, []step{{0, 0, true}, {60*s - 1, 0, false}, {60 * s, 0, false}}, 1, 0},
		"and not before":                       {sliding, []step{{0, 0, true}, {60*s - 1, 0, true}}, 0, 1},
		"a wrong admission still counts":       {sliding, []step{{0, 0, true}, {30 * s, 0, true}, {70 * s, 0, false}}, 0, 1},
		"a wrong denial spends nothing":        {sliding, []step{{0, 0, false}, {0, 0, true}}, 1, 0},
		"a request that waits may be passed":   {sliding, []step{{0, ms, false}, {0, 0, true}}, 0, 0},
		"but not by one made after its answer": {sliding, []step{{0, ms, false}, {2 * ms, 0, true}}, 1, 0},
		"a spend may date from its answer":     {sliding, []step{{0, ms, true}, {60 * s, 0, false}, {60*s + ms, 0, false}}, 1, 0},
		"or from its question":                 {sliding, []step{{0, ms, true}, {60*s - ms, ms, true}}, 0, 0},
		"waiting excuses no overshoot":         {sliding, []step{{0, ms, true}, {0, ms, true}, {0, ms, true}}, 0, 2},
		"a fixed window starts afresh":         {fixed, []step{{59 * s, 0, true}, {60 * s, 0, false}, {61 * s, 0, true}, {119 * s, 0, true}}, 1, 1},
		"a bucket refills without rounding":    {bucket, []step{{0, 0, true}, {0, 0, true}, {s / 3, 0, false}, {s/3 + 1, 0, false}}, 1, 0},
		"and no further than its burst":        {bucket, []step{{0, 0, true}, {h, 0, true}, {h, 0, true}, {h, 0, true}}, 0, 1},
		"a week ends on the zone's Monday":     {week, []step{{0, 0, true}, {143*h - 1, 0, false}, {143 * h, 0, false}}, 1, 0},
		"an unlimited key always fits":         {terms{unlimited: true}, []step{{0, 0, true}, {0, 0, false}}, 1, 0},
	} {
		if denied, admitted := judgeSteps(tc.terms, tc.steps); denied != tc.denied || admitted != tc.admitted {
			t.Errorf("%s: %d wrongly denied and %d wrongly admitted, want %d and %d", name, denied, admitted, tc.denied, tc.admitted)
		}
	}
}

func TestADayEndsWhereClocksChangeAtMidnight(t *testing.T) {
	for _, tc := range [][3]string{
		{"America/Santiago", "2022-09-10T12:00:00Z", "2022-09-11T04:00:00Z"}, // midnight is skipped
		{"America/Santiago", "2022-04-02T12:00:00Z", "2022-04-03T04:00:00Z"}, // 23:00 comes twice
		{"America/Havana", "2022-11-05T12:00:00Z", "2022-11-06T04:00:00Z"},   // midnight comes twice
	} {
		zone, err := time.LoadLocation(tc[0])
		if err != nil {
			t.Fatal(err)
		}
		at, _ := time.Parse(time.RFC3339, tc[1])
		if got := periodEnd(at.In(zone), limiter.Day, time.Time{}).UTC().Format(time.RFC3339); got != tc[2] {
			t.Errorf("%s: the day of %s ends at %s, want %s", tc[0], tc[1], got, tc[2])
		}
	}
}

// These algorithms estimate nothing, so one node and the ledgers must agree on every request.
func TestOneNodeMakesNoWrongDecisionUnderAnExactAlgorithm(t *testing.T) {
	t.Parallel()
	overrides := []limiter.Override{{Key: "b*", Limit: 2, Window: 24 * time.Hour}, {Key: "c", Unlimited: true}, {Key: "d"}}
	rules := []limiter.Rule{
		{Limit: 3, Window: 7 * time.Hour, Algorithm: limiter.FixedWindow, Overrides: overrides},
		{Limit: 3, Calendar: limiter.Day, Timezone: "Asia/Tokyo", Overrides: overrides},
		{Limit: 3, Window: 7 * time.Hour, Algorithm: limiter.TokenBucket, Burst: 5, Overrides: overrides},
	}
	rapid.Check(t, func(t *rapid.T) {
		rule, at := rapid.SampledFrom(rules).Draw(t, "rule"), start
		rule.Name = "r"
		requests := make([]trace.Request, 25)
		for i := range requests {
			at = at.Add(time.Duration(rapid.IntRange(0, 2).Draw(t, "hours")) * time.Hour)
			requests[i] = trace.Request{At: at, Key: rapid.SampledFrom([]string{"a", "b1", "c", "d"}).Draw(t, "key"), Cost: rapid.Int64Range(0, 4).Draw(t, "cost")}
		}
		report, err := Run(t.Context(), requests, Setup{Rule: rule, Nodes: 1, Latency: time.Millisecond}, func(int, int) {})
		if err != nil {
			t.Fatal(err)
		}
		if l := report.Limiters[0]; l.WronglyDenied+l.WronglyAdmitted > 0 {
			t.Fatalf("%+v", l)
		}
	})
}

func TestAClusterThatOvershootsIsCaught(t *testing.T) {
	requests := make([]trace.Request, 50)
	for i := range requests {
		requests[i] = trace.Request{At: start, Key: "a", Cost: 1}
	}
	for consistency, want := range map[limiter.Consistency]int{limiter.Bounded: 0, limiter.Eventual: 4} {
		rule := limiter.Rule{Name: "r", Limit: 2, Window: time.Minute, Consistency: consistency}
		report, err := Run(t.Context(), requests, Setup{Rule: rule, Nodes: 3, Latency: time.Millisecond}, func(int, int) {})
		if err != nil {
			t.Fatal(err)
		}
		if l := report.Limiters[0]; l.WronglyAdmitted != want || l.WronglyDenied != 0 {
			t.Errorf("got %+v, want %d wrongly admitted", l, want)
		}
	}
}

func TestTheDenialsOfABlockAreRightAndTheExactLogMakesThemToo(t *testing.T) {
	var requests []trace.Request
	for _, second := range []int{0, 1, 2, 120, 500, 700, 701, 800} {
		requests = append(requests, trace.Request{At: start.Add(time.Duration(second) * time.Second), Key: "a", Cost: 1})
	}
	rule := limiter.Rule{Name: "r", Limit: 1, Window: time.Minute, Block: 10 * time.Minute}
	report, err := Run(t.Context(), requests, Setup{Rule: rule, Nodes: 3, Latency: time.Millisecond}, func(int, int) {})
	if err != nil {
		t.Fatal(err)
	}
	for _, l := range report.Limiters {
		if l.Admitted != 2 || l.WronglyDenied+l.WronglyAdmitted > 0 {
			t.Errorf("got %+v, want 2 admitted and none wrong", l)
		}
	}

	// A block that should not have begun is one wrong denial, and so is one that lasts too long.
	h := history{termsUnder: only(terms{limit: 1, window: time.Minute, block: 10 * time.Minute}), rows: []int{0, 3, 4, 5}}
	decisions := slices.Repeat([]decision{{blocked: [limiter.MaxLimits]bool{true}}}, len(requests))
	if wrong := h.wronglyDenied(requests, decisions); wrong != 2 {
		t.Errorf("%d wrong denials, want 2", wrong)
	}
}

func TestAConcurrencyLimitIsRefused(t *testing.T) {
	setup := Setup{Rule: limiter.Rule{Name: "r", Limit: 1, Algorithm: limiter.Concurrency}, Nodes: 1}
	_, err := Run(t.Context(), []trace.Request{{At: start, Key: "a", Cost: 1}}, setup, func(int, int) {})
	if err == nil || !strings.Contains(err.Error(), "how long each request ran") {
		t.Errorf("got %v", err)
	}
}
