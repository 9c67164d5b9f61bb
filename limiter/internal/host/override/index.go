package override

import (
	"maps"
	"slices"
	"sync/atomic"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Index finds the override of a key. Readers take no lock and allocate nothing: a writer, of which
// there is one at a time, replaces the parts that it changes. The zero value is empty.
type Index struct {
	// rules is nil while there is no override, so that a check then costs one load.
	rules atomic.Pointer[map[string]ruleIndex]
	// kinds counts the overrides of each kind. The map never changes once it is stored.
	kinds atomic.Pointer[map[kind]int]
}

// ruleIndex has the overrides of one rule. It never changes, though its groups do.
type ruleIndex struct {
	// general has those that name no limit, and named has the others by that name. Either may be nil.
	general *group
	named   map[string]*group
}

func (r ruleIndex) group(name string) *group {
	if name == "" {
		return r.general
	}
	return r.named[name]
}

// with returns a copy that has g as the group of a name, or no such group if g is nil.
func (r ruleIndex) with(name string, g *group) ruleIndex {
	if name == "" {
		r.general = g
		return r
	}
	named := map[string]*group{}
	maps.Copy(named, r.named)
	named[name] = g
	if g == nil {
		delete(named, name)
	}
	r.named = named
	return r
}

// group has the overrides that have one rule and one name.
type group struct {
	// exact has every override, under its key as written.
	exact [shards]atomic.Pointer[shard]
	// wide has the networks and patterns once more. It is nil if there are none.
	wide atomic.Pointer[wideIndex]

	// The writer alone uses these: the number of overrides, and those from which wide is built.
	count    int
	wideKeys byKey
}

// find returns the override of a key at a time, or nil. An exact key wins, then the narrowest network, then
// the longest pattern, then the first in byte order. The group may be nil.
func (g *group) find(key string, at int64) *admin.Override {
	plainLimit, o := g.findPlain(key, at)
	if plainLimit != notPlain {
		return g.written(key)
	}
	return o
}

// findPlain is find, but if the key's slot has a plain limit it returns only that, and so spares a second read
// of memory.
func (g *group) findPlain(key string, at int64) (plainLimit int64, o *admin.Override) {
	if g == nil {
		return notPlain, nil
	}
	if s, i := g.locate(key); s != nil {
		if s.slots[i].plainLimit != notPlain {
			return s.slots[i].plainLimit, nil
		}
		o = s.overrides[i]
		if endedBy(o, at) {
			o = o.Standing
		}
		if o != nil {
			return notPlain, o
		}
	}
	for w := g.wide.Load(); w != nil; w = w.standing {
		o = w.find(key)
		if !endedBy(o, at) {
			return notPlain, o
		}
	}
	return notPlain, nil
}

// warmRun is the most keys that one Warm covers.
const warmRun = crdt.WarmRun

// Warm loads the slots of the next few keys of a batch into the processor's cache, so that the waits for
// memory overlap. It guesses that they all have one rule. Its result only keeps the compiler from
// dropping the loads.
//
//go:noinline
func (x *Index) Warm(rule string, keys int, key func(int) string) (sum int64) {
	const fewestKeys = 4
	if x == nil || keys < fewestKeys {
		return 0
	}
	g := x.rule(rule).general
	if g == nil {
		return 0
	}
	var homes [warmRun]*slot
	for i := range min(keys, warmRun) {
		at := spotOf(key(i))
		if s := g.exact[at.shard].Load(); s != nil {
			homes[i] = &s.slots[s.home(at.tag)]
		}
	}
	for _, home := range homes {
		if home != nil {
			sum += home.plainLimit
		}
	}
	return sum
}

// written returns the override whose own key is exactly this text, or nil. The group may be nil.
func (g *group) written(key string) *admin.Override {
	if g == nil {
		return nil
	}
	if s, i := g.locate(key); s != nil {
		return s.overrides[i]
	}
	return nil
}

// rule returns the overrides of a rule. The index may be nil.
func (x *Index) rule(name string) ruleIndex {
	if x == nil {
		return ruleIndex{}
	}
	if rules := x.rules.Load(); rules != nil {
		return (*rules)[name]
	}
	return ruleIndex{}
}

// locate returns the shard and the index of a key's slot, or nil if it has none.
func (g *group) locate(key string) (*shard, int) {
	at := spotOf(key)
	if s := g.exact[at.shard].Load(); s != nil {
		if i := s.place(at.tag); s.slots[i].tag != 0 {
			return s, i
		}
	}
	return nil, 0
}

// Names returns the names of the limits for which a key, as it is written, has an override under a rule.
func (x *Index) Names(rule, key string) (names []string) {
	for name, g := range x.rule(rule).named {
		if g.written(key) != nil {
			names = append(names, name)
		}
	}
	return names
}

// All yields every override, in no order.
func (x *Index) All(yield func(*admin.Override) bool) {
	for _, r := range x.byRule() {
		for _, g := range r.groups() {
			for o := range g.all {
				if !yield(o) {
					return
				}
			}
		}
	}
}

func (r ruleIndex) groups() []*group {
	groups := slices.Collect(maps.Values(r.named))
	if r.general != nil {
		groups = append(groups, r.general)
	}
	return groups
}

func (g *group) all(yield func(*admin.Override) bool) {
	for i := range g.exact {
		s := g.exact[i].Load()
		if s == nil {
			continue
		}
		for _, o := range s.overrides {
			if o != nil && !yield(o) {
				return
			}
		}
	}
}

// byRule never returns nil. The caller must not change the map.
func (x *Index) byRule() map[string]ruleIndex {
	if rules := x.rules.Load(); rules != nil {
		return *rules
	}
	return map[string]ruleIndex{}
}

// change replaces one override by another with the same ID. Either may be nil.
type change struct {
	before, after *admin.Override
}

// subject returns an override that has the ID of the change.
func (c change) subject() *admin.Override {
	if c.after != nil {
		return c.after
	}
	return c.before
}

// Set puts an override in place of any with its ID. It is for an index that no Book keeps.
func (x *Index) Set(o *admin.Override) {
	x.apply([]change{{before: x.rule(o.Rule).group(o.Name).written(o.Key), after: o}})
}

// apply makes changes in order. It replaces each shard, and each group's wide index, at most once.
func (x *Index) apply(changes []change) {
	x.countKinds(changes)
	rules := maps.Clone(x.byRule())
	edits := map[*atomic.Pointer[shard]][]slotEdit{}
	wideChanged := map[*group]bool{}
	for _, c := range changes {
		o := c.subject()
		g := rules[o.Rule].group(o.Name)
		if g == nil {
			g = &group{wideKeys: byKey{}}
			rules[o.Rule] = rules[o.Rule].with(o.Name, g)
		}
		at := spotOf(o.Key)
		target := &g.exact[at.shard]
		edits[target] = append(edits[target], slotEdit{tag: at.tag, override: c.after})
		switch {
		case c.before == nil:
			g.count++
		case c.after == nil:
			g.count--
		}
		if g.count == 0 {
			rules[o.Rule] = rules[o.Rule].with(o.Name, nil)
		}
		if !isWide(o.Key) {
			continue
		}
		wideChanged[g] = true
		if c.after == nil {
			delete(g.wideKeys, o.Key)
		} else {
			g.wideKeys[o.Key] = c.after
		}
	}
	for target, itsEdits := range edits {
		target.Store(target.Load().with(itsEdits))
	}
	for g := range wideChanged {
		g.wide.Store(newWideIndex(g.wideKeys))
	}
	maps.DeleteFunc(rules, func(_ string, r ruleIndex) bool { return r.general == nil && len(r.named) == 0 })
	if len(rules) == 0 {
		x.rules.Store(nil)
	} else {
		x.rules.Store(&rules)
	}
}
