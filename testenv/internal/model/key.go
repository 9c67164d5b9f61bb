package model

import (
	"slices"
	"time"
)

// key is all that happened to one counter: that of the one key under one limit and, for a calendar, one anchor.
type key struct {
	*terms
	periods periods
	record  *Record
	acts    []*act // in the order in which they were sent
}

// keyOf returns the counter that a check with an anchor has under a limit.
func (r *Record) keyOf(t *terms, anchor string) *key {
	periods := t.periodsFrom(anchor)
	for _, k := range r.keys {
		if k.terms == t && k.periods == periods {
			return k
		}
	}
	k := &key{terms: t, periods: periods, record: r}
	r.keys = append(r.keys, k)
	return k
}

func (k *key) String() string {
	if k.limitName == "" {
		return k.Name
	}
	return k.Name + "." + k.limitName
}

// limitsUntil returns every limit that the key may have been counted under up to a time, and when the last change
// was. A check with another plan than the check before it is such a change.
func (k *key) limitsUntil(now time.Time) (limits []limit, lastChange time.Time) {
	own := limit{k.Limit, k.Burst}
	limits = []limit{own, k.filed("", own)}
	for _, c := range k.changes {
		if c.from.After(now) {
			continue
		}
		if c.plan != "" {
			limits = append(limits, k.planned(c.plan, own))
		} else {
			limits = append(limits, c.limit)
		}
		lastChange = later(lastChange, c.by)
		if !c.from.Add(c.lasts).After(now) {
			lastChange = later(lastChange, c.by.Add(c.lasts))
		}
	}
	for i, a := range k.acts {
		if k.Plans == nil || a.sent.After(now) {
			break
		}
		limits = append(limits, k.filed(a.plan(), own))
		if i > 0 && k.filed(a.plan(), limit{}) != k.filed(k.acts[i-1].plan(), limit{}) {
			// The two may have overlapped, and been decided in either order.
			lastChange = later(lastChange, earlier(now, later(a.answered.Time, k.acts[i-1].answered.Time)))
		}
	}
	return slices.DeleteFunc(limits, func(l limit) bool { return l == unlimited }), lastChange
}

// plan returns the plan that the act's check names. A ticket keeps that of its reservation.
func (a *act) plan() string {
	if a.reservation != nil {
		return a.reservation.Plan
	}
	return a.Plan
}

// limitAt returns the limit that the act's check would have at a time, if nothing is changed after it was sent.
func (a *act) limitAt(at time.Time) limit { return a.key.limitAt(a.plan(), at, a.sent.Time) }

// limit returns the limit under which the act was decided, or false if that may be either of two.
func (a *act) limit() (limit, bool) {
	return a.limitAt(a.sent.Time), !a.key.changedDuring(a.sent.Time, a.answered.Time)
}
