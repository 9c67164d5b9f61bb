package frame

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/membership"
)

// everything sets every field of protocol 1. It is the content of testdata/protocol1.frame.
func everything() *Frame {
	terms := Terms{Scope: "\x04\xe0\xd4\x03api", Limit: 100, Burst: 150, Flags: Share | HadLastCall}
	return &Frame{
		Header: Header{
			From: membership.MaxID, State: membership.Leaving, Time: 1893456000e9, Seq: 7, Parts: 2,
			Span: &Span{After: 3, Through: 9, AsOf: 1893455999e9},
			Beat: &Beat{
				Hello: true, Spread: 8, Clean: true, Name: "nœud", Version: "1.2.3", Rules: 1<<64 - 2, Keys: 300, Decisions: 1 << 40,
				Interval: 1e8, FanOut: 9, Present: 2, Whole: 3, Orphans: []NodeTime{{5, 1893455000e9}},
			},
			Pull:  &Pull{ID: 4, Since: 1893454000e9, Cursor: 1<<32 | 6},
			Chunk: &Chunk{ID: 11, Cursor: 12, Next: 13, Have: []NodeTime{{6, 14}, {7, 15}}, Heard: []NodeTime{{6, 16}}},
		},
		Entries: []Entry{{
			Terms: terms, Key: "user:\xff", Pressure: 0.25, Age: 40,
			Slots: []crdt.Slot{{Epoch: 31557600, Writer: crdt.MaxWriter, Value: crdt.MaxValue}, {Epoch: 31557599, Writer: 1, Kind: crdt.Forgiven, Value: 2}},
			Level: Level{Used: 20, At: 1893455990e9, Period: 60e9},
			Note: Note{
				Op: Verdict, ID: 21, Flags: Allowed | Degraded, Cost: 22, Deadline: 1893456001e9, Remaining: 23, Retry: -1, Reset: 24,
				Ceiling: 25, Receipt: Receipt{Epoch: 26, Owed: 27, Forgiven: 28}, Owner: 29,
			},
		}, {
			Terms: terms, Key: "k", Slots: []crdt.Slot{{Epoch: 31557601, Writer: 1, Kind: crdt.Undone, Value: 1}},
		}},
	}
}

// extended sets the fields that were added to protocol 1 as well.
func extended() *Frame {
	f := everything()
	f.Beat.Abilities, f.Beat.Echoes, f.Pull.End = Folds, []NodeTime{{8, 30}}, 2<<32
	f.Beat.Placing = Placing{3, 60, 61, 62, 63, 1, true, 64, 65}
	f.Pull.Segments, f.Pull.Fill, f.Chunk.Sound = "\x00\xff", true, "\x80"
	e := &f.Entries[0]
	e.Level.Last, e.Note.Hold, e.Held, e.FullIn = 31, 32, 33, 34
	e.Others = []OtherLevel{{35, 36, Level{37, 38, 39, 40}}}
	e.Times = []crdt.Times{{Epoch: 31557600, First: 41, Last: crdt.MaxTime, Least: 42}, {Epoch: 31557599, First: 43, Last: 43, Least: 42}}
	e.Tickets = []Ticket{{44, 45, 46, 47, MaxSeat, 48, 49, 50, Receipt{51, 52, 53, 66}, 67, 86, 87, 88, true, true, "job \x1b"}}
	e.Note.Queue, e.Note.Holder = Queue{Queues | Named, 89, 90}, "job"
	e.Marks, e.Lineage, e.Past = Marks{68, 69, 70, 71, 72}, Lineage{73, 74, 85}, []Past{{75, 76, 77, 78, 79}}
	e.Note.Receipt.Since, e.Note.Open, f.Beat.Standing = 80, 81, Standing{82, 83, 84, true}
	f.Beat.Losses = []Loss{{Cause: Vanished, Subject: 91, From: 92, Until: 93, Seen: 94, Mended: true}, {Cause: NotKept}}
	f.Chunk.Losses = []Loss{{Cause: Evicted, Subject: 95, From: 96, Until: 97}}
	n := &e.Note
	n.More, n.Traits, n.Ticket, n.TTL, n.Wait, n.Returned = 54, Done|Report, 55, 56, 57, 58
	f.Entries[1].Times = []crdt.Times{{Epoch: 31557601, Least: 1}}
	return f
}

