package trace

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// record has the fields of one line by name.
type record map[string]string

// A format is a way to write one request a line.
type format struct {
	name string
	// fixed is set if the format names the fields.
	fixed bool
	// parse returns errOtherFormat for a line that is not of this format.
	parse func(line) (record, error)
}

var (
	errOtherFormat = errors.New("another format")

	// A line of Envoy's would also pass for the start of a common log line, so it is tried first.
	formats = []format{
		{"Envoy's text format", true, parseEnvoy},
		{"the common or combined log format", true, parseAccessLog},
		{"JSON lines", false, parseJSON},
	}
)

// votes is how many lines of a known format settle which one a file has.
const votes = 200

// detect returns the format that most of a file's first lines have, or nil for a table. It looks
// past any number of other lines, such as those with which a container starts.
func detect(lines iter.Seq[line], opts Options) *format {
	counts, total := make([]int, len(formats)), 0
	for l := range lines {
		i := slices.IndexFunc(formats, func(f format) bool {
			_, err := f.parse(l)
			return !errors.Is(err, errOtherFormat)
		})
		if i >= 0 {
			counts[i]++
			total++
		}
		isTable := total == 0 && l.number <= headLines && isHeader(l.text, opts)
		if total == votes || isTable {
			break
		}
	}
	if total == 0 {
		return nil
	}
	return &formats[slices.Index(counts, slices.Max(counts))]
}

func (f *format) read(l line) (record, error) {
	if l.err != nil {
		return nil, l.err
	}
	r, err := f.parse(l)
	if errors.Is(err, errOtherFormat) {
		err = fmt.Errorf("%.60q is not in %s", l.text, f.name)
	}
	return r, err
}

// readLog goes through a log twice: to learn its fields, and to take those that were chosen.
func readLog(f *format, lines iter.Seq[line], opts Options) (*Trace, error) {
	trace, seen := &Trace{}, newSurvey(f.fixed)
	for l := range lines {
		if r, err := f.read(l); err != nil {
			trace.refuse(l.number, err)
		} else {
			seen.add(r)
		}
	}
	if seen.records == 0 {
		return trace, nil
	}
	chosen, err := seen.choose(opts)
	if err != nil {
		return nil, err
	}
	trace.Layout = Layout{Format: f.name, Time: chosen.time, Key: chosen.key, Cost: chosen.cost, Plan: chosen.plan}
	rows := trace.takeRows(f, lines, chosen, opts)
	opts.Decimal = cmp.Or(opts.Decimal, ".")
	return trace, trace.convert(rows, newClock(chosen.time, timesOf(rows), opts), opts)
}

// takeRows returns the chosen fields of each line, and notes what speaks against the choice.
func (t *Trace) takeRows(f *format, lines iter.Seq[line], chosen choice, opts Options) []row {
	var rows []row
	proxied, messages := 0, 0
	for l := range lines {
		r, err := f.read(l)
		if err != nil {
			continue
		}
		next, err := chosen.row(l.number, r)
		switch {
		case r.isCaddyRepeat(), err != nil && chosen.caddy && !r.isCaddyAccess():
			messages++
		case err != nil:
			t.refuse(l.number, err)
		default:
			rows = append(rows, next)
			if chosen.proxied(r) {
				proxied++
			}
		}
	}
	if messages > 0 {
		t.Layout.notef("lines passed over, since they are messages and not Caddy's access log: %d", messages)
	}
	switch {
	case chosen.key == chosen.client && opts.Key == "" && 2*proxied > len(rows):
		t.Layout.notef("%d of %d requests came through a proxy, whose address is now their key; for the clients behind it, give --key forwarded", proxied, len(rows))
	case chosen.key == chosen.forwarded && proxied < len(rows):
		t.Layout.notef("%d of %d requests have no forwarded address, so %q is their key", len(rows)-proxied, len(rows), chosen.client)
	}
	if chosen.cost == "" && chosen.unusedCost != "" {
		t.Layout.notef("each request costs 1; to charge %q, name it with --cost", chosen.unusedCost)
	}
	return rows
}

// proxied reports whether a record has a forwarded address that is, or would be, a better key.
func (c choice) proxied(r record) bool {
	hops := addresses(r[c.forwarded])
	client := addresses(r[c.client])
	return len(hops) > 0 && (len(client) == 0 || c.key == c.forwarded || hops[0] != client[0])
}

// row takes the chosen fields from a record.
func (c choice) row(line int, r record) (row, error) {
	key := r[c.key]
	switch {
	case c.key == c.forwarded && len(addresses(key)) == 0:
		key = r[c.client]
		if key == "" || key == absent {
			return row{}, errors.New("it has no forwarded address; --key takes another field")
		}
	case c.role == "path":
		key, _, _ = strings.Cut(key, "?")
		fallthrough
	case c.role == "user", c.role == "agent":
		key = cmp.Or(key, absent)
	}
	next := row{line, r[c.time], key, r[c.cost], ""}
	if c.plan != "" {
		next.plan = r[c.plan]
	}
	switch {
	case next.time == "":
		return next, fmt.Errorf("it has no %q", c.time)
	case next.key == "":
		return next, fmt.Errorf("it has no %q", c.key)
	case next.cost == "" && c.cost != "":
		return next, fmt.Errorf("it has no %q", c.cost)
	case next.cost == absent:
		next.cost = "0"
	}
	return next, nil
}
