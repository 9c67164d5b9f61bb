//go:build chromium

package httpapi_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

var llmRule = limiter.Rule{
	Name: "llm",
	Limits: []limiter.Limit{
		{Name: "requests", Limit: 20, Window: time.Hour, Counts: limiter.CountsRequests},
		{Name: "daily", Limit: 10_000, Calendar: limiter.Day},
		{Name: "monthly", Limit: 50_000, Calendar: limiter.Month, KeepUsage: true},
	},
	Plans: []limiter.Plan{
		{Name: "pro", Limits: []limiter.PlanLimit{{Name: "requests", Limit: 200}, {Name: "daily", Limit: 100_000}, {Name: "monthly", Limit: 500_000}}},
		{Name: "enterprise", Limits: []limiter.PlanLimit{{Name: "monthly", Unlimited: true}}},
	},
}

// choose picks the option of a list that has a text.
func (b *browser) choose(selector, text string) {
	b.t.Helper()
	script := fmt.Sprintf(`(list => { list.value = [...list.options].find((o) => o.text === %s).value; return list.dispatchEvent(new Event("change")) })
		(document.querySelector(%s))`, quoted(text), quoted(selector))
	if b.eval(script) != "true" {
		b.t.Fatalf("%s has no option %q", selector, text)
	}
}

func TestThePageShowsAKeysLimitsSideBySideAndExportsUsage(t *testing.T) {
	const markup = `<img src=x onerror="document.title='run'">`
	odd := limiter.Rule{Name: "odd", Limits: []limiter.Limit{{Name: markup, Limit: 1, Window: time.Hour}}, Plans: []limiter.Plan{{Name: markup}}}
	c := startWithJetStream(t, llmRule, odd)
	for _, check := range []limiter.Check{{Rule: "llm", Plan: "pro", Anchor: "2026-01-31", Cost: 40_000}, {Rule: "odd"}} {
		check.Key = "=acme"
		_, err := c.Node.Allow(t.Context(), check)
		apitest.Must(t, err)
	}
	b := openPage(t, c, httpapi.Options{Token: "s3cret", AdminToken: "root"})
	downloads := t.TempDir()
	b.call("Browser.setDownloadBehavior", fmt.Sprintf(`{"behavior":"allow","downloadPath":%s}`, quoted(downloads)), nil)
	b.enter("#unlock input", "root")
	b.click("#unlock button")
	b.await("body:not(.locked) #rules", "Plan enterprise: monthly unlimited")
	b.enter("#search input", "=acme")
	b.click("#search button")
	b.await("#counters", "denied by "+markup)
	b.await("#counters", "llm, plan pro")
	b.await("#counters", "monthly40,000 of 500,000460,000 left500,000 per month, anchor 2024-01-31")
	for _, width := range []int{1200, 400} {
		b.look("plans", width, 1700)
		b.expectNone("not side by side", ".limits li", `(li) => li.offsetTop !== li.parentNode.firstChild.offsetTop`)
	}
	if got := b.eval(`document.title + document.images.length`); got != "natslimit0" {
		t.Errorf("a name became markup: %s", got)
	}

	wantExport := func(file, pattern string) {
		t.Helper()
		b.click("#export button")
		b.await("#exported", "Saved as "+file)
		var saved []byte
		apitest.Until(t, "the file is saved", func() bool {
			saved, _ = os.ReadFile(filepath.Join(downloads, file))
			return len(saved) > 0
		})
		if !regexp.MustCompile("^rule,name,key,start,end,used\n" + pattern + "$").Match(saved) {
			t.Errorf("%s has %q", file, saved)
		}
	}
	wantExport("usage-llm-present.csv", "llm,monthly,'=acme,.*,40000\n")
	b.choose("#export [name=previous]", "Previous period")
	wantExport("usage-llm-previous.csv", "")

	const llmButtons = "#counters tr:nth-child(3) .buttons button"
	b.click(llmButtons + ":last-child")
	b.choose("#target select", "To the plan enterprise")
	b.click("#confirm")
	b.await("#outcome", "Set to plan enterprise")
	b.choose("#target select", "The limit daily")
	b.enter("dialog [name=limit]", "70,000")
	b.click("#confirm")
	b.await("#outcome", "Set to daily: 70,000")
	b.look("target", 400, 700)
	b.click("#close")
	b.await("#counters", "40,000 of 70,000")
	b.await("#counters", "40,000, unlimited")
	b.click(llmButtons)
	b.click("#confirm")
	b.await("#outcome", "Cleared 40,000")
	b.click("#close")

	// A node that is cut off cannot say what it has counted.
	nc := apitest.Connect(t, c.Server)
	apitest.Join(t, nc, limiter.Config{Name: "beta"}, llmRule, odd)
	b.await("#health", "2 members")
	nc.Close()
	b.choose("#export [name=previous]", "Present period")
	wantExport("usage-llm-present-INCOMPLETE.csv", "(.*\n)?INCOMPLETE,.*\n")
	b.await("#exported.bad", "This export is incomplete")
}
