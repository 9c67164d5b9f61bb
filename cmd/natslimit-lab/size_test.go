package main

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/model"
)

func TestPlanSizesAClusterByWhatRunsOutFirst(t *testing.T) {
	const plan = "plan --check-cpu 50us --nats-cpu 10us --check-bytes 200 --key-bytes 300 --node-cores 4 --node-gb 2 "
	for flags, want := range map[string][]string{
		"--rate 1e6 --keys 1e6":              {"nodes 21,", "cores 50.0, and 10.0", "memory 0.9 GB", "traffic 200.0 MB/s"},
		"--rate 1e6 --keys 1e6 --replicas 6": {"nodes 42,", "cores 100.0, and 20.0", "memory 1.8 GB", "traffic 400.0 MB/s"},
		"--rate 1e3 --keys 1.1e7":            {"nodes 9,", "keys 3,666,667 each; max_keys 6,111,111"},
		"--rate 1 --keys 1 --replicas 2":     {"nodes 2,"},
		"--rate 1e7 --keys 1":                {"nodes 209,", "Take larger nodes"},
	} {
		expectOutput(t, "", plan+flags, want...)
	}
}

func TestPlanRefusesWhatItCannotSize(t *testing.T) {
	for flags, want := range map[string]string{
		"--keys 1 --replicas 0":                        "--replicas must be",
		"--keys 1 --node-gb 0":                         "--node-gb must be",
		"--keys 1 --node-cores NaN":                    "--node-cores must be",
		"--keys 1 --check-cpu -1us":                    "--check-cpu must be",
		"--keys 1 --config f":                          "[config keys]",
		"--nodes 3 --limit 5 --window 1m --replicas 2": "[nodes replicas]",
		"--nodes 3":                                    "missing [limit window]",
		"--replicas 2":                                 "[nodes keys] is required",
	} {
		if _, err := lab(t, "", "plan --rate 1 "+flags); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q in it", flags, err, want)
		}
	}
}

const (
	performancePage = "docs/reference/performance.md"
	sizingPage      = "docs/operating/sizing.md"
)

// onPage returns the groups of the first match of a pattern.
func onPage(t *testing.T, name, pattern string) []string {
	t.Helper()
	page, err := os.ReadFile("../../" + name)
	match := regexp.MustCompile(pattern).FindStringSubmatch(string(page))
	if match == nil {
		t.Fatalf("the page has nothing like %s: %v", pattern, err)
	}
	return match[1:]
}

func TestPlanTakesItsCostsFromThePerformancePage(t *testing.T) {
	const cell = ` *([^|\n]+?) *\|`
	row := onPage(t, performancePage, `\| 25 +\| +3 \|`+strings.Repeat(cell, 6))
	key := onPage(t, performancePage, `five times: resident bytes a key +\|`+cell)
	costs := model.MeasuredCosts()
	for _, cost := range []struct {
		quoted string
		used   time.Duration
	}{{row[3], costs.CheckCPU}, {row[4], costs.CheckCPU + costs.NATSCPU}} {
		if d, err := time.ParseDuration(strings.ReplaceAll(cost.quoted, " ", "")); err != nil || d != cost.used {
			t.Errorf("the page has %s, and plan %v", cost.quoted, cost.used)
		}
	}
	if row[5] != fmt.Sprint(costs.CheckBytes) || key[0] != fmt.Sprint(costs.KeyBytes) {
		t.Errorf("the page has %s bytes a check and %s a key, and plan %+v", row[5], key[0], costs)
	}
	example := onPage(t, sizingPage, "(?s)\\$ natslimit-lab (plan [^\n]*)\n(.*?)```")
	expectOutput(t, "", example[0], strings.Join(strings.Fields(example[1]), " "))
}
