package operator

import (
	"context"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/gentle"
)

// strictName names a counter in JetStream.
type strictName struct{ Scope, Key []byte }

// ruleOf returns the rule whose spending, or whose blocks, a scope counts.
func ruleOf(scope *meter.Scope) string {
	if scope.IsBlock() {
		return scope.Rule[1:] // a block's scope has one byte before the rule's name
	}
	return scope.Rule
}

// searchTime returns how long a node may take over a search. A large table needs longer, since the search rests.
func (c *Console) searchTime() time.Duration {
	const perCounter, longest = 2 * time.Microsecond, 2 * time.Second
	return c.patience()*2/3 + min(time.Duration(c.Table.Len())*perCounter, longest)
}

// restWithin paces a search that must end before ctx does.
func restWithin(ctx context.Context) (rest func()) {
	deadline, _ := ctx.Deadline()
	return gentle.Pace(time.Until(deadline) * 2 / 3)
}

// ownCounters is this node's answer to askCounters.
func (c *Console) ownCounters(ctx context.Context, q *question) *answer {
	select {
	case c.scanning <- struct{}{}:
		defer func() { <-c.scanning }()
	case <-ctx.Done():
		return &answer{Error: "it is busy with other searches"}
	}
	rules := c.Rules()
	matches := q.matcher()
	now := c.Now()
	rest := restWithin(ctx)
	found, moreCounters := c.Table.Select(q.Count, now, rest, matches, func(t *policy.Terms, key string) bool {
		if !q.covers(ruleOf(t.Scope)) {
			return false
		}
		rules.Restate(t, key) // so that the fullest are those under the limits now in force
		return true
	})
	if moreCounters {
		found = append(found, c.otherLimits(found, q.Count, rest, now)...)
	}
	frames := c.pack(found, now)
	denials, _ := c.ownDenials(q)
	names, moreNames := c.strictNames(q, matches)
	more := moreCounters || moreNames || c.wouldSkip(q, found, names)
	return &answer{Frames: frames, Denials: denials, Strict: names, More: more}
}

// otherLimits returns the counters that belong with the fullest of some: those of the same key under the other limits
// of its rule, and its blocks. They may be nearly empty, but are listed together. It stops at the keys that can fill
// a list of n counters.
func (c *Console) otherLimits(fullest []table.Selected, n int, rest func(), now int64) []table.Selected {
	rules := c.Rules()
	wanted, keys := map[ruleKey]bool{}, map[string]bool{}
	listed := 0
	known := map[table.Identity]bool{}
	for _, counter := range fullest {
		known[table.Identity{Scope: counter.Scope.Name(), Key: counter.Key}] = true
		id := ruleKey{ruleOf(counter.Scope), counter.Key}
		index := rules.Index(id.rule)
		if counter.Scope.LimitName != "" && index >= 0 && listed < n && !wanted[id] {
			wanted[id], keys[id.key] = true, true
			listed += len(rules.Limits(index))
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	others, _ := c.Table.Select(2*listed, now, rest, func(key string) bool { return keys[key] }, func(t *policy.Terms, key string) bool {
		return wanted[ruleKey{ruleOf(t.Scope), key}] && !known[table.Identity{Scope: t.Scope.Name(), Key: key}]
	})
	return others
}

// pack returns frames with all that this node has of some counters.
func (c *Console) pack(counters []table.Selected, now int64) (frames [][]byte) {
	var packer frame.Packer
	// A frame must name a sender, but the asker knows whose answer it has.
	seal := func() { frames = append(frames, packer.Seal(nil, &frame.Header{From: 1, Time: now})) }
	// These two escape through the interface, so one of each serves all counters.
	var entry frame.Entry
	var check table.Check
	for _, counter := range counters {
		check = table.Check{Terms: counter.Terms, Key: counter.Key}
		c.Table.Describe(&entry, &check, table.Everything, now)
		entry.Held = 0 // the asker decides nothing, so it need not know which units are holds
		packer.Add(&entry, frame.MaxFrame/2, seal)
	}
	if packer.Len() > 0 {
		seal()
	}
	return frames
}

// strictNames returns the strict counters that may be among those that a question is about, and whether it
// left some out. JetStream cannot be searched, so a pattern finds only the counters that this node has
// lately used. An exact key is also named under every scope that it has lately used.
func (c *Console) strictNames(q *question, matches func(key string) bool) (names []strictName, more bool) {
	counters, scopes := c.Strict.Recent()
	if !q.Pattern {
		for scope := range scopes {
			counters[table.Identity{Scope: scope, Key: string(q.Text)}] = true
		}
	}
	for id := range counters {
		if !matches(id.Key) || !q.covers(c.Scopes.Named(id.Scope).Rule) {
			continue
		}
		if q.Pattern && len(names) == q.Count {
			return names, true
		}
		names = append(names, strictName{Scope: []byte(id.Scope), Key: []byte(id.Key)})
	}
	return names, false
}
