package operator

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/host/strict"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
	"github.com/natslimit/natslimit/membership"
)

// cluster is two nodes that answer, and a third that does not.
type cluster struct {
	t      testing.TB
	now    int64
	rules  *override.Rules
	nodes  [2]*Console
	tables [2]*table.Table
}

func newCluster(t testing.TB) *cluster {
	c := &cluster{t: t, now: parttest.Start}
	c.setRule(50, time.Minute)
	for i := range c.nodes {
		n := parttest.Ready(t, membership.ID(i+1), 2)
		c.tables[i] = n.Table
		c.nodes[i] = New(Config{
			Table: n.Table, Scopes: n.Scopes, Strict: new(strict.Finder), Tallies: &tally.Book{Denials: new(tally.Denials)}, Survey: c,
			Overrides: &override.Follower{Book: override.NewBook(new(override.Index), "limiter", slog.New(slog.DiscardHandler))},
			Rules:     func() *override.Rules { return c.rules }, RanSince: n.Roster.RanSince, Now: func() int64 { return c.now }, OwnerTimeout: n.Roster.OwnerTimeout,
			Members: func() ([]Member, int) {
				return []Member{{ID: "1", Name: "a"}, {ID: "2", Name: "b"}, {ID: "3", Name: "old", RulesDiffer: true}}, 0
			},
		})
	}
	return c
}

func (c *cluster) Ask(_ context.Context, _ []string, question []byte) map[string][]byte {
	return map[string][]byte{"2": c.nodes[1].Answer(question)}
}

func (*cluster) Peers() map[string]fabric.About { return nil }

func (c *cluster) setRule(limit int64, window time.Duration) {
	rule := policy.Rule{Name: "api", Spec: policy.Spec{Limit: limit, Window: window}, Block: time.Hour}
	c.rules = &override.Rules{Runtime: new(override.Index), Rules: policy.Compile([]policy.Rule{rule}, func(_, _ int, p policy.Problem) { c.t.Fatal(p) })}
}

func (c *cluster) check(key string, cost int64) *table.Check {
	check := &table.Check{Key: key, Cost: cost}
	c.rules.Find("api", key, &check.Terms)
	return check
}

func (c *cluster) spend(node int, check *table.Check) {
	c.tables[node].Try(check, table.AsInformed, c.now, new(table.Decision))
}

func (c *cluster) want(q admin.Query, want string) {
	c.t.Helper()
	found, err := c.nodes[0].Inspect(c.t.Context(), q)
	var got string
	for _, n := range found.Counters {
		got += fmt.Sprintf("%s/%s %d of %d stale=%v block=%d; ", n.Rule, n.Key, n.Used, n.Limit, n.Stale, n.BlockedForMS/1000)
	}
	parttest.Equal(c.t, "the counters", fmt.Sprint(got, found.Unanswered, " ", found.Truncated, err), want)
}

func TestCountsThatGossipHasNotCarriedAreAddedUpUnderTheRuleInForce(t *testing.T) {
	c := newCluster(t)
	c.spend(0, c.check("k", 10))
	c.spend(1, c.check("k", 15))
	c.spend(1, c.check("j", 1))
	c.want(admin.Query{Key: "k"}, "api/k 25 of 50 stale=false block=0; [old (3)] false <nil>")
	c.setRule(5, time.Minute)
	c.want(admin.Query{Match: "*", Count: 1}, "api/k 25 of 5 stale=false block=0; [old (3)] true <nil>")
	c.setRule(5, time.Hour)
	c.want(admin.Query{Key: "k"}, "api/k 25 of 50 stale=true block=0; [old (3)] false <nil>")
}

func TestAnEarlierReleaseIsToldOfMoreCountersThanItCanRead(t *testing.T) {
	c := newCluster(t)
	const asReleased = `{"Kind":"counters","Text":"aw==","Count":100,"Within":1000000000}`
	c.spend(1, c.check("k", 1))
	parttest.Equal(t, "more, beside a plain counter", readAnswer(c.nodes[1].Answer([]byte(asReleased))).More, false)

	rule := policy.Rule{Name: "api", Spec: policy.Spec{Limit: 5, Calendar: "month", Anchor: "2026-01-31"}}
	c.rules.Rules = policy.Compile([]policy.Rule{rule}, func(_, _ int, p policy.Problem) { t.Fatal(p) })
	c.spend(1, c.check("k", 2))
	parttest.Equal(t, "more, beside an anchor", readAnswer(c.nodes[1].Answer([]byte(asReleased))).More, true)
	c.want(admin.Query{Key: "k"}, "api/k 2 of 5 stale=false block=0; api/k 1 of 50 stale=true block=0; [old (3)] false <nil>")
}

