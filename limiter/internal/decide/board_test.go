package decide

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

const start, second, milli = parttest.Start, parttest.Second, parttest.Milli

// board is that of node 1 of two. The test plays the parts that claims go to.
type testBoard struct {
	*parttest.Node
	*Board
	t   *testing.T
	now int64
}

func newBoard(t *testing.T) *testBoard {
	n := parttest.Ready(t, 1, 2)
	return &testBoard{n, NewBoard(BoardConfig{Table: n.Table, Views: n.Views, OwnerTimeout: n.Roster.OwnerTimeout}), t, start}
}

// small returns a check that no share covers.
func (b *testBoard) small(key string) *table.Check { return b.Check(policy.Spec{Limit: 2}, key, 2) }

// large returns a check that a share covers.
func (b *testBoard) large(key string) *table.Check { return b.Check(policy.Spec{Limit: 1000}, key, 2) }

func requestOf(all bool, op frame.Op, checks ...*table.Check) *Request {
	r := &Request{All: all}
	for i, check := range checks {
		check.Held, check.Undoable = all, all
		r.Claims = append(r.Claims, Claim{Check: *check, Op: op, Index: i})
	}
	return r
}

func (b *testBoard) add(r *Request) *Request {
	if r.All {
		b.TryAll(r, b.now)
	}
	b.Add(r, b.now)
	b.takeIn()
	return r
}

var (
	opNames = map[frame.Op]string{frame.Spend: "spend", frame.Peek: "peek", frame.Undo: "undo", frame.Commit: "commit", frame.Settle: "settle", frame.Reset: "reset", frame.Weigh: "weigh"}
	ways    = map[state]string{queued: "queue", asking: "peer", storing: "store"}
)

// wantMoves checks where claims go now, and whether that ends their request.
func (b *testBoard) wantMoves(when, want string) {
	b.t.Helper()
	var got []string
	for {
		m := b.nextMove(b.now)
		if m.claim == nil {
			m, _ = b.unpause(b.now)
		}
		if m.claim == nil {
			break
		}
		got = append(got, fmt.Sprint(opNames[m.claim.Op], " ", m.claim.Key, " to ", ways[m.to]))
	}
	for range b.Finished() {
		got = append(got, "finished")
	}
	parttest.Equal(b.t, when, strings.Join(got, ", "), want)
}

func (b *testBoard) end(c *Claim, d table.Decision) {
	d.Made = true
	c.decideAs(&d)
	b.takeBack(c)
}

var (
	charged   = table.Decision{Charged: true, Issuer: 2}
	denied    = table.Decision{Denial: table.OverLimit}
	contended = table.Decision{Denial: table.OverLimit, Contended: true}
)

func TestARequestEndsOnceWithItsLastClaim(t *testing.T) {
	b := newBoard(t)
	stored := b.small("b")
	stored.Strict = true
	r := b.add(requestOf(false, frame.Spend, b.small("a"), stored))
	b.wantMoves("at first", "spend a to queue, spend b to store")
	b.end(&r.Claims[0], charged)
	r.Claims[1].Decision.Made = true
	b.Return([]*Claim{&r.Claims[1]})
	b.wantMoves("with one claim back", "")
	parttest.Equal(t, "busy", b.busy(), true)
	b.takeIn()
	b.wantMoves("with both", "finished")
	b.wantMoves("afterwards", "")
	parttest.Equal(t, "busy afterwards", b.busy(), false)
}

func TestAFullOrClosedBoardShedsARequestAndUndoesItsCharges(t *testing.T) {
	for name, prepare := range map[string]func(*testBoard){
		"closed": func(b *testBoard) { b.Close() },
		"full":   func(b *testBoard) { b.Add(&Request{Claims: make([]Claim, 1<<15)}, start) },
	} {
		b := newBoard(t)
		r := requestOf(true, frame.Spend, b.large("a"), b.OwnedBy(2, policy.Spec{Limit: 2}, 2))
		b.TryAll(r, start)
		parttest.Equal(t, name+": remaining before", b.Remaining(b.large("a"), start), 998)
		prepare(b)
		parttest.Equal(t, name+": added and shed", fmt.Sprint(b.Add(r, start)), "false 1")
		parttest.Equal(t, name+": denial", r.Claims[1].Decision.Denial, table.Unavailable)
		parttest.Equal(t, name+": remaining and held", fmt.Sprint(b.Remaining(b.large("a"), start), b.Table.Holds.Any()), "1000 false")
	}
}

func TestAContendedCheckIsTriedAgainWhileItHasTime(t *testing.T) {
	b := newBoard(t)
	c := &b.add(requestOf(false, frame.Spend, b.small("a"))).Claims[0]
	b.wantMoves("at first", "spend a to queue")
	b.now = start + 374*milli
	b.end(c, contended)
	b.wantMoves("at once", "")
	b.now += milli
	b.wantMoves("after a pause", "spend a to queue")
	b.end(c, contended)
	b.wantMoves("with half a timeout left", "finished")
}

