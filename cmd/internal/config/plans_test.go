package config

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

var samePlans = map[string]string{
	"plans.yaml": `rules:
  - name: api
    limits:
      - {name: burst, limit: 5, window: 1s, counts: requests}
      - {name: monthly, limit: 1000, calendar: month, keep_usage: true, anchor: 2026-01-31}
    plans:
      - name: free
      - name: pro
        limits: [{name: burst, limit: 50}, {name: monthly, unlimited: true}]
    overrides:
      - {key: "staff:*", plan: pro, limits: [{name: burst, limit: 7}]}
      - {key: ann, name: monthly, limit: 9}
  - name: plain
    limit: 10
    calendar: day
    anchor: 2026-01-31T09:30:00+01:00
    plans: [{name: pro, limit: 100}]
`,
	"plans.json": `{"rules": [
	{"name": "api",
	 "limits": [{"name": "burst", "limit": 5, "window": "1s", "counts": "Requests"},
		{"name": "monthly", "limit": 1e3, "calendar": "month", "keepUsage": true, "anchor": "2026-01-31"}],
	 "plans": [{"name": "free", "limits": []},
		{"name": "pro", "limits": [{"name": "burst", "limit": 50}, {"name": "monthly", "limit": null, "unlimited": true}]}],
	 "overrides": [{"key": "staff:*", "plan": "pro"}, {"key": "staff:*", "name": "burst", "limit": 7},
		{"key": "ann", "limits": [{"name": "monthly", "limit": 9}]}]},
	{"name": "plain", "limit": 10, "calendar": "day", "anchor": "2026-01-31T09:30:00+01:00",
	 "plans": [{"name": "pro", "limits": [{"limit": 100}]}]}]}`,
	"plans.toml": `[[rules]]
name = "api"
overrides = [{key = "staff:*", plan = "pro", limits = [{name = "burst", limit = 7}]}, {key = "ann", name = "monthly", limit = 9}]
[[rules.limits]]
name = "burst"
limit = 5
window = "1s"
counts = "requests"
[[rules.limits]]
name = "monthly"
limit = 1_000
calendar = "month"
keep-usage = true
anchor = 2026-01-31
[[rules.plans]]
name = "free"
[[rules.plans]]
name = "pro"
[[rules.plans.limits]]
name = "burst"
limit = 50
[[rules.plans.limits]]
name = "monthly"
unlimited = true
[[rules]]
name = "plain"
limit = 10
calendar = "day"
anchor = 2026-01-31T09:30:00+01:00
[[rules.plans]]
name = "pro"
limit = 100
`,
}

func TestLimitsAndPlansAreReadFromEveryFormat(t *testing.T) {
	want := []limiter.Rule{{
		Name: "api",
		Limits: []limiter.Limit{
			{Name: "burst", Limit: 5, Window: time.Second, Counts: limiter.CountsRequests},
			{Name: "monthly", Limit: 1000, Calendar: limiter.Month, KeepUsage: true, Anchor: "2026-01-31"},
		},
		Plans: []limiter.Plan{
			{Name: "free"},
			{Name: "pro", Limits: []limiter.PlanLimit{{Name: "burst", Limit: 50}, {Name: "monthly", Unlimited: true}}},
		},
		Overrides: []limiter.Override{
			{Key: "staff:*", Plan: "pro"}, {Key: "staff:*", Name: "burst", Limit: 7}, {Key: "ann", Name: "monthly", Limit: 9},
		},
	}, {
		Name: "plain", Limit: 10, Calendar: limiter.Day, Anchor: "2026-01-31T09:30:00+01:00",
		Plans: []limiter.Plan{{Name: "pro", Limits: []limiter.PlanLimit{{Limit: 100}}}},
	}}
	for name, text := range samePlans {
		c, err := Sources{File: name}.Parse([]byte(text))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if !reflect.DeepEqual(c.Rules, want) {
			t.Errorf("%s:\n got %+v\nwant %+v", name, c.Rules, want)
		}
	}
}

