package operator

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

// desk is a node alone, whose writes to the bucket of overrides come back at once.
type desk struct {
	override.Feed
	*Console
	t         *testing.T
	rules     *override.Rules
	revision  uint64
	besideOld bool
}

func newDesk(t *testing.T) *desk {
	d := &desk{t: t, Console: newCluster(t).nodes[0], rules: &override.Rules{Runtime: new(override.Index)}}
	d.Log = slog.New(slog.DiscardHandler)
	d.Overrides = &override.Follower{Book: override.NewBook(d.rules.Runtime, "limiter", d.Log), Feed: d, Now: time.Now}
	d.Rules = func() *override.Rules { return d.rules }
	d.Members = func() ([]Member, int) { return []Member{{ID: "1", Name: "a"}}, 0 }
	d.Survey = d
	d.AnyLacksPlans = func() bool { return d.besideOld }
	d.load("burst", "monthly")
	return d
}

// load gives the rule api some limits, and the plan pro.
func (d *desk) load(names ...string) {
	rule := policy.Rule{Name: "api", Plans: []policy.Plan{{Name: "pro"}}}
	for _, name := range names {
		rule.Limits = append(rule.Limits, policy.Rule{Name: name, Spec: policy.Spec{Limit: 5, Window: time.Second}})
	}
	d.rules.Rules = policy.Compile([]policy.Rule{rule}, func(_, _ int, p policy.Problem) { d.t.Fatal(p) })
}

func (*desk) Ask(context.Context, []string, []byte) map[string][]byte { return nil }
func (*desk) Peers() map[string]fabric.About                          { return nil }
func (*desk) RoundTrip() time.Duration                                { return 0 }

func (d *desk) Put(_ context.Context, records []kv.Record) (kv.Position, []error) {
	for i := range records {
		d.revision++
		records[i].Revision = d.revision
	}
	end := kv.Position{Bucket: 1, Revision: d.revision}
	d.Overrides.Take(kv.Update{Records: records, Position: end}, time.Now())
	return end, make([]error, len(records))
}

// change makes changes under the rule api, and returns the result of the last.
func (d *desk) change(changes ...admin.Change) admin.Result {
	for i := range changes {
		changes[i].Rule = "api"
	}
	changed, err := d.Change(d.t.Context(), nil, changes)
	if err != nil {
		d.t.Fatal(err)
	}
	return changed.Results[len(changes)-1]
}

// listed goes through the overrides one to a page.
func (d *desk) listed() string {
	var all []string
	for q := (admin.Query{Count: 1}); len(all) < 10; {
		page, err := d.List(q)
		if err != nil {
			d.t.Fatal(err)
		}
		for _, o := range page.Overrides {
			all = append(all, o.Key+"/"+o.Name)
		}
		q.After = page.Next
		if q.After == "" {
			break
		}
	}
	return strings.Join(all, " ")
}

func TestAKeyHasAnOverrideForEachLimitAndOneForAll(t *testing.T) {
	d := newDesk(t)
	d.change(admin.Change{Key: "k", Name: "monthly", Limit: 1}, admin.Change{Key: "k", Plan: "pro"})
	d.change(admin.Change{Key: "k", Name: "burst", Limit: 2}, admin.Change{Key: "j", Name: "monthly", Unlimited: true})
	parttest.Equal(t, "the overrides", d.listed(), "j/monthly k/ k/burst k/monthly")

	timed := d.change(admin.Change{Key: "k", Name: "burst", Limit: 3, For: time.Hour})
	parttest.Equal(t, "what a timed one gives way to", timed.After.Standing.Limit, 2)

	d.change(admin.Change{Key: "k", Name: "burst", Delete: true}, admin.Change{Key: "k", Plan: "other", Delete: true})
	parttest.Equal(t, "after deleting by name, and by another plan", d.listed(), "j/monthly k/ k/monthly")
	d.change(admin.Change{Key: "k", Plan: "pro", Delete: true})
	parttest.Equal(t, "after deleting by plan", d.listed(), "j/monthly k/monthly")

	all := d.change(admin.Change{Key: "k", Name: "burst", Limit: 2}, admin.Change{Key: "k", Delete: true})
	parttest.Equal(t, "after deleting all, one of them set in the same batch", d.listed(), "j/monthly")
	parttest.Equal(t, "what that reports", fmt.Sprint(all.Before.Name, all.Others), "burst1")
}

func TestAnOverrideOfALimitThatIsGoneIsWarnedOfAndCanBeDeleted(t *testing.T) {
	d := newDesk(t)
	d.change(admin.Change{Key: "k", Name: "monthly", Limit: 1})
	d.load("burst")
	parttest.Equal(t, "the status warns", strings.Contains(fmt.Sprint(d.Warnings()), `has no limit "monthly"`), true)
	d.change(admin.Change{Key: "k", Name: "monthly", Delete: true})
	parttest.Equal(t, "warnings after the deletion", len(d.Warnings()), 0)
}

func TestAWrongChangeOfAPlanOrALimitIsRefusedWithItsCause(t *testing.T) {
	for want, change := range map[string]admin.Change{
		`unknown_plan: plan "gold" is not a plan of the rule, which has "pro"`: {Plan: "gold"},
		`bad_request: name is missing; say which limit is meant: "burst"`:      {Limit: 1},
		`bad_request: name "daily" is not a limit of the rule, which`:          {Name: "daily", Limit: 1},
		`bad_request: name "daily" is not a limit of the rule, and the key`:    {Name: "daily", Delete: true},
		"bad_request: plan excludes":                                           {Plan: "pro", Name: "burst"},
		"bad_request: burst needs algorithm token_bucket":                      {Name: "burst", Limit: 1, Burst: 2},
		"bad_request: delete takes only":                                       {Plan: "pro", Name: "burst", Delete: true},
	} {
		change.Key = "k"
		fault := newDesk(t).change(change).Error
		if fault == nil || !strings.HasPrefix(fault.Code+": "+fault.Message, want) {
			t.Errorf("got %v, want %s", fault, want)
		}
	}
}

func TestBesideAnEarlierReleaseOnlyWhatItReadsIsStored(t *testing.T) {
	d := newDesk(t)
	d.besideOld = true
	d.change(admin.Change{Key: "a", Plan: "pro"}, admin.Change{Key: "b", Unlimited: true})
	fault := d.change(admin.Change{Key: "c", Name: "burst", Limit: 1}).Error
	parttest.Equal(t, "the overrides", d.listed(), "b/")
	parttest.Equal(t, "the error says to upgrade", fault.Code == forbidden && strings.Contains(fault.Message, "finish the upgrade"), true)
}
