package main

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/replay"
)

// lab runs a command line, and returns all that it printed with each run of spaces made one.
func lab(t *testing.T, stdin, line string) (string, error) {
	t.Helper()
	var out strings.Builder
	root := newRoot()
	root.SetArgs(strings.Fields(line))
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&out)
	err := root.ExecuteContext(t.Context())
	return strings.Join(strings.Fields(out.String()), " "), err
}

func expectOutput(t *testing.T, stdin, line string, wants ...string) {
	t.Helper()
	out, err := lab(t, stdin, line)
	for _, want := range wants {
		if err != nil || !strings.Contains(out, want) {
			t.Errorf("%s: want %q in\n%s\nerror: %v", line, want, out, err)
		}
	}
}

// edgeBurst has one key spend 10 just before a minute ends and try 10 more half a minute later.
var edgeBurst = "offset_ms,key,cost\n0,calm,2\n" + strings.Repeat("59000,busy,1\n", 10) + strings.Repeat("90000,busy,1\n", 10)

func TestReplayComparesTheClusterWithExactLimiters(t *testing.T) {
	expectOutput(t, edgeBurst+"90000,busy,1\n", "replay - --limit 10 --window 1m --algorithm fixed_window",
		"Requests: 22, units: 23, keys: 2, span: 1m30s",
		"| 5 nodes, bounded | 21 | 1 | 22 | - | 200.0% |",
		"| one node | 21 | 1 | 22 | +0.000% | 200.0% |",
		"| exact log | 11 | 11 | 12 | +83.333% | 100.0% |",
		"limited: 1 of 2", "| busy | 21 | 1 | 1 | 1m30s |")
	expectOutput(t, edgeBurst, "replay - --limit 10 --window 1m", "| 5 nodes, bounded | 11 | 10 | 12 | - | 100.0% |", "| busy | 20 | 10 | 10 | 1m30s |")
	expectOutput(t, edgeBurst, "replay - --limit 10 --window 1m --algorithm rolling_window --nodes 1", "| one node | 11 | 10 | 12 | - | 100.0% |")
}

func TestReplayTakesARuleWithItsOverridesAndIgnoresShadow(t *testing.T) {
	t.Chdir(t.TempDir())
	rules := "rules:\n- {name: other, limit: 1, window: 1s}\n" +
		"- {name: api, limit: 1, window: 1h, shadow: true, consistency: strict, overrides: [{key: 'b*', unlimited: true}]}\n"
	if err := os.WriteFile("rules.yaml", []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	expectOutput(t, edgeBurst, "replay - --config rules.yaml --rule api", "| one node | 20 | 1 | 20 |", "| exact log | 20 | 1 | 20 |", "| calm | 1 | 1 | 2 | 0s |")
	if _, err := lab(t, edgeBurst, "replay - --config rules.yaml"); err == nil || !strings.Contains(err.Error(), `["other" "api"]`) {
		t.Errorf("two rules and no choice gave %v", err)
	}
}

func TestReplayFollowsTheCalendarAcrossMonthsOfSilence(t *testing.T) {
	trace := "time,key\n2030-01-01 00:30,a\n2030-01-31 23:30,a\n2030-02-01 00:30,a\n2030-09-01 00:30,a\n"
	expectOutput(t, trace, "replay - --limit 1 --calendar month --timezone Asia/Tokyo", "| 5 nodes, bounded | 3 | 1 |", "| a | 4 | 1 | 1 | 743h0m0s |")
}

func TestReplayShowsKeysAsTextAndCanSkipBadLines(t *testing.T) {
	expectOutput(t, "offset_ms,key\n0,\x1b[2J|\nsoon,a\n", "replay - --limit 0 --window 1m --skip-bad-lines", "| `\"\\x1b[2J\\x7c\"` | 1 | 1 |", "skipping line 3")
}

func TestReplayMergesFilesAndReportsInJSON(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"late.log":    `web-1 | 10.0.0.9 - - [01/Jan/2030:00:00:02 +0000] "GET / HTTP/1.1" 200 5 "-" "-" "2001:db8::1, 10.0.0.8"`,
		"early.jsonl": `{"ts":1893456000,"x_forwarded_for":"2001:db8::2"}`,
		"rotated.log": "",
		"offsets.csv": "0,a",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const limit = " --limit 1 --window 1m --trusted-proxies 10.0.0.8,172.16.0.0/12"
	var out strings.Builder
	root := newRoot()
	root.SetArgs(strings.Fields("replay late.log rotated.log early.jsonl --json" + limit))
	root.SetOut(&out)
	root.SetErr(io.Discard)
	var got struct {
		Files []traceFile
		replay.Report
	}
	if err := errors.Join(root.ExecuteContext(t.Context()), json.Unmarshal([]byte(out.String()), &got)); err != nil {
		t.Fatal(err)
	}
	want := []replay.Key{{Key: "2001:db8::/64", Requests: 2, Denied: 1, UnitsDenied: 1, FirstDeniedMS: 2000}}
	if !slices.Equal(got.MostLimited, want) || len(got.Files) != 2 || got.Files[1].Key != "x_forwarded_for" || got.Limiters[0].Admitted != 1 {
		t.Errorf("got %s", &out)
	}
	for files, want := range map[string]string{"late.log ./late.log": "count twice", "late.log offsets.csv": "replay them apart"} {
		if _, err := lab(t, "", "replay "+files+limit); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q in it", files, err, want)
		}
	}
}

