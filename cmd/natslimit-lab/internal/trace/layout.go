package trace

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Layout says how a file was understood.
type Layout struct {
	Format string `json:"format"`
	// Time, Key and Cost name the columns or fields that were taken. Cost is empty if each request costs 1.
	Time string `json:"time"`
	Key  string `json:"key"`
	Cost string `json:"cost"`
	// Plan names the column or field with each request's plan, if one was asked for.
	Plan string `json:"plan,omitempty"`
	// TimesAre says what the times were taken for, such as "offsets in seconds".
	TimesAre string `json:"times_are"`
	// Sample is the file's first request.
	Sample Sample `json:"sample"`
	// Notes name what the user may not expect, each with the flag that changes it.
	Notes []string `json:"notes,omitempty"`

	offsets bool
}

// Sample is what was made of one line.
type Sample struct {
	Line int    `json:"line"`
	Time string `json:"time"`
	Key  string `json:"key"`
	Cost int64  `json:"cost"`
}

func (l *Layout) takeSample(from row, r Request, c *clock) {
	l.Sample = Sample{from.line, r.At.Format(time.RFC3339Nano), r.Key, r.Cost}
	l.TimesAre, l.offsets = c.describe(from.time)
	if l.offsets {
		l.Sample.Time = r.At.Sub(origin).String()
	}
	if l.offsets && c.assumed {
		l.notef("no header gives the unit of time, so milliseconds are taken; for seconds, give --time-unit s")
	}
}

func (l *Layout) notef(format string, args ...any) {
	l.Notes = append(l.Notes, fmt.Sprintf(format, args...))
}

func (l Layout) String() string {
	cost := "1 each"
	if l.Cost != "" {
		cost = strconv.Quote(l.Cost)
	}
	if l.Plan != "" {
		cost += ", plan: " + strconv.Quote(l.Plan)
	}
	var out strings.Builder
	fmt.Fprintf(&out, "%s; time: %q (%s), key: %q, cost: %s\n  line %d reads as time %s, key %q, cost %d",
		l.Format, l.Time, l.TimesAre, l.Key, cost, l.Sample.Line, l.Sample.Time, l.Sample.Key, l.Sample.Cost)
	for _, note := range l.Notes {
		out.WriteString("\n  note: " + note)
	}
	return out.String()
}