func TestASearchOfManyKeysMissesNone(t *testing.T) {
	const keys, among = 20_000, 997
	c := newCluster(t)
	for i := range keys {
		cost := int64(1)
		if i%20 == 0 && i/20 < among {
			cost = 2
		}
		c.spend(0, c.check(fmt.Sprint("k", i), cost))
	}
	found, err := c.nodes[0].Inspect(t.Context(), admin.Query{Match: "*", Count: among + 1})
	parttest.Equal(t, "the last two counts", fmt.Sprint(found.Counters[among-1].Used, found.Counters[among].Used, err), "2 1 <nil>")
}

func TestABlockShowsOnItsKeyAfterTheCounterHasGone(t *testing.T) {
	c := newCluster(t)
	c.spend(1, c.check("k", 50))
	c.spend(1, new(c.check("k", 0).BlockCheck(1)))
	c.now += 600 * parttest.Second
	c.want(admin.Query{Match: "*"}, "api/k 0 of 50 stale=false block=3000; [old (3)] false <nil>")
}

func TestTopSumsTheNodesAndItsRatesStartWithoutADip(t *testing.T) {
	c := newCluster(t)
	for i, n := range c.nodes {
		n.rates.Sample(n.Tallies, c.now)
		for range 30 {
			n.Tallies.Of("api").Count(0, tally.Denied, tally.Local, 1)
			n.Tallies.Denials.Add("api", "spread", c.now)
		}
		for range 40 {
			n.Tallies.Denials.Add("api", fmt.Sprint("local:", i), c.now)
		}
	}
	c.now += 2 * parttest.Second
	top, err := c.nodes[0].Top(t.Context(), admin.Query{Count: 1})
	parttest.Equal(t, "top", fmt.Sprint(top, err), "{[{api spread 60 2000}] [{api 0 30 0}] {[old (3)] [] true}} <nil>")
}

func TestRulesNameASilentNodeThatDiffers(t *testing.T) {
	rules, err := newCluster(t).nodes[0].InForce(t.Context())
	parttest.Equal(t, "the answer", fmt.Sprint(len(rules.Nodes), rules.Warnings, err), "2 [the rules of old (3) differ] <nil>")
}

func FuzzQuestion(f *testing.F) {
	for _, kind := range []string{askCounters, askDenials, askRules, "later"} {
		f.Add([]byte(`{"Kind":"` + kind + `","Text":"Kg==","Pattern":true,"Count":1}`))
	}
	f.Add([]byte(`{"Kind":"counters","Text":"aw==","Pattern":true,"Count":1}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		c := newCluster(t)
		c.spend(0, c.check("k", 1))
		c.nodes[0].Answer(text)
		c.want(admin.Query{Key: "k"}, "api/k 1 of 50 stale=false block=0; [old (3)] false <nil>")
	})
}

// garbling is a survey that alters the answer of the cluster's second node.
type garbling struct {
	*cluster
	alter func(*answer)
}

func (g garbling) Ask(ctx context.Context, nodes []string, question []byte) map[string][]byte {
	a := readAnswer(g.cluster.Ask(ctx, nodes, question)["2"])
	g.alter(a)
	text, _ := json.Marshal(a)
	return map[string][]byte{"2": text}
}

func TestAnInspectionWarnsOfCountersThatItCannotRead(t *testing.T) {
	for name, alter := range map[string]func(*answer){
		"a damaged frame": func(a *answer) { a.Frames = append(a.Frames, []byte("damaged"), []byte("too")) },
		"an unknown scope": func(a *answer) {
			f, err := new(frame.Unpacker).Unpack(a.Frames[0])
			if err != nil {
				t.Fatal(err)
			}
			f.Entries[0].Scope = "?"
			var packer frame.Packer
			packer.Add(&f.Entries[0], frame.MaxFrame, nil)
			a.Frames = append(a.Frames, packer.Seal(nil, &frame.Header{From: 1, Time: f.Time}))
		},
		"an unknown strict scope": func(a *answer) { a.Strict = []strictName{{Scope: []byte("?"), Key: []byte("k")}} },
	} {
		c := newCluster(t)
		c.spend(1, c.check("k", 15))
		c.nodes[0].Survey = garbling{c, alter}
		c.want(admin.Query{Key: "k"}, "api/k 15 of 50 stale=false block=0; [old (3)] false <nil>")
		found, _ := c.nodes[0].Inspect(t.Context(), admin.Query{Key: "k"})
		parttest.Equal(t, "the warnings of "+name, fmt.Sprint(found.Warnings),
			"[b (2) sent counters that this node cannot read, so counts may be short or missing; it may be of a later release]")
	}
}