func TestAnAnchorMayBeATimeOfTOMLWithASpace(t *testing.T) {
	const text = "[[rules]]\nname = 'a'\nlimit = 1\ncalendar = 'day'\nanchor = 2026-01-31 09:30:00+01:00"
	if _, err := (Sources{File: "f.toml"}).Parse([]byte(text)); err != nil {
		t.Error(err)
	}
}

func TestEachProblemOfALimitOrAPlanIsReportedOnceWithCauseAndPlace(t *testing.T) {
	// The parts of a case are the lines of the rule, from line 3 on.
	const (
		two   = "limits:; - {name: b, limit: 5, window: 1s}; - {name: m, limit: 9, calendar: month, keep_usage: true}; "
		plain = "limit: 5; window: 1m; "
	)
	nine := "limits:"
	for i := range 9 {
		nine += fmt.Sprintf("; - {name: n%d, limit: 1, window: 1s}", i)
	}
	for _, c := range []struct{ lines, place, cause string }{
		{"limits: []", "3:11", `rule "a": limits must have 1 to 8 entries`},
		{nine, "4:3", "limits must have 1 to 8 entries, not 9"},
		{"limits: 5; window: 1m", "3:11", "did you mean limit?"},
		{"limits: {b: {limit: 5}}; plans: [{name: p, limits: [{name: b, limit: 1}]}]", "3:11", "limits must be a list"},
		{"limits: [b]", "3:12", "each entry must have fields"},
		{two + "limit: 0", "6:10", "limit and limits exclude each other; move it"},
		{two + "limit: 7", "6:10", "limit and limits exclude each other; move it"},
		{two + "window: 1m", "6:11", "window and limits exclude each other; move it"},
		{two + "- {limit: 1, window: 1s}", "6:5", `rule "a", limit 3: name is missing`},
		{two + "- {name: b, limit: 1, window: 1m}", "6:12", `name "b" is already that of limits[0]`},
		{two + `- {name: "x\ty", limit: 1, window: 1m}`, "6:12", "1 to 64 bytes of printable text"},
		{two + "- {name: " + strings.Repeat("x", 65) + ", limit: 1, window: 1m}", "6:12", "1 to 64 bytes"},
		{two + "- {name: c, window: 1m}", "6:5", `limit "c": limit is missing`},
		{two + "- {name: c, limit: 1}", "6:5", `limit "c": window is missing`},
		{two + "- {name: c, limit: 1, window: 1m, burst: 2}", "6:44", "burst needs algorithm token_bucket"},
		{two + "- {name: c, limit: 1, window: 1m, counts: request}", "6:45", "not one of cost, requests"},
		{two + "- {name: c, limit: 1, window: 1m, keep_usage: true}", "6:49", "keep_usage needs a calendar"},
		{two + "- {name: c, limit: 1, window: 1m, anchor: 2026-01-31}", "6:45", "anchor needs a calendar"},
		{two + "- {name: c, limit: 1, calendar: day, anchor: 31/01/2026}", "6:48", "anchor must be a date such as"},
		{two + "- {name: c, limit: 1, calendar: year, anchor: 2026-01-31, keep_usage: true}", "6:35", "not one of day"},
		{two + "- {name: c, limit: 1, window: 1m, plans: []}", "6:37", `unknown field "plans"`},
		{two + "- {name: c, limit: 1, window: 1m, shadow: false}; shadow: true", "6:45", "cannot be false while the rule's is true"},
		{two + "- {name: c, limit: 1, calendar: day}; timezone: Mars/Olympus", "7:13", `rule "a": timezone "Mars/Olympus"`},
		{two + "consistency: strict", "6:16", "strict for only one of the limits; move it"},
		{
			"limits:; - {name: b, limit: 5, window: 1s, consistency: strict}; - {name: c, limit: 5, window: 1m, consistency: strict}",
			"5:50", `limit "c": consistency may be strict for only one limit, and limits[0] is`,
		},
		{"limits: [{name: b, limit: 5, window: 1s}]; anchor: 2026-01-31", "4:11", "none of the limits has one"},
		{plain + "keep_usage: true", "5:15", "keep_usage needs a calendar"},
		{plain + "anchor: 2026-01-31", "5:11", "anchor needs a calendar"},

		{two + "plans: {pro: {}}; overrides: [{key: k, plan: pro}]", "6:10", "plans must be a list"},
		{two + "plans:; - limits: []", "7:5", "plan 1: name is missing"},
		{two + "plans:; - name: p; - name: p", "8:11", `name "p" is already that of plans[0]`},
		{two + "plans:; - {name: p, limit: 5}", "7:22", "must say which limit it is for"},
		{two + "plans:; - {name: p, limits: [{name: x, limit: 1}]}", "7:31", `plan "p", limit "x": name "x" is not a limit of the rule, which has "b", "m"`},
		{two + "plans:; - {name: p, limits: [{limit: 1}]}", "7:24", "name is missing; say which limit"},
		{two + "plans:; - {name: p, limits: [{name: b}]}", "7:24", "limit is missing; give one, or set unlimited"},
		{two + "plans:; - {name: p, limits: [{name: b, limit: 1, unlimited: true}]}", "7:41", "exclude each other"},
		{two + "plans:; - {name: p, limits: [{name: b, limit: 1, window: 1m}]}", "7:52", "window cannot differ by plan"},
		{two + "plans:; - {name: p, limits: [{name: b, limit: 1, colour: red}]}", "7:44", "the fields here are burst, limit, name, unlimited"},
		{two + "plans:; - {name: p, limits: [{name: b, limit: 1, burst: 2}]}", "7:51", "burst needs algorithm token_bucket"},
		{two + "plans:; - {name: p, limits: [{name: b, limit: 1}, {name: b, limit: 2}]}", "7:52", "is already that of limits[0]"},
		{plain + "plans:; - {name: p, limit: 9, calendar: day}", "6:35", "calendar cannot differ by plan"},
		{plain + "plans:; - {name: p, limit: 9, burst: 20}", "6:32", `plan "p": burst needs algorithm token_bucket`},
		{plain + "plans:; - {name: p, limits: [{name: b, limit: 1}]}", "6:31", "the rule has only its own; leave it out"},
		{"limit: 5; algorithm: concurrency; plans:; - {name: p, limit: 70000}", "6:22", "at most 65536 for concurrency"},
		{"unlimited: true; plans:; - {name: p, limit: 9}", "5:22", "has no window to count in"},

		{two + "overrides:; - {key: k, plan: p}", "7:20", `override "k": plan "p" is not a plan of the rule, which has none`},
		{two + "plans: [{name: pro}]; overrides:; - {key: k, plan: Pro}", "8:20", `which has "pro"`},
		{two + "plans: [{name: p}]; overrides:; - {key: k, plan: p, limit: 0}", "8:20", "plan and limit exclude each other"},
		{two + "plans: [{name: p}]; overrides:; - {key: k, plan: p, unlimited: true}", "8:20", "plan excludes"},
		{two + "overrides:; - {key: k, limit: 5}", "7:5", `name is missing; say which limit is meant: "b", "m"`},
		{two + "overrides:; - {key: k, name: x, limit: 5}", "7:20", "is not a limit of the rule"},
		{two + "overrides:; - {key: k, name: m, limit: 5, window: 1h}", "7:41", "would replace the calendar by which usage is kept"},
		{two + "overrides:; - {key: k, limits: [{unlimited: true}]}", "7:23", "name is missing"},
		{
			two + "overrides:; - {key: j, limits: [{name: b, limit: 1}, {name: m, limit: 1}]}; - {key: k, name: b, limit: 1}; - {key: k, name: b, limit: 2}",
			"9:11", `key "k" is already that of overrides[1]`,
		},
	} {
		text := "rules:\n- name: a\n  " + strings.ReplaceAll(c.lines, "; ", "\n  ") + "\n"
		_, err := Sources{File: "f.yaml"}.Parse([]byte(text))
		if err == nil {
			t.Errorf("%s: accepted", c.lines)
			continue
		}
		got := err.Error()
		if !strings.HasPrefix(got, "f.yaml:"+c.place+": ") || !strings.Contains(got, c.cause) || strings.Contains(got, "\n") {
			t.Errorf("%s:\n got %s\nwant one line: %s: ...%s", c.lines, got, c.place, c.cause)
		}
	}
}
