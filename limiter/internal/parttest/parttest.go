// Package parttest builds what the tests of a part need: the parts below it, and no engine.
package parttest

import (
	"bytes"
	"cmp"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/fabric/pace"
	"github.com/natslimit/natslimit/limiter/internal/cluster/link"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

// Times are Unix nanoseconds. Start is the beginning of a day.
const (
	Milli  = int64(time.Millisecond)
	Second = int64(time.Second)
	Start  = 22_000 * 86_400 * Second
)

// MaxTickets is the number of tickets that a node has room for.
const MaxTickets = 2000

// Node is the parts that keep a node's counts and reach its peers.
type Node struct {
	Roster *roster.Roster
	Views  *view.Tracker
	Scopes *policy.Scopes
	Pacer  *pace.Controller
	Table  *table.Table
	Links  *link.Links

	t testing.TB
}

// Joining returns a node that has met nobody, and has room for some keys.
func Joining(t testing.TB, self membership.ID, maxKeys int) *Node {
	n := &Node{
		Roster: roster.New(self, 0, time.Minute),
		Views:  view.NewTracker(self),
		Scopes: new(policy.Scopes),
		Pacer:  pace.NewController(pace.DefaultPacing()),
		t:      t,
	}
	n.Views.Renew(due.Never) // no engine ticks here, and the node must not take itself for frozen
	n.Table = table.New(table.Config{
		MaxKeys:    maxKeys,
		MaxTickets: MaxTickets,
		Scopes:     n.Scopes,
		Views:      n.Views,
		Pacer:      n.Pacer,
		HoldTime:   n.Roster.OwnerTimeout,
		Wake:       func() {},
	})
	n.Links = link.New(n.Roster)
	n.Links.Now = Start
	return n
}

// Ready returns one of the ready nodes 1 to size, which have long been together at Start.
func Ready(t testing.TB, self membership.ID, size int) *Node {
	n := Joining(t, self, 1<<16)
	for id := range membership.ID(size) {
		n.Roster.Hear(id+1, membership.Ready, Start, Start)
	}
	n.Links.State = membership.Ready
	n.Refresh(Start - 60*Second)
	return n
}

// Refresh gives a ready node the view that its roster has.
func (n *Node) Refresh(now int64) {
	n.Views.Update(view.Situation{Members: n.Roster.View(membership.Ready, now), State: membership.Ready}, now)
}

// Peer returns a node that the roster knows.
func (n *Node) Peer(id membership.ID) *roster.Peer { return n.Roster.Find(id) }

// Check returns an inline check. A spec that lacks a window gets one of a minute, which is a fixed window
// unless it names an algorithm.
func (n *Node) Check(spec policy.Spec, key string, cost int64) *table.Check {
	n.t.Helper()
	if spec.Window == 0 && spec.Algorithm != "concurrency" {
		spec.Window = time.Minute
		spec.Algorithm = cmp.Or(spec.Algorithm, "fixed_window")
	}
	check := &table.Check{Key: key, Cost: cost}
	if problems := spec.Compile("", n.Scopes, &check.Terms); problems != nil {
		n.t.Fatal(problems)
	}
	return check
}

// OwnedBy is Check with a key that a node owns.
func (n *Node) OwnedBy(owner membership.ID, spec policy.Spec, cost int64) *table.Check {
	n.t.Helper()
	check := n.Check(spec, "k", cost)
	for n.Views.Load().Owner(check.Home()) != owner {
		check.Key += "k"
		if len(check.Key) > policy.MaxKeyBytes {
			n.t.Fatalf("node %d owns no key", owner)
		}
	}
	return check
}

// Try returns the table's decision on a check.
func (n *Node) Try(check *table.Check, role table.Role, now int64) (d table.Decision) {
	n.Table.Try(check, role, now, &d)
	return d
}

// Spend charges a check as a node's own spending, whoever owns the key.
func (n *Node) Spend(check *table.Check, now int64) {
	n.t.Helper()
	if d := n.Try(check, table.AsInformed, now); !d.Charged {
		n.t.Fatalf("%q was not charged: %+v", check.Key, d)
	}
}

// Remaining returns the headroom that the table sees for a check.
func (n *Node) Remaining(check *table.Check, now int64) int64 {
	peek := table.Check{Terms: check.Terms, Key: check.Key}
	return n.Try(&peek, table.AsDryRun, now).Remaining
}

// Frame is a frame that was sent.
type Frame struct {
	*frame.Frame
	To   string
	Size int
}

// Sent takes the frames that the node has made, and decodes them.
func (n *Node) Sent() (frames []Frame) {
	n.t.Helper()
	for _, f := range n.Links.Take() {
		decoded, err := new(frame.Unpacker).Unpack(bytes.Clone(f.Data))
		if err != nil {
			n.t.Fatal(err)
		}
		frames = append(frames, Frame{decoded, f.To, len(f.Data)})
	}
	return frames
}

// Merge takes a peer's entry into the table, and returns its terms.
func (n *Node) Merge(from membership.ID, entry *frame.Entry, now int64) (terms *policy.Terms, news bool, over int64) {
	n.t.Helper()
	read, known := n.Scopes.Read(&entry.Terms)
	if !known {
		n.t.Fatalf("unknown scope %q", entry.Scope)
	}
	source := table.Source{Peer: from, Sent: now, RanSince: n.Roster.RanSince}
	news, over = n.Table.Merge(entry, &read, &source, now)
	return &read, news, over
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

// Only returns the one element of a list, or ends the test.
func Only[T any](t testing.TB, what string, list []T) T {
	t.Helper()
	if len(list) != 1 {
		t.Fatalf("%s: got %d, want one: %+v", what, len(list), list)
	}
	return list[0]
}
