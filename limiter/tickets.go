package limiter

import (
	"cmp"
	"context"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// Charge counts a check's cost even above its limit, and returns a peek made afterwards. It is for
// a cost that is known only once it has been spent, so it counts even if ctx has ended.
func (n *Node) Charge(ctx context.Context, check Check) (Result, error) {
	return n.one(context.WithoutCancel(ctx), OpCharge, check)
}

// Reserve decides and charges as Allow does. An allowed result has a Ticket, with which Settle
// corrects the cost, or frees the units of a concurrency limit. A ticket that expires stays charged.
//
// With a QueueFor it waits for a seat, as [AwaitSeat] does. A caller that names its own Waiter, and
// waits for up to MaxQueueFor, makes just that request, and sends the Leave itself if it gives up.
func (n *Node) Reserve(ctx context.Context, check Check) (Result, error) {
	if check.QueueFor > MaxQueueFor || (check.QueueFor > 0 && check.Waiter == "") {
		return AwaitSeat(ctx, n, check)
	}
	return n.one(ctx, OpReserve, check)
}

// ReserveAll is AllowAll with a ticket for each check, if all of them pass.
func (n *Node) ReserveAll(ctx context.Context, checks []Check) (AllResult, error) {
	return n.all(ctx, OpReserveAll, checks)
}

// Settle closes a ticket at its real cost, or at AsReserved, and returns a peek made afterwards. Less
// than was reserved goes back to the window that was charged, and more is charged now. If the ticket
// is closed, expired or unknown, nothing changes and Settled is false, so it is safe to repeat.
// Like Charge, it is carried out even if ctx has ended.
func (n *Node) Settle(ctx context.Context, ticket string, cost int64) (Result, error) {
	return n.one(context.WithoutCancel(ctx), OpSettle, Check{Ticket: ticket, Cost: cost})
}

// Renew keeps an open ticket for ttl from now, or for a minute if that is zero.
func (n *Node) Renew(ctx context.Context, ticket string, ttl time.Duration) (Result, error) {
	return n.one(ctx, OpRenew, Check{Ticket: ticket, TTL: ttl})
}

// fit checks that a check's fields and algorithm suit the operation, and sets its times.
func (op Op) fit(c *Check, out *table.Check) (err *Error) {
	reserves := op == OpReserve || op == OpReserveAll
	decides := reserves || op == OpAllow || op == OpAllowAll
	peeks := decides && c.Peek
	suitsSeats := reserves || peeks || op == OpReset
	switch {
	case c.Ticket != "":
		return errorf(BadRequest, "ticket belongs in a settle or a renew")
	case c.MaxWait < 0 || c.MaxWait > maxWindow:
		return errorf(BadRequest, "max_wait must be from 0 to 366d, not %v", c.MaxWait)
	case c.MaxWait != 0 && !decides:
		return errorf(BadRequest, "max_wait belongs in an allow or a reserve")
	case reserves && c.Peek:
		return errorf(BadRequest, "a reserve needs a cost of at least 1; peek with allow")
	case out.Seated() && !suitsSeats:
		return errorf(BadRequest, "algorithm concurrency takes units with reserve and returns them with settle; otherwise it can only be peeked at or reset")
	case c.TTL != 0 && !reserves && !c.Peek:
		return errorf(BadRequest, "ttl belongs in a reserve or a renew")
	}
	out.MaxWait = int64(c.MaxWait.Truncate(time.Millisecond))
	if reserves {
		out.TTL, err = ttlOf(c)
	}
	return err
}

func ttlOf(c *Check) (int64, *Error) {
	ttl := cmp.Or(c.TTL, ticket.DefaultTTL)
	if ttl < ticket.MinTTL || ttl > ticket.MaxTTL {
		return 0, errorf(BadRequest, "ttl must be from 100ms to 24h, not %v", ttl)
	}
	return int64(ttl.Truncate(time.Millisecond)), nil
}

// leaseOf returns for how long a client may spend a reservation's units by itself. That is zero where each
// check must reach a node.
func leaseOf(c *decide.Claim) time.Duration {
	nodeMustSeeEach := c.Strict || c.Shadow || c.Block != nil
	// A block of units says nothing of the requests that will spend it, and would show in usage before they do.
	blockMisleads := c.LimitName != "" || c.PerRequest || c.KeepsUsage()
	switch {
	case nodeMustSeeEach || blockMisleads || c.Seated():
		return 0
	case c.Scope == nil:
		return time.Hour
	case c.Scope.Kind == meter.Sliding || c.Scope.Kind == meter.Rolling || c.Scope.Kind == meter.Bucket:
		return c.Scope.Window
	}
	return c.Decision.ResetAfter
}
