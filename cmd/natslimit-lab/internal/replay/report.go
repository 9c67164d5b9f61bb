package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
	"github.com/natslimit/natslimit/limiter"
)

// Report has the figures of a replay. Units are floats because the sum of many costs may not fit
// an integer.
type Report struct {
	Requests int     `json:"requests"`
	Units    float64 `json:"units"`
	Keys     int     `json:"keys"`
	SpanMS   int64   `json:"span_ms"`
	// Limiters begins with the cluster that was asked for, which the remaining fields describe.
	Limiters    []Limiter `json:"limiters"`
	Waited      int       `json:"waited"`
	Degraded    int       `json:"degraded"`
	KeysLimited int       `json:"keys_limited"`
	// DeniedBy has each limit of a rule with several. A denial counts for the one that denied for longest.
	DeniedBy []Denials `json:"denied_by,omitempty"`
	// LeftOut names the rule's concurrency limits, since a trace does not say how long each request ran.
	LeftOut []string `json:"left_out,omitempty"`
	// MostLimited begins with the key that was denied most.
	MostLimited []Key `json:"most_limited"`
}

// Limiter sums up the decisions of one limiter.
type Limiter struct {
	Name string `json:"name"`
	// Nodes is zero for the exact log.
	Nodes           int     `json:"nodes"`
	Admitted        int     `json:"admitted"`
	Denied          int     `json:"denied"`
	UnitsAdmitted   float64 `json:"units_admitted"`
	WronglyDenied   int     `json:"wrongly_denied"`
	WronglyAdmitted int     `json:"wrongly_admitted"`
	// FullestWindow is a fraction of the limit. It is nil if every limit is a calendar quota.
	FullestWindow *float64 `json:"fullest_window"`
}

// Denials counts the requests that one of a rule's limits denied.
type Denials struct {
	Name   string `json:"name"`
	Denied int    `json:"denied"`
}

// Key sums up the denials of one key.
type Key struct {
	Key           string  `json:"key"`
	Requests      int     `json:"requests"`
	Denied        int     `json:"denied"`
	UnitsDenied   float64 `json:"units_denied"`
	FirstDeniedMS int64   `json:"first_denied_after_ms"`
	// MostlyBy names the limit that denied it most often, under a rule with several.
	MostlyBy string `json:"mostly_by,omitempty"`
}

// run is a trace under a rule. Each limiter's decisions on it are in the order of requests.
type run struct {
	requests []trace.Request
	keys     []history
	rule     limiter.Rule
}

func (r run) report(cluster []decision, nodes int) *Report {
	report := &Report{
		Requests: len(r.requests), Keys: len(r.keys), SpanMS: r.offset(len(r.requests) - 1),
		Limiters: []Limiter{r.judge(cluster, nodes)}, MostLimited: []Key{},
	}
	for row, d := range cluster {
		report.Units += float64(r.requests[row].Cost)
		if d.wait > 0 {
			report.Waited++
		}
		if d.degraded {
			report.Degraded++
		}
	}
	report.DeniedBy = r.deniedBy(nil, cluster)
	for _, h := range r.keys {
		key := r.denials(h, cluster)
		if key.Denied == 0 {
			continue
		}
		byLimit := r.deniedBy(h.rows, cluster)
		for i, limit := range byLimit {
			report.DeniedBy[i].Denied += limit.Denied
		}
		if byLimit != nil {
			key.MostlyBy = slices.MaxFunc(byLimit, func(a, b Denials) int { return a.Denied - b.Denied }).Name
		}
		report.MostLimited = append(report.MostLimited, key)
	}
	report.KeysLimited = len(report.MostLimited)
	slices.SortFunc(report.MostLimited, func(a, b Key) int { return cmp.Or(cmp.Compare(b.Denied, a.Denied), cmp.Compare(a.Key, b.Key)) })
	return report
}

func (r run) denials(h history, decisions []decision) Key {
	key := Key{Key: h.key, Requests: len(h.rows)}
	for _, row := range h.rows {
		if !decisions[row].allowed {
			key.UnitsDenied += float64(r.requests[row].Cost)
			key.Denied++
			if key.Denied == 1 {
				key.FirstDeniedMS = r.offset(row)
			}
		}
	}
	return key
}

// deniedBy counts the denials among some rows for each of the rule's several limits.
func (r run) deniedBy(rows []int, decisions []decision) (counts []Denials) {
	for _, limit := range r.rule.Limits {
		count := Denials{Name: limit.Name}
		for _, row := range rows {
			if d := decisions[row]; !d.allowed && d.limitName == limit.Name {
				count.Denied++
			}
		}
		counts = append(counts, count)
	}
	return counts
}

func (r run) offset(row int) int64 { return r.requests[row].At.Sub(r.requests[0].At).Milliseconds() }

// judge sums up what a cluster decided, and how often it was wrong.
func (r run) judge(decisions []decision, nodes int) Limiter {
	l := r.sum("one node", decisions)
	l.Nodes = nodes
	if nodes > 1 {
		l.Name = fmt.Sprintf("%d nodes, %s", nodes, r.consistencies())
	}
	for _, h := range r.keys {
		l.WronglyDenied += h.wronglyDenied(r.requests, decisions)
		l.WronglyAdmitted += h.wronglyAdmitted(r.requests, decisions)
	}
	return l
}

// consistencies names those of the rule's limits, each once.
func (r run) consistencies() string {
	var names []string
	for _, limit := range limitsOf(r.rule) {
		names = append(names, string(limit.Consistency))
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), " and ")
}

func (r run) exactLog() Limiter {
	decisions := make([]decision, len(r.requests))
	for _, h := range r.keys {
		h.decideExactly(r.requests, decisions)
	}
	return r.sum("exact log", decisions)
}

func (r run) sum(name string, decisions []decision) Limiter {
	l := Limiter{Name: name}
	for row, d := range decisions {
		if d.allowed {
			l.Admitted++
			l.UnitsAdmitted += float64(r.requests[row].Cost)
		}
	}
	l.Denied = len(decisions) - l.Admitted
	if slices.ContainsFunc(limitsOf(r.rule), func(l limiter.Limit) bool { return l.Calendar == "" }) {
		fullest := 0.0
		for _, h := range r.keys {
			fullest = max(fullest, h.fullestWindow(r.requests, decisions))
		}
		l.FullestWindow = &fullest
	}
	return l
}
