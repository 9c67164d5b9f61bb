package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/bench"
)

func newBench() *cobra.Command {
	var opts bench.Options
	var names []string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure the service's speed and memory beside a NATS echo and Redis",
		Long:  benchHelp(),
		Example: "  natslimit-lab bench\n" +
			"  natslimit-lab bench --scenario single-3,batch-1 --duration 1s --repeats 3\n" +
			"  natslimit-lab bench --scenario ten --repeats 1 --profiles /tmp/profiles",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return runBench(cmd, opts, names) },
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&names, "scenario", nil, "`NAMES` of the scenarios to run (default all)")
	flags.DurationVar(&opts.Duration, "duration", 2*time.Second, "length of a run")
	flags.IntVar(&opts.Repeats, "repeats", 5, "runs of each system")
	flags.IntVar(&opts.Keys, "keys", 1_000_000, "size of the large store in the keys, usage and replicas scenarios")
	flags.IntVar(&opts.Replicas, "replicas", 3, "nodes that keep a copy of each key in the replicas scenario, and in further rows of growth and simulated")
	flags.IntSliceVar(&opts.Nodes, "nodes", []int{3, 12, 25}, "cluster `SIZES` of the growth scenario")
	flags.IntSliceVar(&opts.Simulated, "simulated-nodes", []int{3, 25, 100}, "cluster `SIZES` of the simulated scenario")
	flags.StringVar(&opts.Natslimit, "natslimit", "", "`PROGRAM` to measure (default: beside this one, on PATH, or built from the checkout)")
	flags.StringVar(&opts.Redis, "redis-server", "", "Redis `PROGRAM` to start (default: on PATH, or else skipped)")
	flags.StringVar(&opts.Profiles, "profiles", "", "`FOLDER` for CPU profiles of the nodes and the client; builds natslimit with -tags pprof")
	cmd.AddCommand(&cobra.Command{
		Use: "child", Hidden: true, DisableFlagParsing: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			return bench.RunChild(cmd.Context(), args, cmd.OutOrStdout())
		},
	})
	return cmd
}

func benchHelp() string {
	var help strings.Builder
	help.WriteString("Start a NATS server, natslimit nodes, echo responders and Redis on loopback, load them in\n" +
		"alternating runs, and print the figures as Markdown. Progress goes to standard error.\n\nScenarios:")
	for _, s := range bench.Scenarios() {
		fmt.Fprintf(&help, "\n  %-10s %s", s.Name, s.About)
	}
	return help.String()
}

func runBench(cmd *cobra.Command, opts bench.Options, names []string) (err error) {
	if err := checkBench(opts); err != nil {
		return err
	}
	opts.Scenarios, err = choose("scenario", names, bench.Scenarios(), func(s bench.Scenario) string { return s.Name })
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	opts.Child = []string{self, "bench", "child"}
	opts.Progress = cmd.ErrOrStderr()
	report, err := bench.Run(cmd.Context(), opts)
	_, printErr := io.WriteString(cmd.OutOrStdout(), report.Markdown())
	return cmp.Or(err, printErr)
}

func checkBench(opts bench.Options) error {
	switch {
	case opts.Duration < 100*time.Millisecond || opts.Duration > time.Minute:
		return fmt.Errorf("--duration must be from 100ms to 1m, not %v", opts.Duration)
	case opts.Repeats < 1 || opts.Repeats > 100:
		return fmt.Errorf("--repeats must be from 1 to 100, not %d", opts.Repeats)
	case opts.Keys < 20_000 || opts.Keys > 10_000_000 || opts.Keys%100 != 0:
		return fmt.Errorf("--keys must be a multiple of 100 from 20000 to 10000000, not %d", opts.Keys)
	case opts.Replicas < 2 || opts.Replicas > bench.ReplicaNodes/2:
		return fmt.Errorf("--replicas must be from 2 to %d, not %d", bench.ReplicaNodes/2, opts.Replicas)
	}
	// Every node has every key, so memory grows with the square of the nodes.
	const most = 200
	for _, nodes := range slices.Concat(opts.Nodes, opts.Simulated) {
		if nodes < 1 || nodes > most {
			return fmt.Errorf("--nodes and --simulated-nodes take sizes from 1 to %d, not %d", most, nodes)
		}
	}
	return nil
}
