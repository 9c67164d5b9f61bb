package limiter_test

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/testenv"
)

// The clusters of these tests start half a minute before the end of a day.
var billingMidnight = time.Date(2030, 3, 2, 0, 0, 0, 0, time.UTC)

var billedDaily = limiter.Rule{Name: "api", Limit: 100, Calendar: limiter.Day, KeepUsage: true}

const (
	today     = false
	yesterday = true
)

type billing struct{ *cluster }

func newBilling(t *testing.T, nodes int, config limiter.Config, rules ...limiter.Rule) billing {
	t.Helper()
	if rules == nil {
		rules = []limiter.Rule{billedDaily}
	}
	config.Rules, config.Logger = mustRules(t, rules...), quiet
	sim := testenv.SimConfig{Seed: 1, Nodes: nodes, Node: config, Start: billingMidnight.Add(-30 * time.Second), JetStream: true}
	return billing{newCluster(t, sim)}
}

func billed(key string, cost int64) limiter.Check {
	return limiter.Check{Rule: "api", Key: key, Cost: cost}
}

// bill charges each of some keys 3 units, and lets gossip spread them.
func (b billing) bill(keys int) {
	for i := range keys {
		b.do(b.next(), limiter.OpCharge, billed(fmt.Sprint("k", i), 3))
	}
	b.Run(3 * time.Second)
}

func (b billing) passMidnight() { b.RunTo(billingMidnight.Add(5 * time.Second)) }

func (b billing) skip(d time.Duration) {
	b.Jump(d)
	b.Run(5 * time.Second)
}

func (b billing) reportOf(n *testenv.SimNode, previous bool) admin.Usage {
	b.t.Helper()
	report, err := n.Engine().Usage(admin.UsageQuery{Rule: "api", Previous: previous, Count: admin.MaxCount})
	if err != nil {
		b.t.Fatal(err)
	}
	return report
}

// wantUsed checks the sum of the rows that each node has.
func (b billing) wantUsed(previous bool, want int64) {
	b.t.Helper()
	for i, n := range b.Nodes() {
		var used int64
		for _, row := range b.reportOf(n, previous).Usage {
			used += row.Used
		}
		equal(b.t, fmt.Sprintf("used on node %d, previous %t", i, previous), used, want)
	}
}

// wantWarning checks that each node warns of something, or of nothing if says is empty.
func (b billing) wantWarning(previous bool, says string) {
	b.t.Helper()
	for i, n := range b.Nodes() {
		report := b.reportOf(n, previous)
		if report.Incomplete != (says != "") || !strings.Contains(strings.Join(report.Warnings, "\n"), says) {
			b.t.Errorf("node %d, previous %t: incomplete is %t with %q, want %q", i, previous, report.Incomplete, report.Warnings, says)
		}
	}
}

func (b billing) start(state io.Reader) {
	b.t.Helper()
	if _, err := b.Add(testenv.NodeOptions{State: state}); err != nil {
		b.t.Fatal(err)
	}
}

func (b billing) stateOf(n *testenv.SimNode) io.Reader {
	b.t.Helper()
	var state bytes.Buffer
	if err := n.Engine().Snapshot(&state); err != nil {
		b.t.Fatal(err)
	}
	return &state
}

// stop stops some nodes at once, and returns their state files.
func (b billing) stop(stopping ...*testenv.SimNode) (states []io.Reader) {
	for _, n := range stopping {
		n.Leave()
	}
	for _, n := range stopping {
		b.RunUntil(n.Gone, time.Minute)
		states = append(states, b.stateOf(n))
	}
	return states
}

// replaceAll is a rolling restart without state files.
func (b billing) replaceAll() {
	for _, old := range b.Nodes() {
		b.RunUntil(b.add().Ready, time.Minute)
		b.stop(old)
	}
	b.Run(3 * time.Second)
}

