package wire

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Verb is an operator's request: the last word of its subject and of its route.
type Verb string

// The verbs.
const (
	Inspect   Verb = "inspect"
	Top       Verb = "top"
	Rules     Verb = "rules"
	Overrides Verb = "overrides"
	Override  Verb = "override"
	Usage     Verb = "usage"
)

// Verbs lists them all.
var Verbs = []Verb{Inspect, Top, Rules, Overrides, Override, Usage}

// Subject returns what follows the cluster's prefix.
func (v Verb) Subject() string { return ".admin." + string(v) }

var verbFields = map[Verb][]string{
	Inspect:   {"key", "match", "rule", "count"},
	Top:       {"key", "match", "rule", "count"},
	Usage:     {"rule", "name", "key", "match", "previous", "count", "after"},
	Overrides: {"key", "match", "rule", "count", "after"},
	Override:  {"key", "rule", "plan", "name", "limit", "unlimited", "burst", "for", "note", "delete"},
}

// AdminRequest is a decoded request of an operator. Its strings are its own.
type AdminRequest struct {
	Format Format
	Shape  Shape
	Query  admin.Query
	// Usage stands in place of Query for the verb Usage.
	Usage admin.UsageQuery
	// Changes holds the well-formed changes in order, and Faults the other elements of a batch.
	Changes []admin.Change
	Faults  []Fault
}

// DecodeAdmin reads a request, which may be empty. Format is set even when it fails.
func DecodeAdmin(verb Verb, data []byte) (r AdminRequest, err *limiter.Error) {
	r.Format = formatOf(data)
	if len(data) > MaxRequestBytes {
		return r, tooLarge("the request is over 1 MiB; send fewer changes at a time")
	} else if len(data) == 0 {
		data = []byte("{}")
	}
	s := new(scanners).open(data)
	if v := s.value(); v.kind != kindArray || verb != Override {
		err = r.read(verb, s, v)
	} else {
		r.Shape = Batch
		for i := 0; s.element(int64(i), v.n); i++ {
			if i == admin.MaxCount {
				return r, tooLarge("a batch holds at most %d changes; split it", admin.MaxCount)
			}
			if fault := r.read(verb, s, s.value()); fault != nil {
				r.Faults = append(r.Faults, Fault{Index: i, Err: fault})
			}
		}
	}
	return r, cmp.Or(s.finish(), err)
}

func (r *AdminRequest) read(verb Verb, s scanner, object value) *limiter.Error {
	if object.kind != kindMap {
		skip(s, object)
		return badRequest("%s takes an object, not %s", verb, object.describe())
	}
	f := form{verb: verb}
	for i := int64(0); ; i++ {
		name, ok := s.field(i, object.n)
		if !ok {
			return f.finish(r)
		}
		v := s.value()
		f.set(name, v)
		skip(s, v)
	}
}

// DecodeAdminQuery reads a request whose fields are the parameters of a URL.
func DecodeAdminQuery(verb Verb, query url.Values) (r AdminRequest, err *limiter.Error) {
	f := form{verb: verb}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		for _, text := range query[name] {
			v := value{kind: kindString, text: text}
			if name == "count" && text != "" {
				v = parameter("limit", text)
			}
			if name == "previous" && (text == "true" || text == "false") {
				v = new(scanners).open([]byte(text)).value()
			}
			f.set(name, v)
		}
	}
	err = f.finish(&r)
	return r, err
}

// form gathers the fields of one object, and keeps the first error.
type form struct {
	verb     Verb
	query    admin.Query
	previous bool
	change   admin.Change
	seen     []string
	hasLimit bool
	err      *limiter.Error
}

func (f *form) set(name string, v value) {
	switch known := verbFields[f.verb]; {
	case f.err != nil:
	case !slices.Contains(known, name):
		f.err = badRequest("unknown field %.40q; %s takes %s", name, f.verb, cmp.Or(strings.Join(known, ", "), "none"))
	case slices.Contains(f.seen, name):
		f.err = badRequest("%s is given twice; give it once", name)
	default:
		f.seen = append(f.seen, name)
		if v.kind != kindNull {
			f.assign(name, v)
		}
	}
}

