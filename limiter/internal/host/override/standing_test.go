package override

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

// memory is a bucket whose nodes hear of a write only when they are told to.
type memory struct {
	Feed
	last    uint64
	records map[string]kv.Record
	// expected is called when a node waits to catch up.
	expected func()
}

func (m *memory) End(context.Context) (kv.Position, error) {
	return kv.Position{Bucket: 1, Revision: m.last}, nil
}

func (m *memory) Expect(kv.Position) { m.expected() }

func (m *memory) Put(_ context.Context, records []kv.Record) (kv.Position, []error) {
	errs := make([]error, len(records))
	for i, r := range records {
		if r.Guarded && m.records[r.Name].Revision != r.Revision {
			errs[i] = kv.ErrConflict
			continue
		}
		m.last++
		m.records[r.Name] = kv.Record{Name: r.Name, Value: r.Value, Revision: m.last}
	}
	return kv.Position{Bucket: 1, Revision: m.last}, errs
}

// member is a node on a memory.
type member struct {
	*bench
	follower Follower
	bucket   *memory
	now      time.Time
}

func newMember(bucket *memory, now time.Time) *member {
	if bucket == nil {
		bucket = &memory{records: map[string]kv.Record{}}
	}
	m := &member{bench: newBench(), bucket: bucket, now: now}
	m.follower = Follower{Book: m.Book, Feed: bucket, Astray: func() bool { return false }}
	m.hear()
	return m
}

func (m *member) hear() {
	from := m.State().Position
	u := kv.Update{Position: kv.Position{Bucket: 1, Revision: m.bucket.last}, Whole: from.Bucket == 0}
	u.Records = slices.SortedFunc(maps.Values(m.bucket.records), func(a, b kv.Record) int { return int(a.Revision) - int(b.Revision) })
	u.Records = slices.DeleteFunc(u.Records, func(r kv.Record) bool { return r.Revision <= from.Revision })
	m.Take(u, m.now)
}

func (m *member) write(t *testing.T, overrides ...*admin.Override) []Edit {
	edits := make([]Edit, len(overrides))
	for i, o := range overrides {
		edits[i] = Edit{ID: ID{Rule: "api", Key: "k"}, After: o}
	}
	m.follower.Write(t.Context(), edits)
	m.hear()
	return edits
}

// writeAsReleased stores an entry as a node that knows no standing overrides does.
func (m *member) writeAsReleased(t *testing.T, o *admin.Override) {
	r, _ := m.Record(ID{Rule: "api", Key: "k"}, o)
	m.bucket.Put(t.Context(), []kv.Record{r})
}

func (m *member) stored() []byte {
	return m.bucket.records[kv.EntryName("limiter", "api", "k")].Value
}

func standing(limit int64) *admin.Override {
	return &admin.Override{Rule: "api", Key: "k", Limit: limit, Note: "plan", Set: start}
}

func timed(limit int64) *admin.Override {
	return &admin.Override{Rule: "api", Key: "k", Limit: limit, Set: start, Expires: start.Add(time.Hour)}
}

var afterwards = start.Add(time.Hour)

func TestWhatIsLeftOfAKeysOverridesAfterTheTimedOne(t *testing.T) {
	for name, c := range map[string]struct {
		writes        []*admin.Override
		during, after int64
	}{
		"timed on standing":      {[]*admin.Override{standing(1000), timed(5000)}, 5000, 1000},
		"two timed on standing":  {[]*admin.Override{standing(1000), timed(5000), timed(0)}, 0, 1000},
		"timed alone":            {[]*admin.Override{timed(5000), timed(6000)}, 6000, -1},
		"standing on timed":      {[]*admin.Override{standing(1000), timed(5000), standing(7)}, 7, 7},
		"deleted":                {[]*admin.Override{standing(1000), timed(5000), nil}, -1, -1},
		"timed after a deletion": {[]*admin.Override{standing(1000), nil, timed(5000)}, 5000, -1},
	} {
		for _, batch := range []int{1, len(c.writes)} {
			t.Run(name, func(t *testing.T) {
				m := newMember(nil, start)
				for writes := range slices.Chunk(c.writes, batch) {
					m.write(t, writes...)
				}
				m.want(t, map[string]int64{"k": c.during})
				startedDuring := newMember(m.bucket, start)
				m.expire(afterwards)
				startedDuring.expire(afterwards)
				for _, node := range []*member{m, startedDuring, newMember(m.bucket, afterwards)} {
					node.want(t, map[string]int64{"k": c.after})
					parttest.Equal(t, "the hash of the overrides", node.State().Hash, m.State().Hash)
				}
			})
		}
	}
}

