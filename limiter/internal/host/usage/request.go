package usage

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/match"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// Request asks a node for its next counters. It goes between nodes as JSON, so its fields' names are fixed. Keys and
// scopes are bytes, since JSON's strings take only UTF-8.
type Request struct {
	Export
	// After is the last counter that is not wanted. It is empty at the start.
	After Mark
	// Count is the most counters to send.
	Count int
	// StrictReader is the id of the one node that is to read the strict counters.
	StrictReader string
}

// Export is what all pages of one export have in common. It names the limits in full, so that a node whose rules
// differ answers for the same counters.
type Export struct {
	// Limits has the name of each limit's own scope, and Strict that of the one that is strict, if any.
	Limits [][]byte
	Strict []byte
	// Text is a key, or a pattern if Pattern is set.
	Text    []byte
	Pattern bool
	// The periods are those that hold the time At, or those before them if Previous is set.
	At       int64
	Previous bool
}

// Mark names a counter.
type Mark struct{ Scope, Key []byte }

// ErrUnknownRule is the error for a rule that the node does not have. Any other is for a bad query.
var ErrUnknownRule = errors.New("unknown rule")

// newRequest checks an operator's query, and returns the request for its page.
func newRequest(q admin.UsageQuery, rules *policy.Rules, now int64) (*Request, error) {
	switch {
	case q.Rule == "":
		return nil, errors.New("rule is missing; name one that has keep_usage")
	case q.Key != "" && q.Match != "":
		return nil, errors.New("key and match exclude each other; keep one")
	case len(q.Key+q.Match) > policy.MaxKeyBytes:
		return nil, fmt.Errorf("key and match may have at most %d bytes", policy.MaxKeyBytes)
	case q.Count < 0 || q.Count > admin.MaxCount:
		return nil, fmt.Errorf("count must be from 1 to %d, not %d", admin.MaxCount, q.Count)
	}
	r := &Request{Count: cmp.Or(q.Count, admin.DefaultCount)}
	r.Text = []byte(cmp.Or(q.Key, q.Match, "*"))
	r.Pattern = q.Key == ""
	r.At, r.Previous = now, q.Previous
	if err := r.nameLimits(q, rules); err != nil {
		return nil, err
	}
	if q.After == "" {
		return r, nil
	}
	c, err := readCursor(q.After, q)
	r.At, r.After = c.at, c.after
	return r, err
}

// nameLimits sets the limits that a query is about.
func (e *Export) nameLimits(q admin.UsageQuery, rules *policy.Rules) error {
	index := rules.Index(q.Rule)
	switch {
	case index < 0:
		return ErrUnknownRule
	case q.Name == "" || rules.Limit(q.Rule, q.Name) != nil:
	case rules.LimitNames(index) == nil:
		return fmt.Errorf("rule %q has only its own limit, so leave name out", q.Rule)
	default:
		return fmt.Errorf("rule %q has no limit named %.64q; it has %s", q.Rule, q.Name, strings.Join(rules.LimitNames(index), ", "))
	}
	limits := rules.Limits(index)
	for i := range limits {
		terms := limits[i].Counted()
		isAskedFor := q.Name == "" || q.Name == limits[i].Name
		if !isAskedFor || !terms.KeepsUsage() {
			continue
		}
		e.Limits = append(e.Limits, []byte(terms.Scope.Name()))
		if terms.Strict {
			e.Strict = []byte(terms.Scope.Name())
		}
	}
	switch {
	case len(e.Limits) > 0:
		return nil
	case q.Name != "":
		return fmt.Errorf("limit %q of rule %q keeps no usage; give it a calendar and keep_usage: true", q.Name, q.Rule)
	}
	return fmt.Errorf("rule %q keeps no usage; give it, or one of its limits, a calendar and keep_usage: true", q.Rule)
}

// place is a counter's place in the order of an export. The zero value comes before all.
type place struct {
	// head has the key's first bytes. Keys lie all over the heap, and sorting mostly need not look further.
	head  [3]uint64
	key   string
	scope *meter.Scope
}

func newPlace(scope *meter.Scope, key string) place {
	var head [24]byte
	copy(head[:], key)
	p := place{key: key, scope: scope}
	for i := range p.head {
		p.head[i] = binary.BigEndian.Uint64(head[8*i:])
	}
	return p
}

func (p place) mark() Mark {
	if p.scope == nil {
		return Mark{}
	}
	return Mark{Scope: []byte(p.scope.Name()), Key: []byte(p.key)}
}

// selection is an Export as a node works with it.
type selection struct {
	limits   []*meter.Scope
	strict   *meter.Scope
	matches  func(key string) bool
	at       int64
	previous bool
}

var errUnknownScope = errors.New("it names a calendar that this node does not know")

func (e *Export) selection(scopes *policy.Scopes) (*selection, error) {
	text := string(e.Text)
	s := &selection{at: e.At, previous: e.Previous, matches: func(key string) bool { return key == text }}
	if e.Pattern && strings.Contains(text, "*") {
		s.matches = match.Pattern(text)
	}
	for _, name := range e.Limits {
		scope := scopes.Named(string(name))
		if scope == nil || !scope.IsCalendar() {
			return nil, errUnknownScope
		}
		s.limits = append(s.limits, scope)
		if scope.Name() == string(e.Strict) {
			s.strict = scope
		}
	}
	return s, nil
}

// placeOf is the inverse of place.mark.
func placeOf(m Mark, scopes *policy.Scopes) (place, error) {
	if len(m.Key) == 0 {
		return place{}, nil
	}
	scope := scopes.Named(string(m.Scope))
	if scope == nil || !scope.IsCalendar() {
		return place{}, errUnknownScope
	}
	return newPlace(scope, string(m.Key)), nil
}

// limitOf returns the own scope of the limit that a calendar's scope counts, or nil if that is not asked for. The two
// differ if a check had an anchor, or the limit has been given another calendar.
func (s *selection) limitOf(scope *meter.Scope) *meter.Scope {
	i := slices.IndexFunc(s.limits, func(limit *meter.Scope) bool {
		return limit.Rule == scope.Rule && limit.LimitName == scope.LimitName
	})
	if i < 0 {
		return nil
	}
	return s.limits[i]
}

// epochOf returns the period that is asked for in a scope.
func (s *selection) epochOf(scope *meter.Scope) int64 {
	if s.previous {
		return scope.Epoch(s.at) - 1
	}
	return scope.Epoch(s.at)
}

// compare orders places by key, then by the limit's name, and then by the start of the period.
func (s *selection) compare(a, b place) int {
	for i := range a.head {
		if a.head[i] != b.head[i] {
			return cmp.Compare(a.head[i], b.head[i])
		}
	}
	if order := strings.Compare(a.key, b.key); order != 0 || a.scope == b.scope {
		return order
	}
	if order := strings.Compare(a.scope.LimitName, b.scope.LimitName); order != 0 {
		return order
	}
	return cmp.Or(
		cmp.Compare(a.scope.Start(s.epochOf(a.scope)), b.scope.Start(s.epochOf(b.scope))),
		strings.Compare(a.scope.Name(), b.scope.Name()),
	)
}
