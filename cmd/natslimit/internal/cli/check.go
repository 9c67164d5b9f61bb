package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/cmd/internal/config"
	"github.com/natslimit/natslimit/limiter"
)

// verb is a command that sends one check, or one ticket.
type verb struct {
	name, short, long, example string
	send                       func(*client.Client, context.Context, limiter.Check) (limiter.Result, error)
	// costUsage is empty if the verb takes no cost.
	costUsage string
	peek      bool
	// done is set for a verb that changes a counter instead of asking for a decision.
	done string
	// gaveBack returns the units that the verb gave back, or a negative number if that is unknown.
	gaveBack func(limiter.Result) int64
	// takesTicket is set for a verb whose argument is a ticket.
	takesTicket, takesTTL, takesMaxWait, queues bool
	// takesAll is set for reset, which can go over every rule.
	takesAll bool
}

var verbs = append([]verb{{
	name: "allow", short: "Spend from a key's limit", send: (*client.Client).Allow, takesMaxWait: true,
	costUsage: "spend `N` units, 1 by default; 0 is a peek",
	long:      "Spend from a key's limit. Exits 0 if allowed, 1 if denied and 2 on an error.",
	example: `  natslimit allow user:42 --limit 10 --window 1m
  natslimit allow user:42 --rule api --cost 5
  natslimit allow acme --rule api --plan pro --anchor 2026-01-31
  natslimit allow backup --limit 1 --calendar day --timezone Europe/Paris && ./backup.sh`,
}, {
	name: "peek", short: "Look at a key's limit without spending", send: (*client.Client).Allow, peek: true,
	long:    "Ask whether a cost of 1 would pass, and spend nothing. Exits 0 if so, 1 if not and 2 on an error.",
	example: "  natslimit peek user:42 --rule api\n  natslimit peek user:42 --limit 10 --window 1m --json",
}, {
	name: "refund", short: "Give spent units back", send: (*client.Client).Refund, done: "refunded",
	gaveBack:  func(r limiter.Result) int64 { return r.Refunded },
	costUsage: "give back `N` units, 1 by default",
	long:      "Give units back to a key, never more than it has spent. Exits 0, or 2 on an error.",
	example:   "  natslimit refund user:42 --rule api --cost 5",
}, {
	name: "reset", short: "Clear a key's counter on every node", send: (*client.Client).Reset, done: "reset", takesAll: true,
	gaveBack: func(r limiter.Result) int64 { return r.Cleared },
	long: `Clear a key's counter on every node. Exits 0, or 2 on an error.
For an inline limit, give the window and algorithm that it is checked with: they identify the counter.
With --rule and no --anchor, clear the key under every anchor that its counters have.
With --all, clear the key under every rule, and exit 1 if any of those resets may not have been applied.`,
	example: "  natslimit reset user:42 --rule api\n  natslimit reset user:42 --all\n  natslimit reset user:42 --limit 10 --window 1m",
}}, ticketVerbs...)

