package strict

import (
	"context"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

type forgetfulVault struct{ Vault }

func (forgetfulVault) Update(context.Context, time.Duration, string, string, func([]byte) []byte) error {
	return nil
}

func TestAnchorsPushNoSharedScopeOutOfAFinder(t *testing.T) {
	month, _ := meter.NewScope("", meter.Shape{Kind: meter.Month})
	finder := Finder{Vault: forgetfulVault{}}
	for second := range 3 * recentScopes {
		_ = finder.Update(t.Context(), time.Hour, month.WithAnchor(time.Duration(second)*time.Second).Name(), "k", nil)
	}
	counters, scopes := finder.Recent()
	if !scopes[month.Name()] {
		t.Error("the scope without an anchor was forgotten")
	}
	if len(counters) != 3*recentScopes {
		t.Errorf("%d counters are known, want %d", len(counters), 3*recentScopes)
	}
}
