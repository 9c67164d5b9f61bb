package usage

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/membership"
)

var noon = time.Date(2030, 3, 1, 12, 0, 0, 0, time.UTC).UnixNano()

// node is a table of one scope, with what each writer has spent on each key.
type node struct {
	*Desk
	scope    *meter.Scope
	spent    map[string]map[uint64]int64
	watchers []table.Watcher
	scans    int
}

func (n *node) Watch(watcher table.Watcher, _ func()) (stop func()) {
	n.scans++
	n.watchers = append(n.watchers, watcher)
	for key := range n.spent {
		watcher(n.scope, key)
	}
	return func() {}
}

func (n *node) AppendSlots(dst []crdt.Slot, _ *meter.Scope, key string, epoch, _ int64) []crdt.Slot {
	for writer, units := range n.spent[key] {
		dst = append(dst, crdt.Slot{Epoch: epoch, Writer: writer, Value: units})
	}
	return dst
}

func (n *node) DroppingSince() int64 { return 0 }

func (n *node) merge(key string, slots map[uint64]int64) {
	if n.spent[key] == nil {
		n.spent[key] = map[uint64]int64{}
		for _, watcher := range n.watchers {
			watcher(n.scope, key)
		}
	}
	for writer, units := range slots {
		n.spent[key][writer] = max(n.spent[key][writer], units)
	}
}

type cluster struct {
	asker Asker
	nodes []*node
}

func newCluster(t *testing.T, nodes, lookahead int) *cluster {
	rule := policy.Rule{Name: "api", Spec: policy.Spec{Limit: 1, Calendar: "day"}, KeepUsage: true}
	rules := policy.Compile([]policy.Rule{rule}, func(_, _ int, p policy.Problem) { t.Fatal(p) })
	c := &cluster{asker: Asker{Rules: &rules, Scopes: new(policy.Scopes), Room: math.MaxInt, Rest: func() {}, RanSince: func(membership.ID, int64) bool { return true }}}
	for range nodes {
		n := &node{scope: rules.Limits(0)[0].Counted().Scope, spent: map[string]map[uint64]int64{}}
		n.Desk = NewDesk(Config{
			Table: n, Scopes: c.asker.Scopes, Lookahead: lookahead,
			Doubts: func() Doubts { return Doubts{} }, Now: func() int64 { return noon },
			Go: func(scan func()) { scan() }, Pace: func() func() { return func() {} },
		})
		t.Cleanup(n.Close)
		c.nodes = append(c.nodes, n)
	}
	return c
}

// export reads all pages, and calls between after each round of answers.
func (c *cluster) export(t *testing.T, count int, between func()) (rows []admin.Used) {
	for q := (admin.UsageQuery{Rule: "api", Count: count}); ; {
		page, err := NewPage(q, c.asker, noon)
		if err != nil {
			t.Fatal(err)
		}
		for !page.Done() {
			var replies []Reply
			for _, n := range c.nodes {
				answer, err := n.Answer(t.Context(), page.Request(""), time.Hour)
				if err != nil {
					t.Fatal(err)
				}
				replies = append(replies, Reply{Answer: answer})
			}
			if !slices.ContainsFunc(replies, func(r Reply) bool { return r.Busy }) {
				page.Add(replies, noon)
			}
			between()
		}
		result := page.Result()
		if result.Incomplete || len(result.Usage) > count {
			t.Fatalf("got %+v", result)
		}
		rows = append(rows, result.Usage...)
		if result.Next == "" {
			return rows
		}
		q.After = result.Next
	}
}

// keyOf draws one of a hundred keys, which begin to differ at any length.
func keyOf(r *rand.Rand) string { return strings.Repeat("\x00", 5*r.IntN(5)) + fmt.Sprint(r.IntN(20)) }

func TestEachKeyComesOnceAndWholeWhileKeysMoveAndNewOnesArrive(t *testing.T) {
	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 0))
		c := newCluster(t, 3, 1+r.IntN(40))
		anyNode := func() *node { return c.nodes[r.IntN(len(c.nodes))] }
		want := map[string]int64{}
		for writer := range uint64(200) {
			key, units := keyOf(r), 1+r.Int64N(9)
			anyNode().merge(key, map[uint64]int64{writer: units})
			anyNode().merge(key, map[uint64]int64{writer: 1 + r.Int64N(units)}) // an older copy
			want[key] += units
		}
		rows := c.export(t, 1+r.IntN(20), func() {
			for range 10 {
				key, from, to := keyOf(r), anyNode(), anyNode()
				slots := from.spent[key]
				delete(from.spent, key)
				to.merge(key, slots)
			}
			anyNode().merge(keyOf(r)+"new", map[uint64]int64{0: 1})
		})
		got := map[string]int64{}
		for i, row := range rows {
			if i > 0 && row.Key <= rows[i-1].Key {
				t.Fatalf("seed %d: %q came after %q", seed, row.Key, rows[i-1].Key)
			}
			if want[row.Key] > 0 {
				got[row.Key] = row.Used
			}
		}
		if !maps.Equal(got, want) {
			t.Fatalf("seed %d: got %v, want %v", seed, got, want)
		}
	}
}

func TestOneScanServesManyPages(t *testing.T) {
	c := newCluster(t, 1, 250)
	for i := range 1000 {
		c.nodes[0].merge(fmt.Sprint(i), map[uint64]int64{1: 1})
	}
	rows := c.export(t, 10, func() {})
	if len(rows) != 1000 || c.nodes[0].scans != 4 {
		t.Errorf("got %d rows from %d scans, want 1000 from 4", len(rows), c.nodes[0].scans)
	}
}

func FuzzACursorIsReadBackOrRefused(f *testing.F) {
	q := admin.UsageQuery{Rule: "api"}
	f.Add(cursor{at: noon, after: Mark{Scope: []byte("scope"), Key: []byte("\xff")}}.text(q))
	f.Add(cursor{at: -1}.text(q))
	f.Add("")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := readCursor(text, q)
		if errors.Is(err, errBadCursor) {
			return
		}
		again, err := readCursor(c.text(q), q)
		if err != nil || c.at < 0 || fmt.Sprint(again) != fmt.Sprint(c) {
			t.Errorf("%+v was read back as %+v, %v", c, again, err)
		}
	})
}