func (p Process) checkCommand(v verb) *cobra.Command {
	if v.takesTicket {
		return p.ticketCommand(v)
	}
	cmd := &cobra.Command{
		Use:   v.name + " KEY (--rule NAME | --limit N --window DURATION)",
		Short: v.short, Long: v.long, Example: v.example,
		Args: exactly(1, "one KEY"),
	}
	var check limiter.Check
	addCheckFlags(cmd, &check, v.costUsage)
	if v.takesTTL {
		addTTLFlag(cmd, &check.TTL)
	}
	if v.takesMaxWait {
		cmd.Flags().DurationVar(&check.MaxWait, "max-wait", 0, "wait up to `DURATION` for a turn at a token bucket")
	}
	if v.queues {
		addQueueFlags(cmd, &check, "wait up to `DURATION` for a seat, in order of arrival")
	}
	var all bool
	if v.takesAll {
		cmd.Use = v.name + " KEY (--rule NAME | --all | --limit N --window DURATION)"
		cmd.Flags().BoolVar(&all, "all", false, "clear the key under every rule")
	}
	r := p.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if all {
			return resetAll(cmd, r, args[0])
		}
		if err := requireOneLimit(cmd.Flags(), check); err != nil {
			return err
		}
		check.Key = args[0]
		check.Peek = v.peek || (cmd.Flags().Changed("cost") && check.Cost == 0)
		r.reconnects = check.QueueFor > 0
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			result, err := v.sendOnce(ctx, c, check)
			if err != nil {
				return err
			}
			lacksAnchor := v.takesAll && check.Rule != "" && check.Anchor == ""
			if lacksAnchor && result.Reason != limiter.Unavailable {
				result, err = resetOtherAnchors(ctx, cmd, c, check, result, r.timeout)
				if err != nil {
					return err
				}
			}
			if err := v.report(cmd, check, result, r.json); err != nil || result.Delay == 0 {
				return err
			}
			return v.awaitTurn(ctx, c, check, result, r.timeout)
		})
	}
	return cmd
}

// sendOnce returns as soon as ctx ends, which the client's Charge, Settle and Refund do not.
func (v verb) sendOnce(ctx context.Context, c *client.Client, check limiter.Check) (limiter.Result, error) {
	if check.QueueFor > 0 {
		return v.send(c, ctx, check) // it must first give up its place
	}
	var result limiter.Result
	answered := make(chan error, 1)
	go func() {
		var err error
		result, err = v.send(c, ctx, check)
		answered <- err
	}()
	select {
	case err := <-answered:
		return result, err
	case <-ctx.Done():
		return limiter.Result{}, ctx.Err()
	}
}

// awaitTurn sits out a result's delay. If it is interrupted, it takes up to timeout to give its place back.
func (v verb) awaitTurn(ctx context.Context, c *client.Client, check limiter.Check, result limiter.Result, timeout time.Duration) error {
	result, err := c.AwaitTurn(ctx, check, result)
	if err != nil {
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
		defer cancel()
		_ = c.Close(closing) // the place then stays charged, and err says more
		return err
	}
	if !result.Allowed {
		return fmt.Errorf("the key's limit changed during the wait, and the check is now %s", v.describe(result))
	}
	return nil
}

func addCheckFlags(cmd *cobra.Command, check *limiter.Check, costUsage string) {
	flags := cmd.Flags()
	units := func(field *int64, least int64) func(string) error {
		return func(s string) (err error) { *field, err = config.ParseUnits(s, least); return err }
	}
	flags.StringVar(&check.Rule, "rule", "", "`NAME` of a rule in the nodes' config")
	flags.StringVar(&check.Plan, "plan", "", "`NAME` of one of the rule's plans")
	flags.StringVar(&check.Anchor, "anchor", "", "`DATE` or RFC 3339 time on whose day calendar periods start, such as 2026-01-31")
	if costUsage != "" {
		flags.Func("cost", costUsage, units(&check.Cost, 0))
	}
	flags.Func("limit", "allow `N` units in a window", units(&check.Limit, 0))
	flags.Func("window", "`DURATION` that the limit covers, such as 30s, 1m or 7d", func(s string) (err error) {
		check.Window, err = limiter.ParseWindow(s)
		return err
	})
	addChoiceFlag(cmd, "algorithm", "`NAME` of the algorithm: %s; the first by default", &check.Algorithm, config.Algorithms)
	flags.Func("burst", "let a token bucket hold `N` units; the limit by default", units(&check.Burst, 1))
	addChoiceFlag(cmd, "calendar", "`PERIOD` in place of a window: %s", &check.Calendar, config.Calendars)
	flags.StringVar(&check.Timezone, "timezone", "", "IANA `ZONE` of the calendar; UTC by default")
	addChoiceFlag(cmd, "consistency", "consistency `LEVEL`: %s; the first by default", &check.Consistency, config.Consistencies)
}

