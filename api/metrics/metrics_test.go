package metrics_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/api/metrics"
	"github.com/natslimit/natslimit/limiter"
)

func scrape(t *testing.T, m *metrics.Metrics) string {
	t.Helper()
	w := httptest.NewRecorder()
	m.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

// wantLines looks for lines that start with "natslimit_" and the given texts.
func wantLines(t *testing.T, text string, starts ...string) {
	t.Helper()
	for _, start := range starts {
		if !strings.Contains(text, "\nnatslimit_"+start) {
			t.Errorf("no line starts with natslimit_%s", start)
		}
	}
}

func TestReloadsAreCountedBeforeTheNodeJoins(t *testing.T) {
	t.Parallel()
	m := metrics.New()
	wantLines(t, scrape(t, m), "ready 0", "rule_reload_successful 1", `rule_reloads_total{result="failure"} 0`)
	m.RecordReload(errors.New("broken"))
	wantLines(t, scrape(t, m), "rule_reload_successful 0", `rule_reloads_total{result="failure"} 1`)
	m.RecordReload(nil)
	wantLines(t, scrape(t, m), "rule_reload_successful 1", `rule_reloads_total{result="success"} 1`)
}

func TestMetricsFollowTheNodeAndNeverItsKeys(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, limiter.Rule{Name: "one", Limit: 1, Window: apitest.Year})
	m := metrics.New()
	m.Watch(c.Node, c.Service)

	requests := []string{`{"rule":"one","key":"secret"}`, `{"rule":"one","key":"secret"}`, `{"rule":"secret","key":"k"}`, `[1,2]`}
	for i := range 100 {
		requests = append(requests, fmt.Sprintf(`{"key":"secret%d","limit":5,"window":"1h"}`, i))
	}
	for _, request := range requests {
		_, err := c.Conn.Request("limiter.allow", []byte(request), apitest.Patience)
		apitest.Must(t, err)
	}
	m.RecordRequest(time.Minute, limiter.BadRequest)
	apitest.Until(t, "the last request is counted", func() bool { return c.Service.Stats().Duration.Count == 104 })

	text := scrape(t, m)
	wantLines(t, text,
		`decisions_total{path="local",result="allowed",rule=""} 100`,
		`decisions_total{path="local",result="allowed",rule="one"} 1`,
		`decisions_total{path="local",result="denied",rule="one"} 1`,
		`errors_total{code="bad_request"} 3`, `errors_total{code="unknown_rule"} 1`, `errors_total{code="forbidden"} 0`,
		`request_duration_seconds_bucket{le="+Inf"} 105`, `over_admitted_total{rule="one"} 0`, `admitted_units_total{rule=""} 100`,
		"ready 1", "members 1", "members_missing 0", "members_rules_differ 0", "clock_skew_seconds 0", "keys 101", "replicas 0", "keys_lacking_copies 0",
		"evictions_total 0", "routed_checks_total 0", "dropped_messages_total 0", "repairs_total 0", "snapshot_failures_total 0",
		"gossip_interval_seconds ", "gossip_fan_out ", "gossip_pressure ", "gossip_velocity ", "gossip_lag_seconds_count 0",
		`gossip_messages_total{direction="sent"} `, `gossip_bytes_total{direction="received"} `,
	)
	if strings.Contains(text, "secret") || !strings.Contains(text, "\ngo_goroutines ") {
		t.Errorf("a client's text is a label, or the Go collector is off:\n%s", text)
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}

	apitest.Join(t, apitest.Connect(t, c.Server), limiter.Config{})
	apitest.Until(t, "the peer's other rules show", func() bool {
		return strings.Contains(scrape(t, m), "\nnatslimit_members_rules_differ 1\n")
	})
}
