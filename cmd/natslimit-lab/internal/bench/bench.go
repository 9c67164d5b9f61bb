// Package bench measures the natslimit service as real processes on loopback, beside NATS
// responders that only echo and beside Redis.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/nats-io/nats.go"
)

const servicePackage = "github.com/natslimit/natslimit/cmd/natslimit"

// Options say what to measure, and with which programs.
type Options struct {
	Scenarios []Scenario
	// Duration is the length of a run, and Repeats the number of runs of each system.
	Duration time.Duration
	Repeats  int
	// Keys is the size of the large store in the keys, usage and replicas scenarios.
	Keys int
	// Replicas is the setting of the replicas scenario, and of further rows in growth and simulated.
	Replicas int
	// Nodes and Simulated are the cluster sizes of the growth and simulated scenarios.
	Nodes, Simulated []int
	// Natslimit and Redis are the programs to run. Empty means to look for them.
	Natslimit, Redis string
	// Profiles, if set, is a folder for the CPU profiles of the scenarios that time calls.
	Profiles string
	// Child is a command line that hands any further arguments to RunChild.
	Child []string
	// Progress gets a line for each step.
	Progress io.Writer
}

// Scenario is one measurement, which starts and ends its own nodes.
type Scenario struct {
	Name, About string
	run         func(*session, context.Context) error
}

// Scenarios returns every scenario, in the order of the report.
func Scenarios() []Scenario {
	var all []Scenario
	for _, r := range races {
		all = append(all, Scenario{r.name, r.title, r.run})
	}
	for _, t := range contests {
		all = append(all, Scenario{t.name, t.title, t.run})
	}
	return append(all,
		Scenario{"keys", "A large store: memory, p99, and latency during sync, snapshot and expiry", (*session).manyKeys},
		Scenario{"usage", "A large store: an export of its usage and a search of its keys, beside checks", (*session).usage},
		Scenario{"gossip", "Bytes of gossip for each changed key", (*session).gossip},
		Scenario{"replicas", "Keys divided among twelve nodes: memory, a join, and a crash", (*session).replicas},
		Scenario{"growth", "Cost of a decision as the cluster grows", (*session).growth},
		Scenario{"simulated", "The same in the simulator, at a fixed rate", (*session).simulated},
	)
}

// session is what the scenarios of one Run have in common.
type session struct {
	Options
	*Report
	dir      string
	children []*process
	natsURL  string
	nc       *nats.Conn
	server   *process
}

// Run measures the scenarios in turn. After an error, the report has what had been measured.
func Run(ctx context.Context, opts Options) (*Report, error) {
	s := &session{Options: opts, Report: &Report{}}
	var err error
	s.dir, err = os.MkdirTemp("", "natslimit-bench-")
	if err != nil {
		return s.Report, err
	}
	defer s.close()
	defer debug.SetGCPercent(debug.SetGCPercent(smallHeapGC))
	if err := s.open(ctx); err != nil {
		return s.Report, errors.Join(ctx.Err(), err)
	}
	for _, scenario := range opts.Scenarios {
		started := time.Now()
		earlierChildren := len(s.children)
		s.say("%s: %s", scenario.Name, scenario.About)
		if err := scenario.run(s, ctx); err != nil {
			return s.Report, errors.Join(ctx.Err(), fmt.Errorf("%s: %w", scenario.Name, err), s.casualties())
		}
		kill(s.children[earlierChildren:]...)
		s.say("%s took %.0f s", scenario.Name, time.Since(started).Seconds())
	}
	return s.Report, nil
}

func (s *session) open(ctx context.Context) (err error) {
	redisVersion, err := s.findRedis(ctx)
	if err != nil {
		return err
	}
	s.Natslimit, err = s.findService(ctx)
	if err != nil {
		return err
	}
	s.say("measuring %s", s.Natslimit)
	s.server, err = s.startChild("nats", s.dir)
	if err != nil {
		return err
	}
	s.natsURL, err = s.server.await(ctx, childReady)
	if err != nil {
		return err
	}
	s.nc, err = nats.Connect(s.natsURL, nats.NoReconnect())
	if err != nil {
		return err
	}
	s.setting = fmt.Sprintf("%s; nats-server %s; %s. Medians of %d × %v.",
		machine(), s.nc.ConnectedServerVersion(), redisVersion, s.Repeats, s.Duration)
	return nil
}

func (s *session) close() {
	if s.nc != nil {
		s.nc.Close()
	}
	kill(s.children...)
	_ = os.RemoveAll(s.dir) // the system clears its temporary folder in time
}

// findService looks beside this program and on PATH, and failing that builds from the checkout.
func (s *session) findService(ctx context.Context) (string, error) {
	if s.Natslimit != "" {
		return exec.LookPath(s.Natslimit)
	}
	if s.Profiles != "" {
		return s.buildService(ctx, profileTag)
	}
	for _, name := range []string{filepath.Join(filepath.Dir(s.Child[0]), "natslimit"), "natslimit"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return s.buildService(ctx, "")
}

func (s *session) buildService(ctx context.Context, tags string) (string, error) {
	s.say("building natslimit")
	path := filepath.Join(s.dir, "natslimit")
	if out, err := exec.CommandContext(ctx, "go", "build", "-tags", tags, "-o", path, servicePackage).CombinedOutput(); err != nil {
		return "", fmt.Errorf("found no natslimit to measure, and cannot build it here; give --natslimit: %w\n%s", err, out)
	}
	return path, nil
}

func (s *session) say(format string, args ...any) {
	_, _ = fmt.Fprintf(s.Progress, format+"\n", args...)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// patience bounds every wait for a condition.
const patience = 2 * time.Minute

// poll tries done at intervals until it reports true or fails.
func poll(ctx context.Context, what string, interval time.Duration, done func() (bool, error)) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := sleep(ctx, interval); err != nil {
			return err
		}
	}
	return fmt.Errorf("waited %v for %s", patience, what)
}
