package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/middleware"
	"github.com/natslimit/natslimit/limiter"
)

func complete(ctx context.Context, limits *client.Client, org string, estimate int64, model func(context.Context) int64) (err error) {
	held, err := limiter.Hold(ctx, limits, limiter.Check{Rule: "llm", Key: org, Cost: estimate})
	if err != nil {
		return err
	}
	// Release frees the stream even if the model panics. The estimate then stays counted.
	defer func() { err = errors.Join(err, held.Release()) }()
	if !held.Allowed {
		denial := held.Results[0]
		return fmt.Errorf("too many %s: %s", denial.LimitName, denial.Reason)
	}
	_, err = held.Settle(0, model(held.Context())) // 0 picks the first check, here the only one
	return err
}

func runJob(ctx context.Context, limits *client.Client, tenant string, job func(context.Context) error) error {
	return limits.Acquire(ctx, limiter.Check{Rule: "jobs", Key: tenant, TTL: 30 * time.Second}, job)
}

func guardLogin(limits *client.Client, login http.Handler) http.Handler {
	return middleware.New(limits, middleware.Options{
		NoHeaders: true, // do not tell a guesser how many tries are left
		Limits: []middleware.Limit{{
			Check:  limiter.Check{Rule: "login"},
			Key:    func(r *http.Request) string { return strings.ToLower(strings.TrimSpace(r.FormValue("user"))) },
			Counts: func(status int) bool { return status == http.StatusUnauthorized },
			Clears: func(status int) bool { return status == http.StatusSeeOther },
		}},
	})(login)
}

func crawl(limits *client.Client, page *http.Request) (*http.Response, error) {
	if _, err := limits.Wait(page.Context(), limiter.Check{Rule: "crawl", Key: page.URL.Hostname()}); err != nil {
		return nil, err
	}
	return http.DefaultClient.Do(page)
}

// recipes names the guide that shows each of the functions above.
var recipes = map[string]string{
	"complete":   "docs/guides/llm-gateway.md",
	"runJob":     "docs/guides/job-pool.md",
	"guardLogin": "docs/guides/logins.md",
	"crawl":      "docs/guides/pacing.md",
}

// recipeRules returns a config file with the rules of all those guides, and fails if a guide shows another function than this file has.
func recipeRules(t *testing.T) string {
	source, rules := string(must(os.ReadFile("recipes_test.go"))), "rules:\n"
	for function, guide := range recipes {
		shown := regexp.MustCompile(`(?ms)^func ` + function + `\(.*?^}$`).FindString(page(guide))
		if shown == "" || !strings.Contains(source, shown) {
			t.Errorf("this file does not run %s as %s shows it", function, guide)
		}
		for _, block := range configBlock.FindAllStringSubmatch(page(guide), -1) {
			rules += strings.TrimPrefix(block[2], "rules:\n")
		}
	}
	return configFile(t, rules)
}

// TestTheRecipesDoWhatTheirPageSays tries the cases that a guide states but does not walk through. The walks are in testenv/manual.
func TestTheRecipesDoWhatTheirPageSays(t *testing.T) {
	t.Parallel()
	url := startNode(t, "--config", recipeRules(t)).serving().embeddedURL()
	nc := must(nats.Connect(url))
	defer nc.Close()
	limits := must(client.New(nc, client.Options{Fallback: client.ReturnError, Timeout: patience}))
	t.Run("gateway", func(t *testing.T) { tryGateway(shell{t, url}, limits) })
	t.Run("pool", func(t *testing.T) { tryPool(shell{t, url}, limits) })
	t.Run("script", func(t *testing.T) { tryScript(shell{t, url}) })
	t.Run("login", func(t *testing.T) { tryLogin(shell{t, url}, limits) })
	t.Run("logins in flight", func(t *testing.T) { tryLoginsInFlight(shell{t, url}, limits) })
	t.Run("login spellings", func(t *testing.T) { tryLoginSpellings(shell{t, url}, limits) })
	t.Run("crawler", func(t *testing.T) { tryCrawler(t, limits) })
}

func tryGateway(s shell, limits *client.Client) {
	// Each call starts another while it streams, until the seats run out.
	var denial error
	var model func(context.Context) int64
	model = func(ctx context.Context) int64 {
		denial = errors.Join(denial, complete(ctx, limits, "org", 5000, model))
		return 600
	}
	if err := complete(s.t.Context(), limits, "org", 100, model); err != nil || !strings.HasPrefix(fmt.Sprint(denial), "too many streams") {
		s.t.Errorf("the first call got %v, and the third %v", err, denial)
	}
	s.expect("peek org --rule llm", 0, "tokens: 398800 of")
	s.expect("peek org --rule llm", 0, "requests: 498 of")
	s.expect("peek org --rule llm", 0, "streams: 2 of 2")
}