func TestAFinishedPeriodIsKeptUntilTheNextEnds(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 3, limiter.Config{})
	b.bill(10)
	b.RunTo(billingMidnight.Add(-time.Millisecond))
	b.do(b.Node(0), limiter.OpCharge, billed("k0", 7)) // gossiped only after midnight
	b.passMidnight()
	b.wantUsed(yesterday, 37)
	b.wantUsed(today, 0)
	row := b.reportOf(b.Node(1), yesterday).Usage[0]
	equal(t, "the row", row, admin.Used{Rule: "api", Key: "k0", Start: billingMidnight.AddDate(0, 0, -1), End: billingMidnight, Used: 10})

	equal(t, "passed in the new period", b.passes(billed("k0", 1), 101), 100)
	b.replaceAll()
	b.skip(23 * time.Hour)
	b.wantUsed(yesterday, 37)
	b.wantUsed(today, 100)
	b.wantWarning(yesterday, "")
	b.wantWarning(today, "")

	b.skip(2 * time.Hour)
	b.wantUsed(yesterday, 100)
	equal(t, "counters after the next period", keysOn(b.next()), 1)
	b.skip(24 * time.Hour)
	equal(t, "counters at the end", keysOn(b.next()), 0)
}

func TestResetsAndRefundsChangeOnlyThePresentPeriod(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 3, limiter.Config{})
	b.bill(3)
	b.passMidnight()
	b.bill(3)
	b.do(b.next(), limiter.OpReset, billed("k0", 0))
	b.do(b.next(), limiter.OpRefund, billed("k1", 5))
	b.do(b.next(), limiter.OpRefund, billed("k2", 1))
	b.Run(3 * time.Second)
	b.wantUsed(today, 2)
	b.wantUsed(yesterday, 9)
}

func TestALateSettleCorrectsItsOwnPeriod(t *testing.T) {
	t.Parallel()
	several := limiter.Rule{Name: "api", Limits: []limiter.Limit{
		{Name: "burst", Limit: 100, Window: time.Second}, {Name: "daily", Limit: 100, Calendar: limiter.Day, KeepUsage: true},
	}}
	for _, rule := range []limiter.Rule{billedDaily, several} {
		for name, between := range map[string]func(billing){
			"nothing":           func(billing) {},
			"a reset":           func(b billing) { b.do(b.next(), limiter.OpReset, billed("k", 0)) },
			"a rolling restart": billing.replaceAll,
		} {
			for _, cost := range []int64{10, 150} {
				t.Run(fmt.Sprint(len(rule.Limits), " limits/", name, "/", cost), func(t *testing.T) {
					b := newBilling(t, 2, limiter.Config{}, rule)
					reservation := billed("k", 40)
					reservation.TTL = time.Hour
					ticket := b.do(b.next(), limiter.OpReserve, reservation)[0].Ticket
					b.passMidnight()
					between(b)
					b.allow(billed("k", 35))
					equal(t, "settled", b.do(b.next(), limiter.OpSettle, limiter.Check{Ticket: ticket, Cost: cost})[0].Settled, true)
					b.Run(3 * time.Second)
					b.wantUsed(yesterday, cost)
					b.wantUsed(today, 35)
				})
			}
		}
	}
}

func TestALateSettleGivesNothingBackAfterAResetInItsPeriod(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 1, limiter.Config{})
	ticket := b.do(b.next(), limiter.OpReserve, billed("k", 40))[0].Ticket
	b.do(b.next(), limiter.OpReset, billed("k", 0))
	b.allow(billed("k", 50))
	b.passMidnight()
	b.do(b.next(), limiter.OpReset, billed("k", 0))
	b.do(b.next(), limiter.OpSettle, limiter.Check{Ticket: ticket, Cost: 0})
	b.wantUsed(yesterday, 50)
}

func TestKeptUsageSurvivesAFloodOfOtherKeys(t *testing.T) {
	t.Parallel()
	for _, kept := range []int{5, 200} {
		b := newBilling(t, 2, limiter.Config{MaxKeys: 200})
		b.bill(kept)
		b.passMidnight()
		for i := range 1000 {
			flood := limiter.Check{Key: fmt.Sprint("flood", i), Limit: 1, Window: 366 * 24 * time.Hour}
			equal(t, "a new key passes", b.allow(flood).Allowed, true)
		}
		b.wantUsed(yesterday, int64(3*kept))
		b.wantWarning(yesterday, "")
		within(t, "counters", int64(keysOn(b.next())), 200, int64(max(200, kept+200/16)))
	}
}

func TestEvictedUsageIsReportedForAsLongAsItsPeriodIsKept(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 2, limiter.Config{MaxKeys: 50})
	b.bill(60)
	b.wantWarning(today, "max_keys")
	b.wantWarning(yesterday, "")
	b.passMidnight()
	b.replaceAll()
	for _, state := range b.stop(b.Nodes()...) {
		b.start(state)
	}
	b.Run(3 * time.Second)
	b.wantWarning(yesterday, "max_keys")
	b.wantWarning(today, "")
	b.skip(24 * time.Hour)
	b.wantWarning(yesterday, "")
}

