package policy

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

const (
	// shapeProbes is how many places of Scopes.byShape are tried for one shape.
	shapeProbes = 8
	// maxNamed bounds Scopes.byName.
	maxNamed = 1 << 14
)

// Scopes is a cache that saves making a scope for every inline check and every peer's entry. Callers choose
// the shapes, so it is bounded, and forgets when full. Two scopes with one name are therefore not always the
// same pointer. The zero value is ready, and safe for concurrent use.
type Scopes struct {
	// byShape is a hash table for checks, which know a scope's shape. A uint8 indexes it, and wraps around.
	byShape [256]atomic.Pointer[meter.Scope]
	// byName is for entries, which know a scope's name. It maps a string to a *meter.Scope.
	byName sync.Map
	names  atomic.Int64 // the size of byName, roughly
	// lately saves the look-up in byName for most entries of a frame. A name's hash gives its place.
	lately [64]atomic.Pointer[meter.Scope]
	// anchored has the scopes with an anchor. There can be one for each key, so they are kept apart, where they
	// cannot push out the others.
	anchored anchoredScopes
}

// homeOf returns the first place in Scopes.byShape that is tried for a shape.
func homeOf(shape meter.Shape) uint8 {
	hash := uint64(shape.Window) + uint64(shape.Kind)
	for i := range len(shape.Zone) {
		hash = hash*31 + uint64(shape.Zone[i])
	}
	return uint8(hash * 0x9e3779b97f4a7c15 >> 56)
}

// Plain is a shortcut of Spec.Compile for an inline check that has only a limit and a window. It reports false,
// and leaves t alone, unless the limit is valid and Compile has lately met the window.
func (c *Scopes) Plain(limit int64, window time.Duration, t *Terms) bool {
	s := c.byShape[homeOf(meter.Shape{Kind: meter.Sliding, Window: window})].Load()
	if s == nil || limit < 0 || limit > MaxUnits {
		return false
	}
	// Another scope may have the place.
	if s.Kind != meter.Sliding || s.Window != window || s.Rule != "" {
		return false
	}
	*t = Terms{Scope: s, Limit: limit, Burst: limit}
	return true
}

// shaped returns the scope of a rule with a shape. A new one takes the first free place from its home on, or
// else replaces the scope at its home.
func (c *Scopes) shaped(rule string, shape meter.Shape) (*meter.Scope, error) {
	if anchor := shape.Anchor; anchor != 0 {
		shape.Anchor = 0
		usual, err := c.shaped(rule, shape)
		if err != nil {
			return nil, err
		}
		return c.anchored.moved(usual, anchor), nil
	}
	home := homeOf(shape)
	place := &c.byShape[home]
	for i := range uint8(shapeProbes) {
		s := c.byShape[home+i].Load()
		if s == nil {
			place = &c.byShape[home+i]
			break
		}
		if s.Shape == shape && s.Rule == rule {
			return s, nil
		}
	}
	s, err := meter.NewScope(rule, shape)
	if err == nil {
		place.Store(s)
	}
	return s, err
}

// Named returns the scope with a name, or nil if this release knows no such scope.
func (c *Scopes) Named(name string) *meter.Scope {
	lately := &c.lately[xxh3.HashString(name)%uint64(len(c.lately))]
	if s := lately.Load(); s != nil && s.Name() == name {
		return s
	}
	if meter.NameHasAnchor(name) {
		return c.anchored.named(name)
	}
	if cached, ok := c.byName.Load(name); ok {
		s := cached.(*meter.Scope)
		lately.Store(s)
		return s
	}
	s, err := meter.ParseScope(name)
	if err != nil {
		return nil
	}
	if size := c.names.Add(1); size > maxNamed {
		c.byName.Clear()
		c.names.Store(0)
	}
	c.byName.Store(strings.Clone(name), s) // the name may point into a frame
	return s
}

// Read returns the terms of an entry, or false if this release does not know its scope.
func (c *Scopes) Read(wire *frame.Terms) (Terms, bool) {
	t := Terms{Scope: c.Named(wire.Scope), Flags: wire.Flags & RuleFlags}
	t.SetLimit(wire.Limit, wire.Burst)
	if t.Scope != nil && t.Scope.Kind != meter.Bucket {
		t.Burst = t.Limit // only a token bucket has a burst of its own, whatever a peer says
	}
	return t, t.Scope != nil
}
