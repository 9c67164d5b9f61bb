package loss

import (
	"sync"
	"sync/atomic"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// Keeper knows which of a node's limits keep usage, and enters in the ledger what befalls their counters. It is a
// table.Keeper, and safe for concurrent use.
type Keeper struct {
	Ledger
	// Now is the node's clock.
	Now func() int64

	// since has the time from which each limit has kept usage on this node. It is replaced, never changed.
	since atomic.Pointer[map[limitID]int64]
	// gained is set when a limit starts to keep usage, and cleared by Gained.
	gained atomic.Bool

	following sync.Mutex
	rules     *policy.Rules // those last followed
}

type limitID struct{ rule, name string }

func (k *Keeper) limits() map[limitID]int64 {
	if since := k.since.Load(); since != nil {
		return *since
	}
	return nil
}

// Follow takes in the rules that are put in force.
func (k *Keeper) Follow(rules *policy.Rules) {
	k.following.Lock()
	defer k.following.Unlock()
	now, before := k.Now(), k.limits()
	since := map[limitID]int64{}
	gained := false
	for index, rule := range rules.Names {
		limits := rules.Limits(index)
		for i := range limits {
			terms := limits[i].Counted()
			if !terms.KeepsUsage() {
				continue
			}
			id := limitID{rule, limits[i].Name}
			if at, kept := before[id]; kept {
				since[id] = at
				k.noteMove(&terms, now)
				continue
			}
			since[id] = now
			gained = true
			if k.rules != nil && k.rules.Limit(rule, id.name) != nil {
				k.noteStart(terms.Scope, now)
			}
		}
	}
	k.since.Store(&since)
	// The first rules come before any counter.
	if gained && k.rules != nil {
		k.gained.Store(true)
	}
	k.rules = rules
}

// noteMove enters the loss of a limit's usage on JetStream, if it was strict and its new terms are not.
func (k *Keeper) noteMove(terms *policy.Terms, now int64) {
	wasStrict := k.rules.Limit(terms.Scope.Rule, terms.Scope.LimitName).Counted().Strict
	if wasStrict && !terms.Strict {
		k.Add(now, frame.Loss{Cause: frame.LeftStrict, Subject: SubjectOf(terms.Scope), Until: now})
	}
}

// KeepsAny reports whether any limit keeps usage.
func (k *Keeper) KeepsAny() bool { return len(k.limits()) > 0 }

// Gained reports whether a limit has started to keep usage since the last call.
func (k *Keeper) Gained() bool { return k.gained.Swap(false) }

// Adopts reports whether a scope's limit keeps usage. It is asked about a counter that has kept none, which shows
// that the limit was in use before it kept usage.
func (k *Keeper) Adopts(scope *meter.Scope) bool {
	since, kept := k.limits()[limitID{scope.Rule, scope.LimitName}]
	if kept {
		k.noteStart(scope, since)
	}
	return kept
}

func (k *Keeper) noteStart(scope *meter.Scope, at int64) {
	k.Add(k.Now(), frame.Loss{Cause: frame.NotKept, Subject: SubjectOf(scope), Until: at})
}

// Shadowed enters that a shadow limit has let a check go ahead without counting it.
func (k *Keeper) Shadowed(scope *meter.Scope) {
	now := k.Now()
	k.Add(now, frame.Loss{Cause: frame.Shadowed, Subject: SubjectOf(scope), From: now, Until: now})
}

// Evicted enters the loss of a counter with the usage of a span of time.
func (k *Keeper) Evicted(scope *meter.Scope, from, until int64) {
	k.Add(k.Now(), frame.Loss{Cause: frame.Evicted, Subject: SubjectOf(scope), From: from, Until: until})
}
