package strict_test

import (
	"context"
	"testing"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/strict"
)

var daily, _ = meter.NewScope("api", meter.Shape{Kind: meter.Day})

// listedVault is a vault whose entry can be read and listed.
type listedVault struct{ *vault }

func (v listedVault) Read(context.Context, time.Duration, string, string) ([]byte, error) {
	return v.entry, nil
}

func (v listedVault) Each(_ context.Context, _ time.Duration, take func([]byte)) error {
	take(v.entry)
	return nil
}

func (s *store) usedIn(t *testing.T, epoch int64) int64 {
	t.Helper()
	slots, err := strict.Archive{Vault: listedVault{&s.vault}}.Slots(t.Context(), s.check.Scope, s.check.Key, epoch)
	if err != nil {
		t.Fatal(err)
	}
	var counter crdt.Counter
	s.check.Scope.Merge(&counter, slots, nil)
	return counter.Sum(epoch, epoch, nil)
}

func TestAFinishedPeriodOutlastsAResetAndIsCorrectedByASettle(t *testing.T) {
	for _, cost := range []int64{10, 150} {
		s := newStore(t, policy.Spec{Limit: 100})
		s.check.Scope = daily
		s.check.Flags |= frame.KeepUsage
		reserved := s.decide(s.claim(frame.Spend, 40))
		first, reservedAt := reserved.Receipt.Epoch, s.now

		s.now += int64(24 * time.Hour)
		s.check.Flags = 0 // as on a node whose rules are older
		s.do(frame.Reset, 0)
		s.do(frame.Spend, 95)
		settle := s.claim(frame.Settle, cost)
		settle.Decision = table.Decision{Returned: 40, ChargedAt: reservedAt, Receipt: reserved.Receipt}
		s.decide(settle)
		if previous, present := s.usedIn(t, first), s.usedIn(t, first+1); previous != cost || present != 95 {
			t.Errorf("settled at %d, the periods have %d and %d", cost, previous, present)
		}
	}
}

func TestAListingTellsOfAnUnreadableEntry(t *testing.T) {
	archive := strict.Archive{Vault: listedVault{&vault{entry: []byte("damaged")}}}
	if err := archive.Each(t.Context(), daily, func(_, key string) { t.Errorf("found %q", key) }); err == nil {
		t.Error("got no error")
	}
}
