package strict

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// ListedVault is a Vault whose values can be listed. fabric.Vault explains the method.
type ListedVault interface {
	Vault
	Each(ctx context.Context, lifetime time.Duration, take func(value []byte)) error
}

// Archive reads the usage that strict counters keep. An entry lasts for two periods after its last write, so it
// outlasts the period after that of its last charge. An Archive is safe for concurrent use.
type Archive struct {
	Vault ListedVault
}

// Each calls found, from several goroutines, for every counter in the bucket of a scope, whatever its own scope is.
// An entry's name is a hash, so this reads them all.
func (a Archive) Each(ctx context.Context, like *meter.Scope, found func(scope, key string)) error {
	var damaged atomic.Int64
	err := a.Vault.Each(ctx, policy.StrictNeed(like), func(value []byte) {
		f, err := new(frame.Unpacker).Unpack(value)
		if err != nil || len(f.Entries) != 1 {
			damaged.Add(1)
			return
		}
		found(f.Entries[0].Scope, strings.Clone(f.Entries[0].Key))
	})
	if n := damaged.Load(); n > 0 && err == nil {
		return fmt.Errorf("%d entries on JetStream are unreadable, and may be of this rule", n)
	}
	return err
}

// Slots returns those that a counter has of one epoch.
func (a Archive) Slots(ctx context.Context, scope *meter.Scope, key string, epoch int64) ([]crdt.Slot, error) {
	stored, err := a.Vault.Read(ctx, policy.StrictNeed(scope), scope.Name(), key)
	if err != nil {
		return nil, err
	}
	b, err := readBalance(stored, scope)
	if err != nil {
		return nil, fmt.Errorf("the entry of key %.64q is unreadable: %w", key, err)
	}
	return slices.DeleteFunc(b.counter.AppendSlots(nil, epoch, nil), func(s crdt.Slot) bool { return s.Epoch != epoch }), nil
}
