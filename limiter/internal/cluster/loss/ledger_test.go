package loss

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/membership"
)

func TestOnlyALaterSightingMendsALoss(t *testing.T) {
	for seen, wantMended := range map[int64]bool{9: false, 10: false, 11: true} {
		losses := []frame.Loss{vanished(1, 10, 0, 20), mended(1, seen, 20)}
		for range 2 {
			var l Ledger
			l.Add(20, losses...)
			if got := l.All(20); len(got) != 1 || got[0].Mended != wantMended {
				t.Errorf("%+v gave %+v", losses, got)
			}
			slices.Reverse(losses)
		}
	}
}

func TestAFullLedgerStillCoversEveryLoss(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var l Ledger
	var entered []frame.Loss
	for node := range membership.ID(2 * maxLosses) {
		from := r.Int64N(1e12)
		entered = append(entered, vanished(1+node, 1, from, from+1e9))
		l.Add(0, entered[node], mended(1000+node, 1, 0))
	}
	kept := l.All(0)
	if len(kept) != maxLosses {
		t.Errorf("the ledger has %d losses", len(kept))
	}
	for _, loss := range entered {
		covers := func(k frame.Loss) bool {
			isAbout := k.Subject == 0 || k.Subject == loss.Subject
			return isAbout && !k.Mended && k.From <= loss.From && k.Until >= loss.Until
		}
		if !slices.ContainsFunc(kept, covers) {
			t.Fatalf("%+v was dropped", loss)
		}
	}
}