func TestADryRunAddsUpTheCostsOfOneCounterAndChargesNothing(t *testing.T) {
	b := newBoard(t)
	r := requestOf(true, frame.Spend, b.large("a"), b.small("b"), b.small("b"))
	b.TryAll(r, start)
	parttest.Equal(t, "over", b.ConcludeHere(r, start), true)
	parttest.Equal(t, "denied", r.Denied(), true)
	parttest.Equal(t, "counters", b.Table.Len(), 0)
}

func TestAllChargesAreCommittedOrAllUndoneBeforeTheAnswer(t *testing.T) {
	for name, c := range map[string]struct {
		last   table.Decision
		shadow bool
		want   string
	}{
		"allowed":          {charged, false, "commit a to peer, commit b to peer, finished"},
		"denied in shadow": {denied, true, "commit a to peer, finished"},
		"denied":           {denied, false, "undo a to peer"},
	} {
		b := newBoard(t)
		last := b.small("b")
		last.Shadow = c.shadow
		b.Views.Renew(0) // so that every check has to be sent
		r := b.add(requestOf(true, frame.Spend, b.small("a"), last))
		b.wantMoves(name, "spend a to queue, spend b to queue")
		b.end(&r.Claims[0], charged)
		b.end(&r.Claims[1], c.last)
		b.wantMoves(name, c.want)
		if r.Denied() {
			b.end(&r.Claims[0], denied)
			b.wantMoves("once it is undone", "finished")
			parttest.Equal(t, "the undone check's denial and remaining", fmt.Sprint(r.Claims[0].Decision.Denial, r.Claims[0].Decision.Remaining), "0 2")
		}
	}
}

func TestAContendingRequestGivesUpLaterCountersAndTakesThemInOrder(t *testing.T) {
	b := newBoard(t)
	b.Views.Renew(0)
	r := b.add(requestOf(true, frame.Spend, b.small("c"), b.small("b"), b.small("a")))
	b.wantMoves("at first", "spend c to queue, spend b to queue, spend a to queue")
	b.end(&r.Claims[0], charged)
	b.end(&r.Claims[1], contended)
	b.end(&r.Claims[2], charged)
	b.wantMoves("with b contended", "undo c to peer")
	for i, want := range []string{"spend b to queue", "spend c to queue"} {
		b.end(&r.Claims[i], charged)
		b.wantMoves("before the pause", "")
		b.now += milli
		b.wantMoves("after the pause", want)
	}
	b.end(&r.Claims[0], charged)
	b.wantMoves("in the end", "commit c to peer, commit b to peer, commit a to peer, finished")
}

func TestADenialStartsABlockBeforeItIsAnswered(t *testing.T) {
	b := newBoard(t)
	check := b.small("a")
	check.Block, _ = meter.NewBlockScope("rule", "", time.Hour)
	c := &b.add(requestOf(false, frame.Spend, check)).Claims[0]
	b.wantMoves("at first", "spend a to queue")
	b.end(c, denied)
	b.wantMoves("once it is denied", "weigh a to peer")
	b.end(c, denied)
	b.wantMoves("once the owner has not spared it", "spend a to peer")
	b.end(c, b.Try(&c.Check, table.AsInformed, start))
	b.wantMoves("once the block is counted", "finished")
	parttest.Equal(t, "the answer", fmt.Sprint(c.Check == *check, c.Decision.Blocked, c.Decision.RetryAfter), "true true 1h0m0s")

	var d table.Decision
	parttest.Equal(t, "the next is decided here", b.TryHere(check, start+600*second, &d), true)
	parttest.Equal(t, "its wait, and whether it starts a block", fmt.Sprint(d.RetryAfter, NeedsFollowUp(check, &d, start)), "50m0s false")
}

func TestASettleIsSentOnUntilItsReceiptIsFoundAndReadsAStrictCounterUnlessItsIssuerHas(t *testing.T) {
	for reserved, then := range []string{"peek a to store", "finished"} {
		b := newBoard(t)
		check := b.small("a")
		check.Strict = true
		c := &b.add(requestOf(false, frame.Settle, check)).Claims[0]
		b.wantMoves("at first", "settle a to peer")
		b.end(c, table.Decision{Issuer: 2})
		b.wantMoves("unknown to a node", "settle a to peer")
		parttest.Equal(t, "searched", parttest.Only(t, "nodes", c.searched), 2)
		b.end(c, table.Decision{Done: true, Returned: int64(reserved), Remaining: 9 * int64(reserved)})
		b.wantMoves("found", then)
		if reserved == 0 {
			b.end(c, table.Decision{Remaining: 9})
			b.wantMoves("read", "finished")
		}
		parttest.Equal(t, "settled and remaining", fmt.Sprint(c.Decision.Done, c.Decision.Remaining), "true 9")
	}
}
