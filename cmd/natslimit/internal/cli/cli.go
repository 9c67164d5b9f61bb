// Package cli defines the commands of natslimit.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/cmd/internal/config"
	"github.com/natslimit/natslimit/cmd/natslimit/internal/serve"
	"github.com/natslimit/natslimit/fabric"
)

// Exit codes.
const (
	exitOK     = 0
	exitDenied = 1
	exitError  = 2
)

var errDenied = errors.New("denied")

// Process is what a command takes from the operating system.
type Process struct {
	// Args lacks the program's name.
	Args, Environ  []string
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	Version        string
}

// Run carries out a command line and gives the exit code.
func Run(ctx context.Context, p Process) int {
	root := p.rootCommand()
	root.SetArgs(append([]string{}, p.Args...)) // cobra reads os.Args in place of nil
	err := root.ExecuteContext(ctx)
	code := exitError
	status, setsStatus := errors.AsType[*exitStatus](err)
	if setsStatus {
		code, err = status.code, status.cause
	}
	switch {
	case err == nil && setsStatus:
		return code
	case err == nil:
		return exitOK
	case errors.Is(err, errDenied):
		return exitDenied
	}
	lead := "natslimit: "
	if config.IsPlaced(err) {
		lead = ""
	}
	for line := range strings.SplitSeq(strings.TrimSpace(fabric.WithoutSecrets(err.Error())), "\n") {
		root.PrintErrln(lead + printable(strings.ReplaceAll(line, "\t", "  ")))
		lead = ""
	}
	return code
}

func (p Process) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "natslimit",
		Short: "A distributed rate limiter on NATS",
		Example: `  natslimit serve
  natslimit allow user:42 --limit 10 --window 1m
  natslimit status`,
		Version:       p.Version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetOut(p.Stdout)
	root.SetErr(p.Stderr)
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		// The rest of a word after one dash may be a secret, as in -pSECRET.
		text, _, _ := strings.Cut(err.Error(), "' in -")
		if text != err.Error() {
			text += "'"
		}
		return fmt.Errorf("%s; see `%s --help`", text, cmd.CommandPath())
	})
	root.AddCommand(p.serveCommand(), validateCommand(), p.doctorCommand(), p.statusCommand(), p.versionCommand())
	root.AddCommand(p.inspectCommand(), p.topCommand(), p.usageCommand(), p.rulesCommand(), p.overrideCommand(), p.runCommand())
	for _, verb := range verbs {
		root.AddCommand(p.checkCommand(verb))
	}
	// Left alone, cobra answers an unknown shell with help and exit 0, and the shell would source it.
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Args = cobra.ArbitraryArgs
		completion.RunE = func(*cobra.Command, []string) error {
			return errors.New("completion takes one of bash, zsh, fish and powershell")
		}
	}
	// It also exits 0 after help for an unknown command.
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = func(_ *cobra.Command, args []string) error {
			_, _, err := root.Find(args)
			return err
		}
	}
	return root
}

func (p Process) serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a limiter node",
		Long: `Run a limiter node. Nodes on one NATS with the same prefix form a cluster.
Without a NATS URL, the node starts an embedded NATS server that others can join.

Each flag is also a variable and a setting in the config file: --gossip-base-interval is
NATSLIMIT_GOSSIP_BASE_INTERVAL and gossip.base_interval. Flags beat variables, which beat the file.
Rules come from the file, and are reloaded when it changes and on SIGHUP.`,
		Example: `  natslimit serve
  natslimit serve --nats-url nats://127.0.0.1:4222 --http-addr 127.0.0.1:9481 --node-name second
  natslimit serve --config natslimit.yaml --state-file /var/lib/natslimit/state
  natslimit serve --grpc-addr 127.0.0.1:8081 --envoy-config-dir /data/ratelimit/config`,
		Args:              exactly(0, "no argument; name a config file with --config"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return serve.Run(cmd.Context(), serve.Options{
				Sources: config.NewSources(cmd.Flags(), p.Environ), Version: p.Version, Stdout: p.Stdout, Stderr: p.Stderr,
			})
		},
	}
	config.AddServeFlags(cmd.Flags())
	return cmd
}

func (p Process) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "version",
		Short:             "Print the version",
		Example:           "  natslimit version",
		Args:              exactly(0, "no argument"),
		ValidArgsFunction: cobra.NoFileCompletions,
		Run: func(cmd *cobra.Command, _ []string) {
			cmd.Printf("natslimit %s %s %s/%s\n", p.Version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}

// exactly quotes no argument in its error, since a stray one may be half of a secret.
func exactly(n int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("%s takes %s (got %s)", cmd.Name(), what, counted(len(args), "argument"))
		}
		return nil
	}
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// printable escapes what a terminal would act on instead of showing.
func printable(s string) string {
	var b strings.Builder
	for i, r := range s {
		switch {
		case r == utf8.RuneError && !strings.HasPrefix(s[i:], string(utf8.RuneError)):
			fmt.Fprintf(&b, `\x%02x`, s[i]) // keys that differ in such bytes must not look alike
		case strconv.IsGraphic(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
