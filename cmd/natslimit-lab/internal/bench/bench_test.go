package bench

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

func TestKeysAreDistinctAndOfOneLength(t *testing.T) {
	seen := map[string]bool{}
	for i := range 50_000 {
		k := key(i)
		if len(k) != keyBytes || seen[k] {
			t.Fatalf("key %d is %q, seen before: %v", i, k, seen[k])
		}
		seen[k] = true
	}
}

func TestTheLoadCountsOnlyRealAdmissions(t *testing.T) {
	c := testenv.Start(t, 1)
	loadOf := func(w workload) *load { return w.load(natsCall(c.Conn(), "limiter.allow", w.encode())) }
	for n, batch := range []int{1, fullBatch} {
		w := workload{keys: 300, batch: batch, inFlight: 4, limit: 1, window: time.Duration(100+n) * 24 * time.Hour}
		if err := loadOf(w).once(t.Context()); err != nil {
			t.Fatal(err)
		}
		if got, want := c.Nodes()[0].Stats().Admitted[""], uint64(300*(n+1)); got != want {
			t.Errorf("batches of %d: the node has admitted %d, want %d", batch, got, want)
		}
		if err := loadOf(w).once(t.Context()); err == nil || !strings.Contains(err.Error(), "0 checks were admitted and 300 refused") {
			t.Errorf("batches of %d on spent keys: %v", batch, err)
		}
	}
	bad := roomy(1, 1, 1)
	bad.fields = `,"cots":1`
	if err := loadOf(bad).once(t.Context()); err == nil || !strings.Contains(err.Error(), "bad_request") {
		t.Errorf("a refused request gave %v", err)
	}
}

func TestALoadEndsWithItsEventOrItsFirstError(t *testing.T) {
	var calls atomic.Int64
	got, err := roomy(10, 1, 3).load(func(int) (int, error) { calls.Add(1); return 1, nil }).during(t.Context(), func(ctx context.Context) error {
		return poll(ctx, "calls", time.Millisecond, func() (bool, error) { return calls.Load() > 100, nil })
	})
	if err != nil || got.admitted != int(calls.Load()) || len(got.latencies) != got.admitted || !slices.IsSorted(got.latencies) {
		t.Errorf("after %d calls: %v", calls.Load(), err)
	}
	broken := errors.New("broken")
	if _, err := roomy(10, 1, 3).load(func(int) (int, error) { return 0, broken }).lasting(t.Context(), time.Hour); !errors.Is(err, broken) {
		t.Errorf("a failing call gave %v", err)
	}
}

func TestWhereKeysRunOutDenialsCountAndDegradedAnswersDoNot(t *testing.T) {
	answers := []limiter.Result{{Allowed: true}, {}, {}, {Allowed: true, Degraded: true}, {Degraded: true}}
	w := workload{keys: len(answers), batch: 1, inFlight: 1, mayDeny: true}
	l := w.load(func(i int) (int, error) { return verdict(answers[i], nil) })
	got := must(l.drive(t.Context(), func(i int64) bool { return i < 50 }, func(context.Context) error { return nil }))(t)
	if counts, want := [...]int{got.work, got.admitted, got.refused, got.degraded}, [...]int{30, 10, 20, 20}; counts != want {
		t.Errorf("work, admitted, refused and degraded are %v, want %v", counts, want)
	}
}

func TestRatiosAreTakenRoundByRound(t *testing.T) {
	service := &system{runs: []run{{rate: 90}, {rate: 40}, {rate: 200}}}
	echo := &system{runs: []run{{rate: 100}, {rate: 50}, {rate: 200}}}
	var r Report
	r.summarize("ratio", service.against(echo, rate)...)
	r.summarize("absent", service.against(nil, rate)...)
	r.summarize("bytes", 1251)
	want := [][]string{{"ratio", "0.90", "0.80 to 1.00"}, {"bytes", "1,251", "-"}}
	if got := r.rows[summaryTable]; !slices.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheFasterClientStandsForRedis(t *testing.T) {
	steady := &system{runs: []run{{rate: 50}, {rate: 60}, {rate: 55}}}
	erratic := &system{runs: []run{{rate: 10}, {rate: 900}, {rate: 20}}}
	if fastest([]*system{erratic, steady}) != steady {
		t.Error("the highest median did not win")
	}
	if got := fastest(nil); got != nil {
		t.Errorf("the fastest of no systems is %+v", got)
	}
}

func TestARaceOnTheWrongPathFails(t *testing.T) {
	owner := race{asks: 2.0 / 3}
	for r, ok := range map[run]bool{{asked: 0.66}: true, {asked: 0.3}: false, {asked: 0.66, degraded: 0.2}: false} {
		if err := owner.checkPath(&system{counted: true, runs: []run{r}}); (err == nil) != ok {
			t.Errorf("%+v gave %v", r, err)
		}
	}
}

func TestAWindowCanBeMadeToEndOnCue(t *testing.T) {
	for i := range 200 {
		now := time.UnixMilli(1_800_000_000_000 + int64(i)*7919)
		wait := time.Duration(3+i) * time.Second
		window, end := windowEndingIn(now, wait)
		if left := end.Sub(now); end.UnixMilli()%window.Milliseconds() != 0 || left <= wait || left > min(window, wait+time.Second) {
			t.Fatalf("for a wait of %v: a window of %v that ends in %v", wait, window, left)
		}
	}
}

func TestSimulatedGossipGrowsWithThePeers(t *testing.T) {
	two := must(simulate(t.Context(), shape{2, 0}, time.Second))(t)
	four := must(simulate(t.Context(), shape{4, 0}, time.Second))(t)
	if two.bytes < keyBytes || four.bytes < 2.5*two.bytes || four.bytes > 3.5*two.bytes {
		t.Errorf("a check costs %.0f bytes with one peer and %.0f with three", two.bytes, four.bytes)
	}
}

func TestWithReplicasTwiceTheNodesSendLittleMore(t *testing.T) {
	few := must(simulate(t.Context(), shape{12, 3}, time.Second))(t)
	many := must(simulate(t.Context(), shape{24, 3}, time.Second))(t)
	if few.bytes < 2*keyBytes || many.bytes > 1.3*few.bytes {
		t.Errorf("a check costs %.0f bytes on 12 nodes and %.0f on 24", few.bytes, many.bytes)
	}
}
