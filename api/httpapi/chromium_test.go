//go:build chromium

package httpapi_test

import (
	"bufio"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

var screenshots = flag.String("screenshots", "", "absolute path of a folder to save pictures of the status page in")

// browser drives one tab of Chromium through the DevTools protocol, on a pair of pipes.
type browser struct {
	t       *testing.T
	to      *os.File
	from    *bufio.Reader
	last    int
	session string
}

func startBrowser(t *testing.T) *browser {
	commands, to, err := os.Pipe()
	apitest.Must(t, err)
	from, answers, err := os.Pipe()
	apitest.Must(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	cmd := exec.CommandContext(ctx, "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--user-data-dir="+t.TempDir(),
		"--disable-background-networking", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars", "--remote-debugging-pipe")
	cmd.ExtraFiles = []*os.File{commands, answers}
	apitest.Must(t, cmd.Start())
	apitest.Must(t, answers.Close())
	t.Cleanup(func() {
		_, _ = to.WriteString(`{"id":0,"method":"Browser.close"}` + "\x00")
		_ = cmd.Wait()
		cancel()
	})
	b := &browser{t: t, to: to, from: bufio.NewReader(from)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", `{"url":"about:blank"}`, &tab)
	b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId":%q,"flatten":true}`, tab.TargetID), &tab)
	b.session = fmt.Sprintf(`"sessionId":%q,`, tab.SessionID)
	return b
}

func (b *browser) call(method, params string, result any) {
	b.t.Helper()
	b.last++
	_, err := fmt.Fprintf(b.to, `{"id":%d,%s"method":%q,"params":%s}`+"\x00", b.last, b.session, method, params)
	apitest.Must(b.t, err)
	var message struct {
		ID            int
		Result, Error json.RawMessage
	}
	for message.ID != b.last {
		text, err := b.from.ReadBytes(0)
		apitest.Must(b.t, err)
		apitest.Must(b.t, json.Unmarshal(text[:len(text)-1], &message))
	}
	if message.Error != nil {
		b.t.Fatalf("%s: %s", method, message.Error)
	} else if result != nil {
		apitest.Must(b.t, json.Unmarshal(message.Result, result))
	}
}

func quoted(text string) []byte {
	data, _ := json.Marshal(text)
	return data
}

// eval returns the value of a script as text, or nothing if it throws.
func (b *browser) eval(script string) string {
	var answer struct{ Result struct{ Value string } }
	b.call("Runtime.evaluate", fmt.Sprintf(`{"expression":%s}`, quoted("String("+script+")")), &answer)
	return answer.Result.Value
}

func (b *browser) await(selector, text string) {
	b.t.Helper()
	var shown string
	for deadline := time.Now().Add(apitest.Patience); !strings.Contains(shown, text); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("%s shows %q, and not %q; the header says %q", selector, shown, text, b.eval(`document.querySelector("#health").textContent`))
		}
		shown = b.eval(fmt.Sprintf("document.querySelector(%s).textContent", quoted(selector)))
	}
}

func (b *browser) click(selector string) {
	b.t.Helper()
	if b.eval(fmt.Sprintf("document.querySelector(%s).click()", quoted(selector))) == "" {
		b.t.Fatalf("there is no %s", selector)
	}
}

func (b *browser) enter(selector, text string) {
	b.eval(fmt.Sprintf("(e => { e.focus(); e.select() })(document.querySelector(%s))", quoted(selector)))
	b.call("Input.insertText", fmt.Sprintf(`{"text":%s}`, quoted(text)), nil)
}

// look fails if anything is wider than a window, and saves a picture of it if that was asked for.
func (b *browser) look(name string, width, height int) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width":%d,"height":%d,"deviceScaleFactor":1,"mobile":false}`, width, height), nil)
	b.eval("scrollTo(0, 0)")
	if wide := b.eval(`[...document.querySelectorAll("html, section, dialog")].filter((e) => e.scrollWidth > e.clientWidth).map((e) => e.textContent.slice(0, 40)).concat("none")`); wide != "none" {
		b.t.Errorf("too wide for %d px: %q", width, wide)
	}
	if *screenshots != "" {
		var picture struct{ Data []byte }
		b.call("Page.captureScreenshot", "{}", &picture)
		apitest.Must(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprint(name, "-", width, ".png")), picture.Data, 0o600))
	}
}

