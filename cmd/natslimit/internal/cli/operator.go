package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf16"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/cmd/natslimit/internal/serve"
	"github.com/natslimit/natslimit/limiter/admin"
)

// request has the form of the client's methods for operators.
type request[Q, A any] func(*client.Client, context.Context, Q) (A, error)

// operation is a command that puts a question to the cluster, and prints the answer as JSON or through show.
type operation[Q, A any] struct {
	question Q
	ask      request[Q, A]
	show     func(*sheet, A) admin.Coverage
	// repeat, if set, is given ask and makes as many requests as the answer needs.
	repeat func(request[Q, A]) request[Q, A]
	// fallsShort, if set, reports whether an answer calls for the exit status 1.
	fallsShort func(A) bool
	// timeout, if set, is the default of --timeout.
	timeout time.Duration
}

func (o *operation[Q, A]) attach(p Process, cmd *cobra.Command) *cobra.Command {
	r := p.addRemoteFlagsWith(cmd, cmp.Or(o.timeout, usualTimeout))
	ask := o.ask.within(&r.timeout)
	if o.repeat != nil {
		ask = o.repeat(ask)
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			answer, err := ask(c, ctx, o.question)
			if err != nil {
				return explainSilence(ctx, c, err)
			}
			err = o.print(cmd.OutOrStdout(), answer, r.json)
			if err == nil && o.fallsShort != nil && o.fallsShort(answer) {
				return errDenied
			}
			return err
		})
	}
	return cmd
}

func (o *operation[Q, A]) print(out io.Writer, answer A, asJSON bool) error {
	if asJSON {
		encoded, err := json.Marshal(answer)
		if err == nil {
			_, err = fmt.Fprintln(out, printableJSON(string(encoded)))
		}
		return err
	}
	var s sheet
	s.gaps(o.show(&s, answer))
	return s.print(out)
}

// printableJSON escapes what JSON lets stand but a terminal would act on, such as the C1 controls.
func printableJSON(encoded string) string {
	var b strings.Builder
	for _, r := range encoded {
		if strconv.IsGraphic(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// within cuts a request short, since the client gives an operator's at least five seconds.
func (ask request[Q, A]) within(timeout *time.Duration) request[Q, A] {
	return func(c *client.Client, ctx context.Context, question Q) (A, error) {
		ctx, cancel := context.WithTimeout(ctx, *timeout)
		defer cancel()
		answer, err := ask(c, ctx, question)
		if errors.Is(err, context.DeadlineExceeded) {
			err = nats.ErrTimeout
		}
		return answer, err
	}
}

// explainSilence tells nodes that do not take a request from none at all.
func explainSilence(ctx context.Context, c *client.Client, err error) error {
	if errors.Is(err, nats.ErrNoResponders) {
		if _, absent := c.Status(ctx); absent == nil {
			return errors.New("no node takes this request; upgrade the nodes, or ask `natslimit status` why the feature is off")
		}
	}
	return err
}

// sheet gathers tables and lines, in which users' text cannot act on the terminal or the columns.
type sheet struct{ strings.Builder }

func (s *sheet) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = printable(cell)
	}
	s.WriteString(strings.Join(cells, "\t") + "\n")
}

func (s *sheet) line(format string, args ...any) { s.row(fmt.Sprintf(format, args...)) }

func (s *sheet) gaps(coverage admin.Coverage) {
	if silent := coverage.Silent(); len(silent) > 0 {
		s.line("No word from %s: too slow, or of an earlier release.", strings.Join(silent, ", "))
	}
	for _, warning := range coverage.Warnings {
		s.line("Warning: %s", warning)
	}
}

func (s *sheet) print(out io.Writer) error {
	var aligned strings.Builder
	table := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	_, err := io.WriteString(table, s.String())
	err = errors.Join(err, table.Flush())
	var trimmed strings.Builder
	for line := range strings.Lines(aligned.String()) {
		trimmed.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	_, failure := io.WriteString(out, trimmed.String())
	return errors.Join(err, failure)
}

func addQueryFlags(cmd *cobra.Command, q *admin.Query, count int) {
	cmd.Flags().StringVar(&q.Match, "match", "", "only keys that match `PATTERN`, in which * is any text")
	cmd.Flags().StringVar(&q.Rule, "rule", "", "only the rule `NAME`")
	if count > 0 {
		cmd.Flags().IntVar(&q.Count, "count", count, "list up to `N`, at most 1000")
	}
}

func (p Process) inspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "inspect (KEY | --match PATTERN)",
		Short:   "Show a key's counters under every rule and inline limit",
		Long:    "Show what a key has spent in the whole cluster, and under which limits, the fullest counter first.\nEach row has the flags that peek, refund and reset need for it.",
		Example: "  natslimit inspect tenant:7\n  natslimit inspect --match '*tenant:7*' --json",
	}
	o := operation[admin.Query, admin.Inspection]{ask: (*client.Client).Inspect, show: showCounters}
	addQueryFlags(cmd, &o.question, admin.DefaultCount)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		o.question.Key = strings.Join(args, "")
		if o.question.Match != "" {
			return exactly(0, "one KEY or --match, not both")(cmd, args)
		}
		return exactly(1, "one KEY, or --match")(cmd, args)
	}
	return o.attach(p, cmd)
}

