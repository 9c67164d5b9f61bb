package wire

import (
	"slices"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func TestChecksWithOverFifteenFieldsReachTheNodeForItToRefuse(t *testing.T) {
	first := limiter.Check{
		Key: "a", Cost: 2, Limit: 3, Window: time.Second, Algorithm: limiter.Concurrency, Burst: 4, Calendar: limiter.Day, Timezone: "UTC",
		Consistency: limiter.Strict, TTL: time.Minute, MaxWait: time.Second, QueueFor: time.Second, Waiter: "w", Holder: "h", Leave: true,
		Rule: "r",
	}
	second := first
	second.Key = "b"
	encoded, _ := AppendRequest(nil, Batch, []limiter.Check{first, second})
	r := Request{Op: limiter.OpReserve}
	if err := r.Decode(encoded); err != nil {
		t.Fatal(err)
	}
	if len(r.Faults) != 2 {
		t.Errorf("got the faults %+v, want one for each check", r.Faults)
	}
}

func TestADetachedRequestNoLongerNeedsItsData(t *testing.T) {
	data := []byte(`[{"key":"a","rule":"r","queue_for":"2s","waiter":"w","holder":"h"},
		{"key":"b","rule":"r","plan":"p","anchor":"2026-01-31","queue_for":"1s"}]`)
	r := Request{Op: limiter.OpReserve}
	if err := r.Decode(data); err != nil {
		t.Fatal(err)
	}
	r.Detach()
	clear(data)
	want := []limiter.Check{
		{Key: "a", Rule: "r", QueueFor: 2 * time.Second, Waiter: "w", Holder: "h"},
		{Key: "b", Rule: "r", Plan: "p", Anchor: "2026-01-31", QueueFor: time.Second},
	}
	if !slices.Equal(r.Checks, want) {
		t.Errorf("got %+v", r.Checks)
	}
	if got := r.LongestWait(); got != 2*time.Second {
		t.Errorf("the longest wait is %v", got)
	}
}

func TestAFullQueueIsNoFaultOfTheCaller(t *testing.T) {
	if got := StatusCode(limiter.QueueFull); got != 503 {
		t.Errorf("got %d", got)
	}
}