func TestAnOperatorFindsUnblocksAndRaisesAKeyOnThePage(t *testing.T) {
	rules := []limiter.Rule{
		{Name: "api", Limit: 100, Window: time.Hour, Overrides: []limiter.Override{{Key: "10.0.0.0/8", Unlimited: true}}},
		{Name: "login", Limit: 5, Window: time.Minute, Block: 15 * time.Hour},
		{Name: "search", Limit: 40, Window: time.Second, Algorithm: limiter.TokenBucket},
		llmRule,
	}
	c := startWithJetStream(t, rules...)
	embedded := apitest.Join(t, apitest.Connect(t, c.Server), limiter.Config{Name: "beta", Version: "v1.2.3"}, rules...)
	go func() {
		for i := 0; t.Context().Err() == nil; i++ {
			checks := []limiter.Check{{Key: "tenant:7", Rule: "api"}, {Key: "tenant:7", Rule: "api"}, {Key: fmt.Sprint("tenant:", 100+i%500), Rule: "api"}, {Key: "crawler", Rule: "search"}}
			checks = append(checks, limiter.Check{Key: "steady", Limit: 1e9, Window: time.Hour})
			if i%20 == 0 {
				checks = append(checks, limiter.Check{Key: "203.0.113.9", Rule: "login"}, limiter.Check{Key: "tenant:7", Rule: "llm", Plan: "pro", Cost: 900})
			}
			_, _ = embedded.AllowBatch(t.Context(), checks)
			time.Sleep(15 * time.Millisecond)
		}
	}()
	// A chart starts at the rates of the page's first poll, so the load must have begun by then.
	apitest.Until(t, "the busy rules have a rate", func() bool {
		top, err := c.Node.Top(t.Context(), admin.Query{})
		apitest.Must(t, err)
		inline, api := top.Rates[0], top.Rates[1]
		return inline.Rule == "" && inline.Allowed > 0 && api.Allowed > 0
	})
	site := httptest.NewServer(attached(c, httpapi.Options{Addr: loopback, Token: "s3cret", AdminToken: "root"}))
	defer site.Close()
	b := startBrowser(t)
	b.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, strings.Replace(site.URL, "://", "://operator:s3cret@", 1)), nil)
	b.await("#health", "2 members · Ready")
	b.await("#rates", "login")
	b.await(".locked #refusal", "http.admin_token")
	b.look("locked", 1200, 760)
	b.look("locked", 400, 900)
	b.enter("#unlock input", "wröng鍵")
	b.click("#unlock button")
	b.await(".locked #refusal", "http.admin_token")
	if shown := b.eval(`document.querySelectorAll("#top tr, #rules tr, #overrides tr").length`); shown != "0" {
		t.Errorf("without the admin token, the page has %s rows of keys and rules", shown)
	}
	b.enter("#unlock input", "root")
	b.click("#unlock button")
	b.await("body:not(.locked) #top tr", "tenant:7")
	b.click("#top button")
	b.await("#counters", "100 of 100")
	if *screenshots != "" {
		time.Sleep(15 * time.Second) // for the charts
		b.click("#search button")
		time.Sleep(time.Second)
	}
	b.look("page", 1200, 900)

	const markup = `<img src=x onerror="document.title='run'"></td>&amp;`
	b.click("#counters .buttons button:last-child")
	for field, text := range map[string]string{"limit": "9000", "note": markup, "token": "s3cret"} {
		b.enter("dialog [name="+field+"]", text)
	}
	b.click("#confirm")
	b.await("#outcome", "http.admin_token")
	b.enter("dialog [name=token]", "root")
	b.click("#confirm")
	b.await("#outcome", "Set to 9,000, 60 min more")
	b.look("dialog", 400, 700)
	b.click("#close")
	b.await("#overrides", markup)
	b.await("#counters", "of 9,000")

	odd := []string{markup, "tab\tand\u202eturn", strings.Repeat("long", 250), "ключ:鍵"}
	for _, key := range odd {
		for range 3 {
			_, err := c.Node.Allow(t.Context(), limiter.Check{Key: key, Limit: 2, Window: time.Hour})
			apitest.Must(t, err)
		}
	}
	for _, shown := range []string{markup, `tab\u{9}and\u{202e}turn`, odd[2], odd[3]} {
		b.await("#top", shown)
	}
	b.enter("#search input", "*")
	b.click("#search button")
	b.await("#counters", "blocked for 15 h")
	b.enter("#search input", "*o*")
	b.click("#search button")
	b.await("#counters tr", "<img")
	b.look("all", 1200, 1500)
	b.look("all", 400, 2200)
	b.click("#counters .buttons button")
	b.click("#confirm")
	b.await("#outcome", "Cleared 2")
	b.click("#close")
	b.click("#overrides .buttons button")
	b.click("#confirm")
	b.await("#outcome", "Deleted")

	embedded.SetRules(nil)
	embedded.ReloadFailed(fmt.Errorf("line 3: %s", markup))
	b.await("#health", "Rules differ · Reload failed")
	b.await("#warnings", "beta failed to reload: line 3: "+markup)
	if got := b.eval(`document.title + document.images.length`); got != "natslimit0" {
		t.Errorf("a key or a note became markup: %s", got)
	}
	for row, rule := range []string{"inline", "api"} {
		selector := fmt.Sprintf("#rates tr:nth-child(%d)", row+1)
		b.await(selector, rule)
		points := b.eval(fmt.Sprintf(`document.querySelector("%s polyline").getAttribute("points")`, selector))
		if strings.Contains(points, "NaN") || strings.HasSuffix(strings.Fields(points)[0], ",30") {
			t.Errorf("the chart of the busy rule %s is broken, or starts at zero: %s", rule, points)
		}
	}
}

