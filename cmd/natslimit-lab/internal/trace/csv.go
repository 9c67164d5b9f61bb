package trace

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Column names as fold leaves them, best first.
var (
	timeNames = []string{"offsetms", "offsets", "timestamp", "datetime", "time", "ts", "date", "timestampms", "timems"}
	keyNames  = []string{"key", "client", "clientid", "user", "userid", "ip", "clientip", "remoteaddr", "host"}
	costNames = []string{"cost", "tokens", "units", "weight"}
)

// fold drops what differs between spellings of a name: "Offset (ms)" is offset_ms.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// table says where in a CSV file the requests are.
type table struct {
	comma           rune
	skip            int      // lines above the first request
	header          []string // nil if there is none
	width           int
	time, key, cost int // cost is -1 if there is none
	plan            int // or -1
	date            int // a column that goes with a time of day, or -1
}

// headLines is how far into a file its header is looked for.
const headLines = 30

func readCSV(text string, opts Options) (*Trace, error) {
	if opts.Prefix != nil {
		return nil, errors.New("no line is an access log's or JSON once --prefix is taken off")
	}
	lines := strings.SplitN(text, "\n", headLines+1)
	t, err := findTable(lines[:min(len(lines), headLines)], opts)
	if err != nil {
		return nil, err
	}
	trace := &Trace{Layout: t.layout()}
	rows := t.rows(text, trace)
	opts.Decimal = cmp.Or(opts.Decimal, decimalMark(timesOf(rows)), decimalMark(cellsOf(rows, func(r row) string { return r.cost })))
	if t.comma == ',' {
		// Where the decimal mark is a comma, spreadsheets separate cells with something else.
		opts.Decimal = cmp.Or(opts.Decimal, ".")
	}
	return trace, trace.convert(rows, newClock(t.name(t.time), timesOf(rows), opts), opts)
}

// findTable takes the first line that is a header or a request, passing over titles and comments.
func findTable(lines []string, opts Options) (table, error) {
	for i, line := range lines {
		for _, comma := range ",;\t|" {
			cells, err := newReader(line, comma).Read()
			cells = tidy(cells)
			if err != nil || len(cells) < 2 || strings.HasPrefix(cells[0], "# ") {
				continue
			}
			t := table{comma: comma, skip: i, width: len(cells), key: 1, cost: -1, plan: -1, date: -1}
			if column(cells, opts.Time, timeNames) >= 0 {
				t.skip, t.header = i+1, cells
				return t, t.chooseColumns(opts)
			}
			if opts.Time+opts.Key+opts.Cost+opts.Plan == "" && startsWithTime(cells) &&
				!slices.ContainsFunc(lines[i+1:], func(line string) bool { return isHeader(line, opts) }) {
				return t, t.assumeColumns(lines[:i])
			}
		}
	}
	if opts.Time != "" {
		return table{}, fmt.Errorf("no header has a column named %q", opts.Time)
	}
	return table{}, errors.New("found neither an access log nor a CSV header with a time column, nor one JSON object a line: " +
		"begin the file with offset_ms,key,cost or timestamp,key,cost, or name the columns with --time, --key and --cost")
}

// isHeader reports whether a line names a time column and a key column.
func isHeader(line string, opts Options) bool {
	cells := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(",;\t|", r) })
	return column(cells, opts.Time, timeNames) >= 0 && column(cells, opts.Key, keyNames) >= 0
}

func startsWithTime(cells []string) bool {
	return cells[0] != "" && cells[0][0] >= '0' && cells[0][0] <= '9' && !strings.ContainsAny(cells[0], ";\t|")
}

// assumeColumns takes a file without a header as time, key and cost. A line of unknown names above
// it could mean another order or unit, so that is refused.
func (t *table) assumeColumns(above []string) error {
	for i, line := range above {
		if cells, _ := newReader(line, t.comma).Read(); len(tidy(cells)) >= 2 && !strings.HasPrefix(line, "#") {
			return fmt.Errorf("line %d: none of the columns %q is known as a time; call it offset_ms or timestamp, or name it with --time", i+1, cells)
		}
	}
	if t.width > 3 {
		return fmt.Errorf("line %d: %d columns need a header that names the time, the key and the cost", t.skip+1, t.width)
	}
	if t.width == 3 {
		t.cost = 2
	}
	return nil
}

