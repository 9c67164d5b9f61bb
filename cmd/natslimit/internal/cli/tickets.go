package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/cmd/internal/config"
	"github.com/natslimit/natslimit/limiter"
)

const repeats = "While the ticket's node is out of reach it tries again, until --timeout. It is safe to repeat."

var ticketVerbs = []verb{{
	name: "charge", short: "Count a cost, even above the limit", send: (*client.Client).Charge, done: "charged",
	costUsage: "count `N` units, 1 by default",
	long:      "Count a cost that is already incurred, even above the limit. Exits 0, or 2 on an error.",
	example:   "  natslimit charge org:7 --rule llm-tokens --cost 1830",
}, {
	name: "reserve", short: "Spend an estimate or take a seat, and print the ticket", send: (*client.Client).Reserve, takesTTL: true, queues: true,
	costUsage: "reserve `N` units, 1 by default",
	long: `Spend as allow does, and print a ticket for settle and renew. The decision goes to standard error.
Exits 0 if allowed, 1 if denied and 2 on an error.`,
	example: `  ticket=$(natslimit reserve backups --algorithm concurrency --limit 2 --ttl 1h --queue-for 10m) || exit
  ./backup.sh
  natslimit settle "$ticket"`,
}, {
	name: "settle", short: "Close a ticket at its real cost, or free its seat", done: "settled", takesTicket: true,
	send: func(c *client.Client, ctx context.Context, t limiter.Check) (limiter.Result, error) {
		return c.Settle(ctx, t.Ticket, t.Cost)
	},
	costUsage: "the real cost in `N` units; the reserved cost by default",
	long:      "Close a ticket. Exits 0, 1 if the ticket was not open, and 2 on an error.\n" + repeats,
	example:   `  natslimit settle "$ticket" --cost 25`,
}, {
	name: "renew", short: "Keep a ticket open for longer", done: "renewed", takesTicket: true, takesTTL: true,
	send: func(c *client.Client, ctx context.Context, t limiter.Check) (limiter.Result, error) {
		return c.Renew(ctx, t.Ticket, t.TTL)
	},
	long:    "Keep a ticket open for --ttl from now. Exits 0, 1 if the ticket was not open, and 2 on an error.\n" + repeats,
	example: `  natslimit renew "$ticket" --ttl 10m`,
}}

func (p Process) ticketCommand(v verb) *cobra.Command {
	cmd := &cobra.Command{Use: v.name + " TICKET", Short: v.short, Long: v.long, Example: v.example, Args: exactly(1, "one TICKET")}
	ticket := limiter.Check{Cost: limiter.AsReserved}
	if v.costUsage != "" {
		cmd.Flags().Func("cost", v.costUsage, func(s string) (err error) {
			ticket.Cost, err = config.ParseUnits(s, 0)
			return err
		})
	}
	if v.takesTTL {
		addTTLFlag(cmd, &ticket.TTL)
	}
	r := p.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ticket.Ticket = args[0]
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			result, err := v.sendUntilDecided(ctx, c, ticket, r.timeout)
			if err != nil {
				return err
			}
			return v.reportTicket(cmd, result, r.json)
		})
	}
	return cmd
}

// sendUntilDecided repeats a settle or a renewal while the ticket's node is out of reach, until
// timeout has passed.
func (v verb) sendUntilDecided(ctx context.Context, c *client.Client, ticket limiter.Check, timeout time.Duration) (limiter.Result, error) {
	const pause = 200 * time.Millisecond
	lastTry := time.Now().Add(timeout)
	for {
		result, err := v.sendOnce(ctx, c, ticket)
		if err != nil || !isUndecided(result) || time.Until(lastTry) < pause {
			return result, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return result, ctx.Err()
		}
	}
}

func isUndecided(r limiter.Result) bool {
	return r.Reason == limiter.Unavailable && !r.Settled && !r.Renewed
}

func addTTLFlag(cmd *cobra.Command, ttl *time.Duration) {
	cmd.Flags().Func("ttl", "`DURATION` until the ticket expires, from 100ms to 24h; 1m by default", func(s string) (err error) {
		*ttl, err = limiter.ParseWindow(s)
		if err != nil {
			return errors.New("give a duration from 100ms to 24h, like 30s or 10m")
		}
		return nil
	})
}

func (v verb) reportTicket(cmd *cobra.Command, r limiter.Result, asJSON bool) error {
	wasOpen := r.Settled || r.Renewed
	switch {
	case isUndecided(r):
		return fmt.Errorf("the cluster could not confirm the %s; it is safe to try again", v.name)
	case asJSON:
		if err := json.NewEncoder(cmd.OutOrStdout()).Encode(v.replyOf(limiter.Check{}, r)); err != nil {
			return err
		}
	case wasOpen:
		cmd.Println(v.describeAll(r))
	default:
		cmd.Printf("not %s: the ticket is closed, expired or unknown\n", v.done)
	}
	if !wasOpen {
		return errDenied
	}
	return nil
}
