package roster_test

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"
	"weak"

	"pgregory.net/rapid"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
	"github.com/natslimit/natslimit/membership"
)

const start, second, milli = parttest.Start, parttest.Second, parttest.Milli

// echo has a peer, whose clock is ahead by skew, hear this node and answer, each way taking a time.
func echo(r *roster.Roster, id membership.ID, skew, way, now int64) *roster.Peer {
	theirs := roster.New(id, 0, time.Minute)
	sent := now - way + skew
	self, _ := theirs.Hear(r.Self, membership.Ready, now-2*way, sent)
	p, _ := r.Hear(id, membership.Ready, sent, now)
	r.HearBeat(p, &frame.Beat{Name: id.String(), Echoes: []frame.NodeTime{roster.Echo(self, sent)}}, sent)
	return p
}

func TestAnEchoGivesTheRoundTripWhateverTheSkew(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		skew, way := rapid.Int64Range(-60*second, 60*second).Draw(t, "skew"), rapid.Int64Range(0, 2*second).Draw(t, "way")
		if got := echo(roster.New(1, 0, time.Minute), 2, skew, way, start).Data.RoundTrip; got != 2*way {
			t.Fatalf("got %d, want %d", got, 2*way)
		}
	})
}

func TestTheOwnerTimeoutFollowsTheFurthestMemberUnlessItIsSet(t *testing.T) {
	r := roster.New(1, 0, time.Minute)
	echo(r, 2, 0, milli, start)
	parttest.Equal(t, "with a near member", r.OwnerTimeout(), 250*milli)
	echo(r, 3, 0, 900*milli, start)
	parttest.Equal(t, "with a very far one", r.OwnerTimeout(), 5*second)
	echo(r, 4, 0, 100*milli, start+3*second)
	parttest.Equal(t, "members lost", len(r.Expire(start+4*second)), 2)
	parttest.Equal(t, "with a round trip of 200 ms left", r.OwnerTimeout(), second)

	set := roster.New(1, 30*time.Millisecond, time.Minute)
	echo(set, 2, 0, 100*milli, start)
	parttest.Equal(t, "when set", set.OwnerTimeout(), 30*milli)
	parttest.Equal(t, "an ask's time when set", set.AskTime(), second)
}

func TestMembersTakeTurnsToBeEchoed(t *testing.T) {
	r := parttest.Ready(t, 1, 10).Roster
	r.Hear(5, membership.Left, start, start)
	var echoed []membership.ID
	for range 2 {
		for _, mark := range r.NextEchoes(start) {
			echoed = append(echoed, mark.Node)
		}
	}
	slices.Sort(echoed)
	parttest.Equal(t, "echoed in two heartbeats", fmt.Sprint(echoed), fmt.Sprint([]membership.ID{2, 3, 4, 6, 7, 8, 9, 10}))
}

func TestOnlyANodeHeardFirstHandIsKnownToHaveRun(t *testing.T) {
	r := roster.New(1, 0, time.Minute)
	echo(r, 2, 0, 0, start)
	r.Remember(3, start)
	parttest.Equal(t, "this node", r.RanSince(1, start+second), true)
	parttest.Equal(t, "a member", r.RanSince(2, start+second), true)
	parttest.Equal(t, "a node known by hearsay", r.RanSince(3, 0), false)
	parttest.Equal(t, "a stranger", r.RanSince(4, 0), false)
	r.Expire(start + 4*second)
	parttest.Equal(t, "a lost node, before it was last heard", r.RanSince(2, start-1), true)
	parttest.Equal(t, "a lost node, afterwards", r.RanSince(2, start), false)
	parttest.Equal(t, "a lost node as a member", r.Member(2), nil)
}

func TestAPartKeepsStateOnlyForThePeersThatTheRosterHas(t *testing.T) {
	n := parttest.Ready(t, 1, 4)
	// A state is too large to share an allocation, which would keep it alive.
	states := roster.NewPerPeer[[4]int](n.Roster)
	forgotten := weak.Make(states.Of(n.Peer(2)))
	for p := range n.Roster.Members {
		states.Of(p)[0] = 7
	}
	const later = start + 3600*second
	n.Roster.Hear(4, membership.Ready, later, later)
	n.Roster.Expire(later)
	n.Roster.Expire(later)
	again, _ := n.Roster.Hear(2, membership.Ready, later, later)
	parttest.Equal(t, "a node that is met anew", states.Of(again)[0], 0)
	runtime.GC()
	parttest.Equal(t, "a member", states.Of(n.Peer(4))[0], 7)
	parttest.Equal(t, "the state of a forgotten node", forgotten.Value(), nil)
}
