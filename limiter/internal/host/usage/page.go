package usage

import (
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/membership"
)

// Asker is what a page needs of the node that an operator has asked.
type Asker struct {
	Rules  *policy.Rules
	Scopes *policy.Scopes
	// RanSince is that of the node's roster, which a merge of counters needs.
	RanSince func(node membership.ID, since int64) bool
	// Room is the most bytes that the rows may take in JSON. A page has one row even if that takes more.
	Room int
	// Rest is called between small pieces of work.
	Rest func()
}

// Page gathers the answer to one query. Put its Request to every node and Add the answers, until it is Done.
type Page struct {
	Asker
	*selection
	query   admin.UsageQuery
	request *Request
	after   place

	rows     []admin.Used
	warnings []string
	// full is set when no more rows fit, and ended when there are none.
	full, ended bool
}

// Reply is one node's answer. Label names the node for an operator.
type Reply struct {
	Label string
	*Answer
}

// NewPage checks a query, and returns its page, which is empty as yet.
func NewPage(q admin.UsageQuery, asker Asker, now int64) (*Page, error) {
	r, err := newRequest(q, asker.Rules, now)
	if err != nil {
		return nil, err
	}
	p := &Page{Asker: asker, query: q, request: r, rows: []admin.Used{}}
	p.selection, err = r.selection(asker.Scopes)
	if err != nil {
		return nil, err
	}
	p.after, err = placeOf(r.After, asker.Scopes)
	if err != nil {
		return nil, errBadCursor
	}
	return p, nil
}

// Request returns what to ask for next, given the id of the node that is to read strict counters.
func (p *Page) Request(strictReader string) *Request {
	r := *p.request
	r.After, r.StrictReader = p.after.mark(), strictReader
	r.Count -= len(p.rows)
	return &r
}

// Done reports whether the page needs no more answers.
func (p *Page) Done() bool { return p.full || p.ended }

// Warn notes a reason why the page may be short.
func (p *Page) Warn(warning string) {
	if !slices.Contains(p.warnings, warning) {
		p.warnings = append(p.warnings, warning)
	}
}

// Result returns the page as far as it has got.
func (p *Page) Result() admin.Usage {
	result := admin.Usage{Usage: p.rows, Incomplete: len(p.warnings) > 0, Warnings: p.warnings}
	if !p.ended {
		result.Next = cursor{at: p.at, after: p.after.mark()}.text(p.query)
	}
	return result
}

// tally is what the nodes have of one counter. Its slots on JetStream have writers of their own, and stay apart.
type tally struct {
	place
	memory, strict table.Total
}

// gathering is the counters in the answers to one request.
type gathering struct {
	tallies []*tally
	byName  map[table.Identity]*tally
	// through is how far every node has looked. It is nil if that is to the end.
	through *place
}

// Add takes in the answers to the latest Request. None may be busy.
func (p *Page) Add(replies []Reply, now int64) {
	g := gathering{byName: make(map[table.Identity]*tally, p.request.Count-len(p.rows))}
	for _, reply := range replies {
		p.gather(&g, reply.Label, &reply.Memory, func(t *tally) *table.Total { return &t.memory })
		p.gather(&g, reply.Label, &reply.Strict, func(t *tally) *table.Total { return &t.strict })
	}
	p.weighDoubts(replies, now)

	slices.SortFunc(g.tallies, func(a, b *tally) int { return p.compare(a.place, b.place) })
	for _, t := range g.tallies {
		if g.through != nil && p.compare(t.place, *g.through) > 0 {
			break // some node may have more of this counter
		}
		if added := p.addRow(t); !added {
			p.full = true
			return
		}
		p.after = t.place
	}
	if g.through == nil {
		p.ended = true
		return
	}
	p.after = *g.through
	p.full = len(p.rows) == p.request.Count
}

// unpackers saves making the entries of a frame anew for each answer, which would be most of an export's garbage.
var unpackers = sync.Pool{New: func() any { return new(frame.Unpacker) }}

// gather merges the counters of one part, each into the total that into picks.
func (p *Page) gather(g *gathering, node string, part *Part, into func(*tally) *table.Total) {
	if part.Fault != "" {
		p.Warn(node + " could not read all counters: " + part.Fault)
	}
	unreadable := func() { p.Warn(node + " sent counters that this node cannot read; it may be of a later release") }
	if part.Through != nil {
		through, err := placeOf(*part.Through, p.Scopes)
		if err != nil || p.compare(through, p.after) <= 0 {
			unreadable()
		} else if g.through == nil || p.compare(through, *g.through) < 0 {
			g.through = &through
		}
	}
	unpacker := unpackers.Get().(*frame.Unpacker)
	defer unpackers.Put(unpacker)
	for _, packed := range part.Frames {
		f, err := unpacker.Unpack(packed)
		if err != nil {
			unreadable()
			continue
		}
		for i := range f.Entries {
			if i%restStride == 0 {
				p.Rest()
			}
			entry := &f.Entries[i]
			if t := g.tallyOf(entry, p.Scopes); t != nil && len(entry.Slots) > 0 {
				into(t).Merge(t.scope, entry.Slots, p.RanSince)
			} else {
				unreadable()
			}
		}
	}
}

// tallyOf returns the tally of an entry's counter, or nil if its scope is no calendar that this node knows.
func (g *gathering) tallyOf(entry *frame.Entry, scopes *policy.Scopes) *tally {
	id := table.Identity{Scope: entry.Scope, Key: entry.Key}
	if t := g.byName[id]; t != nil {
		return t
	}
	scope := scopes.Named(entry.Scope)
	if scope == nil || !scope.IsCalendar() {
		return nil
	}
	// The key is copied, or a row would keep its whole frame alive.
	t := &tally{place: newPlace(scope, strings.Clone(entry.Key))}
	g.byName[id] = t
	g.tallies = append(g.tallies, t)
	return t
}

// addRow adds the row of a counter, unless nothing of it is used. It reports false if the page has no room for it.
func (p *Page) addRow(t *tally) bool {
	epoch := p.epochOf(t.scope)
	row := admin.Used{Rule: t.scope.Rule, Name: t.scope.LimitName, Key: t.key, Used: t.memory.Used(epoch) + t.strict.Used(epoch)}
	if row.Used == 0 {
		return true
	}
	row.Start = time.Unix(0, t.scope.Start(epoch)).UTC()
	row.End = time.Unix(0, t.scope.Gone(epoch)).UTC()
	p.Room -= sizeOf(row)
	tooLarge := p.Room < 0 && len(p.rows) > 0
	if tooLarge || len(p.rows) == p.request.Count {
		return false
	}
	p.rows = append(p.rows, row)
	return true
}

// sizeOf returns no less than the bytes that a row takes in JSON.
func sizeOf(row admin.Used) int {
	// This is the names of the fields, two times and a number.
	const fixed = 128
	texts := row.Rule + row.Name + row.Key
	needsEscape := func(r rune) bool { return r < ' ' || r > '~' || strings.ContainsRune(`"\<>&`, r) }
	if !strings.ContainsFunc(texts, needsEscape) {
		return fixed + len(texts)
	}
	encoded, _ := json.Marshal(row) // its types always encode
	return len(encoded) + 1
}