func TestThePageShowsHoldersAsTextAndWaiters(t *testing.T) {
	const markup = `<img src=x onerror="document.title='run'">`
	c := startWithJetStream(t, poolRule)
	check := limiter.Check{Rule: "pool", Key: "tenant:7", TTL: time.Hour, Holder: markup + "\x1b\u202e" + strings.Repeat("w", 80)}
	held, err := c.Node.Reserve(t.Context(), check)
	apitest.Must(t, err)
	check.Holder, check.QueueFor = "second", time.Hour
	for range 2 {
		go func() { _, _ = c.Node.Reserve(t.Context(), check) }()
	}
	apitest.Until(t, "two wait", func() bool { return c.Node.Stats().Waiters == 2 })
	site := httptest.NewServer(attached(c, httpapi.Options{Addr: loopback}))
	defer site.Close()
	b := startBrowser(t)
	b.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, site.URL), nil)
	b.await("#queues:not([hidden]) [data-column=Waiting]", "2")
	b.click("#fullest button")
	b.await("#counters", "2 waiting")
	b.await("#holding:not([hidden])", markup+`\u{1b}\u{202e}`)
	b.look("seats", 1200, 1100)
	b.look("seats", 400, 1500)
	if got := b.eval(`document.title + document.images.length`); got != "natslimit0" {
		t.Errorf("a label became markup: %s", got)
	}

	_, err = c.Node.Settle(t.Context(), held.Ticket, limiter.AsReserved)
	apitest.Must(t, err)
	b.await(`#seats [data-column="Waiters served"]`, "1")
	b.click("#search button")
	b.await("#holders", "second")
}
