package model

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter/admin"
)

// wrongUsage compares the nodes' totals of the present and the previous period with the model's. A strict
// counter's lie on JetStream, which an engine cannot list.
func (c *simulation) wrongUsage(r *Record) (findings []Finding) {
	for _, k := range r.keys {
		if !k.KeepUsage || k.strict() || len(k.acts) == 0 {
			continue
		}
		present := k.periodAround(c.Now())
		for _, p := range []period{k.periodAround(present.start.Add(-time.Second)), present} {
			findings = append(findings, c.wrongTotal(k, p)...)
		}
	}
	return findings
}

func (c *simulation) wrongTotal(k *key, p period) []Finding {
	var totals []int64
	var warnings []string
	for _, n := range c.Nodes() {
		page, err := n.Engine().Usage(admin.UsageQuery{Rule: k.Name, Name: k.limitName, Previous: !p.end.After(c.Now())})
		if err != nil {
			c.t.Fatal(err)
		}
		totals = append(totals, totalIn(page, p))
		if page.Incomplete {
			warnings = append(warnings, page.Warnings...)
		}
	}
	if k.Shadow {
		// A shadow limit warns of the checks that it would have denied. That is no fault, and excuses no other shortfall.
		warnings = slices.DeleteFunc(warnings, func(w string) bool { return strings.Contains(w, "a shadow limit") })
	}
	// The nodes that are no replicas have nothing.
	slices.Sort(totals)
	totals = totals[len(totals)-c.replicasOf(k.terms):]
	lastPeek := k.acts[len(k.acts)-1]
	least, most := lastPeek.usage(p)
	detail := fmt.Sprintf("%v has %v from %v, and must have from %d to %d; warnings: %q", k, totals, p.start.UTC(), least, most, warnings)
	switch total := totals[0]; {
	case total != slices.Max(totals):
		return []Finding{{"replicas disagree on a total", detail}}
	case total > most:
		return []Finding{{"a total was too high", detail}}
	case total < least && len(warnings) == 0:
		return []Finding{{"a total was short in silence", detail}}
	case len(warnings) > 0 && len(k.record.troubles) == 0:
		return []Finding{{"a total was incomplete without a fault", detail}}
	}
	return nil
}

func totalIn(page admin.Usage, p period) (total int64) {
	for _, used := range page.Usage {
		if used.Start.Equal(p.start) && used.End.Equal(p.end) {
			total += used.Used
		}
	}
	return total
}
