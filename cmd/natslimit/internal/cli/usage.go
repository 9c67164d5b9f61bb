package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/export"
	"github.com/natslimit/natslimit/limiter/admin"
)

func (p Process) usageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage --rule NAME",
		Short: "List what each key has used in a calendar period",
		Long: `List what each key has used under the limits of a rule that have keep_usage, ordered by key.
Warnings go to standard error. Exits 0 if the list is whole, 1 if totals may be short or missing, and 2 on an error.`,
		Example: "  natslimit usage --rule api --key acme\n  natslimit usage --rule api --previous --csv > last-month.csv",
		Args:    exactly(0, "no argument; name a key with --key"),
	}
	var q admin.UsageQuery
	var asCSV bool
	flags := cmd.Flags()
	flags.StringVar(&q.Rule, "rule", "", "`NAME` of the rule")
	flags.StringVar(&q.Name, "name", "", "only the rule's limit `NAME`")
	flags.StringVar(&q.Key, "key", "", "only this `KEY`")
	flags.StringVar(&q.Match, "match", "", "only keys that match `PATTERN`, in which * is any text")
	flags.BoolVar(&q.Previous, "previous", false, "the period that ended last, and not the present one")
	flags.BoolVar(&asCSV, "csv", false, "print CSV for a spreadsheet")
	r := p.addRemoteFlags(cmd)
	r.reconnects = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var list usageList = &usageTable{out: cmd.OutOrStdout()}
		switch {
		case q.Rule == "":
			return errors.New("give --rule; `natslimit rules` shows which keep usage")
		case flags.Changed("key") && q.Key == "":
			return errors.New("--key is empty; leave it out to list every key")
		case asCSV && r.json:
			return errors.New("--csv and --json exclude each other; keep one")
		case asCSV:
			list = usageCSV{export.NewCSV(cmd.OutOrStdout())}
		case r.json:
			list = &usageJSON{out: cmd.OutOrStdout()}
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error { return listUsage(ctx, cmd, c, q, list, r.timeout) })
	}
	return cmd
}

func listUsage(ctx context.Context, cmd *cobra.Command, c *client.Client, q admin.UsageQuery, list usageList, timeout time.Duration) error {
	ask := request[admin.UsageQuery, admin.Usage]((*client.Client).Usage).within(&timeout)
	source := func(ctx context.Context, q admin.UsageQuery) (admin.Usage, error) { return ask(c, ctx, q) }
	begun := false
	summary, err := export.Usage(ctx, source, q, func(page admin.Usage) error {
		begun = true
		return list.Write(page.Usage)
	})
	if err == nil {
		err = list.finish(summary)
	}
	for _, warning := range summary.Warnings {
		cmd.PrintErrln("natslimit: warning: " + printable(warning))
	}
	if err != nil && begun {
		cmd.PrintErrln("natslimit: the list broke off, and is not whole")
	}
	switch {
	case errors.Is(err, nats.ErrTimeout):
		return fmt.Errorf("no reply within %s; try again, or raise --timeout", timeout)
	case err != nil:
		return explainSilence(ctx, c, err)
	case summary.Incomplete:
		return &exitStatus{code: exitDenied, cause: errors.New("the usage is incomplete: totals may be short or missing")}
	}
	return nil
}

// usageList prints the pages of usage as they come.
type usageList interface {
	Write([]admin.Used) error
	// finish is called after the last page, unless the list broke off.
	finish(export.Summary) error
}

type usageCSV struct{ *export.CSV }

func (usageCSV) finish(export.Summary) error { return nil }

// usageJSON prints all pages as one reply. A list that breaks off is therefore not valid JSON.
type usageJSON struct {
	out     io.Writer
	hasRows bool
}

const usageJSONStart = `{"usage":[`

func (j *usageJSON) Write(totals []admin.Used) error {
	if len(totals) == 0 {
		return nil
	}
	encoded, err := json.Marshal(totals)
	if err != nil {
		return err
	}
	lead := cmp.Or(when(j.hasRows, ","), usageJSONStart)
	j.hasRows = true
	elements := string(encoded[1 : len(encoded)-1])
	_, err = io.WriteString(j.out, lead+printableJSON(elements))
	return err
}

func (j *usageJSON) finish(summary export.Summary) error {
	encoded, err := json.Marshal(summary)
	if err != nil {
		return err
	}
	fields := string(encoded[1 : len(encoded)-1])
	_, err = fmt.Fprintln(j.out, when(!j.hasRows, usageJSONStart)+"]"+when(fields != "", ",")+printableJSON(fields)+"}")
	return err
}

// usageTable has the key last and the other columns of fixed widths, since it cannot look ahead to later pages.
type usageTable struct {
	out     io.Writer
	hasRows bool
	// nameWidth is that of the longest name so far.
	nameWidth int
}

func (t *usageTable) Write(totals []admin.Used) error {
	for _, u := range totals {
		t.nameWidth = max(t.nameWidth, len("NAME"), len(u.Name))
	}
	var b strings.Builder
	row := func(start, end, used, name, key string) {
		fmt.Fprintf(&b, "%-20s  %-20s  %12s  %-*s  %s\n", start, end, used, t.nameWidth, printable(name), key)
	}
	for _, u := range totals {
		if !t.hasRows {
			t.hasRows = true
			row("START", "END", "USED", "NAME", "KEY")
		}
		row(u.Start.UTC().Format(time.RFC3339), u.End.UTC().Format(time.RFC3339), fmt.Sprint(u.Used), cmp.Or(u.Name, "-"), printable(u.Key))
	}
	_, err := io.WriteString(t.out, b.String())
	return err
}

func (t *usageTable) finish(summary export.Summary) error {
	if t.hasRows || summary.Incomplete {
		return nil
	}
	_, err := fmt.Fprintln(t.out, "No usage in that period.")
	return err
}