func addChoiceFlag[T ~string](cmd *cobra.Command, name, usage string, field *T, options []T) {
	words := make([]string, len(options))
	for i, option := range options {
		words[i] = string(option)
	}
	cmd.Flags().Func(name, fmt.Sprintf(usage, strings.Join(words, ", ")), func(s string) (err error) {
		*field, err = config.ParseChoice(s, options...)
		return err
	})
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
}

// inlineFlags are the flags that state a limit in place of a rule.
var inlineFlags = []string{"limit", "window", "algorithm", "burst", "calendar", "timezone", "consistency"}

// requireOneLimit catches what a Check cannot express: a limit of 0 looks like none.
func requireOneLimit(flags *pflag.FlagSet, check limiter.Check) error {
	if check.Rule == "" && check.Plan != "" {
		return errors.New("--plan needs --rule, since a plan belongs to a rule")
	}
	if check.Rule == "" {
		lacksWindow := check.Window == 0 && check.Calendar == "" && check.Algorithm != limiter.Concurrency
		if !flags.Changed("limit") || lacksWindow {
			return errors.New("give --rule, or --limit with --window, --calendar or --algorithm concurrency")
		}
		return nil
	}
	for _, name := range inlineFlags {
		if flags.Changed(name) {
			return fmt.Errorf("--rule and --%s exclude each other; a rule has its own", name)
		}
	}
	return nil
}

func (v verb) report(cmd *cobra.Command, check limiter.Check, r limiter.Result, asJSON bool) error {
	if v.done != "" && r.Reason == limiter.Unavailable {
		return fmt.Errorf("the cluster could not confirm the %s; peek at the key before trying again", v.name)
	}
	if check.Peek {
		v.gaveBack = nil // a refund of 0 gives nothing back, whatever was spent
	}
	switch {
	case asJSON:
		if err := json.NewEncoder(cmd.OutOrStdout()).Encode(v.replyOf(check, r)); err != nil {
			return err
		}
	case v.takesTTL: // a script takes all of the output for the ticket
		cmd.PrintErrln(v.describeAll(r))
		if r.Ticket != "" {
			cmd.Println(printable(r.Ticket))
		}
	default:
		cmd.Println(v.describeAll(r))
	}
	if v.done == "" && !r.Allowed {
		return errDenied
	}
	return nil
}

// describeAll adds a line for each limit, if the rule has several.
func (v verb) describeAll(r limiter.Result) string {
	lines := []string{v.describe(r)}
	for _, limit := range r.Limits.All() {
		if r.Reason != limiter.Unavailable {
			lines = append(lines, "  "+printable(limit.Name)+": "+standing(limit.Result))
		}
	}
	return strings.Join(lines, "\n")
}

func (v verb) describe(r limiter.Result) string {
	line := "allowed"
	switch {
	case r.Reason == limiter.Unavailable:
		return "denied (unavailable): no decision could be had"
	case v.gaveBack != nil && v.gaveBack(r) == 0 && !r.Unblocked:
		line = "nothing was spent under this key and limit, so nothing was " + v.done
	case v.done != "":
		line = v.done
	case !r.Allowed:
		line = "denied (" + printable(string(r.Reason)) + ")"
	}
	if r.LimitName != "" {
		line += ": " + printable(r.LimitName)
	}
	return line + ": " + standing(r)
}