func (t *table) chooseColumns(opts Options) error {
	t.time = column(t.header, opts.Time, timeNames)
	t.key = column(t.header, opts.Key, keyNames)
	t.cost = column(t.header, opts.Cost, costNames)
	t.plan = column(t.header, opts.Plan, nil)
	if fold(t.header[t.time]) == "time" {
		t.date = column(t.header, "date", nil)
	}
	switch {
	case t.key < 0:
		return fmt.Errorf("line %d: no column %q among %q; name the key's column with --key", t.skip, cmp.Or(opts.Key, "key"), t.header)
	case t.cost < 0 && opts.Cost != "":
		return fmt.Errorf("line %d: no column %q among %q", t.skip, opts.Cost, t.header)
	case t.plan < 0 && opts.Plan != "":
		return fmt.Errorf("line %d: no column %q among %q", t.skip, opts.Plan, t.header)
	}
	for _, i := range []int{t.time, t.key, t.cost, t.plan} {
		if i >= 0 && column(t.header[i+1:], t.header[i], nil) >= 0 {
			return fmt.Errorf("line %d: two columns are named %q; rename one", t.skip, t.header[i])
		}
	}
	return nil
}

// column finds the chosen name, or without one the best of the usual names. It gives -1 for none.
func column(header []string, chosen string, usual []string) int {
	if chosen != "" {
		usual = []string{fold(chosen)}
	}
	for _, name := range usual {
		if i := slices.IndexFunc(header, func(cell string) bool { return fold(cell) == name }); i >= 0 {
			return i
		}
	}
	return -1
}

// rows returns the rows that have the right shape, and reports the rest.
func (t table) rows(text string, trace *Trace) []row {
	for range t.skip {
		_, text, _ = strings.Cut(text, "\n")
	}
	var rows []row
	for reader := newReader(text, t.comma); ; {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows
		}
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			trace.refuse(t.skip+bad.StartLine, quoteError(bad, t.skip))
			continue
		}
		line, _ := reader.FieldPos(0)
		cells = tidy(cells)
		switch {
		case len(cells) == 0, slices.Equal(cells, t.header), strings.HasPrefix(cells[0], "#") && len(cells) < t.width:
			continue // an empty line, a repeated header or a comment
		case len(cells) > t.width:
			trace.refuse(t.skip+line, fmt.Errorf("%d cells where %d are expected; quote a cell that holds %q", len(cells), t.width, t.comma))
		default:
			rows = append(rows, t.row(t.skip+line, append(cells, make([]string, t.width-len(cells))...)))
		}
	}
}

func quoteError(bad *csv.ParseError, skipped int) error {
	if bad.Line > bad.StartLine {
		return fmt.Errorf("a quote is left open, and swallows the lines up to %d", skipped+bad.Line)
	}
	return bad.Err
}

func newReader(text string, comma rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma = comma
	reader.FieldsPerRecord = -1
	reader.TrimLeadingSpace = comma != '\t' // which would swallow empty cells
	return reader
}

// tidy trims each cell and drops the empty ones at the end.
func tidy(cells []string) []string {
	used := 0
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
		if cells[i] != "" {
			used = i + 1
		}
	}
	return cells[:used]
}

func (t table) row(line int, cells []string) row {
	r := row{line: line, time: cells[t.time], key: cells[t.key]}
	if t.date >= 0 {
		r.time = cells[t.date] + " " + r.time
	}
	if t.cost >= 0 {
		r.cost = cells[t.cost]
	}
	if t.plan >= 0 {
		r.plan = cells[t.plan]
	}
	return r
}

func (t table) name(column int) string {
	if t.header == nil {
		return ""
	}
	return t.header[column]
}

func (t table) layout() Layout {
	name := func(column int) string { return cmp.Or(t.name(column), "column "+strconv.Itoa(column+1)) }
	l := Layout{Format: "CSV", Time: name(t.time), Key: name(t.key)}
	if t.header == nil {
		l.Format = "CSV without a header"
	}
	if t.date >= 0 {
		l.Time = name(t.date) + " and " + l.Time
	}
	if t.cost >= 0 {
		l.Cost = name(t.cost)
	}
	if t.plan >= 0 {
		l.Plan = name(t.plan)
	}
	return l
}