func TestACrashIsReportedForItsPeriodByEveryLaterNode(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 3, limiter.Config{})
	b.bill(10)
	b.passMidnight()
	b.Run(5 * time.Second)
	b.Node(0).Kill()
	b.Run(5 * time.Second)
	b.replaceAll()
	b.wantWarning(today, "crashed")
	b.wantWarning(yesterday, "")
	b.wantUsed(yesterday, 30)
	b.skip(24 * time.Hour)
	b.wantWarning(today, "")
	b.wantWarning(yesterday, "crashed")
}

func TestACrashIsReportedThoughItsOnlyWitnessLeavesAtOnce(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 2, limiter.Config{})
	b.bill(2)
	b.Node(0).Kill()
	b.RunUntil(b.add().Ready, time.Minute)
	b.stop(b.Node(1))
	b.Run(time.Second)
	b.wantWarning(today, "crashed")
}

func TestALimitThatStopsBeingStrictSaysWhatItLacks(t *testing.T) {
	t.Parallel()
	strict := billedDaily
	strict.Consistency = limiter.Strict
	b := newBilling(t, 1, limiter.Config{}, strict)
	b.Node(0).Engine().SetRules(mustRules(t, billedDaily))
	b.wantWarning(today, "was strict until")
	b.passMidnight()
	b.wantWarning(today, "")
}

func TestASplitIsReportedUntilItHeals(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{0, 1} {
		b := newBilling(t, 3, limiter.Config{Replicas: replicas})
		b.bill(10)
		b.Partition(b.Node(0))
		b.Run(5 * time.Second)
		b.wantWarning(today, "cut off")
		b.Heal()
		b.Run(5 * time.Second)
		b.wantWarning(today, "")
		b.skip(20 * time.Minute)
		b.wantWarning(yesterday, "")
	}
}

func TestLostReplicasAreReportedForBothPeriods(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		crashes int
		says    string
	}{{1, ""}, {2, "all of their replicas"}} {
		b := newBilling(t, 4, limiter.Config{Replicas: 2, PartitionTimeout: 10 * time.Second})
		b.bill(50)
		b.passMidnight()
		b.Run(5 * time.Second)
		for i := range tc.crashes {
			b.Node(i).Kill()
		}
		b.Run(6 * time.Second)
		b.wantWarning(yesterday, tc.says)
		b.Run(10 * time.Second)
		b.replaceAll()
		b.wantWarning(yesterday, tc.says)
	}
}

func TestARestartOfTheWholeClusterIsReportedUnlessAllItsStateComesBack(t *testing.T) {
	t.Parallel()
	atOnce := func(b billing) []io.Reader { return b.stop(b.Nodes()...) }
	inTurn := func(b billing) (states []io.Reader) {
		for _, n := range b.Nodes() {
			states = append(states, b.stop(n)...)
		}
		return states
	}
	crash := func(b billing) (states []io.Reader) {
		for _, n := range b.Nodes() {
			states = append(states, b.stateOf(n))
			n.Kill()
		}
		return states
	}
	for _, tc := range []struct {
		name     string
		replicas int
		stop     func(billing) []io.Reader
		// Only the files from first to last come back.
		first, last int
		says        string
	}{
		{"at once", 0, atOnce, 0, 2, ""},
		{"at once with replicas", 1, atOnce, 0, 2, ""},
		{"in turn", 0, inTurn, 0, 2, ""},
		{"in turn with replicas", 1, inTurn, 0, 2, ""},
		{"only the last to stop", 0, inTurn, 2, 2, ""},
		{"not the last to stop", 0, inTurn, 0, 1, "crashed"},
		{"a replica's file is gone", 1, atOnce, 1, 2, "all of their replicas"},
		{"a crash", 0, crash, 0, 2, "crashed"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b := newBilling(t, 3, limiter.Config{Replicas: tc.replicas, PartitionTimeout: 10 * time.Second})
			b.bill(20)
			states := tc.stop(b)
			b.skip(3 * time.Hour)
			for _, state := range states[tc.first : tc.last+1] {
				b.start(state)
				b.Run(2 * time.Second)
			}
			b.Run(12 * time.Second)
			b.wantWarning(yesterday, tc.says)
			if tc.replicas == 0 {
				b.wantUsed(yesterday, 60)
			}
		})
	}
}

