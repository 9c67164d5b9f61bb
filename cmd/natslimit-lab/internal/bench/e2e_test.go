//go:build e2e

package bench

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/testenv"
)

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "child" {
		fmt.Println(RunChild(context.Background(), os.Args[2:], os.Stdout))
		os.Exit(1) // a child is killed, unless it fails
	}
	os.Exit(m.Run())
}

func options(names ...string) Options {
	return Options{
		Scenarios: slices.DeleteFunc(Scenarios(), func(s Scenario) bool { return !slices.Contains(names, s.Name) }),
		Duration:  200 * time.Millisecond, Repeats: 1, Nodes: []int{2}, Keys: 20_000, Replicas: 2,
		Child: []string{os.Args[0], "child"}, Progress: io.Discard,
	}
}

func TestScenariosRunOnRealProcesses(t *testing.T) {
	t.Setenv("NATSLIMIT_INLINE_LIMITS", "false") // must not reach the nodes
	report := must(Run(t.Context(), options("batch-1", "owner", "flood", "growth")))(t)
	speedRows, summaryRows := 10, 7
	if _, err := exec.LookPath("redis-server"); err != nil {
		speedRows, summaryRows = 7, 4
	}
	for id, want := range map[tableID]int{speedTable: speedRows, summaryTable: summaryRows, growthTable: 1} {
		if len(report.rows[id]) != want {
			t.Errorf("want %d rows under %s in\n%s", want, layouts[id].heading, report.Markdown())
		}
	}
}

func TestTheReplicasScenarioFindsEachNodesPart(t *testing.T) {
	rows := must(Run(t.Context(), options("replicas")))(t).rows[replicasTable]
	// An even part is 2 in 12.
	if percent := must(strconv.ParseFloat(strings.TrimSuffix(rows[0][1], "%"), 64))(t); len(rows) != 9 || percent < 16.6 || percent > 25 {
		t.Errorf("got %q", rows)
	}
}

func TestANodeThatCannotStartIsReportedWithItsOutput(t *testing.T) {
	opts := options("single-1")
	opts.Natslimit = must(exec.LookPath("go"))(t)
	if _, err := Run(t.Context(), opts); err == nil || !strings.Contains(err.Error(), "go serve: unknown command") {
		t.Errorf("got %v", err)
	}
}

func TestTheRedisScriptIsASlidingWindow(t *testing.T) {
	s := &session{Options: options(), dir: t.TempDir()}
	ctx := t.Context()
	defer s.close()
	must(s.findRedis(ctx))(t)
	if s.Redis == "" {
		t.Skip("redis-server is not installed")
	}
	_, addr, err := s.startRedisServer(ctx)
	if err != nil {
		t.Fatal(err)
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	defer func() { _ = client.Close() }()

	// Unix time is now half way through the second epoch of this window.
	window := time.Duration(time.Now().UnixMilli()*2/3) * time.Millisecond
	for _, connect := range []func(context.Context, string, workload) (*system, error){connectGoRedis, connectRueidis} {
		must(client.FlushAll(ctx).Result())(t)
		must(client.HSet(ctx, key(1), "e", 0, "c", 9, "p", 10).Result())(t)
		single := must(connect(ctx, addr, workload{keys: 2, batch: 1, limit: 10, window: window}))(t)
		for i, want := range []int{10, 5} {
			passed := 0
			for range 15 {
				passed += must(single.load.call(i))(t)
			}
			if ttl := must(client.PTTL(ctx, key(i)).Result())(t); passed != want || ttl < window {
				t.Errorf("%s, key %d: %d passed and it expires in %v; want %d, and to outlast the next epoch", single.name, i, passed, ttl, want)
			}
		}
		pipelined := must(connect(ctx, addr, workload{keys: 5, batch: 5, limit: 10, window: window}))(t)
		if got := must(pipelined.load.call(0))(t); got != 3 {
			t.Errorf("%s: a pipeline of 2 spent keys and 3 fresh ones admitted %d", pipelined.name, got)
		}
		closeAll([]*system{single, pipelined})
	}
}

func TestBothSidesOfAContestAdmitTheSame(t *testing.T) {
	s := &session{Options: options(), dir: t.TempDir()}
	ctx := t.Context()
	defer s.close()
	must(s.findRedis(ctx))(t)
	if s.Redis == "" {
		t.Skip("redis-server is not installed")
	}
	_, addr, err := s.startRedisServer(ctx)
	if err != nil {
		t.Fatal(err)
	}
	server := must(dialRueidis(addr))(t)
	defer server.Close()
	limits := must(client.New(testenv.Start(t, 1).Conn(), client.Options{Fallback: client.ReturnError}))(t)

	const day = 24 * time.Hour
	keys := new(keySupply)
	for _, test := range []struct {
		job    job
		quotas []quota
		want   int
	}{
		{ten, []quota{{10, day}}, 10},
		{threeByAll, []quota{{9, day}, {4, 2 * day}, {20, 3 * day}}, 4},
		{settled, []quota{{5*settledCost + reservedCost, day}}, 6},
	} {
		key := keys.take(1)
		sides := map[string]call{"natslimit": test.job.ours(ctx, limits, test.quotas, key), "Redis": test.job.theirs(ctx, server, test.quotas, key)}
		for side, call := range sides {
			passed := 0
			for range 15 {
				passed += must(call(0))(t)
			}
			if passed != test.want {
				t.Errorf("%s: %s admitted %d, want %d", test.job.name, side, passed, test.want)
			}
		}
	}
}
