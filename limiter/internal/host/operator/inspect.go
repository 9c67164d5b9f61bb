package operator

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// Inspect returns the counters of the keys that a query names. It merges what every node has counted,
// so it need not wait for gossip.
func (c *Console) Inspect(ctx context.Context, query admin.Query) (admin.Inspection, error) {
	if query.Key == "" && query.Match == "" {
		return admin.Inspection{}, refuse(badRequest, "key is missing; give one, or a pattern as match")
	}
	q, refusal := newQuestion(askCounters, query)
	if refusal != nil {
		return admin.Inspection{}, refusal
	}
	q.ReadsExtended = true
	q.Within = c.searchTime()
	answers, coverage, err := c.ask(ctx, q)
	if err != nil {
		return admin.Inspection{}, err
	}

	s := &search{rules: c.Rules(), byKey: map[ruleKey]*account{}}
	now := c.Now()
	merged := c.merge(s, answers, &coverage, now)
	// A key can be denied, or have an override, and yet have no counter.
	denials := sumDenials(answers)
	for id := range denials {
		s.account(id.rule, id.key)
	}
	for _, rule := range s.rules.Names {
		if q.covers(rule) && !q.Pattern {
			s.account(rule, string(q.Text))
		}
	}
	s.applyRules()
	c.learnStrictPlans(ctx, s, q, denials, now)

	for _, r := range s.rows() {
		r.shown.Denied = denials[ruleKey{r.shown.Rule, r.shown.Key}].Denied
		c.readFromMemory(r, merged, now)
	}
	c.readStrict(ctx, s, q, denials, &coverage, now)

	counters, more := s.counters(q.Count)
	coverage.Truncated = coverage.Truncated || more
	// A rule that only other nodes have is no error if they have counters under it.
	unknownHere := q.Rule != "" && s.rules.Index(q.Rule) < 0
	if unknownHere && len(counters) == 0 {
		return admin.Inspection{}, noSuchRule(q.Rule)
	}
	return admin.Inspection{Counters: counters, Coverage: coverage}, ctx.Err()
}

// merge adds a row for each counter in the answers, and returns a table with their counts. It warns of each
// node whose counters it had to pass over.
func (c *Console) merge(s *search, answers []*answer, coverage *admin.Coverage, now int64) *table.Table {
	merged := c.Table.Scratch(now)
	for _, a := range answers {
		readFrames := c.mergeFrames(s, merged, a, now)
		readNames := c.addStrictNames(s, a.Strict)
		if !readFrames || !readNames {
			const unreadable = " sent counters that this node cannot read, so counts may be short or missing; it may be of a later release"
			coverage.Warnings = append(coverage.Warnings, a.from.label()+unreadable)
		}
	}
	return merged
}

// mergeFrames takes in the counters of one answer, and reports whether it could read them all.
func (c *Console) mergeFrames(s *search, merged *table.Table, a *answer, now int64) (readAll bool) {
	readAll = true
	skew := int64(a.from.Skew)
	var unpacker frame.Unpacker
	for _, packed := range a.Frames {
		f, err := unpacker.Unpack(packed)
		if err != nil {
			readAll = false
			continue
		}
		source := table.Source{Sent: min(now, f.Time-skew), Skew: skew, RanSince: c.RanSince}
		for i := range f.Entries {
			entry := &f.Entries[i]
			terms, known := c.Scopes.Read(&entry.Terms)
			if !known {
				readAll = false
				continue
			}
			if r := s.addFound(terms, strings.Clone(entry.Key)); r != nil {
				r.hear(terms, entry.Slots)
			}
			merged.Merge(entry, &terms, &source, now)
		}
	}
	return readAll
}

// addStrictNames adds a row for each strict counter, and reports whether it knew all their scopes.
func (c *Console) addStrictNames(s *search, names []strictName) (readAll bool) {
	readAll = true
	for _, name := range names {
		scope := c.Scopes.Named(string(name.Scope))
		if scope == nil {
			readAll = false
			continue
		}
		s.addFound(policy.Terms{Scope: scope, Strict: true}, string(name.Key))
	}
	return readAll
}

