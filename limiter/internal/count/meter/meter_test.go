package meter

import (
	"math/big"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/natslimit/natslimit/crdt"
)

const start = int64(1_900_000_000e9)

func drawMeter(t *rapid.T, kinds ...Kind) *Meter {
	shape := Shape{
		Kind:   rapid.SampledFrom(kinds).Draw(t, "kind"),
		Window: time.Duration(rapid.IntRange(10, 100_000).Draw(t, "ms")) * time.Millisecond,
	}
	scope, err := NewScope("", shape)
	if err != nil {
		t.Fatal(err)
	}
	m := &Meter{Scope: scope, Limit: rapid.Int64Range(1, 1e15).Draw(t, "limit"), Counter: &crdt.Counter{}}
	m.Burst = m.Limit
	if shape.Kind == Bucket {
		m.Burst = rapid.Int64Range(1, min(1e15, 100*m.Limit)).Draw(t, "burst")
	}
	return m
}

// offer runs random checks on m, and tells seen of each before it is charged.
func offer(t *rapid.T, m *Meter, seen func(now, cost int64, passes bool)) {
	now := start
	for range rapid.IntRange(1, 100).Draw(t, "checks") {
		now += rapid.Int64Range(0, int64(m.Scope.Window)).Draw(t, "gap")
		cost := rapid.Int64Range(1, m.Burst).Draw(t, "cost")
		m.Start(now)
		passes := cost <= m.Headroom()
		seen(now, cost, passes)
		if passes {
			m.Charge(0, cost)
		}
	}
}

func TestWaitsAreTheShortestThatWork(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMeter(t, Sliding, Fixed, Rolling, Bucket)
		offer(t, m, func(now, cost int64, passes bool) {
			exact := func(what string, wait time.Duration, units int64) {
				then, sooner := *m, *m
				then.Start(now + int64(wait))
				sooner.Start(now + int64(wait-time.Millisecond))
				tooShort := then.Headroom() < units
				tooLong := wait > 0 && sooner.Headroom() >= units
				if wait%time.Millisecond != 0 || tooShort || tooLong {
					t.Fatalf("%s %v for %d units: headroom %d then, %d sooner", what, wait, units, then.Headroom(), sooner.Headroom())
				}
			}
			exact("reset", m.Reset(), m.Burst)
			if !passes {
				exact("retry", m.Retry(cost), cost)
			}
		})
	})
}

func TestASlidingWindowPassesEvenCallsUpToTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMeter(t, Sliding)
		calls := rapid.Int64Range(1, 50).Draw(t, "calls")
		cost := rapid.Int64Range(1, 1000).Draw(t, "cost")
		m.Limit = calls*cost + rapid.Int64Range(0, cost-1).Draw(t, "odd units")
		m.Burst = m.Limit
		least := ceilOf(int64(m.Scope.Window), 1, calls)
		gap := rapid.Int64Range(least, 2*least).Draw(t, "gap")
		first := start + rapid.Int64Range(0, 1e11).Draw(t, "phase")
		for i := range 5 * calls {
			m.Start(first + i*gap)
			if m.Headroom() < cost {
				t.Fatalf("call %d finds %d of %d", i, m.Headroom(), m.Limit)
			}
			m.Charge(0, cost)
		}
	})
}

func TestSpendingWithoutTimesCountsAsSpreadOverItsEpoch(t *testing.T) {
	scope, _ := NewScope("", Shape{Kind: Sliding, Window: 100 * time.Second})
	m := Meter{Scope: scope, Limit: 200, Burst: 200, Counter: &crdt.Counter{}}
	m.Start(start + 1e9)
	m.Charge(1, 1)
	scope.Merge(m.Counter, []crdt.Slot{{Epoch: m.Epoch(), Writer: 2, Value: 100}}, nil)
	m.Start(start + 175e9)
	if m.Used() != 25 {
		t.Errorf("%d used, want 25", m.Used())
	}
}

func TestARollingWindowNeverExceedsTheLimitInAnySpan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMeter(t, Rolling)
		type spend struct{ at, units int64 }
		var log []spend
		offer(t, m, func(now, cost int64, passes bool) {
			within := func(span int64) (sum int64) {
				for _, s := range log {
					if now-s.at < span {
						sum += s.units
					}
				}
				return sum
			}
			window := int64(m.Scope.Window)
			wronglyAdmitted := passes && within(window)+cost > m.Limit
			wronglyDenied := !passes && within(window+m.Scope.span)+cost <= m.Limit
			if wronglyAdmitted || wronglyDenied {
				t.Fatalf("cost %d at %d passes: %t, after %v", cost, now, passes, log)
			}
			if passes {
				log = append(log, spend{now, cost})
			}
		})
	})
}