// standing says what remains of a limit, and for how long.
func standing(r limiter.Result) string {
	if r.Remaining == limiter.MaxUnits && r.ResetAfter == 0 {
		return "unlimited"
	}
	line := fmt.Sprintf("%d of %d remaining", r.Remaining, r.Limit)
	if r.Remaining > r.Limit { // a bucket whose burst is above its limit
		line = fmt.Sprintf("%d remaining", r.Remaining)
	}
	for _, part := range []struct {
		applies bool
		text    string
	}{
		{r.Blocked, "blocked"},
		{r.Unblocked, "the block is lifted"},
		{r.Delay > 0, "starts after " + r.Delay.String()},
		{r.RetryAfter > 0, "retry after " + r.RetryAfter.String()},
		{r.UsualHold > 0, "a seat is usually held for " + r.UsualHold.String()},
		{r.RetryAfter == limiter.Never, "no wait will let it pass"},
		{r.ResetAfter > 0, "full after " + r.ResetAfter.String()},
		{r.ShadowDenied, "the shadow rule would have denied it"},
		{r.Degraded, "degraded"},
	} {
		if part.applies {
			line += ", " + part.text
		}
	}
	return line
}

// reply is a Result in the JSON of the client protocol.
type reply struct {
	// Name is set only among Limits.
	Name           string         `json:"name,omitempty"`
	Allowed        bool           `json:"allowed"`
	Limit          int64          `json:"limit"`
	Remaining      int64          `json:"remaining"`
	RetryAfterMS   int64          `json:"retry_after_ms"`
	ResetAfterMS   int64          `json:"reset_after_ms"`
	MoreAfterMS    int64          `json:"more_after_ms,omitempty"`
	WindowMS       int64          `json:"window_ms,omitempty"`
	Reason         limiter.Reason `json:"reason,omitempty"`
	Degraded       bool           `json:"degraded,omitempty"`
	ShadowDenied   bool           `json:"shadow_denied,omitempty"`
	ShadowAllowed  bool           `json:"shadow_allowed,omitempty"`
	Blocked        bool           `json:"blocked,omitempty"`
	Unblocked      bool           `json:"unblocked,omitempty"`
	DelayMS        int64          `json:"delay_ms,omitempty"`
	UsualHoldMS    int64          `json:"usual_hold_ms,omitempty"`
	Ticket         string         `json:"ticket,omitempty"`
	Settled        *bool          `json:"settled,omitempty"`
	Renewed        *bool          `json:"renewed,omitempty"`
	Refunded       *int64         `json:"refunded,omitempty"`
	Cleared        *int64         `json:"cleared,omitempty"`
	CountsRequests bool           `json:"counts_requests,omitempty"`
	LimitName      string         `json:"limit_name,omitempty"`
	Limits         []reply        `json:"limits,omitempty"`
}

// newReply leaves out the fields that only some verbs have.
func newReply(r limiter.Result) reply {
	out := reply{
		Allowed: r.Allowed, Limit: r.Limit, Remaining: r.Remaining, RetryAfterMS: r.RetryAfter.Milliseconds(),
		ResetAfterMS: r.ResetAfter.Milliseconds(), MoreAfterMS: r.MoreAfter.Milliseconds(), WindowMS: r.Window.Milliseconds(),
		Reason: r.Reason, Degraded: r.Degraded, ShadowDenied: r.ShadowDenied, ShadowAllowed: r.ShadowAllowed,
		Blocked: r.Blocked, Unblocked: r.Unblocked, DelayMS: r.Delay.Milliseconds(), UsualHoldMS: r.UsualHold.Milliseconds(), Ticket: r.Ticket,
		CountsRequests: r.CountsRequests, LimitName: r.LimitName,
	}
	for _, limit := range r.Limits.All() {
		named := newReply(limit.Result)
		named.Name = limit.Name
		out.Limits = append(out.Limits, named)
	}
	return out
}

func (v verb) replyOf(check limiter.Check, r limiter.Result) reply {
	if check.Rule == "" && check.Anchor == "" && !v.takesTicket {
		r.Window = 0 // the protocol does not repeat an inline window
	}
	out := newReply(r)
	switch {
	case v.name == "settle":
		out.Settled = &r.Settled
	case v.name == "renew":
		out.Renewed = &r.Renewed
	case v.name == "refund" && r.Refunded >= 0:
		out.Refunded = &r.Refunded
	case v.name == "reset" && r.Cleared >= 0:
		out.Cleared = &r.Cleared
	}
	return out
}
