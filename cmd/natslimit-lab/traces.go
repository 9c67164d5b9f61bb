package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
	"github.com/natslimit/natslimit/limiter/address"
)

// shownBadLines is the most bad lines that are named; the rest are counted.
const shownBadLines = 20

// traceOptions has the flags that say how to read traces.
type traceOptions struct {
	trace.Options
	skipBad bool
}

// traceFile is what a report says about one of its inputs.
type traceFile struct {
	Path     string `json:"path"`
	Requests int    `json:"requests"`
	Skipped  int    `json:"skipped_lines"`
	trace.Layout
}

func (o *traceOptions) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Time, "time", "", "column or `FIELD` with the time; a nested field is written like request.start")
	flags.StringVar(&o.Key, "key", "", "column or `FIELD` with the key; in a log also client (default), forwarded, user, path or agent")
	flags.StringVar(&o.Cost, "cost", "", "column or `FIELD` with the cost; in a log also bytes")
	flags.StringVar(&o.Plan, "plan-field", "", "column or `FIELD` with each request's plan")
	flags.StringVar(&o.TimeUnit, "time-unit", "", "`UNIT` of times that are numbers: s, ms, us or ns")
	flags.StringVar(&o.Decimal, "decimal", "", "decimal `MARK`, . or , for numbers such as 1.234")
	flags.StringVar(&o.DateOrder, "date-order", "", "`ORDER`, dmy or mdy, for dates such as 01/02/2030")
	flags.Func("prefix", "`REGEXP` for all that stands before each line of a log, if it cannot be told from the client", func(s string) (err error) {
		o.Prefix, err = regexp.Compile(s)
		return err
	})
	flags.Func("trusted-proxies", "addresses or `NETWORKS`, with commas, to pass over in X-Forwarded-For; implies --key forwarded", o.trust)
	flags.BoolVar(&o.LiteralKeys, "literal-keys", false, "keep addresses as written, with ports and whole IPv6 addresses")
	flags.BoolVar(&o.skipBad, "skip-bad-lines", false, "report bad lines and go on without them")
}

func (o *traceOptions) trust(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		network, ok := address.ParseNetwork(strings.TrimSpace(text))
		if !ok {
			return fmt.Errorf("%q is neither an address nor a network like 10.0.0.0/8", text)
		}
		o.TrustedProxies = append(o.TrustedProxies, network)
	}
	return nil
}

// read returns the requests of all files in order of time, and tells how it understood each file.
func (o *traceOptions) read(cmd *cobra.Command, paths []string) ([]trace.Request, []traceFile, error) {
	if err := checkDistinct(paths); err != nil {
		return nil, nil, err
	}
	var traces []*trace.Trace
	var files []traceFile
	for _, path := range paths {
		t, err := o.readFile(cmd, path)
		if (errors.Is(err, trace.ErrEmpty) || errors.Is(err, errNoRequests)) && len(paths) > 1 {
			cmd.PrintErrf("Passing over %s: %v\n", path, err) // a log that was just rotated is empty
			continue
		}
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", path, err)
		}
		cmd.PrintErrf("Replaying %s: %v\n", path, t.Layout)
		traces = append(traces, t)
		files = append(files, traceFile{path, len(t.Requests), len(t.Bad), t.Layout})
	}
	if len(traces) == 0 {
		return nil, nil, errors.New("no file holds a request")
	}
	requests, err := trace.Merge(traces)
	return requests, files, err
}

// checkDistinct refuses a file that is named twice, as patterns that overlap would name it.
func checkDistinct(paths []string) error {
	infos := make([]os.FileInfo, len(paths))
	for i, path := range paths {
		infos[i], _ = os.Stat(path) // opening it gives the error
		for j, earlier := range paths[:i] {
			if earlier == path || os.SameFile(infos[i], infos[j]) {
				return fmt.Errorf("%s and %s are one file, whose requests would count twice", earlier, path)
			}
		}
	}
	return nil
}

var errNoRequests = errors.New("holds no requests")

func (o *traceOptions) readFile(cmd *cobra.Command, path string) (*trace.Trace, error) {
	input := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, errors.Unwrap(err) // the caller names the file
		}
		defer func() { _ = file.Close() }()
		input = file
	}
	recorded, err := trace.Read(input, o.Options)
	if err != nil {
		return nil, err
	}
	if len(recorded.Bad) > 0 {
		if !o.skipBad {
			return nil, fmt.Errorf("%s\nMend the file, or pass --skip-bad-lines", describeBad(recorded.Bad))
		}
		cmd.PrintErrf("%s: skipping %s\n", path, describeBad(recorded.Bad))
	}
	if len(recorded.Requests) == 0 {
		return nil, errNoRequests
	}
	return recorded, nil
}

func describeBad(bad []trace.BadLine) string {
	if len(bad) == 1 {
		return bad[0].String()
	}
	lines := []string{fmt.Sprintf("%d bad lines", len(bad))}
	for _, line := range bad[:min(len(bad), shownBadLines)] {
		lines = append(lines, line.String())
	}
	if len(bad) > shownBadLines {
		lines = append(lines, fmt.Sprintf("and %d more", len(bad)-shownBadLines))
	}
	return strings.Join(lines, "\n  ")
}
