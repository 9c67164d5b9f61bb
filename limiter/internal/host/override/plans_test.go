package override

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// priceList has the limits burst and monthly, and the plans pro and top.
func priceList() policy.Rule {
	return policy.Rule{
		Name: "api",
		Limits: []policy.Rule{
			{Name: "burst", Spec: policy.Spec{Limit: 5, Window: time.Second}, Counts: "requests"},
			{Name: "monthly", Spec: policy.Spec{Limit: 10, Calendar: "month"}, KeepUsage: true, Block: time.Hour},
		},
		Plans: []policy.Plan{
			{Name: "pro", Limits: []policy.PlanLimit{{Name: "burst", Limit: 50}, {Name: "monthly", Limit: 60}}},
			{Name: "top", Limits: []policy.PlanLimit{{Name: "monthly", Unlimited: true}}},
		},
	}
}

func rulesOf(t rapid.TB, index *Index, rules ...policy.Rule) *Rules {
	return &Rules{Runtime: index, Rules: policy.Compile(rules, func(_, _ int, p policy.Problem) { t.Fatal(p) })}
}

// limitsOf returns the number of each limit of the rule api.
func limitsOf(r *Rules, key, plan string, at time.Time) (limits []int64, until int64) {
	terms := make([]policy.Terms, len(r.Limits(0)))
	until = r.FindEachAt("api", key, plan, at.UnixNano(), terms)
	for _, t := range terms {
		limits = append(limits, t.Describe().Limit)
	}
	return limits, until
}

func TestEachLimitGoesByTheNarrowestOverrideThatDecidesIt(t *testing.T) {
	t.Parallel()
	const key = "10.1.2.3"
	narrowestFirst := []string{key, "10.1.0.0/16", "10.0.0.0/8", "10.1.*", "*"}
	names := []string{"burst", "monthly"}
	byPlan := map[string][]int64{"": {5, 10}, "pro": {50, 60}, "top": {5, policy.MaxUnits}}

	draw := func(t *rapid.T, first int64) []policy.Override {
		one := rapid.Custom(func(t *rapid.T) policy.Override {
			o := rapid.SampledFrom([]policy.Override{
				{Plan: "pro"}, {Plan: "top"}, {Unlimited: true}, {},
				{Name: "burst", Unlimited: true}, {Name: "burst", Limit: 1}, {Name: "monthly", Limit: 1},
			}).Draw(t, "kind")
			o.Key = rapid.SampledFrom(append([]string{"other", "11.0.0.0/8"}, narrowestFirst...)).Draw(t, "key")
			return o
		})
		list := rapid.SliceOfNDistinct(one, 0, 6, func(o policy.Override) string { return o.Key + " " + o.Name }).Draw(t, "overrides")
		for i := range list {
			list[i].Limit *= first + int64(i) // so that each number tells its override
		}
		return list
	}
	decide := func(list []policy.Override, limit int) (int64, bool) {
		for _, written := range narrowestFirst {
			for _, name := range []string{names[limit], ""} {
				switch i := slices.IndexFunc(list, func(o policy.Override) bool { return o.Key == written && o.Name == name }); {
				case i < 0:
				case list[i].Unlimited:
					return policy.MaxUnits, true
				case list[i].Plan != "":
					return byPlan[list[i].Plan][limit], true
				default:
					return list[i].Limit, true
				}
			}
		}
		return 0, false
	}

	rapid.Check(t, func(t *rapid.T) {
		rule := priceList()
		rule.Overrides = draw(t, 100)
		rules := rulesOf(t, new(Index), rule)
		atRunTime := draw(t, 200)
		for _, o := range atRunTime {
			rules.Runtime.Set(&admin.Override{Rule: "api", Key: o.Key, Name: o.Name, Plan: o.Plan, Limit: o.Limit, Unlimited: o.Unlimited})
		}
		plan := rapid.SampledFrom([]string{"", "pro", "top"}).Draw(t, "plan")

		got, _ := limitsOf(rules, key, plan, start)
		for i, explained := range rules.ExplainEach("api", key, plan) {
			want := byPlan[plan][i]
			for _, list := range [][]policy.Override{rule.Overrides, atRunTime} {
				if limit, decided := decide(list, i); decided {
					want = limit
				}
			}
			var alone policy.Terms
			rules.FindOf(rules.Limits(0)[i].Counted().Scope, key, plan, 0, &alone)
			if got[i] != want || alone.Describe().Limit != want || explained.Terms != alone {
				t.Fatalf("%s: want %d; FindEachAt has %d, FindOf %+v, and ExplainEach %+v", names[i], want, got[i], alone, explained.Terms)
			}
		}
	})
}