func TestReplayCountsWrongDecisions(t *testing.T) {
	expectOutput(t, strings.Repeat("0,a\n", 50), "replay - --limit 2 --window 1m --nodes 3 --consistency eventual",
		"| wrongly denied | wrongly admitted |", "| 3 nodes, eventual | 0 | 4 | 8.000% | | one node | 0 | 0 | 0.000% |")
}

func TestPlanPrintsThePublishedPaceOfAFullKey(t *testing.T) {
	expectOutput(t, "", "plan --nodes 25 --rate 250 --limit 300 --window 30s",
		"25.00 times the limit", "| 1.00 | 100 ms | 9 | 130 ms | 184 ms | 216 ms | 300 ms | 144 (48.0%) |")
}

func TestSweepWritesItsTableCSVAndPlots(t *testing.T) {
	t.Chdir(t.TempDir())
	expectOutput(t, "", "sweep --out out --quick --nodes 5 --profiles tight --distributions uniform", "| bounded | +0.0% /", "| split | +0.0% / 0 |")
	data, err := os.ReadFile(filepath.Join("out", "results.csv"))
	if err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(strings.NewReader(string(data))).ReadAll()
	if err != nil || len(rows) < 12 {
		t.Fatalf("%d rows, error %v", len(rows), err)
	}
	for column, want := range map[string]string{"strategy": "bounded", "nodes": "5", "runs": "1", "admitted": "10", "over_pct_max": "0"} {
		if got := rows[1][slices.Index(rows[0], column)]; got != want {
			t.Errorf("%s is %q, want %q", column, got, want)
		}
	}
	for _, name := range []string{"results.md", "pareto-tight-uniform.svg", "timeline-tight-uniform.svg"} {
		if data, err := os.ReadFile(filepath.Join("out", name)); !strings.Contains(string(data), "push-once") {
			t.Errorf("%s does not name push-once; error %v", name, err)
		}
	}
}

func TestMistakesGetAnErrorThatNamesTheCause(t *testing.T) {
	t.Chdir(t.TempDir())
	for line, want := range map[string]string{
		"sweep":                                   "--out",
		"sweep --out x --profiles spiky":          `"spiky" is not one of spike,`,
		"sweep --out x --nodes 0":                 "--nodes must be",
		"sweep --out x --runs 0":                  "--runs must be",
		"sweep --out x --latency -1ms":            "--latency must be",
		"sweep --out x --live --strategies split": "only in the simulator",
		"replay":                                          "one trace",
		"replay - --limit 5":                              "--window",
		"replay - --limit 5 --window 60":                  "with a unit",
		"replay - --limit 5 --window 1m --burst 9":        "--burst needs",
		"replay - --rule api":                             "--rule needs --config",
		"replay - --limit 5 --window 1m":                  `-: line 23: cost "many"`,
		"replay gone.csv --limit 5 --window 1m":           "gone.csv: ",
		"plan --nodes 3":                                  "required",
		"plan --nodes 3 --rate NaN --limit 5 --window 1m": "--rate must be",
	} {
		if _, err := lab(t, edgeBurst+"1,a,many\n", line); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q in it", line, err, want)
		}
	}
}

func TestReplayTakesPlansFromAFlagAndFromTheTrace(t *testing.T) {
	t.Chdir(t.TempDir())
	rules := "rules:\n- {name: api, limits: [{name: hourly, limit: 1, window: 1h}], plans: [{name: pro, limits: [{name: hourly, limit: 3}]}]}\n"
	if err := os.WriteFile("rules.yaml", []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	const line = "replay - --config rules.yaml --nodes 1"
	const table = "offset_ms,key,tier\n0,a,\n1,a,\n2,a,pro\n3,a,pro\n4,a,pro\n"
	expectOutput(t, table, line, "| one node | 1 | 4 |", "| hourly | 4 |")
	expectOutput(t, table, line+" --plan pro", "| a | 5 | 2 | 2 | 3ms | hourly |")
	expectOutput(t, table, line+" --plan-field tier", `plan: "tier"`, "| a | 5 | 2 | 2 | 1ms | hourly |")
	log := strings.Repeat(`{"ts":1893456000,"key":"a","org":{"tier":"pro"}}`+"\n", 4)
	expectOutput(t, log, line+" --plan-field org.tier", "| one node | 3 | 1 |")
	for flags, want := range map[string]string{" --plan gold": "unknown_plan", " --plan-field level": `no column "level"`, " --anchor 2026-01-31": "calendar"} {
		if _, err := lab(t, table, line+flags); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q in it", flags, err, want)
		}
	}
}
