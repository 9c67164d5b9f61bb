package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/cmd/internal/config"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

func (p Process) overrideCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "override",
		Short:   "Give a key another limit on every node",
		Long:    "Set, list and delete overrides at run time. They beat those in the config file, and are kept in JetStream.",
		Example: "  natslimit override set tenant:7 --rule api --limit 500 --for 1h\n  natslimit override list",
		Args:    cobra.ArbitraryArgs,
		RunE:    func(*cobra.Command, []string) error { return errors.New("override takes one of set, list and delete") },
	}
	cmd.AddCommand(p.overrideSetCommand(), p.overrideListCommand(), p.overrideDeleteCommand())
	return cmd
}

func (p Process) overrideSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set KEY --rule NAME (--limit N | --unlimited | --plan PLAN)",
		Short: "Set the limit or the plan of a key, pattern or network",
		Long: "Set the limit of a key, of a pattern with *, or of an IP network. What was spent stays spent, and a block stays.\n" +
			"Under a rule with several limits, --name says which is meant. Without it, --unlimited and --limit 0 apply to all.\n" +
			"The exit status is 1 if it was stored, but some node has not put it in force.",
		Example: `  natslimit override set tenant:7 --rule api --limit 500 --for 1h --note "import, ticket 4711"
  natslimit override set 10.0.0.0/8 --rule api --unlimited
  natslimit override set acme --rule api --plan pro --for 14d
  natslimit override set acme --rule api --name monthly --limit 5000`,
	}
	change := p.changing(cmd)
	flags := cmd.Flags()
	flags.Func("limit", "allow `N` units in the key's window; 0 denies everything", func(s string) (err error) {
		change.Limit, err = config.ParseUnits(s, 0)
		return err
	})
	flags.BoolVar(&change.Unlimited, "unlimited", false, "allow everything, and count only what a limit keeps as usage")
	flags.Func("plan", "put the key on `PLAN`, whatever plan its checks name", notEmpty(&change.Plan))
	flags.Func("name", "change only the rule's limit with this `NAME`", notEmpty(&change.Name))
	flags.Func("burst", "let a token bucket hold `N` units; the limit by default", func(s string) (err error) {
		change.Burst, err = config.ParseUnits(s, 1)
		return err
	})
	flags.Func("for", "end it after `DURATION`, such as 1h or 7d, and return to the override that has no end, if there is one", func(s string) (err error) {
		change.For, err = limiter.ParseWindow(s)
		if err != nil {
			return errors.New(strings.TrimPrefix(err.Error(), "window "))
		}
		return nil
	})
	flags.StringVar(&change.Note, "note", "", "`TEXT` that says why")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		hasLimit := flags.Changed("limit")
		hasNumbers := hasLimit || change.Unlimited || change.Burst != 0
		switch {
		case change.Plan != "" && (hasNumbers || change.Name != ""):
			return errors.New("--plan excludes --name, --limit, --burst and --unlimited; set those in a second command")
		case change.Plan == "" && hasLimit == change.Unlimited:
			return errors.New("give one of --limit and --unlimited, or --plan")
		}
		return nil
	}
	return cmd
}

// notEmpty reads a flag that widens the change if it is left out. An unset shell variable must not do that.
func notEmpty(field *string) func(string) error {
	return func(s string) error {
		if s == "" {
			return errors.New("it is empty; give a name, or leave the flag out")
		}
		*field = s
		return nil
	}
}

func (p Process) overrideDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete KEY --rule NAME",
		Short:   "End a key's overrides that were set at run time, the timed and the standing one",
		Example: "  natslimit override delete tenant:7 --rule api\n  natslimit override delete acme --rule api --name monthly",
	}
	change := p.changing(cmd)
	change.Delete = true
	cmd.Flags().Func("name", "end only the override of the rule's limit with this `NAME`", notEmpty(&change.Name))
	cmd.Flags().Func("plan", "end only the override that puts the key on `PLAN`", notEmpty(&change.Plan))
	return cmd
}

// changeTimeout leaves time to make the bucket and for every node to read it, with JetStream far away.
const changeTimeout = 15 * time.Second