func TestADamagedStateFileIsReportedUnlessAPeerHasTheCounts(t *testing.T) {
	t.Parallel()
	for peers, says := range []string{"damaged state file", ""} {
		b := newBilling(t, 1+peers, limiter.Config{})
		b.bill(5)
		b.stop(b.Node(0))
		if err := b.add().Engine().Restore(strings.NewReader("not a state file, though long enough for one")); err == nil {
			t.Fatal("the file was restored")
		}
		b.Run(3 * time.Second)
		b.wantWarning(today, says)
	}
}

func TestTurningKeepUsageOnKeepsTheCountsOfIdleKeys(t *testing.T) {
	t.Parallel()
	before := billedDaily
	before.KeepUsage = false
	b := newBilling(t, 2, limiter.Config{}, before)
	b.bill(10)
	for _, n := range b.Nodes() {
		n.Engine().SetRules(mustRules(t, billedDaily))
	}
	b.wantWarning(today, "")
	b.wantWarning(yesterday, "keep_usage was turned on")
	b.passMidnight()
	b.wantUsed(yesterday, 30)
	b.wantWarning(yesterday, "")

	// A node whose rules are older must not make the others drop what they keep.
	b.Node(0).Engine().SetRules(mustRules(t, before))
	b.do(b.Node(0), limiter.OpCharge, billed("k0", 99))
	b.Run(3 * time.Second)
	b.Node(0).Engine().SetRules(mustRules(t, billedDaily))
	b.wantUsed(yesterday, 30)
}

func TestEachLimitAndAnchorOfAKeyIsARow(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 1, limiter.Config{}, limiter.Rule{Name: "api", Limits: []limiter.Limit{
		{Name: "tokens", Calendar: limiter.Month, KeepUsage: true, Unlimited: true},
		{Name: "calls", Limit: 9, Calendar: limiter.Month, KeepUsage: true, Counts: limiter.CountsRequests},
		{Name: "daily", Limit: 100, Calendar: limiter.Day},
	}})
	for _, anchor := range []string{"", "2026-01-15"} {
		for _, key := range []string{"b", "a"} {
			b.allow(limiter.Check{Rule: "api", Key: key, Cost: 7, Anchor: anchor})
		}
	}
	var rows []string
	for q := (admin.UsageQuery{Rule: "api", Count: 3}); len(rows) == 0 || q.After != ""; {
		page, err := b.Node(0).Engine().Usage(q)
		if err != nil {
			t.Fatal(err)
		}
		for _, row := range page.Usage {
			rows = append(rows, fmt.Sprint(row.Key, " ", row.Name, " ", row.Start.Format("01-02"), " ", row.Used))
		}
		q.After = page.Next
	}
	want := []string{
		"a calls 02-15 1", "a calls 03-01 1", "a tokens 02-15 7", "a tokens 03-01 7",
		"b calls 02-15 1", "b calls 03-01 1", "b tokens 02-15 7", "b tokens 03-01 7",
	}
	if !slices.Equal(rows, want) {
		t.Errorf("got %q, want %q", rows, want)
	}
}

func TestAnExportKeepsItsPeriodOrSaysThatItHasGone(t *testing.T) {
	t.Parallel()
	b := newBilling(t, 1, limiter.Config{})
	b.bill(2)
	b.skip(24*time.Hour - time.Minute)
	q := admin.UsageQuery{Rule: "api", Previous: true, Count: 1}
	first, err := b.Node(0).Engine().Usage(q)
	if err != nil {
		t.Fatal(err)
	}
	q.After = first.Next
	b.skip(3 * time.Minute)
	second, _ := b.Node(0).Engine().Usage(q)
	if len(second.Usage) != 1 || !second.Usage[0].End.Equal(billingMidnight) || second.Incomplete {
		t.Errorf("just after the next period's end, got %+v", second)
	}
	b.skip(10 * time.Minute)
	second, _ = b.Node(0).Engine().Usage(q)
	equal(t, "incomplete when the period has gone", second.Incomplete, true)
}