func TestEveryWayOfBeingUnlimitedKeepsTheCounterOfUsage(t *testing.T) {
	plain := policy.Rule{
		Name: "api", Spec: policy.Spec{Limit: 10, Calendar: "month"}, KeepUsage: true, Block: time.Hour,
		Plans:     []policy.Plan{{Name: "top", Limits: []policy.PlanLimit{{Unlimited: true}}}},
		Overrides: []policy.Override{{Key: "file", Unlimited: true}, {Key: "relimited", Unlimited: true}},
	}
	lifted := plain
	lifted.Unlimited = true
	index := new(Index)
	index.Set(&admin.Override{Rule: "api", Key: "set", Unlimited: true})
	index.Set(&admin.Override{Rule: "api", Key: "moved", Plan: "top"})
	index.Set(&admin.Override{Rule: "api", Key: "relimited", Limit: 10})
	rules := rulesOf(t, index, plain)
	var limited, terms policy.Terms
	rules.FindAt("api", "k", "", 0, &limited)

	for _, c := range []struct {
		rules     *Rules
		key, plan string
	}{{rules, "k", "top"}, {rules, "file", ""}, {rules, "set", ""}, {rules, "moved", ""}, {rulesOf(t, index, lifted), "k", ""}} {
		c.rules.FindAt("api", c.key, c.plan, 0, &terms)
		want := policy.Terms{Scope: terms.Scope, Limit: policy.MaxUnits, Burst: policy.MaxUnits, Flags: limited.Flags, Unlimited: true, NoShare: true}
		if terms != want || terms.Scope.Name() != limited.Scope.Name() || !terms.Placed() {
			t.Errorf("%q under plan %q has %+v", c.key, c.plan, terms)
		}
	}
	rules.FindAt("api", "relimited", "", 0, &terms)
	if terms != limited {
		t.Errorf("a key that is limited again has %+v, want %+v", terms, limited)
	}
}

func TestTheTermsLastUntilTheFirstTimedOverrideEnds(t *testing.T) {
	rules := rulesOf(t, new(Index), priceList())
	soon, late := start.Add(time.Minute), start.Add(time.Hour)
	rules.Runtime.Set(&admin.Override{Rule: "api", Key: "k", Plan: "pro", Expires: late})
	rules.Runtime.Set(&admin.Override{Rule: "api", Key: "k", Name: "monthly", Limit: 7, Expires: soon})
	for at, want := range map[time.Time]string{
		start: fmt.Sprint("[50 7] ", soon.UnixNano()), soon: fmt.Sprint("[50 60] ", late.UnixNano()), late: "[5 10] 0",
	} {
		if got := fmt.Sprint(limitsOf(rules, "k", "", at)); got != want {
			t.Errorf("at %v: got %s, want %s", at, got, want)
		}
	}
}