func showCounters(s *sheet, found admin.Inspection) admin.Coverage {
	if len(found.Counters) == 0 {
		s.line("No counter. Keys are exact, letter case too; --match '*TEXT*' finds part of one.")
		return found.Coverage
	}
	s.row("KEY", "COUNTER", "USED", "LIMIT", "DENIED", "STATE")
	for _, c := range found.Counters {
		s.row(c.Key, counterFlags(c), fmt.Sprint(c.Used), named(c.Name, limitText(c.Terms)), fmt.Sprint(c.Denied), counterState(c))
	}
	if found.Truncated {
		s.line("There are more; narrow the search, or raise --count.")
	}
	showHolders(s, found.Counters)
	return found.Coverage
}

func showHolders(s *sheet, counters []admin.Counter) {
	if !slices.ContainsFunc(counters, func(c admin.Counter) bool { return len(c.Holders) > 0 }) {
		return
	}
	s.line("")
	s.row("KEY", "COUNTER", "UNITS", "HELD", "EXPIRES IN", "HOLDER")
	for _, c := range counters {
		for _, h := range c.Holders {
			s.row(c.Key, counterFlags(c), fmt.Sprint(h.Units), millis(h.HeldMS), millis(h.ExpiresInMS), cmp.Or(h.Holder, "-"))
		}
	}
}

// counterFlags names a counter as the commands that take a check do.
func counterFlags(c admin.Counter) string {
	if c.Rule != "" {
		return "--rule " + serve.ShellWord(c.Rule) + when(c.Plan != "", " --plan "+serve.ShellWord(c.Plan)) + when(c.Anchor != "", " --anchor "+c.Anchor)
	}
	flags := fmt.Sprint("--limit ", c.Limit)
	for _, flag := range [][3]string{
		{"window", c.Window}, {"calendar", c.Calendar}, {"timezone", c.Timezone}, {"anchor", c.Anchor}, {"algorithm", c.Algorithm, "sliding_window"},
		{"burst", fmt.Sprint(c.Burst), "0"}, {"consistency", c.Consistency, "bounded"},
	} {
		if flag[1] != "" && flag[1] != flag[2] {
			flags += " --" + flag[0] + " " + flag[1]
		}
	}
	return flags
}

// named puts the name of a limit, if it has one, before a text about it.
func named(name, text string) string { return when(name != "", name+": ") + text }

func limitText(t admin.Terms) string {
	if t.Unlimited {
		return "unlimited"
	}
	text := fmt.Sprint(t.Limit)
	if t.Algorithm == "concurrency" {
		text += " at once"
	} else if span := cmp.Or(t.Window, t.Calendar); span != "" {
		text += " per " + span
	}
	if t.Burst != 0 {
		text += fmt.Sprint(", burst ", t.Burst)
	}
	return text
}

func counterState(c admin.Counter) string {
	var parts []string
	add := func(applies bool, text string) {
		if applies {
			parts = append(parts, text)
		}
	}
	add(c.BlockedForMS > 0, "blocked for "+millis(c.BlockedForMS))
	add(c.RetryAfterMS > c.BlockedForMS, "retry after "+millis(c.RetryAfterMS))
	add(c.RetryAfterMS < 0, "no wait will let it pass")
	add(c.RetryAfterMS == 0 && !c.Unlimited, fmt.Sprint(c.Remaining, " remaining"))
	if len(c.Seats) > 0 {
		add(true, counted(len(c.Seats), "seat")+", the first for "+millis(c.Seats[0].ExpiresInMS))
	}
	add(c.Waiting > 0, fmt.Sprint(c.Waiting, " waiting"))
	if o := c.Override; o != nil {
		add(true, strings.TrimSpace(fmt.Sprint("override ", o.Key, " ", ends(*o))))
		add(o.Note != "", fmt.Sprintf("note %q", o.Note))
	}
	add(c.FileOverride, "override in the file")
	add(c.Shadow, "shadow")
	add(c.Stale, "counted under other rules")
	return strings.Join(parts, ", ")
}

func millis(ms int64) string {
	d := time.Duration(ms) * time.Millisecond
	if d > 10*time.Second {
		d = d.Round(time.Second)
	}
	return d.String()
}

