package operator

import (
	"cmp"
	"context"
	"encoding/hex"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// List returns this node's overrides that were set at run time.
func (c *Console) List(query admin.Query) (list admin.Overrides, err error) {
	q, refusal := newQuestion("", query)
	if refusal != nil {
		return list, refusal
	}
	cursor, err := hex.DecodeString(query.After)
	if err != nil {
		return list, refuse(badRequest, "after must be the next of an earlier reply")
	}
	// An empty list would pass for the truth.
	if state := c.Overrides.State(); state.Err != nil && state.Count == 0 {
		return list, needsStore(state.Err)
	}
	names, key, _ := strings.Cut(string(cursor), "\x00") // see admin.Override.Cursor
	rule, name, _ := strings.Cut(names, "\x01")
	list = c.list(q, override.ID{Rule: rule, Key: key, Name: name})
	list.Warnings = c.overrideWarnings()
	return list, nil
}

// list returns one page of the overrides that a question is about: the first in order after an ID.
// The index has no order, so it goes over all of them, and keeps only the page.
func (c *Console) list(q *question, after override.ID) admin.Overrides {
	matches := q.matcher()
	cursor := &admin.Override{Rule: after.Rule, Key: after.Key, Name: after.Name}
	// page is sorted. It takes one more than was asked for, which shows that there are more.
	var page []*admin.Override
	for o := range c.Rules().Runtime.All {
		if !q.covers(o.Rule) {
			continue
		}
		beyondPage := len(page) > q.Count && byID(o, page[q.Count]) >= 0
		if beyondPage || byID(o, cursor) <= 0 {
			continue
		}
		if matches(o.Key) {
			i, _ := slices.BinarySearchFunc(page, o, byID)
			page, _ = firstOf(slices.Insert(page, i, o), q.Count+1)
		}
	}
	page, more := firstOf(page, q.Count)
	list := admin.Overrides{Overrides: make([]admin.Override, len(page))}
	for i, o := range page {
		list.Overrides[i] = *clone(o)
	}
	if more {
		list.Truncated = true
		list.Next = page[q.Count-1].Cursor()
	}
	return list
}

func byID(a, b *admin.Override) int {
	return cmp.Or(strings.Compare(a.Rule, b.Rule), strings.Compare(a.Key, b.Key), strings.Compare(a.Name, b.Name))
}

const (
	// writeTime is how long JetStream may take over a request's changes, beyond writeTrips round trips.
	// Those are enough to make the bucket, and to write again after a conflict.
	writeTime  = 3 * time.Second
	writeTrips = 10
	// A node may need followTrips round trips to start following a bucket that is new to it.
	followTrips = 5
)

// Change stores changes of overrides, and waits until every node has them in force or is overdue. The log
// names the caller.
func (c *Console) Change(ctx context.Context, caller *admin.Caller, changes []admin.Change) (changed admin.Changed, err error) {
	if len(changes) > admin.MaxCount {
		return changed, refuse(tooLarge, "the batch has %d changes; send at most %d", len(changes), admin.MaxCount)
	}
	changed.Results = make([]admin.Result, len(changes))
	now := c.Overrides.Now().UTC().Truncate(time.Millisecond)
	// Each edit has the result of its change at the same index.
	var edits []override.Edit
	var results []*admin.Result
	for i, change := range changes {
		if refusal := c.vet(change); refusal != nil {
			changed.Results[i].Error = (*admin.Fault)(refusal)
			continue
		}
		for _, name := range c.namesChanged(change, edits) {
			id := override.ID{Rule: change.Rule, Key: change.Key, Name: name}
			edits = append(edits, override.Edit{ID: id, After: overrideOf(change, now)})
			results = append(results, &changed.Results[i])
		}
	}
	if len(edits) == 0 {
		return changed, nil
	}
	position := c.write(ctx, edits)
	for i, e := range edits {
		addOutcome(results[i], e)
		c.Overrides.LogEdit(e, caller)
	}
	if position.Revision == 0 {
		return changed, ctx.Err() // nothing is known to be stored, so there is nothing to wait for
	}
	changed.Coverage, err = c.awaitAll(ctx, position)
	return changed, err
}

func (c *Console) write(ctx context.Context, edits []override.Edit) kv.Position {
	within := max(writeTime, c.patience()) + writeTrips*c.Overrides.Feed.RoundTrip()
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	return c.Overrides.Write(ctx, edits)
}

// namesChanged returns the name of each of its key's overrides that a change sets or deletes, after the earlier
// edits of its batch.
func (c *Console) namesChanged(change admin.Change, earlier []override.Edit) []string {
	if !change.Delete || change.Name != "" {
		return []string{change.Name}
	}
	general := override.ID{Rule: change.Rule, Key: change.Key}
	_, current := c.Overrides.Record(general, nil)
	names := append(c.Rules().Runtime.Names(change.Rule, change.Key), "")
	for _, e := range earlier {
		if e.ID == general {
			current = e.After
		} else if e.Rule == change.Rule && e.Key == change.Key {
			names = append(names, e.Name)
		}
	}
	if change.Plan == "" {
		slices.Sort(names)
		return slices.Compact(names)
	}
	for o := current; o != nil; o = o.Standing {
		if o.Plan == change.Plan {
			return []string{""}
		}
	}
	return nil
}

// addOutcome adds what became of an edit to the result of its change. Only a deletion has more than one.
func addOutcome(r *admin.Result, e override.Edit) {
	switch {
	case r.Error != nil:
	case e.Err != nil:
		*r = admin.Result{Error: (*admin.Fault)(needsStore(e.Err))}
	case r.Before == nil:
		r.Before, r.After = clone(e.Before), clone(e.After)
	case e.Before != nil:
		r.Others++
	}
}

// awaitAll waits until every node has read the bucket up to a position, and names those that have not.
func (c *Console) awaitAll(ctx context.Context, position kv.Position) (admin.Coverage, error) {
	within := c.patience() + followTrips*c.Overrides.Feed.RoundTrip()
	answers, coverage, err := c.ask(ctx, &question{Kind: askAwait, Position: position, Within: within})
	for _, a := range answers {
		if !a.Reached {
			addFailure(&coverage, a.from, "lacks the change: "+cmp.Or(a.OverridesError, "it is behind, or uses another JetStream"))
		}
	}
	return coverage, err
}

// clone keeps callers from changing an override that is in force.
func clone(o *admin.Override) *admin.Override {
	if o == nil {
		return nil
	}
	copied := *o
	copied.Standing = clone(o.Standing)
	return &copied
}

// overrideOf returns the override that a change sets, or nil if it deletes one.
func overrideOf(c admin.Change, now time.Time) *admin.Override {
	if c.Delete {
		return nil
	}
	o := &admin.Override{
		Rule: c.Rule, Key: c.Key, Name: c.Name,
		Plan: c.Plan, Limit: c.Limit, Burst: c.Burst, Unlimited: c.Unlimited, Note: c.Note, Set: now,
	}
	if c.For != 0 {
		o.Expires = now.Add(c.For)
	}
	return o
}

// vet returns what is wrong with a change, or nil.
func (c *Console) vet(change admin.Change) *Refusal {
	switch {
	case change.Rule == "":
		return refuse(badRequest, "rule is missing; an override belongs to a named rule")
	case change.Key == "" || len(change.Key) > policy.MaxKeyBytes:
		return refuse(badRequest, "key must have 1 to %d bytes", policy.MaxKeyBytes)
	case change.Delete:
		return c.vetDeletion(change)
	}
	rules := c.Rules()
	switch {
	case rules.Index(change.Rule) < 0:
		return noSuchRule(change.Rule)
	case change.For < 0 || change.For > meter.MaxWindow:
		return refuse(badRequest, "for must be from 10ms to 366d, not %v", change.For)
	case len(change.Note) > admin.MaxNoteBytes || !utf8.ValidString(change.Note):
		return refuse(badRequest, "note must be at most %d bytes of UTF-8", admin.MaxNoteBytes)
	}
	o := policy.Override{
		Key: change.Key, Name: change.Name,
		Plan: change.Plan, Limit: change.Limit, Burst: change.Burst, Unlimited: change.Unlimited,
	}
	if problems := rules.CheckOverride(change.Rule, o); problems != nil {
		code := badRequest
		if change.Plan != "" && !rules.HasPlan(rules.Index(change.Rule), change.Plan) {
			code = unknownPlan
		}
		return refuse(code, "%s %s", problems[0].Field, problems[0].Text)
	}
	// A node of an earlier release would ignore the entry, and go on with the key's old limit.
	usesPlans := change.Plan != "" || change.Name != ""
	if usesPlans && c.AnyLacksPlans() {
		return refuse(forbidden, "an override with a plan or a name needs every node to know them; finish the upgrade")
	}
	return nil
}

// vetDeletion lets an override be deleted even after its rule, limit or plan is gone.
func (c *Console) vetDeletion(change admin.Change) *Refusal {
	bare := admin.Change{Rule: change.Rule, Key: change.Key, Name: change.Name, Plan: change.Plan, Delete: true}
	if change != bare || (change.Name != "" && change.Plan != "") {
		return refuse(badRequest, "delete takes only key and rule, and optionally one of name and plan")
	}
	rules := c.Rules()
	names := rules.Runtime.Names(change.Rule, change.Key)
	_, general := c.Overrides.Record(override.ID{Rule: change.Rule, Key: change.Key}, nil)
	if rules.Index(change.Rule) < 0 && general == nil && names == nil {
		return noSuchRule(change.Rule)
	}
	if change.Name != "" && rules.Limit(change.Rule, change.Name) == nil && !slices.Contains(names, change.Name) {
		return refuse(badRequest, "name %.64q is not a limit of the rule, and the key has no override for it", change.Name)
	}
	return nil
}
