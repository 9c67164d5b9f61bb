package replay

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/table"
)

// Text lays the report out as Markdown that also reads well in a terminal.
func (r *Report) Text() string {
	var out strings.Builder
	fmt.Fprintf(&out, "Requests: %d, units: %.0f, keys: %d, span: %v\n\n%s\n%s\n",
		r.Requests, r.Units, r.Keys, duration(r.SpanMS), r.comparison(), r.mistakes())
	if r.Limiters[0].Nodes > 1 {
		fmt.Fprintf(&out, "Requests that waited for another node: %.1f%%, degraded answers: %d\n", r.percent(r.Waited), r.Degraded)
	}
	for _, name := range r.LeftOut {
		fmt.Fprintf(&out, "The concurrency limit %s is left out, since a trace does not say how long each request ran\n", table.Text(name))
	}
	fmt.Fprintf(&out, "Keys that would be limited: %d of %d\n", r.KeysLimited, r.Keys)
	if len(r.DeniedBy) > 0 {
		fmt.Fprintf(&out, "\n%s", r.deniedBy())
	}
	if len(r.MostLimited) > 0 {
		fmt.Fprintf(&out, "\n%s", r.mostLimited())
	}
	return out.String()
}

func (r *Report) comparison() string {
	rows := [][]string{{"limiter", "admitted", "denied", "units admitted", "cluster's units against it", "fullest window"}}
	for i, l := range r.Limiters {
		against, fullest := "-", "-"
		if i > 0 {
			against = fmt.Sprintf("%+.3f%%", 100*(r.Limiters[0].UnitsAdmitted-l.UnitsAdmitted)/max(l.UnitsAdmitted, 1))
		}
		if l.FullestWindow != nil {
			fullest = fmt.Sprintf("%.1f%%", *l.FullestWindow*100)
		}
		rows = append(rows, []string{l.Name, strconv.Itoa(l.Admitted), strconv.Itoa(l.Denied), fmt.Sprintf("%.0f", l.UnitsAdmitted), against, fullest})
	}
	return table.Markdown(rows)
}

func (r *Report) mistakes() string {
	rows := [][]string{{"limiter", "wrongly denied", "wrongly admitted", "wrong, of all requests"}}
	for _, l := range r.Limiters {
		if l.Nodes > 0 {
			rows = append(rows, []string{
				l.Name, strconv.Itoa(l.WronglyDenied), strconv.Itoa(l.WronglyAdmitted),
				fmt.Sprintf("%.3f%%", r.percent(l.WronglyDenied+l.WronglyAdmitted)),
			})
		}
	}
	return table.Markdown(rows)
}

func (r *Report) deniedBy() string {
	rows := [][]string{{"limit", "denied"}}
	for _, limit := range r.DeniedBy {
		rows = append(rows, []string{table.Text(limit.Name), strconv.Itoa(limit.Denied)})
	}
	return table.Markdown(rows)
}

func (r *Report) mostLimited() string {
	rows := [][]string{{"key", "requests", "denied", "units denied", "first denied after"}}
	for _, k := range r.MostLimited {
		rows = append(rows, []string{
			table.Text(k.Key), strconv.Itoa(k.Requests), strconv.Itoa(k.Denied),
			fmt.Sprintf("%.0f", k.UnitsDenied), duration(k.FirstDeniedMS).String(),
		})
	}
	if len(r.DeniedBy) > 0 {
		rows[0] = append(rows[0], "mostly by")
		for i, k := range r.MostLimited {
			rows[i+1] = append(rows[i+1], table.Text(k.MostlyBy))
		}
	}
	return table.Markdown(rows)
}

func (r *Report) percent(requests int) float64 { return 100 * float64(requests) / float64(r.Requests) }

func duration(ms int64) time.Duration { return time.Duration(ms) * time.Millisecond }
