package policy

import (
	"fmt"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/membership"
)

// Terms is the limit that applies to a check.
type Terms struct {
	Scope        *meter.Scope // nil if the key is unlimited and not counted
	Block        *meter.Scope // counts the blocks of a rule that has them
	Limit, Burst int64
	Flags        frame.TermFlags // only those in RuleFlags
	Strict       bool            // the counter lies on JetStream, and not in the nodes' memory
	Shadow       bool            // a denial is counted and reported, but the check passes
	PerRequest   bool            // a check costs 1, whatever it says
	// NoShare is set for a limit that plans change. A node's share of a high plan could be more than all of a low
	// one, and a check of the low plan would not see it spent. So the key's owner decides every check.
	NoShare bool
	// Unlimited is set for a key that is never denied, but is counted since its usage is kept. Its limit is MaxUnits.
	Unlimited bool
}

// Unlimited stands for the terms of an unlimited key where a scope is needed. Nothing is counted in it.
var Unlimited = func() Terms {
	// No rule can have this name, since it is not printable.
	scope, _ := meter.NewScope("\x01", meter.Shape{Kind: meter.Fixed, Window: time.Second})
	return Terms{Scope: scope, Limit: MaxUnits, Burst: MaxUnits}
}()

// Seated reports whether the terms are those of a concurrency limit.
func (t *Terms) Seated() bool { return t.Scope != nil && t.Scope.Kind == meter.Concurrency }

// RuleFlags are the flags of an entry that belong to its terms, and not to its counter.
const RuleFlags = EverywhereFlags | frame.KeepUsage

// EverywhereFlags are the rule flags that keep a counter on every node.
const EverywhereFlags = frame.Eventual | frame.Share

// KeepsUsage reports whether the total of a period is kept until the next one ends.
func (t *Terms) KeepsUsage() bool { return t.Flags&frame.KeepUsage != 0 }

// Eventual reports whether checks are decided by gossip alone.
func (t *Terms) Eventual() bool { return t.Flags&frame.Eventual != 0 }

// Placed reports whether the setting replicas applies to the terms' counters, so that only some nodes keep
// them. Every node keeps the counters that are eventual or that a split divides. It also keeps all blocks,
// since every check of a rule looks at them.
func (t *Terms) Placed() bool {
	if t.Scope == nil || t.Scope == Unlimited.Scope {
		return false // nothing is counted
	}
	return !t.Strict && t.Flags&EverywhereFlags == 0 && !t.Scope.IsBlock()
}

// Wire returns the terms as a frame carries them.
func (t *Terms) Wire() frame.Terms { return Wire(t.Scope.Name(), t.Limit, t.Burst, t.Flags) }

// Wire makes the terms of an entry. It leaves out a burst that equals the limit.
func Wire(scope string, limit, burst int64, flags frame.TermFlags) frame.Terms {
	if burst == limit {
		burst = 0
	}
	return frame.Terms{Scope: scope, Limit: limit, Burst: burst, Flags: flags}
}

// SetLimit sets the limit and the burst. A burst of zero means the same as the limit. A limit of zero admits
// nothing, whatever the burst.
func (t *Terms) SetLimit(limit, burst int64) {
	t.Limit, t.Burst = limit, limit
	if burst > 0 && limit > 0 {
		t.Burst = burst
	}
}

// hash covers what the terms mean, not how they were written. Nodes of different releases compare it, so the
// text that is hashed must not change.
func (t *Terms) hash(rule, key string) uint64 {
	scope := ""
	if t.Scope != nil {
		scope = t.Scope.Name()
	}
	if t.Block != nil {
		scope += t.Block.Name()
	}
	text := fmt.Sprintf("%x %x %x %d %d %d %t %t", rule, key, scope, t.Limit, t.Burst, t.Flags, t.Strict, t.Shadow)
	if t.PerRequest || t.Unlimited {
		text += fmt.Sprintf(" %t %t", t.PerRequest, t.Unlimited)
	}
	return xxh3.HashString(text)
}

// bucketWindows is the least number of windows for which a strict token bucket's entry is kept.
const bucketWindows = 100

// strictLifetime returns how long the strict counters of a scope are kept after their last write.
// It may not depend on the limit, which is no part of a counter's identity.
func strictLifetime(scope *meter.Scope) time.Duration { return kv.Lifetime(StrictNeed(scope)) }

// StrictNeed returns how long a strict counter of a scope must be kept after its last write.
func StrictNeed(scope *meter.Scope) time.Duration {
	switch scope.Kind {
	case meter.Bucket:
		// This is rounded up to a whole lifetime, since Spec.Compile accepts any burst that refills within it.
		return kv.Lifetime(bucketWindows*scope.Length() + 2*membership.MaxSkew)
	case meter.Concurrency:
		return 25 * time.Hour // longer than any ticket lasts
	default:
		// No window counts a unit for more than twice its length.
		return 2*scope.Length() + 2*membership.MaxSkew
	}
}

// refillTime returns how long an empty token bucket takes to fill, with room for clock skew.
func (t *Terms) refillTime() time.Duration {
	seconds := t.Scope.Window.Seconds() * float64(t.Burst) / float64(max(t.Limit, 1))
	const mostSeconds = 1e9 // beyond every lifetime, and within a Duration
	return time.Duration(min(seconds, mostSeconds)*float64(time.Second)) + membership.MaxSkew
}
