//go:build e2e

package e2e

import (
	"bufio"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/natslimit/natslimit/limiter"
)

func TestAnExportOfUsageIsExactAcrossARollingRestart(t *testing.T) {
	const keys = 12_000
	rules := writeFile(t, filepath.Join(t.TempDir(), "rules.yaml"), `rules:
  - name: api
    limits: [{name: rate, limit: 100, window: 1h}, {name: monthly, limit: 1000, calendar: month, keep_usage: true}]`)
	c, s, _ := plainCluster(t, 3, "--config", rules, "--replicas", "2", "--owner-timeout", "5s")
	var checks []limiter.Check
	for i := range keys {
		checks = append(checks, limiter.Check{Rule: "api", Key: fmt.Sprintf("key%05d", i), Cost: int64(1 + i%50), Anchor: fmt.Sprintf("2026-01-%02d", 1+i%31)})
	}
	calls := connect(t, s.url(), patience)
	for batch := range slices.Chunk(checks, limiter.MaxBatch) {
		_, err := calls.AllowBatch(t.Context(), batch)
		must(t, err)
	}

	cmd := exec.CommandContext(t.Context(), filepath.Join(binaries, "natslimit"), "usage", "--rule", "api", "--csv", "--nats-url", s.url())
	var warnings strings.Builder
	cmd.Stderr = &warnings
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	// The command can be no more than a pipe's worth ahead of its reader, so each restart falls within the export.
	rows := bufio.NewScanner(out)
	rows.Scan() // the header
	originals := c.running()
	for i, check := range checks {
		if i%(keys/len(originals)) == 0 {
			originals[i/(keys/len(originals))].stop()
			c.launch(s.url()).awaitServing()
		}
		rows.Scan()
		if row := rows.Text(); !strings.HasPrefix(row, "api,monthly,"+check.Key+",") || !strings.HasSuffix(row, fmt.Sprint(",", check.Cost)) {
			t.Fatalf("the row of %s, which used %d, is %q", check.Key, check.Cost, row)
		}
	}
	if rows.Scan() {
		t.Errorf("a row too many: %s", rows.Text())
	}
	if err := cmd.Wait(); err != nil {
		t.Errorf("%v: %s", err, &warnings)
	}

	c.running()[0].kill()
	wantPrinted(t, []string{"usage", "--rule", "api", "--csv", "--key", "key00000", "--nats-url", s.url()}, 1, "warning: ", "the usage is incomplete")
}