func pack(f *Frame) []byte {
	var p Packer
	for i := range f.Entries {
		p.Add(&f.Entries[i], 1<<30, nil)
	}
	return p.Seal(nil, &f.Header)
}

// sealed adds the checksum to a body.
func sealed(body []byte) []byte {
	return binary.BigEndian.AppendUint32(append(bytes.Clone(body), 0xce), crc32.Checksum(body, castagnoli))
}

func wantFrame(t *testing.T, data []byte, want *Frame) {
	t.Helper()
	if got, err := new(Unpacker).Unpack(data); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestProtocol1IsReadAndWrittenAsReleased(t *testing.T) {
	fixture, err := os.ReadFile("testdata/protocol1.frame")
	if err != nil {
		t.Fatal(err)
	}
	wantFrame(t, fixture, everything())
	if !bytes.Equal(pack(everything()), fixture) {
		t.Error("the frame is written differently; an earlier release must still read it")
	}
}

// edited decodes a frame with the library's own decoder, changes it, and encodes it again.
func edited(t *testing.T, edit func(frame []any) []any) []byte {
	t.Helper()
	data := pack(extended())
	var frame []any
	if err := msgpack.Unmarshal(data[:len(data)-checksumLen], &frame); err != nil {
		t.Fatal(err)
	}
	body, err := msgpack.Marshal(edit(frame))
	if err != nil {
		t.Fatal(err)
	}
	return sealed(body)
}

func TestFieldsOfLaterVersionsAreSkipped(t *testing.T) {
	extra := []any{map[string]any{"new": []any{1.5, nil, []byte{1}}}, "more"}
	wantFrame(t, edited(t, func(frame []any) []any {
		for i := 6; i <= 9; i++ {
			frame[i] = append(frame[i].([]any), extra...)
		}
		for _, list := range []int{10, 12} {
			items := frame[list].([]any)
			items[0] = append(items[0].([]any), extra...)
		}
		return append(frame, extra...)
	}), extended())
}

func TestBadFramesAreRefusedCheaply(t *testing.T) {
	set := func(i int, value any) []byte {
		return edited(t, func(frame []any) []any {
			frame[i] = value
			return frame
		})
	}
	entry := func(fields ...any) []byte { return set(12, []any{fields}) }
	bad := map[string][]byte{
		"empty":             nil,
		"a client's reply":  []byte(`{"allowed":true}`),
		"a batch's reply":   sealed([]byte{0x91, 0x80}),
		"a later protocol":  set(0, 2),
		"no sender":         set(1, 0),
		"negative count":    entry(0, "k", 0, 0, []any{0, 0, -1}),
		"huge count":        entry(0, "k", 0, 0, []any{0, 0, uint64(1 << 63)}),
		"unknown writer":    entry(0, "k", 0, 0, []any{0, 8, 1}),
		"unknown terms":     entry(1, "k"),
		"long key":          entry(0, strings.Repeat("k", 1025)),
		"times of no entry": set(13, []byte{2 << headShift << 1, 0}),
		"negative time":     set(13, []byte{0, 1}),
		"times cut short":   set(13, []byte{withFirst << 1, 0}),
		"huge array":        sealed([]byte{0xdd, 0xff, 0xff, 0xff, 0xff}),
		"trailing bytes":    sealed([]byte{0x92, 1, 1, 0}),
		"huge extension":    sealed(slices.Concat([]byte{0x9e, 1, 1, 0, 0, 0, 0}, bytes.Repeat([]byte{0x90}, 7), []byte{0xc9, 0x7f, 0xff, 0xff, 0xff, 1})),
		"deep":              sealed(slices.Concat([]byte{0x9e, 1, 1, 0, 0, 0, 0}, bytes.Repeat([]byte{0x90}, 7), bytes.Repeat([]byte{0x91}, 100_000), []byte{0})),
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for name, data := range bad {
		if _, err := new(Unpacker).Unpack(data); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	runtime.ReadMemStats(&after)
	if after.TotalAlloc-before.TotalAlloc > 1<<20 {
		t.Errorf("refusing took %d bytes", after.TotalAlloc-before.TotalAlloc)
	}
}

func TestAnEntryTooLargeForAFrameIsSpreadOverSeveral(t *testing.T) {
	const limit = 2048
	entry := everything().Entries[0]
	entry.Key, entry.Slots = strings.Repeat("k", maxKey), nil
	for i := range uint64(500) {
		entry.Slots = append(entry.Slots, crdt.Slot{Epoch: int64(i) << 40, Writer: crdt.MaxWriter - i, Value: crdt.MaxValue})
	}
	var p Packer
	var got []Entry
	flush := func() {
		h := everything().Header
		h.Beat = nil
		data := p.Seal(nil, &h)
		f, err := new(Unpacker).Unpack(data)
		if err != nil || len(data) > limit {
			t.Fatalf("a frame of %d bytes: %v", len(data), err)
		}
		got = append(got, f.Entries...)
	}
	p.Add(&entry, limit, flush)
	flush()
	var slots []crdt.Slot
	for i, part := range got {
		slots = append(slots, part.Slots...)
		hasNote := part.Note == entry.Note
		isLast := i == len(got)-1
		if hasNote != isLast {
			t.Errorf("part %d of %d has the note %+v", i+1, len(got), part.Note)
		}
	}
	if !slices.Equal(slots, entry.Slots) {
		t.Errorf("%d of %d slots came through", len(slots), len(entry.Slots))
	}
}

func TestEveryPartOfAnEntryBringsItsTimesAndFoldAndTheLastItsLevel(t *testing.T) {
	const limit = 2048
	entry := extended().Entries[0]
	fold := crdt.Slot{Epoch: entry.Times[0].Epoch, Writer: crdt.FirstFold + 5, Value: 7}
	entry.Key = strings.Repeat("k", maxKey)
	entry.Times = entry.Times[:1]
	entry.Slots = []crdt.Slot{fold}
	entry.Tickets = nil
	for i := range uint64(100) {
		entry.Slots = append(entry.Slots, crdt.Slot{Epoch: fold.Epoch, Writer: crdt.MaxWriter - i, Value: crdt.MaxValue})
	}
	var p Packer
	var last Entry
	flush := func() {
		data := p.Seal(nil, &Header{From: 1})
		f, err := new(Unpacker).Unpack(data)
		if err != nil || len(data) > limit {
			t.Fatalf("a frame of %d bytes: %v", len(data), err)
		}
		last = f.Entries[0]
		if last.Slots[0] != fold || !slices.Equal(last.Times, entry.Times) {
			t.Errorf("a part starts with %+v and has the times %+v", last.Slots[0], last.Times)
		}
	}
	p.Add(&entry, limit, flush)
	flush()
	if last.Level != entry.Level || len(last.Slots) == len(entry.Slots) {
		t.Errorf("the last part has %d slots and the level %+v", len(last.Slots), last.Level)
	}
}

func FuzzUnpack(f *testing.F) {
	for _, frame := range []*Frame{everything(), extended(), {Header: Header{From: 1}}} {
		data := pack(frame)
		f.Add(data[:len(data)-checksumLen])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		frame, err := new(Unpacker).Unpack(sealed(body))
		if err != nil {
			return
		}
		for _, e := range frame.Entries {
			for _, at := range e.Times {
				if at.First < 0 || at.First > at.Last || at.Last > crdt.MaxTime || at.Least < 1 {
					t.Fatalf("accepted %+v", at)
				}
			}
			for _, s := range e.Slots {
				if s.Value < 0 || s.Value > crdt.MaxValue || s.Writer > crdt.MaxWriter || s.Kind > crdt.Forgiven {
					t.Fatalf("accepted %+v", s)
				}
			}
		}
	})
}