// readFromMemory fills in a row's block, and its counts unless they are in JetStream.
func (c *Console) readFromMemory(r *row, merged *table.Table, now int64) {
	if r.check.Block != nil && !r.shown.Unlimited {
		blocked := max(merged.Blocked(&r.check, now), c.Table.Blocked(&r.check, now))
		r.shown.BlockedForMS = blocked.Milliseconds()
	}
	if r.check.Scope == nil || r.check.Strict {
		return
	}
	if r.exists {
		r.show(merged.Read(&r.check, now), now)
	} else {
		// The answers may have been cut short before this counter. This node's own copy is then the best there is.
		r.show(c.Table.Read(&r.check, now), now)
	}
}

// strictRows returns the strict rows that are to be read, and whether it left some out. For a pattern they are only
// as many as were asked for, the most denied first.
func strictRows(s *search, q *question, denials map[ruleKey]admin.Denials) (rows []*row, more bool) {
	denied := func(r *row) uint64 { return denials[ruleKey{r.shown.Rule, r.shown.Key}].Denied }
	rows = slices.DeleteFunc(s.rows(), func(r *row) bool { return !r.check.Strict })
	slices.SortStableFunc(rows, func(a, b *row) int { return cmp.Compare(denied(b), denied(a)) })
	if !q.Pattern {
		return rows, false
	}
	return firstOf(rows, q.Count)
}

// learnStrictPlans reads the numbers that strict counters were last checked under, where they may tell a key's plan.
// It leaves failures for readStrict to meet and report.
func (c *Console) learnStrictPlans(ctx context.Context, s *search, q *question, denials map[ruleKey]admin.Denials, now int64) {
	rows, _ := strictRows(s, q, denials)
	rows = slices.DeleteFunc(rows, func(r *row) bool {
		index := s.rules.Index(r.shown.Rule)
		return index < 0 || len(s.rules.PlanNames(index)) == 0
	})
	if len(rows) == 0 {
		return
	}
	c.fetch(ctx, rows, func(ctx context.Context, r *row) (err error) {
		stored := r.check
		_, r.exists, err = c.Strict.Inspect(ctx, &stored, true, now)
		r.last = stored.Terms
		return err
	})
	s.applyRules()
}

// readStrict fills in the strict rows from JetStream, and removes those that it has not read.
func (c *Console) readStrict(ctx context.Context, s *search, q *question, denials map[ruleKey]admin.Denials, coverage *admin.Coverage, now int64) {
	rows, more := strictRows(s, q, denials)
	coverage.Truncated = coverage.Truncated || more
	if q.Pattern && (len(rows) > 0 || coversStrictRule(q, s.rules)) {
		coverage.Warnings = append(coverage.Warnings, "a pattern finds a strict key only if a running node has lately checked it; the exact key always does")
	}
	errs := c.fetch(ctx, rows, func(ctx context.Context, r *row) error {
		asStored := !r.inForce // no rule of this node says what its limit is
		reading, exists, err := c.Strict.Inspect(ctx, &r.check, asStored, now)
		r.exists = exists
		r.show(reading, now)
		return err
	})
	wasRead := map[*row]bool{}
	for i, r := range rows {
		wasRead[r] = errs[i] == nil
	}
	s.removeRows(func(r *row) bool { return r.check.Strict && !wasRead[r] })
	if err := cmp.Or(errs...); err != nil {
		coverage.Warnings = append(coverage.Warnings, "strict counters are left out: "+err.Error())
	}
}

func coversStrictRule(q *question, rules *override.Rules) bool {
	isStrict := func(r admin.Rule) bool { return r.Consistency == "strict" }
	return slices.ContainsFunc(rules.Describe(), func(r admin.Rule) bool {
		return q.covers(r.Name) && (isStrict(r) || slices.ContainsFunc(r.Limits, isStrict))
	})
}

// strictReaders bounds the reads of JetStream that an inspection has under way.
const strictReaders = 32

// fetch calls read for strict rows, several at a time. It returns an error or nil for each.
func (c *Console) fetch(ctx context.Context, rows []*row, read func(context.Context, *row) error) []error {
	ctx, cancel := context.WithTimeout(ctx, c.patience())
	defer cancel()
	errs := make([]error, len(rows))
	var readers sync.WaitGroup
	for first := range min(len(rows), strictReaders) {
		readers.Go(func() {
			for i := first; i < len(rows); i += strictReaders {
				errs[i] = read(ctx, rows[i])
			}
		})
	}
	readers.Wait()
	return errs
}