func TestAStandingOverrideIsStoredAloneAgainAndNeverDropped(t *testing.T) {
	m := newMember(nil, start)
	m.write(t, standing(1000))
	alone, hash := m.stored(), m.State().Hash
	m.write(t, timed(5000))
	m.expire(afterwards)
	parttest.Equal(t, "records to drop", len(m.forgetEnded(afterwards.Add(time.Hour), 9)), 0)
	parttest.Equal(t, "the hash of the overrides", m.State().Hash, hash)

	m.follower.Astray = func() bool { return true }
	m.follower.rewrite(t.Context())
	parttest.Equal(t, "writes, with the clock astray", m.bucket.last, 2)
	m.follower.Astray = func() bool { return false }
	m.follower.rewrite(t.Context())
	m.hear()
	parttest.Equal(t, "the entry", string(m.stored()), string(alone))
	parttest.Equal(t, "outdated records", len(m.rewrites(9)), 0)
	parttest.Equal(t, "log lines of a set", strings.Count(m.logged.String(), "set an override"), 2)
}

func TestTheReturnOfAStandingOverrideUndoesNoLaterChange(t *testing.T) {
	m := newMember(nil, start)
	m.write(t, standing(1000), timed(5000))
	newMember(m.bucket, start).write(t, standing(7))
	m.expire(afterwards)
	m.follower.rewrite(t.Context())
	m.hear()
	m.want(t, map[string]int64{"k": 7})
}

func TestANodeThatIsBehindCatchesUpBeforeItWritesATimedOverride(t *testing.T) {
	behind := newMember(nil, start)
	newMember(behind.bucket, start).write(t, standing(1000))
	cause := errors.New("no consumer")
	behind.bucket.expected = func() { behind.Take(kv.Update{Err: cause}, start) }
	edits := []Edit{{ID: ID{Rule: "api", Key: "k"}, After: timed(5000)}}
	behind.follower.Write(t.Context(), edits)
	parttest.Equal(t, "the error names the cause", errors.Is(edits[0].Err, cause), true)
	parttest.Equal(t, "writes", behind.bucket.last, 1)

	behind.bucket.expected = behind.hear
	edits = behind.write(t, timed(5000))
	parttest.Equal(t, "the standing override", *edits[0].After.Standing, *standing(1000))
}

func TestATimedOverrideIsWrittenOverAnEntryThatTheBookHasForgotten(t *testing.T) {
	m := newMember(nil, start)
	m.write(t, nil)
	m.forgetEnded(afterwards, 9)
	m.write(t, timed(5000))
	m.want(t, map[string]int64{"k": 5000})
}

func TestAStandingOverrideOutlastsATimedOneFromAnEarlierRelease(t *testing.T) {
	m := newMember(nil, start)
	m.write(t, standing(1000))
	m.writeAsReleased(t, timed(5000))
	m.hear()
	m.follower.rewrite(t.Context())
	newMember(m.bucket, start).want(t, map[string]int64{"k": 5000})
	newMember(m.bucket, afterwards).want(t, map[string]int64{"k": 1000})

	m.writeAsReleased(t, nil)
	m.writeAsReleased(t, timed(6000))
	m.hear()
	m.expire(afterwards)
	m.want(t, map[string]int64{"k": -1})
}

const entryWithStanding = `{"version":1,"rule":"api","key":"k","limit":5000,"set":"2027-01-15T08:00:00Z","expires":"2027-01-15T09:00:00Z",` +
	`"standing":{"limit":1000,"note":"plan","set":"2027-01-15T08:00:00Z"}}`

func TestAnEntryWithAStandingOverrideIsReadAndWrittenAsStored(t *testing.T) {
	want := timed(5000)
	want.Standing = standing(1000)
	parttest.Equal(t, "the entry", string(encode(want)), entryWithStanding)
	if got, err := decode([]byte(entryWithStanding)); !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v", got, err)
	}
	if _, err := decode(bytes.Replace([]byte(entryWithStanding), []byte("1000"), []byte("-1"), 1)); err == nil {
		t.Error("a standing limit of -1 was read")
	}
}
