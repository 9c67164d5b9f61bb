package bench

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/service"
	"github.com/natslimit/natslimit/limiter"
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func page(t *testing.T) string {
	return string(must(os.ReadFile("../../../../docs/reference/performance.md"))(t))
}

// quoted returns the first group of each match of pattern in the page on sizing.
func quoted(t *testing.T, pattern string) (found []string) {
	sizing := string(must(os.ReadFile("../../../../docs/operating/sizing.md"))(t))
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(sizing, -1) {
		found = append(found, match[1])
	}
	if found == nil {
		t.Fatalf("the page has nothing like %s", pattern)
	}
	return found
}

func TestThePageNamesEveryScenarioAndTable(t *testing.T) {
	text := page(t)
	for _, s := range Scenarios() {
		if !strings.Contains(text, "`"+s.Name+"`") {
			t.Errorf("the page lacks the scenario %s", s.Name)
		}
	}
	for _, layout := range layouts {
		if !strings.Contains(text, "### "+layout.heading+"\n") {
			t.Errorf("the page lacks the table %q", layout.heading)
		}
	}
}

// mappedServer starts a NATS server with the page's configuration.
func mappedServer(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "nats.conf")
	if err := os.WriteFile(path, []byte(quoted(t, "(?s)```conf\n(.*?)```")[0]), 0o600); err != nil {
		t.Fatal(err)
	}
	opts := must(server.ProcessConfigFile(path))(t)
	opts.Host, opts.Port, opts.NoSigs = "127.0.0.1", server.RANDOM_PORT, true
	ns := must(server.NewServer(opts))(t)
	ns.Start()
	t.Cleanup(ns.Shutdown)
	if !ns.ReadyForConnections(time.Minute) {
		t.Fatal("the server did not start")
	}
	return ns.ClientURL()
}

func connect(t *testing.T, url string) *nats.Conn {
	nc := must(nats.Connect(url))(t)
	t.Cleanup(nc.Close)
	return nc
}

func serve(t *testing.T, url, prefix string) *limiter.Node {
	nc := connect(t, url)
	node := must(limiter.Join(t.Context(), nc, limiter.Config{Prefix: prefix, Logger: slog.New(slog.DiscardHandler)}))(t)
	t.Cleanup(func() { _ = node.Close(context.Background()) })
	must(service.Start(nc, node, service.Options{}))(t)
	return node
}

func TestThePagesMappingGivesEachTenantOneCluster(t *testing.T) {
	url := mappedServer(t)
	var shards []*limiter.Node
	for _, prefix := range quoted(t, `natslimit serve .*--prefix (\S+)`) {
		shards = append(shards, serve(t, url, prefix))
	}
	nc := connect(t, url)
	ctx := t.Context()

	const tenants = 20
	for i := range tenants {
		tenant := fmt.Sprint("tenant", i)
		c := must(client.New(nc, client.Options{Prefix: "limits." + tenant, Timeout: time.Minute, Fallback: client.ReturnError}))(t)
		check := limiter.Check{Key: tenant + ":user", Limit: 3, Window: 24 * time.Hour}
		passes := func() (n int) {
			for range 5 {
				if must(c.Allow(ctx, check))(t).Allowed {
					n++
				}
			}
			return n
		}
		fresh := passes()
		must(c.Refund(ctx, check))(t)
		refunded := passes()
		must(c.Reset(ctx, check))(t)
		if reset := passes(); fresh != 3 || refunded != 1 || reset != 3 {
			t.Errorf("%s: %d passed at first, %d after a refund and %d after a reset; want 3, 1 and 3", tenant, fresh, refunded, reset)
		}
	}
	keys := 0
	for _, shard := range shards {
		members := shard.Status().Members
		keys += members[0].Keys
		if len(members) != 1 || members[0].Keys == 0 {
			t.Errorf("%s has %d members and %d keys; want it alone, with some of the keys", shard.Prefix(), len(members), members[0].Keys)
		}
	}
	if keys != tenants {
		t.Errorf("the clusters have %d keys between them, want %d", keys, tenants)
	}

	subject, body, _ := strings.Cut(quoted(t, `nats request (.*)'`)[0], " '")
	if reply := must(nc.Request(subject, []byte(body), time.Minute))(t); !strings.Contains(string(reply.Data), `"remaining":99`) {
		t.Errorf("the page's request got %s", reply.Data)
	}
}