func tryPool(s shell, limits *client.Client) {
	var started atomic.Int64
	var jobs sync.WaitGroup
	finish := make(chan struct{})
	for range 8 {
		jobs.Go(func() {
			if err := runJob(s.t.Context(), limits, "t", func(context.Context) error { started.Add(1); <-finish; return nil }); err != nil {
				s.t.Error(err)
			}
		})
	}
	eventually(s.t, "three jobs run", func() bool { return started.Load() >= 3 })
	s.expect("peek t --rule jobs", 1, "0 of 3")
	atOnce := started.Load()
	close(finish)
	jobs.Wait()
	if atOnce != 3 || started.Load() != 8 {
		s.t.Errorf("%d jobs ran at once, and %d in all", atOnce, started.Load())
	}
	s.expect("peek t --rule jobs", 0, "3 of 3")
}

func tryScript(s shell) {
	folder := s.t.TempDir()
	job := []byte("#!/bin/sh\nnatslimit peek tenant:7 --rule jobs\nexit 7\n")
	if err := errors.Join(os.Symlink(must(os.Executable()), filepath.Join(folder, "natslimit")), os.WriteFile(filepath.Join(folder, "job"), job, 0o700)); err != nil {
		s.t.Fatal(err)
	}
	command := regexp.MustCompile(`(?m)^\$ (natslimit run .*)`).FindStringSubmatch(page(recipes["runJob"]))[1]
	script := exec.CommandContext(s.t.Context(), "/bin/sh", "-c", command)
	script.Dir, script.Env = folder, []string{asMain, "PATH=" + folder, "NATS_URL=" + s.url, "GORACE=atexit_sleep_ms=0"}
	if output, err := script.Output(); script.ProcessState.ExitCode() != 7 || !strings.HasPrefix(string(output), "allowed: 2 of 3") {
		s.t.Errorf("the script printed %q and ended with %v", output, err)
	}
	s.expect("peek tenant:7 --rule jobs", 0, "3 of 3")
}

func tryLogin(s shell, limits *client.Client) {
	site := guardLogin(limits, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.FormValue("password") != "right" {
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	try := func(password string, times, status int) {
		s.t.Helper()
		for range times {
			w := httptest.NewRecorder()
			site.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/?user=ann&password="+password, nil))
			if w.Code != status {
				s.t.Fatalf("a %s password got %d, want %d", password, w.Code, status)
			}
		}
	}
	try("right", 8, http.StatusOK)
	try("wrong", 5, http.StatusUnauthorized)
	try("right", 2, http.StatusTooManyRequests)
	s.expect("peek ann --rule login", 1, "blocked, retry after (59m|1h)")
	s.expect("reset ann --rule login", 0, "^reset: 5 of 5")
	try("right", 1, http.StatusOK)
}

// tryLoginsInFlight has each good login start another before it answers, until one is turned away.
func tryLoginsInFlight(s shell, limits *client.Client) {
	var site http.Handler
	inFlight := 0
	logIn := func() { site.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/?user=cy", nil)) }
	site = guardLogin(limits, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		inFlight++
		if inFlight < 10 {
			logIn()
		}
	}))
	logIn()
	if inFlight != 5 {
		s.t.Errorf("%d logins were in flight at once, want 5", inFlight)
	}
	s.expect("peek cy --rule login", 0, "^allowed: 5 of 5")
}

func tryLoginSpellings(s shell, limits *client.Client) {
	site := guardLogin(limits, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }))
	for _, name := range []string{"Bob", "bob", "bob%20", "%09BOB"} {
		site.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/?user="+name, nil))
	}
	s.expect("peek bob --rule login", 0, "1 of 5")
}

func tryCrawler(t *testing.T, limits *client.Client) {
	site := httptest.NewServer(http.NotFoundHandler())
	defer site.Close()
	var crawlers sync.WaitGroup
	began := time.Now()
	for range 4 {
		crawlers.Go(func() {
			if response, err := crawl(limits, must(http.NewRequestWithContext(t.Context(), http.MethodGet, site.URL, nil))); err != nil {
				t.Error(err)
			} else {
				_ = response.Body.Close()
			}
		})
	}
	crawlers.Wait()
	if time.Since(began) < 600*time.Millisecond {
		t.Errorf("four pages took only %v", time.Since(began))
	}
}