func (p Process) topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "top",
		Short:   "List the most denied keys of the last five minutes",
		Example: "  natslimit top\n  natslimit top --rule api --json",
		Args:    exactly(0, "no argument"),
	}
	o := operation[admin.Query, admin.Top]{ask: (*client.Client).Top, show: showTop}
	addQueryFlags(cmd, &o.question, 20)
	return o.attach(p, cmd)
}

func showTop(s *sheet, top admin.Top) admin.Coverage {
	if len(top.Keys) == 0 {
		s.line("No denial in the last five minutes.")
		return top.Coverage
	}
	s.row("DENIED", "LAST", "RULE", "KEY")
	for _, k := range top.Keys {
		s.row(fmt.Sprint(k.Denied), millis(k.AgoMS/1000*1000)+" ago", cmp.Or(k.Rule, "(inline)"), k.Key)
	}
	return top.Coverage
}

func (p Process) rulesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rules",
		Short:   "List the rules and overrides in force",
		Long:    "List the rules and overrides in force on one node, marked *, and which nodes differ or failed to reload.",
		Example: "  natslimit rules --json",
		Args:    exactly(0, "no argument"),
	}
	o := operation[struct{}, admin.Rules]{ask: askRules, show: showRules}
	return o.attach(p, cmd)
}

// askRules gives Client.Rules the form of a request.
var askRules request[struct{}, admin.Rules] = func(c *client.Client, ctx context.Context, _ struct{}) (admin.Rules, error) {
	return c.Rules(ctx)
}

func showRules(s *sheet, rules admin.Rules) admin.Coverage {
	var overrides []admin.Override
	s.row("RULE", "LIMIT", "KIND")
	for _, r := range rules.Rules {
		if len(r.Limits) == 0 {
			s.row(r.Name, limitText(r.Terms), kindText(r))
		}
		for _, limit := range r.Limits {
			s.row(r.Name, named(limit.Name, limitText(limit.Terms)), kindText(limit))
		}
		overrides = append(overrides, r.Overrides...)
	}
	if rules.InlineLimits {
		s.row("(inline)", "stated by each check", "")
	}
	showPlans(s, rules.Rules)
	overrides = append(rules.Overrides, overrides...)
	if len(overrides) > 0 {
		s.line("")
		showOverrides(s, admin.Overrides{Overrides: overrides})
	}
	if rules.Truncated {
		s.line("There are more; `natslimit override list` has all that were set at run time.")
	}
	s.line("")
	s.row("NODE", "RULES", "OVERRIDES")
	for i, n := range rules.Nodes {
		s.row(n.Name+when(i == 0, " *"), rulesState(n.RulesDiffer, n.ReloadError != ""), fmt.Sprint(n.Overrides, when(n.OverridesDiffer, " DIFFER")))
	}
	for _, n := range rules.Nodes {
		for line := range strings.Lines(n.ReloadError) {
			s.line("%s: reload failed: %s", n.Name, strings.TrimSpace(line))
		}
		if n.OverridesError != "" {
			s.line("%s: cannot follow overrides: %s", n.Name, n.OverridesError)
		}
	}
	return rules.Coverage
}

func kindText(r admin.Rule) string {
	kind := []string{
		r.Algorithm, r.Timezone, when(r.Anchor != "", "anchor "+r.Anchor), r.Consistency, when(r.Counts != "", "counts "+r.Counts),
		when(r.KeepUsage, "keep_usage"), when(r.Block != "", "block "+r.Block), when(r.OnPartition == "share", "share"), when(r.Shadow, "shadow"),
	}
	return strings.Join(strings.Fields(strings.Join(kind, " ")), " ")
}

func showPlans(s *sheet, rules []admin.Rule) {
	if !slices.ContainsFunc(rules, func(r admin.Rule) bool { return len(r.Plans) > 0 }) {
		return
	}
	s.line("")
	s.row("PLAN", "RULE", "LIMITS")
	for _, r := range rules {
		for _, plan := range r.Plans {
			var limits []string
			for _, l := range plan.Limits {
				limits = append(limits, named(l.Name, limitText(admin.Terms{Limit: l.Limit, Burst: l.Burst, Unlimited: l.Unlimited})))
			}
			s.row(plan.Name, r.Name, cmp.Or(strings.Join(limits, "; "), "the rule's own"))
		}
	}
}

func rulesState(differ, reloadFailed bool) string {
	if reloadFailed {
		return when(differ, "DIFFER, ") + "RELOAD FAILED"
	}
	return cmp.Or(when(differ, "DIFFER"), "same")
}

func when(applies bool, text string) string {
	if applies {
		return text
	}
	return ""
}
