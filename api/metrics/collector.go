package metrics

import (
	"maps"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/natslimit/natslimit/api/internal/tally"
	"github.com/natslimit/natslimit/api/service"
	"github.com/natslimit/natslimit/limiter"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("natslimit_"+name, help, labels, nil)
}

var (
	ready       = describe("ready", "1 while the node is synced and can take requests, hear its peers and be heard.")
	members     = describe("members", "Live nodes, this one included.")
	missing     = describe("members_missing", "Nodes that lately vanished without a goodbye.")
	rulesDiffer = describe("members_rules_differ", "Live nodes whose rules are not this node's.")
	clockSkew   = describe("clock_skew_seconds", "Largest distance between this node's clock and a peer's.")
	keys        = describe("keys", "Counters held.")
	replicas    = describe("replicas", "Nodes that hold each bounded key, or 0 if all do.")
	lacking     = describe("keys_lacking_copies", "Keys that this node owns and that fewer nodes have than should.")
	openTickets = describe("tickets_open", "Tickets that this node keeps until they are settled or expire.")
	seatsHeld   = describe("seats_held", "Seats held in the pools that this node owns.")
	waiters     = describe("seat_waiters", "Checks that wait for a seat at this node.")
	interval    = describe("gossip_interval_seconds", "Present time between gossip rounds.")
	fanOut      = describe("gossip_fan_out", "Present number of peers in a gossip round.")
	pressure    = describe("gossip_pressure", "How full the fullest key is, smoothed, from 0 to 1.")
	velocity    = describe("gossip_velocity", "Arrival rate of the busiest key against its limit, smoothed, from 0 to 1.")

	decisions        = describe("decisions_total", "Checks that this node answered.", "rule", "result", "path")
	admitted         = describe("admitted_units_total", "Units that this node's answers admitted.", "rule")
	overAdmitted     = describe("over_admitted_total", "Units found over the limit once counts merged.", "rule")
	evictions        = describe("evictions_total", "Counters dropped before their time.")
	expiredTickets   = describe("tickets_expired_total", "Tickets that expired before they were settled.")
	waited           = describe("seat_wait_seconds", "Time that the checks which got a seat had waited for it.")
	gossipMessages   = describe("gossip_messages_total", "Frames between nodes, heartbeats aside.", "direction")
	gossipBytes      = describe("gossip_bytes_total", "Payload of the frames between nodes, heartbeats aside.", "direction")
	gossipLag        = describe("gossip_lag_seconds", "Time from a spend on a peer to its merge here.")
	repairs          = describe("repairs_total", "Pulls started to mend lost frames.")
	snapshotFailures = describe("snapshot_failures_total", "Failed writes of the state file.")

	requestDuration = describe("request_duration_seconds", "Time from taking up a request to answering it.")
	requestErrors   = describe("errors_total", "Refused requests and refused elements of batches.", "code")
	routed          = describe("routed_checks_total", "Checks that clients sent straight to this node, as their owner.")
	dropped         = describe("dropped_messages_total", "Requests and frames shed under overload or dropped as unusable.")
)

type source struct {
	node    *limiter.Node
	service *service.Service
}

// collector reads a node's figures at each scrape.
type collector struct {
	source atomic.Pointer[source]
	direct tally.Requests
}

// Describe sends nothing, since the set of metrics grows once the node has joined.
func (*collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c *collector) Collect(ch chan<- prometheus.Metric) {
	out := scrape(ch)
	src := c.source.Load()
	if src != nil && src.service.Ready() {
		out.gauge(ready, 1)
	} else {
		out.gauge(ready, 0)
	}
	if src == nil {
		return
	}
	stats, served := src.node.Stats(), src.service.Stats()
	out.status(src.node.Status())
	out.decisions(stats)
	out.gossip(stats)
	out.gauge(openTickets, float64(stats.OpenTickets))
	out.counter(expiredTickets, stats.ExpiredTickets)
	out.gauge(seatsHeld, float64(stats.SeatsHeld))
	out.gauge(waiters, float64(stats.Waiters))
	out.histogram(waited, stats.Waited)

	totals := tally.Totals{Errors: served.Errors, Duration: served.Duration}
	c.direct.AddTo(&totals)
	out.histogram(requestDuration, totals.Duration)
	for code, n := range totals.Errors {
		out.counter(requestErrors, n, string(code))
	}
	out.counter(routed, served.Routed)
	out.counter(dropped, stats.Dropped+served.Dropped)
}

type scrape chan<- prometheus.Metric

func (s scrape) status(st limiter.Status) {
	var differ int
	var skew time.Duration
	for _, m := range st.Members {
		skew = max(skew, m.Skew.Abs())
		if m.RulesDiffer {
			differ++
		}
	}
	s.gauge(members, float64(len(st.Members)))
	s.gauge(missing, float64(st.Missing))
	s.gauge(replicas, float64(st.Replicas))
	s.gauge(rulesDiffer, float64(differ))
	s.gauge(clockSkew, skew.Seconds())
	s.gauge(pressure, st.Pressure)
	s.gauge(velocity, st.Velocity)
	if len(st.Members) > 0 {
		self := st.Members[0]
		s.gauge(keys, float64(self.Keys))
		s.gauge(lacking, float64(self.LackingCopies))
		s.gauge(interval, self.Interval.Seconds())
		s.gauge(fanOut, float64(self.FanOut))
	}
}

// decisions reports some series while they are still zero, because Prometheus cannot see the increase with
// which a series first appears. Those of inline checks exist from the start, and a rule's over-admission
// exists from the rule's first decision.
func (s scrape) decisions(stats limiter.Stats) {
	counts := map[[3]string]uint64{{"", "allowed", "local"}: 0, {"", "denied", "local"}: 0}
	over := map[string]uint64{"": 0}
	for _, d := range stats.Decisions {
		counts[[3]string{d.Rule, d.Result, d.Path}] += d.Count
		over[d.Rule] = 0
	}
	maps.Copy(over, stats.OverAdmitted)
	for labels, n := range counts {
		s.counter(decisions, n, labels[:]...)
	}
	for rule, n := range over {
		s.counter(admitted, stats.Admitted[rule], rule)
		s.counter(overAdmitted, n, rule)
	}
	s.counter(evictions, stats.Evictions)
	s.counter(snapshotFailures, stats.SnapshotFailures)
}

func (s scrape) gossip(stats limiter.Stats) {
	for direction, traffic := range map[string]limiter.Traffic{"sent": stats.Sent, "received": stats.Received} {
		s.counter(gossipMessages, traffic.Messages, direction)
		s.counter(gossipBytes, traffic.Bytes, direction)
	}
	s.histogram(gossipLag, stats.Lag)
	s.counter(repairs, stats.Repairs)
}

func (s scrape) gauge(desc *prometheus.Desc, value float64) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value)
}

// counter must not panic on a label, since a peer can name a rule that this node never vetted.
func (s scrape) counter(desc *prometheus.Desc, n uint64, labels ...string) {
	metric, err := prometheus.NewConstMetric(desc, prometheus.CounterValue, float64(n), labels...)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s <- metric
}

func (s scrape) histogram(desc *prometheus.Desc, h limiter.Histogram) {
	s <- prometheus.MustNewConstHistogram(desc, h.Count, h.Sum, h.Buckets)
}
