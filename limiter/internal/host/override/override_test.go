package override

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

var start = time.Date(2027, 1, 15, 8, 0, 0, 0, time.UTC)

func fixture(tb testing.TB, version int) [][]byte {
	content, err := os.ReadFile("testdata/override-entries-" + strconv.Itoa(version))
	if err != nil {
		tb.Fatal(err)
	}
	return bytes.Split(bytes.TrimSpace(content), []byte("\n"))
}

func TestEntriesOfVersion1AreReadAndWrittenAsStored(t *testing.T) {
	stored := fixture(t, 1)
	for i, want := range []admin.Override{
		{Rule: "api", Key: "tenant:7", Limit: 500, Burst: 50, Note: "ticket 4711", Set: start, Expires: start.Add(time.Hour + time.Second/2)},
		{Rule: "api", Key: "10.0.0.0/8", Unlimited: true, Set: start},
		{Rule: "login", Key: "\xff\x00", Set: start},
	} {
		if got, err := decode(stored[i]); err != nil || *got != want || !bytes.Equal(encode(&want), stored[i]) {
			t.Errorf("entry %d: read %+v, %v; wrote %s", i, got, err, encode(&want))
		}
	}
	if name := kv.EntryName("limiter", "api", "tenant:7"); name != "_t5Hc48itS__5I7gR0fPZpwLA6kQ4ULDTsLeTigFnKI" {
		t.Errorf("the name is %s", name)
	}
}

func FuzzEntry(f *testing.F) {
	for _, value := range append(fixture(f, 1), fixture(f, 2)...) {
		f.Add(value)
	}
	f.Add([]byte(entryWithStanding))
	for _, odd := range []string{`"limit":01`, `"limit":1e3`, `"limit":1,"limit":2`, `"limit":1,"set":""`, `"limit":1,"note":"\u00e9\""`, "\"limit\":1,\"note\":\"\xff\""} {
		f.Add([]byte(`{"version":1,"rule":"api","key":"k",` + odd + "}"))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		if o, err := decode(value); err == nil {
			if again, err := decode(encode(o)); err != nil || !reflect.DeepEqual(again, o) {
				t.Errorf("%+v became %+v, %v", o, again, err)
			}
		}
	})
}

// Find returns the override of a key that names no limit, or nil.
func (x *Index) Find(rule, key string) *admin.Override { return x.rule(rule).general.find(key, 0) }

type bench struct {
	*Book
	Index
	logged   bytes.Buffer
	revision uint64
}

func newBench() *bench {
	b := new(bench)
	b.Book = NewBook(&b.Index, "limiter", slog.New(slog.NewTextHandler(&b.logged, nil)))
	b.Take(kv.Update{Whole: true}, start)
	return b
}

func (b *bench) set(whole bool, overrides ...admin.Override) {
	u := kv.Update{Whole: whole}
	for _, o := range overrides {
		r, _ := b.Record(ID{Rule: "api", Key: o.Key}, &admin.Override{Rule: "api", Key: o.Key, Limit: o.Limit, Expires: o.Expires})
		b.revision++
		r.Revision = b.revision
		u.Records = append(u.Records, r)
	}
	b.Take(u, start)
}

// want takes -1 for no override.
func (b *bench) want(t *testing.T, limits map[string]int64) {
	t.Helper()
	for key, want := range limits {
		got := int64(-1)
		if o := b.Find("api", key); o != nil {
			got = o.Limit
		}
		if got != want {
			t.Errorf("%s has the limit %d, want %d", key, got, want)
		}
	}
}