// A shadow limit counts as it would if it were enforced, so its totals lack checks that did go ahead.
func TestUsageThatAShadowLimitLeftOutIsReported(t *testing.T) {
	t.Parallel()
	daily := limiter.Limit{Name: "daily", Limit: 100, Calendar: limiter.Day, KeepUsage: true}
	roomy := daily
	roomy.Limit = 1000
	burst := limiter.Limit{Name: "burst", Limit: 100, Window: time.Hour}
	shadow := func(l limiter.Limit) limiter.Limit {
		l.Shadow = true
		return l
	}
	const leftOut = "shadow"
	for _, test := range []struct {
		name string
		rule limiter.Rule
		says string
	}{
		{"its own denial", limiter.Rule{Limit: 100, Calendar: limiter.Day, KeepUsage: true, Shadow: true}, leftOut},
		{"its denial among several", limiter.Rule{Limits: []limiter.Limit{shadow(daily), {Name: "other", Limit: 1000, Window: time.Hour}}}, leftOut},
		{"another shadow limit's denial", limiter.Rule{Limits: []limiter.Limit{shadow(roomy), shadow(burst)}}, leftOut},
		{"its denial beside no limit", limiter.Rule{Limits: []limiter.Limit{{Name: "free", Unlimited: true}, shadow(daily)}}, leftOut},
		{"a denial that is enforced", limiter.Rule{Limits: []limiter.Limit{shadow(daily), burst}}, ""},
		{"an enforced limit beside a shadow", limiter.Rule{Limits: []limiter.Limit{roomy, shadow(burst)}}, ""},
	} {
		for _, op := range []limiter.Op{limiter.OpAllow, limiter.OpReserve} {
			t.Run(fmt.Sprint(test.name, ", operation ", op), func(t *testing.T) {
				rule := test.rule
				rule.Name = "api"
				b := newBilling(t, 3, limiter.Config{}, rule)
				for _, n := range b.Nodes() {
					b.do(n, op, billed("k", 30))
					b.do(n, limiter.OpAllow, billed("k", 1))
					b.do(n, limiter.OpAllow, limiter.Check{Rule: "api", Key: "k", Peek: true})
				}
				b.Run(3 * time.Second)
				b.wantUsed(today, 93)
				b.wantWarning(today, "")

				b.do(b.Node(0), op, billed("k", 30))
				b.Run(3 * time.Second)
				b.wantWarning(today, test.says)
				b.wantWarning(yesterday, "")
				b.passMidnight()
				b.wantWarning(today, "")
				b.wantWarning(yesterday, test.says)
			})
		}
	}
}

func TestTurningKeepUsageOnSaysThatUnlimitedKeysWereNotCounted(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*limiter.Rule){
		"the rule": func(r *limiter.Rule) { r.Limit, r.Unlimited = 0, true },
		"a plan": func(r *limiter.Rule) {
			r.Plans = []limiter.Plan{{Name: "enterprise", Limits: []limiter.PlanLimit{{Unlimited: true}}}}
		},
		"an override": func(r *limiter.Rule) { r.Overrides = []limiter.Override{{Key: "k0", Unlimited: true}} },
	} {
		t.Run(name, func(t *testing.T) {
			after := billedDaily
			change(&after)
			newBilling(t, 1, limiter.Config{}, after).wantWarning(today, "")

			before := after
			before.KeepUsage = false
			b := newBilling(t, 1, limiter.Config{}, before)
			b.bill(2)
			b.Node(0).Engine().SetRules(mustRules(t, after))
			b.wantWarning(today, "unlimited keys")
			b.passMidnight()
			b.wantWarning(today, "")
			b.wantWarning(yesterday, "unlimited keys")
		})
	}
}

func TestARestartThatTurnsKeepUsageOnSaysThatUnlimitedKeysWereNotCounted(t *testing.T) {
	t.Parallel()
	after := billedDaily
	after.Overrides = []limiter.Override{{Key: "k0", Unlimited: true}}
	before := after
	before.KeepUsage = false
	old := newBilling(t, 1, limiter.Config{}, before)
	old.bill(2)
	states := old.stop(old.Nodes()...)

	b := newBilling(t, 1, limiter.Config{}, after)
	b.stop(b.Nodes()...)
	b.RunTo(old.Now().Add(time.Second))
	b.start(states[0])
	b.Run(5 * time.Second)
	b.wantUsed(today, 3)
	b.wantWarning(today, "unlimited keys")
}