func TestATokenBucketAgreesWithExactFractions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMeter(t, Bucket)
		full, last := big.NewRat(m.Burst, 1), start
		tokens := new(big.Rat).Set(full)
		offer(t, m, func(now, cost int64, passes bool) {
			refill := big.NewRat(now-last, int64(m.Scope.Window))
			tokens.Add(tokens, refill.Mul(refill, big.NewRat(m.Limit, 1)))
			if tokens.Cmp(full) > 0 {
				tokens.Set(full)
			}
			if whole := new(big.Int).Quo(tokens.Num(), tokens.Denom()).Int64(); whole != m.Headroom() {
				t.Fatalf("headroom %d, want %d", m.Headroom(), whole)
			}
			last = now
			if passes {
				tokens.Sub(tokens, big.NewRat(cost, 1))
			}
		})
	})
}

func TestAlternatingLimitsDoNotStarveABucket(t *testing.T) {
	scope, _ := NewScope("", Shape{Kind: Bucket, Window: time.Minute})
	levels := Levels{Level: Level{Used: 10, At: start, Rate: 10, Period: 60e9}, Burst: 10, Last: start}
	for second := range int64(31) {
		m := Meter{Scope: scope, Limit: 10 + 10*(second%2), Burst: 10, Counter: &crdt.Counter{}}
		m.Load(&levels)
		m.Start(start + second*1e9)
		if want := 10 - m.Limit*second/60; m.Used() != want {
			t.Errorf("debt %d after %d s at %d a minute, want %d", m.Used(), second, m.Limit, want)
		}
		m.Save(&levels)
	}
}

// Scope names are stored, so these must read the same in every release.
func TestScopeNames(t *testing.T) {
	for name, want := range map[string]Shape{
		"\x01\xe0\xd4\x03api":   {Kind: Sliding, Window: time.Minute},
		"\x02\x0aapi":           {Kind: Fixed, Window: 10 * time.Millisecond},
		"\x03\xe8\x07api":       {Kind: Rolling, Window: time.Second},
		"\x04\xe8\x07api":       {Kind: Bucket, Window: time.Second},
		"\x05\x00api":           {Kind: Day},
		"\x06\x00api":           {Kind: Week},
		"\x07\x0aAsia/Tokyoapi": {Kind: Month, Zone: "Asia/Tokyo"},
		"\x08\xe0\xd4\x03api":   SeatsShape,

		"\x85\x00\x01\x00api":                       {Kind: Day, Anchor: time.Second},
		"\x86\x00\x80\xd2\x1f\x00api":               {Kind: Week, Anchor: 6 * 24 * time.Hour},
		"\x87\x0aAsia/Tokyo\xff\xbc\xa3\x01\x00api": {Kind: Month, Zone: "Asia/Tokyo", Anchor: 31*24*time.Hour - time.Second},
	} {
		if s, err := ParseScope(name); err != nil || s.Shape != want || s.Rule != "api" {
			t.Errorf("%q: got %+v, %v", name, s, err)
		}
	}
	if s, err := ParseScope("\x87\x00\x3c\x07monthlyapi"); err != nil || s.LimitName != "monthly" || s.Anchor != time.Minute {
		t.Errorf("a limit's name with an anchor: got %+v, %v", s, err)
	}
	for _, name := range []string{
		"", "\x01", "\x01\x09", "\x08\x00", "\x05\x09UTC", "\x05\x04Mars", "\x01\x8a\x00",
		"\x87\x00\x00\x00api",         // extended by nothing
		"\x85\x00\x80\xa3\x05\x00api", // a day that starts 24 hours late
		"\x82\x0a\x01\x00api",         // a window with an anchor
	} {
		if _, err := ParseScope(name); err == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}

// Nodes of the first release see only what Sum does.
func TestABucketGivesBackToTheSlotOfTheChargeWhileEveryNodeHasThat(t *testing.T) {
	scope, _ := NewScope("", Shape{Kind: Bucket, Window: minBucketEpoch})
	for after, owed := range map[time.Duration]int64{0: 3, 16 * time.Second: 3, 18 * time.Second: 900, time.Minute: 0} {
		m := Meter{Scope: scope, Limit: 1, Burst: 1000, Counter: &crdt.Counter{}}
		m.Start(start)
		m.Charge(1, 900)
		charge := Spending{Epoch: m.Epoch(), Writer: 1, Units: 900, At: start}
		m.Start(start + int64(after))
		before := m.Used()
		back := m.GiveBack(charge, 897, 2)
		if back != 897 || m.Used() != max(0, before-back) || m.Counter.Sum(0, forever, nil) != owed {
			t.Errorf("after %v: %d came back, %d are used, and the slots owe %d", after, back, m.Used(), m.Counter.Sum(0, forever, nil))
		}
	}
}