func TestAnExactKeyWinsThenTheNarrowestNetworkThenTheLongestPattern(t *testing.T) {
	b := newBench()
	for i, key := range []string{"10.1.2.3", "10.1.0.0/16", "10.0.0.0/8", "1*", "192.*", "2001:db8::1", "a*", "*z"} {
		b.set(false, admin.Override{Key: key, Limit: int64(i)})
	}
	b.want(t, map[string]int64{"10.1.2.3": 0, "10.1.2.4": 1, "10.2.0.1": 2, "11.0.0.1": 3, "192.0.2.1": 4, "2001:db8::/64": 5, "az": 7, "b": -1})
	deletion, before := b.Record(ID{Rule: "api", Key: "10.1.0.0/16"}, nil)
	b.Take(kv.Update{Records: []kv.Record{deletion}}, start)
	b.want(t, map[string]int64{"10.1.2.4": 2})
	if before.Limit != 1 || b.Find("login", "10.1.2.3") != nil {
		t.Errorf("the deletion replaced %+v, or another rule is overridden", before)
	}
	if n := testing.AllocsPerRun(10, func() { b.Find("api", "10.2.0.1"); b.Find("api", "user:1") }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestOverridesOutlastAnOutageButNotTheirTime(t *testing.T) {
	b := newBench()
	b.set(false, admin.Override{Key: "*", Limit: 1}, admin.Override{Key: "k", Limit: 2, Expires: start.Add(time.Minute)}, admin.Override{Key: "k", Limit: 3, Expires: start.Add(time.Hour)})
	b.Take(kv.Update{Err: errors.New("away")}, start)
	b.expire(start.Add(time.Hour - 1))
	b.want(t, map[string]int64{"k": 3})
	b.expire(start.Add(time.Hour))
	b.want(t, map[string]int64{"k": 1})
	if early, due := b.forgetEnded(start.Add(time.Hour), 9), b.forgetEnded(start.Add(2*time.Hour), 9); len(early) != 0 || len(due) != 1 || due[0] != 3 {
		t.Errorf("the revisions to drop are %v, then %v", early, due)
	}
	b.set(true, admin.Override{Key: "new", Limit: 4})
	b.want(t, map[string]int64{"k": -1, "new": 4})
	fresh := newBench()
	fresh.set(true, admin.Override{Key: "new", Limit: 4}, admin.Override{Key: "past", Expires: start})
	if s := b.State(); s.Count != 1 || s.Err != nil || s.Hash != fresh.State().Hash {
		t.Errorf("the state is %+v, and a fresh node's %+v", s, fresh.State())
	}
	for _, line := range []string{
		`"set an override" rule=api key=k before="limit 2 until 2027-01-15T08:01:00Z" after="limit 3 until 2027-01-15T09:00:00Z"`, "keeping the last overrides seen",
		`"an override expired" rule=api key=k`, `"deleted an override" rule=api key=* before="limit 1" after=none`,
	} {
		if !strings.Contains(b.logged.String(), line) {
			t.Errorf("the log lacks %s:\n%s", line, &b.logged)
		}
	}
}

func TestAnUnreadableEntryIsCountedAndNeverDropped(t *testing.T) {
	b := newBench()
	name := kv.EntryName("limiter", "api", "k")
	for _, value := range []string{`{"version":2,"rule":"api","key":"k","limit":1}`, `{"version":1,"rule":"api","key":"k"}`, `{"version":1,"rule":"api","key":"j","limit":1}`, "x"} {
		b.Take(kv.Update{Records: []kv.Record{{Name: name, Value: []byte(value)}}}, start)
		if s := b.State(); s.Count != 0 || s.Unreadable != 1 || b.forgetEnded(start.Add(time.Hour), 9) != nil {
			t.Errorf("%s: %+v", value, s)
		}
	}
}

func TestAnOverrideChangesTheLimitAndNotTheCounter(t *testing.T) {
	b := newBench()
	rules := Rules{Runtime: &b.Index, Rules: policy.Compile([]policy.Rule{{
		Name: "api", Spec: policy.Spec{Limit: 1, Burst: 9, Window: time.Minute, Algorithm: "token_bucket"},
		Overrides: []policy.Override{{Key: "slow", Limit: 1, Window: time.Hour}, {Key: "free", Unlimited: true}},
	}}, func(_, _ int, p policy.Problem) { t.Fatal(p) })}
	for key, c := range map[string]struct {
		admin.Override
		want string
	}{
		"plain": {admin.Override{Limit: 5}, "5 0 1m"}, "slow": {admin.Override{Limit: 5, Burst: 7}, "5 7 1h"},
		"free": {admin.Override{}, "0 0 1m"}, "gold": {admin.Override{Unlimited: true}, "1000000000000000 0 "},
	} {
		c.Rule, c.Key = "api", key
		r, _ := b.Record(ID{Rule: "api", Key: key}, &c.Override)
		b.Take(kv.Update{Records: []kv.Record{r}}, start)
		var terms policy.Terms
		rules.Find("api", key, &terms)
		if d := terms.Describe(); fmt.Sprint(d.Limit, d.Burst, " ", d.Window) != c.want {
			t.Errorf("%s: %+v, want %s", key, d, c.want)
		}
	}
}

func TestTheIndexAgreesWithAMap(t *testing.T) {
	b, limits, dice := newBench(), map[string]int64{}, rand.New(rand.NewPCG(1, 2))
	for range 20 {
		var u kv.Update
		for range 1000 {
			key, limit := strconv.Itoa(dice.IntN(3000)), max(-1, dice.Int64N(9)-3)
			o := &admin.Override{Rule: "api", Key: key, Limit: limit}
			limits[key] = limit
			if limit < 0 {
				o = nil
			}
			r, _ := b.Record(ID{Rule: "api", Key: key}, o)
			u.Records = append(u.Records, r)
		}
		b.Take(u, start)
		b.want(t, limits)
	}
	if listed := len(slices.Collect(b.All)); listed != b.State().Count || listed == 0 {
		t.Errorf("%d are listed, and %d counted", listed, b.State().Count)
	}
	b.set(true)
	if b.rules.Load() != nil {
		t.Error("an empty index still costs a lookup")
	}
}

func BenchmarkLoad(b *testing.B) {
	u, book := kv.Update{Whole: true}, newBench()
	for i := range 100_000 {
		o := &admin.Override{Rule: "api", Key: "tenant:" + strconv.Itoa(i), Limit: 500, Note: "plan gold", Set: start}
		r, _ := book.Record(ID{Rule: o.Rule, Key: o.Key}, o)
		u.Records = append(u.Records, r)
	}
	for b.Loop() {
		NewBook(new(Index), "limiter", slog.New(slog.DiscardHandler)).Take(u, start)
	}
}

func BenchmarkFind(b *testing.B) {
	for _, size := range []int{0, 100_000} {
		book, overrides, keys := newBench(), make([]admin.Override, size), make([]string, 1024)
		for i := range overrides {
			overrides[i].Key = "tenant:" + strconv.Itoa(i)
		}
		for i := range keys {
			keys[i] = "tenant:" + strconv.Itoa(i*197)
		}
		book.set(true, overrides...)
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				book.Find("api", keys[i%len(keys)])
			}
		})
	}
}
