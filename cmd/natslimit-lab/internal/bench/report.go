package bench

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/table"
)

type tableID int

const (
	summaryTable tableID = iota
	ordinaryTable
	speedTable
	pauseTable
	gossipTable
	replicasTable
	growthTable
	simulatedTable
	tableCount
)

const speedColumns = "Checks/s|p50|p99|Server CPU|All CPU"

var layouts = [tableCount]struct{ heading, columns string }{
	summaryTable:   {"Summary", "Figure|Measured|Range"},
	ordinaryTable:  {"Ordinary limits", "Work|System|" + speedColumns + "|Allowed"},
	speedTable:     {"Speed", "Work|System|" + speedColumns},
	pauseTable:     {"Latency beside background work", "Meanwhile|Watched for|Checks/s|p50|p99|Worst"},
	gossipTable:    {"Gossip by keys changed", "Keys held|Keys changed|Bytes sent|An entry, beyond its key"},
	replicasTable:  {"Twelve nodes with replicas", "Figure|Measured"},
	growthTable:    {"Cost by nodes", "Nodes|Replicas|" + speedColumns + "|Bytes a check"},
	simulatedTable: {"Cost by nodes, simulated", "Nodes|Replicas|CPU a check|Bytes a check"},
}

// Report has the figures of a Run.
type Report struct {
	setting string
	rows    [tableCount][][]string
}

func (r *Report) add(id tableID, cells ...string) { r.rows[id] = append(r.rows[id], cells) }

// Markdown returns the tables that have rows, as they stand in the performance page.
func (r *Report) Markdown() string {
	var out strings.Builder
	for id, rows := range r.rows {
		if len(rows) > 0 {
			header := strings.Split(layouts[id].columns, "|")
			fmt.Fprintf(&out, "\n### %s\n\n%s", layouts[id].heading, table.Markdown(append([][]string{header}, rows...)))
		}
	}
	if out.Len() == 0 {
		return ""
	}
	return r.setting + "\n" + out.String()
}

// summarize adds the median and the range of some values, if there are any.
func (r *Report) summarize(label string, values ...float64) {
	if len(values) == 0 {
		return
	}
	spread := "-"
	if len(values) > 1 {
		spread = figure(slices.Min(values)) + " to " + figure(slices.Max(values))
	}
	r.add(summaryTable, label, figure(median(values)), spread)
}

// figure rounds to about three digits.
func figure(v float64) string {
	switch {
	case v < 10:
		return strconv.FormatFloat(v, 'f', 2, 64)
	case v < 100:
		return strconv.FormatFloat(v, 'f', 1, 64)
	}
	return whole(v)
}

func whole(v float64) string { return message.NewPrinter(language.English).Sprintf("%.0f", v) }

// span formats microseconds. Zero stands for a time that could not be measured.
func span(micros float64) string {
	switch {
	case micros == 0:
		return "-"
	case micros < 1000:
		return figure(micros) + " µs"
	}
	return figure(micros/1000) + " ms"
}

func machine() string {
	return fmt.Sprintf("%d cores of %s, %s/%s; %s",
		runtime.NumCPU(), cmp.Or(processorName(), "an unknown processor"), runtime.GOOS, runtime.GOARCH, runtime.Version())
}