// changing makes cmd send the change that it returns.
func (p Process) changing(cmd *cobra.Command) *admin.Change {
	o := operation[admin.Change, admin.Changed]{ask: (*client.Client).Override, show: showChange, timeout: changeTimeout}
	o.fallsShort = func(changed admin.Changed) bool { return len(changed.Unanswered) > 0 }
	cmd.Flags().StringVar(&o.question.Rule, "rule", "", "`NAME` of a rule in the nodes' config")
	cmd.Args = cobra.MatchAll(exactly(1, "one KEY"), func(_ *cobra.Command, args []string) error {
		o.question.Key = args[0]
		if o.question.Rule == "" {
			return errors.New("give --rule; an override belongs to one rule")
		}
		return nil
	})
	o.attach(p, cmd)
	return &o.question
}

func showChange(s *sheet, changed admin.Changed) admin.Coverage {
	describe := func(o *admin.Override) string { return strings.TrimSpace(overrideLimit(*o) + " " + ends(*o)) }
	switch r := changed.Results[0]; {
	case changed.Truncated:
		s.line("done")
	case r.After != nil && r.Before != nil:
		s.line("set: %s, in place of %s", describe(r.After), describe(r.Before))
	case r.After != nil:
		s.line("set: %s", describe(r.After))
	case r.Before != nil && r.Others > 0:
		s.line("deleted: %s, and %s", describe(r.Before), counted(r.Others, "other override"))
	case r.Before != nil:
		s.line("deleted: %s", describe(r.Before))
	default:
		s.line("nothing to delete: no override was set at run time for that key and rule")
	}
	if len(changed.Unanswered) > 0 {
		s.line("The change is stored, but not confirmed by %s.", strings.Join(changed.Unanswered, ", "))
	}
	return changed.Coverage
}

func (p Process) overrideListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the overrides that were set at run time",
		Example: "  natslimit override list --rule api --match 'tenant:*'",
		Args:    exactly(0, "no argument"),
	}
	o := operation[admin.Query, admin.Overrides]{question: admin.Query{Count: admin.MaxCount}, ask: (*client.Client).Overrides, repeat: everyPage, show: showOverrides}
	addQueryFlags(cmd, &o.question, 0)
	return o.attach(p, cmd)
}

func everyPage(ask request[admin.Query, admin.Overrides]) request[admin.Query, admin.Overrides] {
	return func(c *client.Client, ctx context.Context, q admin.Query) (admin.Overrides, error) {
		all := admin.Overrides{Overrides: []admin.Override{}}
		for {
			page, err := ask(c, ctx, q)
			all.Overrides = append(all.Overrides, page.Overrides...)
			if page.Warnings != nil {
				all.Warnings = page.Warnings
			}
			q.After = page.Next
			if err != nil || q.After == "" {
				return all, err
			}
		}
	}
}

func showOverrides(s *sheet, list admin.Overrides) admin.Coverage {
	if len(list.Overrides) == 0 {
		s.line("No override was set at run time.")
		return list.Coverage
	}
	s.row("OVERRIDE", "RULE", "LIMIT", "LASTS", "NOTE")
	for _, o := range list.Overrides {
		s.row(o.Key, o.Rule, overrideLimit(o), ends(o), o.Note)
	}
	return list.Coverage
}

func overrideLimit(o admin.Override) string {
	if o.Plan != "" {
		return "plan " + o.Plan
	}
	text := limitText(admin.Terms{Limit: o.Limit, Unlimited: o.Unlimited, Burst: o.Burst, Window: o.Window})
	if o.Name != "" {
		return o.Name + ": " + text
	}
	return text
}

func ends(o admin.Override) string {
	switch {
	case o.Standing != nil:
		return fmt.Sprint("until ", o.Expires.UTC().Format(time.RFC3339), ", then ", overrideLimit(*o.Standing))
	case !o.Expires.IsZero():
		return fmt.Sprint("until ", o.Expires.UTC().Format(time.RFC3339))
	case o.Set.IsZero():
		return "in the file"
	}
	return "until deleted"
}
