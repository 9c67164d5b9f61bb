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
	since atomic.Pointer[map[limitID]start]
	// gained is set when a limit starts to keep usage, and cleared by Gained.
	gained atomic.Bool

	following sync.Mutex
	rules     *policy.Rules // those last followed
}

type limitID struct{ rule, name string }

// start is when a limit began to keep usage on this node.
type start struct {
	at int64
	// exemptsSome says that it had unlimited keys then, which it would not have counted before.
	exemptsSome bool
}

func (k *Keeper) limits() map[limitID]start {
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
	since := map[limitID]start{}
	gained := false
	for index, rule := range rules.Names {
		limits := rules.Limits(index)
		for i := range limits {
			terms := limits[i].Counted()
			if !terms.KeepsUsage() {
				continue
			}
			id := limitID{rule, limits[i].Name}
			if began, kept := before[id]; kept {
				since[id] = began
				k.noteMove(&terms, now)
				continue
			}
			// After a restart the earlier rules are unknown, and the present ones are the best guess at them.
			since[id] = start{now, limits[i].ExemptsSome()}
			gained = true
			if k.rules == nil {
				continue
			}
			if earlier := k.rules.Limit(rule, id.name); earlier != nil {
				since[id] = start{now, earlier.ExemptsSome()}
				k.noteStart(terms.Scope, since[id])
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

// noteMove enters the loss of a limit's usage on JetStream, if it was strict and its new terms lead elsewhere.
func (k *Keeper) noteMove(terms *policy.Terms, now int64) {
	was := k.rules.Limit(terms.Scope.Rule, terms.Scope.LimitName).Counted()
	switch {
	case !was.Strict:
	case !terms.Strict:
		k.Add(now, frame.Loss{Cause: frame.LeftStrict, Subject: SubjectOf(terms.Scope), Until: now})
	case policy.StrictNeed(was.Scope) != policy.StrictNeed(terms.Scope):
		// The length of a period picks the bucket, and a report reads only the present one.
		k.Add(now, frame.Loss{Cause: frame.LeftCalendar, Subject: SubjectOf(terms.Scope), Until: now})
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

func (k *Keeper) noteStart(scope *meter.Scope, began start) {
	k.Add(k.Now(), frame.Loss{Cause: frame.NotKept, Subject: SubjectOf(scope), Until: began.at})
	if began.exemptsSome {
		k.Add(k.Now(), frame.Loss{Cause: frame.Uncounted, Subject: SubjectOf(scope), From: began.at, Until: began.at})
	}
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
