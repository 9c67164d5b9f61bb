package policy_test

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

func compile(rules ...policy.Rule) (set policy.Rules, problems []string) {
	set = policy.Compile(rules, func(rule, override int, p policy.Problem) {
		problems = append(problems, fmt.Sprint(rule, "/", override, " ", p.Field))
	})
	return set, problems
}

func perMinute(name string, limit int64, overrides ...policy.Override) policy.Rule {
	return policy.Rule{Name: name, Spec: policy.Spec{Limit: limit, Window: time.Minute}, Overrides: overrides}
}

func TestAKeyGetsItsOwnOverrideThenItsNetworksThenAPatternsThenTheRule(t *testing.T) {
	set, problems := compile(perMinute("other", 9), perMinute("api", 1,
		policy.Override{Key: "10.*", Limit: 2}, policy.Override{Key: "10.1.0.0/16", Limit: 3},
		policy.Override{Key: "10.1.1.1", Limit: 4, Window: time.Hour}, policy.Override{Key: "staff", Unlimited: true}))
	parttest.Equal(t, "problems", len(problems), 0)
	var terms policy.Terms
	for key, want := range map[string]string{"ann": "1 1m0s", "10.2.0.1": "2 1m0s", "10.1.0.1": "3 1m0s", "10.1.1.1": "4 1h0m0s"} {
		index, _ := set.Find("api", key, "", &terms)
		parttest.Equal(t, "index", index, 1)
		parttest.Equal(t, key, fmt.Sprint(terms.Limit, terms.Scope.Window), want)
	}
	set.Find("api", "staff", "", &terms)
	parttest.Equal(t, "the scope of an unlimited key", terms.Scope, nil)
	index, _ := set.Find("absent", "ann", "", &terms)
	parttest.Equal(t, "an unknown rule", index, -1)
}

func TestEachProblemIsReportedOnceWhereItWasWritten(t *testing.T) {
	windowless := perMinute("a", 1, policy.Override{Key: "k", Limit: 1}, policy.Override{Key: "k", Limit: -1})
	windowless.Window = 0
	_, problems := compile(perMinute("a", 1), windowless)
	parttest.Equal(t, "problems", strings.Join(problems, ", "), "1/-1 name, 1/-1 window, 1/1 limit, 1/1 key")
}

func TestTheHashFollowsWhatRulesMeanAndNotHowTheyAreWritten(t *testing.T) {
	hash := func(rules ...policy.Rule) uint64 {
		set, _ := compile(rules...)
		return set.Hash
	}
	a, b := perMinute("a", 1), perMinute("b", 2)
	spelled := a
	spelled.Algorithm = "sliding_window"
	spelled.Consistency = "bounded"
	spelled.OnPartition = "open"
	shadow := a
	shadow.Shadow = true
	x, y := policy.Override{Key: "x*", Limit: 5}, policy.Override{Key: "*y", Limit: 6}
	parttest.Equal(t, "in another order, with the defaults spelled out", hash(b, spelled), hash(a, b))
	parttest.Equal(t, "with the limits swapped", hash(perMinute("a", 2), perMinute("b", 1)) == hash(a, b), false)
	parttest.Equal(t, "as a shadow", hash(shadow) == hash(a), false)
	parttest.Equal(t, "with tied patterns swapped", hash(perMinute("a", 1, x, y)) == hash(perMinute("a", 1, y, x)), false)
}

// The scopes outlive the cases, so they fill up and collide.
func TestAPeerReadsTheTermsThatWereCompiled(t *testing.T) {
	var here, there policy.Scopes
	for i := range 2000 {
		algorithm := []string{"sliding_window", "fixed_window", "rolling_window", "token_bucket"}[i%4]
		spec := policy.Spec{Limit: int64(1 + i%7), Window: time.Duration(1+i/8) * time.Second, Algorithm: algorithm}
		if algorithm == "token_bucket" {
			spec.Burst, spec.Consistency = int64(i%5), "eventual"
		}
		var terms policy.Terms
		rule := fmt.Sprint("rule ", i/4%2)
		problems := spec.Compile(rule, &here, &terms)
		wire := terms.Wire()
		wire.Flags |= frame.Denied
		read, known := there.Read(&wire)
		if problems != nil || !known {
			t.Fatalf("%+v has the problems %v, and is known: %t", spec, problems, known)
		}
		parttest.Equal(t, "rule", read.Scope.Rule, rule)
		parttest.Equal(t, "shape", read.Scope.Shape, meter.Shape{Kind: meter.Kind(1 + i%4), Window: spec.Window})
		parttest.Equal(t, "limit", read.Limit, spec.Limit)
		parttest.Equal(t, "burst", read.Burst, cmp.Or(spec.Burst, spec.Limit))
		parttest.Equal(t, "flags", read.Flags, terms.Flags)
		if t.Failed() {
			t.Fatalf("%+v was read as %+v", spec, read)
		}
	}
	_, known := there.Read(&frame.Terms{Scope: "\x63\x01"})
	parttest.Equal(t, "a later release's algorithm is known", known, false)
}

func TestABlockIsCountedApartAndReachesEveryLimitedKeyOfItsRule(t *testing.T) {
	rule := perMinute("api", 1, policy.Override{Key: "vip", Limit: 5, Window: time.Hour})
	plain, _ := compile(rule)
	rule.Block = time.Hour
	set, _ := compile(rule)
	for _, key := range []string{"ann", "vip"} {
		var terms policy.Terms
		set.Find("api", key, "", &terms)
		if terms.Block == nil || terms.Block.Window != time.Hour || terms.Block.Rule == "api" {
			t.Errorf("%s has the block %+v", key, terms.Block)
		}
	}
	parttest.Equal(t, "the same hash as without it", set.Hash == plain.Hash, false)
}

func TestAConcurrencyLimitHasNoWindowAndNeedsAnOwner(t *testing.T) {
	seats := policy.Rule{Name: "a", Spec: policy.Spec{Limit: 1, Algorithm: "concurrency"}}
	wrong := policy.Rule{Name: "b", Spec: policy.Spec{Limit: 1, Algorithm: "concurrency", Window: time.Minute, Consistency: "eventual"}}
	_, problems := compile(seats, wrong)
	parttest.Equal(t, "problems", strings.Join(problems, ", "), "1/-1 window, 1/-1 consistency")
}

func TestPlainAgreesWithCompileWhateverElseTheScopesHold(t *testing.T) {
	var scopes policy.Scopes
	found := 0
	for window := time.Duration(0); window < 2*time.Second; window += time.Millisecond / 2 {
		rule := [...]string{"", "", "", "api", ""}[window/time.Millisecond%5]
		met := policy.Spec{Window: window, Algorithm: [...]string{"", "fixed_window", ""}[window/time.Millisecond%3]}
		met.Compile(rule, &scopes, new(policy.Terms))
		for _, limit := range []int64{-1, policy.MaxUnits + 1, 0, policy.MaxUnits} {
			var got, want policy.Terms
			if plain := scopes.Plain(limit, window, &got); !plain {
				continue
			}
			spec := policy.Spec{Limit: limit, Window: window}
			found++
			problems := spec.Compile("", &scopes, &want)
			if problems != nil || got != want {
				t.Fatalf("%d in %v: got %+v, want %+v", limit, window, got, want)
			}
		}
	}
	if found == 0 {
		t.Error("no check was plain")
	}
}
