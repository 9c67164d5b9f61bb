package strict

import (
	"context"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

const (
	// A Finder knows at least the latest recentKeys counters and recentScopes scopes, and at most twice that.
	recentKeys   = 1 << 14
	recentScopes = 32
)

// Finder is a Vault whose counters an operator can look for. A bucket keeps them under hashes and
// cannot be searched, so it remembers which it has lately been asked about. It is safe for concurrent use.
type Finder struct {
	Vault

	mu     sync.Mutex
	keys   recent[table.Identity]
	scopes recent[string]
}

// recent is a set that forgets its older half when it is full.
type recent[K comparable] struct{ young, old map[K]bool }

// add keeps each half to a size.
func (r *recent[K]) add(k K, halfSize int) {
	if r.young == nil || len(r.young) == halfSize {
		r.old = r.young
		r.young = map[K]bool{}
	}
	r.young[k] = true
}

func (r *recent[K]) all() map[K]bool {
	all := make(map[K]bool, len(r.young)+len(r.old))
	maps.Copy(all, r.young)
	maps.Copy(all, r.old)
	return all
}

// Update remembers the counter, and then does what the Vault's Update does.
func (f *Finder) Update(ctx context.Context, lifetime time.Duration, scope, key string, change func([]byte) []byte) error {
	f.mu.Lock()
	if !f.keys.young[table.Identity{Scope: scope, Key: key}] {
		f.keys.add(table.Identity{Scope: scope, Key: strings.Clone(key)}, recentKeys)
	}
	// A scope with an anchor is mostly one key's own, and a crowd of them would push out those that keys share.
	if !f.scopes.young[scope] && !meter.NameHasAnchor(scope) {
		f.scopes.add(scope, recentScopes)
	}
	f.mu.Unlock()
	return f.Vault.Update(ctx, lifetime, scope, key, change)
}

// Recent returns the counters and the scopes that have lately been used.
func (f *Finder) Recent() (counters map[table.Identity]bool, scopes map[string]bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.keys.all(), f.scopes.all()
}

// Inspect reads a counter from the vault, and reports whether it is there. If asStored is set, it
// first gives the check the limit that the counter was last changed under.
func (f *Finder) Inspect(ctx context.Context, check *table.Check, asStored bool, now int64) (r table.Reading, exists bool, err error) {
	stored, err := f.Read(ctx, policy.StrictNeed(check.Scope), check.Scope.Name(), check.Key)
	if err != nil {
		return r, false, err
	}
	stored, err = orLongDebt(ctx, f.Vault, stored, check.Scope, check.Key)
	if err != nil {
		return r, false, err
	}
	b, err := readBalance(stored, check.Scope)
	if err != nil {
		return r, false, err
	}
	if asStored {
		useStoredLimit(check, stored)
	}
	var m meter.Meter
	b.time = max(b.time, now)
	b.read(&m, &decide.Claim{Check: *check})
	return table.ReadingOf(&m), len(stored) > 0, nil
}

// useStoredLimit gives a check the limit in a value that readBalance has accepted, unless that is empty.
func useStoredLimit(check *table.Check, stored []byte) {
	var unpacker frame.Unpacker
	if f, err := unpacker.Unpack(stored); err == nil {
		check.SetLimit(f.Entries[0].Limit, f.Entries[0].Burst)
	}
}
