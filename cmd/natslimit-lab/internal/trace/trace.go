// Package trace reads recorded requests from CSV files, access logs and JSON lines. It says how it
// understood a file, and refuses one that it could only guess at.
package trace

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// ErrEmpty is the error for a file that has nothing but white space.
var ErrEmpty = errors.New("the file is empty")

// Request is one recorded request.
type Request struct {
	At   time.Time
	Key  string
	Cost int64
	// Plan is empty unless Options.Plan names a column, and the request has a value in it.
	Plan string
}

// Options settles what a file leaves open. The zero value detects what it can.
type Options struct {
	// Time, Key and Cost name the columns or fields to use.
	Time, Key, Cost string
	// Plan names the column or field with each request's plan. None is looked for without it.
	Plan string
	// TimeUnit is "s", "ms", "us" or "ns", for times that are numbers.
	TimeUnit string
	// Decimal is the decimal mark, "." or ",".
	Decimal string
	// DateOrder is "dmy" or "mdy", for dates such as 01/02/2030.
	DateOrder string
	// Zone is the zone of timestamps that name none; nil means UTC.
	Zone *time.Location
	// Prefix matches all that stands before each line of a log.
	Prefix *regexp.Regexp
	// TrustedProxies are passed over in a list of forwarded addresses.
	TrustedProxies []netip.Prefix
	// LiteralKeys keeps keys that are addresses as they are written.
	LiteralKeys bool
}

func (o Options) validate() error {
	switch {
	case !slices.Contains([]string{"", ".", ","}, o.Decimal):
		return fmt.Errorf(`--decimal must be "." or ",", not %q`, o.Decimal)
	case !slices.Contains([]string{"", dayFirst, monthFirst}, o.DateOrder):
		return fmt.Errorf("--date-order must be dmy or mdy, not %q", o.DateOrder)
	case o.TimeUnit != "" && units[o.TimeUnit] == 0:
		return fmt.Errorf("--time-unit must be s, ms, us or ns, not %q", o.TimeUnit)
	}
	return nil
}

// Trace is the content of a file.
type Trace struct {
	// Requests is sorted by time. Requests of one instant keep the file's order.
	Requests []Request
	Layout   Layout
	// Bad lists the lines that could not be read.
	Bad []BadLine
}

// BadLine is a line that is neither a request nor empty.
type BadLine struct {
	Number int
	Cause  error
}

func (b BadLine) String() string { return fmt.Sprintf("line %d: %v", b.Number, b.Cause) }

// Read reads a whole trace, compressed with gzip or not. Bad lines are no error; see Trace.Bad.
func Read(r io.Reader, opts Options) (*Trace, error) {
	if err := opts.validate(); err != nil {
		return nil, err
	}
	text, err := readText(r)
	if err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" {
		return nil, ErrEmpty
	}
	if strings.HasPrefix(strings.TrimSpace(text), "[") && json.Valid([]byte(text)) {
		return nil, errors.New("this is one JSON array; jq -c '.[]' turns it into one object a line")
	}
	var trace *Trace
	lines := logLines(text, opts.Prefix)
	if f := detect(lines, opts); f != nil {
		trace, err = readLog(f, lines, opts)
	} else {
		trace, err = readCSV(text, opts)
	}
	if err != nil {
		return nil, err
	}
	sortByTime(trace.Requests)
	slices.SortStableFunc(trace.Bad, func(a, b BadLine) int { return cmp.Compare(a.Number, b.Number) })
	return trace, nil
}

// Merge returns the requests of all traces in order of time.
func Merge(traces []*Trace) ([]Request, error) {
	var all []Request
	for _, t := range traces {
		if t.Layout.offsets != traces[0].Layout.offsets {
			return nil, errors.New("some files have offsets and others have dates, so their order is unknown; replay them apart")
		}
		all = append(all, t.Requests...)
	}
	sortByTime(all)
	return all, nil
}

func sortByTime(requests []Request) {
	slices.SortStableFunc(requests, func(a, b Request) int { return a.At.Compare(b.At) })
}

// row is the text that a line gives for a request.
type row struct {
	line                  int
	time, key, cost, plan string
}

func cellsOf(rows []row, cell func(row) string) []string {
	cells := make([]string, len(rows))
	for i, r := range rows {
		cells[i] = cell(r)
	}
	return cells
}

func timesOf(rows []row) []string { return cellsOf(rows, func(r row) string { return r.time }) }

// convert turns rows into requests or bad lines, and completes the layout.
func (t *Trace) convert(rows []row, c *clock, opts Options) error {
	keys := keyMaker{trusted: opts.TrustedProxies, literal: opts.LiteralKeys}
	for _, r := range rows {
		request := Request{Key: keys.key(r.key), Cost: 1}
		if r.plan != absent {
			request.Plan = r.plan
		}
		var err error
		request.At, err = c.parse(r.time)
		if err == nil && t.Layout.Cost != "" {
			request.Cost, err = parseCost(r.cost, opts.Decimal)
		}
		err = cmp.Or(err, request.validate())
		if err != nil {
			t.refuse(r.line, err)
			continue
		}
		if len(t.Requests) == 0 {
			t.Layout.takeSample(r, request, c)
		}
		t.Requests = append(t.Requests, request)
	}
	return keys.review(&t.Layout, len(rows))
}

func (r Request) validate() error {
	switch {
	case r.Key == "":
		return errors.New("the key is empty")
	case len(r.Key) > limiter.MaxKeyBytes:
		return fmt.Errorf("the key is longer than %d bytes", limiter.MaxKeyBytes)
	case r.At.Year() < 1971 || r.At.Year() > 2200:
		return errors.New("the time is not between the years 1971 and 2200")
	}
	return nil
}

func (t *Trace) refuse(line int, cause error) { t.Bad = append(t.Bad, BadLine{line, cause}) }
