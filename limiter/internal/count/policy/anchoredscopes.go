package policy

import (
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

const (
	// anchoredSets times anchoredWays scopes are kept at most, in about 8 MB.
	anchoredSets = 1 << 13
	anchoredWays = 4
)

// anchoredScopes is a cache of scopes with an anchor, by name. The name's hash picks a set, and a full set forgets
// one of its scopes for a new one. So nothing is ever cleared at once, and a miss costs only the making of a scope.
// The zero value is ready, and safe for concurrent use.
type anchoredScopes struct {
	// sets is made at first use, since most nodes never meet an anchor.
	sets atomic.Pointer[[anchoredSets]anchoredSet]
}

type anchoredSet [anchoredWays]atomic.Pointer[meter.Scope]

// moved returns a calendar's scope with another anchor.
func (c *anchoredScopes) moved(scope *meter.Scope, anchor time.Duration) *meter.Scope {
	var room [128]byte
	name := scope.NameWithAnchor(room[:], anchor)
	hash := xxh3.Hash(name)
	set := c.setOf(hash)
	for i := range set {
		if s := set[i].Load(); s != nil && s.Name() == string(name) {
			return s
		}
	}
	s := scope.WithAnchor(anchor)
	set.keep(s, hash)
	return s
}

// named returns the scope with a name, or nil if the name is malformed.
func (c *anchoredScopes) named(name string) *meter.Scope {
	hash := xxh3.HashString(name)
	set := c.setOf(hash)
	for i := range set {
		if s := set[i].Load(); s != nil && s.Name() == name {
			return s
		}
	}
	s, err := meter.ParseScope(name)
	if err != nil {
		return nil
	}
	set.keep(s, hash)
	return s
}

func (c *anchoredScopes) setOf(hash uint64) *anchoredSet {
	if c.sets.Load() == nil {
		c.sets.CompareAndSwap(nil, new([anchoredSets]anchoredSet))
	}
	return &c.sets.Load()[hash%anchoredSets]
}

// keep puts a scope in a free place, or else in the one that its hash picks.
func (set *anchoredSet) keep(s *meter.Scope, hash uint64) {
	for i := range set {
		if set[i].Load() == nil {
			set[i].Store(s)
			return
		}
	}
	set[hash/anchoredSets%anchoredWays].Store(s)
}