func (f *form) assign(name string, v value) {
	switch q, c := &f.query, &f.change; name {
	case "key":
		var d draft
		q.Key = strings.Clone(d.key(v))
		f.err = d.err
	case "match":
		q.Match = f.text(name, v)
	case "rule":
		q.Rule = f.text(name, v)
	case "previous":
		f.previous = f.flag(name, v)
	case "after":
		q.After = f.text(name, v)
	case "count":
		q.Count = int(v.n)
		if v.kind != kindInt || v.n < 1 || v.n > admin.MaxCount {
			f.err = badRequest("count must be a whole number from 1 to %d, not %s", admin.MaxCount, v.describe())
		}
	case "limit":
		c.Limit, f.hasLimit = f.units(name, v, 0), true
	case "burst":
		c.Burst = f.units(name, v, 1)
	case "for":
		c.For = f.duration(v)
	case "name":
		c.Name = f.text(name, v)
	case "plan":
		c.Plan = f.text(name, v)
	case "note":
		c.Note = f.text(name, v)
	case "unlimited":
		c.Unlimited = f.flag(name, v)
	case "delete":
		c.Delete = f.flag(name, v)
	}
}

func (f *form) text(name string, v value) string {
	if v.kind != kindString {
		f.err = badRequest("%s must be a string, not %s", name, v.describe())
	}
	return strings.Clone(v.text)
}

func (f *form) units(name string, v value, least int64) int64 {
	if v.kind != kindInt || v.n < least {
		f.err = badRequest("%s must be a whole number from %d to 10^15, not %s", name, least, v.describe())
	}
	return v.n
}

func (f *form) flag(name string, v value) bool {
	if v.kind != kindBool {
		f.err = badRequest("%s must be true or false, not %s", name, v.describe())
	}
	return v.n == 1
}

func (f *form) duration(v value) time.Duration {
	d, err := limiter.ParseWindow(v.text)
	if v.kind != kindString || (err != nil && v.text != "") {
		f.err = badRequest(`for must be a duration from 10ms to 366d, like "1h" or "7d", not %s`, v.describe())
	}
	return d
}

// finish adds the form to r. It must refuse a missing limit here, because in a Change that would look like
// a limit of 0.
func (f *form) finish(r *AdminRequest) *limiter.Error {
	switch c := f.change; {
	case f.err != nil:
		return f.err
	case f.verb == Usage:
		q := f.query
		r.Usage = admin.UsageQuery{Rule: q.Rule, Name: c.Name, Key: q.Key, Match: q.Match, Previous: f.previous, Count: q.Count, After: q.After}
	case f.verb != Override:
		r.Query = f.query
	case f.hasLimit && (c.Unlimited || c.Delete):
		return badRequest("limit excludes unlimited and delete; keep one")
	case f.hasLimit && c.Plan != "":
		return badRequest("limit excludes plan; keep one")
	case !f.hasLimit && needsLimit(&c):
		return badRequest("limit is missing; give one or a plan, or set unlimited or delete to true")
	default:
		c.Key, c.Rule = f.query.Key, f.query.Rule
		r.Changes = append(r.Changes, c)
	}
	return nil
}

func needsLimit(c *admin.Change) bool { return !c.Unlimited && !c.Delete && c.Plan == "" }

// EncodeQuery writes a query in MessagePack.
func EncodeQuery(q admin.Query) []byte {
	return EncodeUsageQuery(admin.UsageQuery{Key: q.Key, Match: q.Match, Rule: q.Rule, Count: q.Count, After: q.After})
}

// EncodeUsageQuery writes a query for usage in MessagePack. It leaves out the fields that are zero.
func EncodeUsageQuery(q admin.UsageQuery) []byte {
	m := packMap(nil)
	m.text("name", q.Name)
	if q.Previous {
		m.bool("previous", true)
	}
	m.text("key", q.Key)
	m.text("match", q.Match)
	m.text("rule", q.Rule)
	m.text("after", q.After)
	if q.Count != 0 {
		m.int("count", int64(q.Count))
	}
	return m.b
}

// EncodeChanges writes changes in MessagePack. It passes a faulty one on, for the node to name the fault.
func EncodeChanges(shape Shape, changes []admin.Change) (b []byte) {
	if shape == Batch {
		b = packArray(b, min(len(changes), admin.MaxCount+1))
	}
	for _, c := range changes[:min(len(changes), admin.MaxCount+1)] {
		m := packMap(b)
		m.text("key", c.Key)
		m.text("rule", c.Rule)
		m.text("plan", c.Plan)
		m.text("name", c.Name)
		m.text("note", c.Note)
		m.bool("unlimited", c.Unlimited)
		m.bool("delete", c.Delete)
		if c.Limit != 0 || needsLimit(&c) {
			m.int("limit", c.Limit)
		}
		if c.Burst != 0 {
			m.int("burst", c.Burst)
		}
		m.duration("for", c.For.Round(time.Millisecond))
		b = m.b
	}
	return b
}