func TestFindingEachLimitAllocatesNothing(t *testing.T) {
	rule := priceList()
	rule.Overrides = []policy.Override{{Key: "10.*", Plan: "top"}, {Key: "10.1.2.3", Name: "burst", Limit: 1}}
	rules := rulesOf(t, new(Index), rule)
	rules.Runtime.Set(&admin.Override{Rule: "api", Key: "10.0.0.0/8", Plan: "pro"})
	rules.Runtime.Set(&admin.Override{Rule: "api", Key: "10.1.0.0/16", Name: "burst", Limit: 2})
	var terms [2]policy.Terms
	if n := testing.AllocsPerRun(10, func() { rules.FindEachAt("api", "10.1.2.3", "pro", 0, terms[:]) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestAnOverrideThatLostItsPlanOrLimitIsPassedOverAndReported(t *testing.T) {
	index := new(Index)
	index.Set(&admin.Override{Rule: "api", Key: "a", Plan: "gone"})
	index.Set(&admin.Override{Rule: "api", Key: "b", Name: "daily", Limit: 1})
	index.Set(&admin.Override{Rule: "api", Key: "c", Name: "daily", Unlimited: true})
	index.Set(&admin.Override{Rule: "api", Key: "d", Limit: 1})
	index.Set(&admin.Override{Rule: "api", Key: "fits", Limit: 0})
	rules := rulesOf(t, index, priceList())
	for _, key := range []string{"a", "b", "c", "d"} {
		if got, _ := limitsOf(rules, key, "pro", start); !slices.Equal(got, []int64{50, 60}) {
			t.Errorf("%s has %v, and not the numbers of its check's plan", key, got)
		}
	}
	var causes []string
	for _, sentence := range rules.Misfits() {
		cause, _, _ := strings.Cut(sentence, ";")
		causes = append(causes, strings.Replace(cause, ", so overrides set at run time are ignored", "", 1))
	}
	want := []string{`rule "api" has no limit "daily": 2`, `rule "api" has no plan "gone": 1`, `rule "api" has several limits, and a number must name one: 1`}
	if !slices.Equal(causes, want) {
		t.Errorf("got %q, want %q", causes, want)
	}

	index.Set(&admin.Override{Rule: "api", Key: "a", Plan: "pro"})
	if got := rules.Misfits(); len(got) != 2 {
		t.Errorf("once one is set anew: %q", got)
	}
}

func TestACounterKeepsItsPlanAndAnchorThroughReloads(t *testing.T) {
	rules := rulesOf(t, new(Index), priceList())
	var counter [2]policy.Terms
	rules.FindEachAt("api", "k", "pro", 0, counter[:])
	anchored := counter[1].Scope.WithAnchor(48 * time.Hour)
	counter[1].Scope = anchored

	for _, limit := range []int64{60, 70, 80} {
		rule := priceList()
		rule.Plans[0].Limits[1].Limit = limit
		next := rulesOf(t, rules.Runtime, rule)
		next.Succeed(rules)
		rules = next

		terms := counter[1]
		rules.Renumber(&terms)
		if terms.Limit != limit {
			t.Errorf("with pro at %d, the counter is renumbered to %d", limit, terms.Limit)
		}
		terms = counter[1]
		if inForce := rules.Restate(&terms, "k"); !inForce || terms.Limit != limit || terms.Scope != anchored {
			t.Errorf("with pro at %d, the counter has %+v, in force %t", limit, terms, inForce)
		}
	}

	rule := priceList()
	rule.Limits[1].Calendar = "week"
	if rulesOf(t, rules.Runtime, rule).Restate(&counter[1], "k") {
		t.Error("a month's counter is in force under a weekly limit")
	}
}

func TestEntriesOfVersion2AreReadAndWrittenAsStored(t *testing.T) {
	stored := fixture(t, 2)
	end := start.Add(time.Hour)
	for i, want := range []*admin.Override{
		{Rule: "api", Key: "acme", Plan: "pro", Note: "ticket 4711", Set: start},
		{Rule: "api", Key: "acme", Name: "burst", Set: start},
		{
			Rule: "api", Key: "gold:*", Name: "monthly", Unlimited: true, Set: start, Expires: end,
			Standing: &admin.Override{Rule: "api", Key: "gold:*", Name: "monthly", Limit: 7, Set: start},
		},
		{
			Rule: "api", Key: "acme", Unlimited: true, Set: start, Expires: end,
			Standing: &admin.Override{Rule: "api", Key: "acme", Plan: "pro", Set: start},
		},
	} {
		if got, err := decode(stored[i]); err != nil || !reflect.DeepEqual(got, want) || !bytes.Equal(encode(want), stored[i]) {
			t.Errorf("entry %d: read %+v, %v; wrote %s", i, got, err, encode(want))
		}
	}
	if name := (ID{Rule: "api", Key: "acme", Name: "burst"}).entryName("limiter"); name != kv.EntryName("limiter", "api\x00burst", "acme") {
		t.Errorf("the name is %s", name)
	}
}

func TestAFaultyEntryOfVersion2IsRefused(t *testing.T) {
	for _, fields := range []string{`"plan":"p","limit":0`, `"plan":"p","name":"n"`, `"name":"n"`, `"name":"a\u0000b","limit":1`, `"limit":1`} {
		if o, err := decode([]byte(`{"version":2,"rule":"api","key":"k",` + fields + "}")); err == nil {
			t.Errorf("%s was read as %+v", fields, o)
		}
	}
}
