package frame

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"strings"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/membership"
)

// MaxFrame is the size of the largest frame that is read.
const MaxFrame = 256 << 10

// Bounds on values. They keep later arithmetic from overflowing.
const (
	maxTime     = 1 << 62
	maxEpoch    = 1 << 50
	maxUnits    = 1_000_000_000_000_000
	maxMillis   = math.MaxInt64 / 1_000_000
	maxWait     = 1 << 40 // milliseconds
	maxKey      = 1024
	maxName     = 255
	maxNodes    = 1 << 16
	maxSegments = 512 // bytes
)

// checksumLen is the size of what ends a frame: a MessagePack uint32 with the CRC-32C of all before it.
const checksumLen = 5

// Unpacker reads frames. The zero value is ready; it must not be copied after use.
type Unpacker struct {
	in    input
	frame Frame
	// These are the frame's tables, into which its entries point by index. epochs runs beside terms.
	terms   []Terms
	epochs  []int64
	writers []uint64
	// The slots and times of all entries lie in two buffers, which serve frame after frame.
	slots []crdt.Slot
	times []crdt.Times
	// bases has, for each entry, the epoch of its terms.
	bases []int64
}

// Unpack reads a whole frame or none of it. The frame is valid until the next call. Its strings
// stay valid, but one from an entry keeps the memory of the whole frame alive.
func (u *Unpacker) Unpack(data []byte) (*Frame, error) {
	body, ok := checkedBody(data)
	if !ok {
		return nil, errors.New("damaged frame: wrong size or checksum")
	}
	u.in.reset(string(body))
	top := fields{&u.in, 1}
	f := top.array()
	// No reply to a client is an array that starts with a number, so none can pass for a frame.
	if version := f.int(1, math.MaxInt64); version > protocol {
		return nil, fmt.Errorf("frame of protocol %d; this node reads up to %d", version, protocol)
	}
	u.frame = Frame{Header: readHeader(&f), Entries: u.frame.Entries[:0]}
	u.readTerms(f.array())
	u.readWriters(f.array())
	u.slots = u.slots[:0]
	u.bases = u.bases[:0]
	for list := f.array(); list.more(); {
		u.readEntry(list.array())
	}
	u.readTimes(f.text(MaxFrame))
	f.close()
	if u.in.rest.Len() > 0 {
		u.in.fail(errors.New("bytes after the end"))
	}
	if u.in.err != nil {
		return nil, fmt.Errorf("damaged frame: %w", u.in.err)
	}
	return &u.frame, nil
}

// checkedBody returns a frame without its checksum, if its size and that checksum are right.
func checkedBody(data []byte) (body []byte, ok bool) {
	if len(data) <= checksumLen || len(data) > MaxFrame {
		return nil, false
	}
	body = data[:len(data)-checksumLen]
	checksum := data[len(body):]
	if checksum[0] != msgpcode.Uint32 {
		return nil, false
	}
	return body, binary.BigEndian.Uint32(checksum[1:]) == crc32.Checksum(body, castagnoli)
}

// The functions below read the fields of an array in the order in which they are called. That holds inside
// a struct literal too, so a literal lists its fields in the order of docs/internals/formats.md.

func (f *fields) count() uint64 { return uint64(f.int(0, math.MaxInt64)) }
func (f *fields) time() int64   { return f.int(0, maxTime) }
func (f *fields) flag() bool    { return f.int(0, 1) == 1 }
func (f *fields) bits() uint8   { return uint8(f.count()) }

func (f *fields) nodeTimes() (times []NodeTime) {
	for list := f.array(); list.more(); {
		times = append(times, NodeTime{membership.ID(list.int(1, membership.MaxID)), list.time()})
	}
	return times
}

func readHeader(f *fields) Header {
	h := Header{
		From: membership.ID(f.int(1, membership.MaxID)), State: membership.State(f.int(0, math.MaxUint8)),
		Time: f.time(), Seq: f.count(), Parts: f.count(),
	}
	if s := f.array(); s.more() {
		h.Span = &Span{After: s.count(), Through: s.count()}
		if ago := s.int(0, h.Time); ago > 0 {
			h.Span.AsOf = h.Time + 1 - ago
		}
		s.close()
	}
	if s := f.array(); s.more() {
		h.Beat = readBeat(&s)
		s.close()
	}
	if s := f.array(); s.more() {
		h.Pull = &Pull{ID: s.count(), Since: s.time(), Cursor: s.count(), End: s.count(), Segments: s.text(maxSegments), Fill: s.flag()}
		s.close()
	}
	if s := f.array(); s.more() {
		h.Chunk = &Chunk{
			ID: s.count(), Cursor: s.count(), Next: s.count(), Have: s.nodeTimes(), Heard: s.nodeTimes(), Sound: s.text(maxSegments),
			Losses: s.losses(),
		}
		s.close()
	}
	return h
}

func readBeat(f *fields) *Beat {
	f.count() // the highest protocol that the sender reads, which does not matter while there is only one
	// The labels are cloned because they outlive the frame, whose memory they would keep alive.
	b := &Beat{
		Hello: f.flag(), Spread: f.count(), Clean: f.flag(),
		Name: strings.Clone(f.text(maxName)), Version: strings.Clone(f.text(maxName)),
		Rules: uint64(f.int(math.MinInt64, math.MaxInt64)), Keys: int(f.int(0, math.MaxInt32)), Decisions: f.count(),
		Interval: f.time(), FanOut: int(f.int(0, maxNodes)),
		Present: int(f.int(0, maxNodes)), Whole: int(f.int(0, maxNodes)), Orphans: f.nodeTimes(),
		Abilities: Abilities(f.bits()), Echoes: f.nodeTimes(), Placing: readPlacing(f.array()), Standing: readStanding(f.array()),
		Losses: f.losses(),
	}
	// A fraction is either absent, or above zero and at most one.
	isZero := b.Present == 0 && b.Whole > 0
	if isZero || b.Present > b.Whole {
		f.in.fail(errRange)
	}
	return b
}

func readPlacing(f fields) Placing {
	defer f.close()
	return Placing{
		Replicas: int(f.int(0, maxNodes)), Placement: f.count(), Number: f.count(), Since: f.time(), Lacking: int(f.int(0, math.MaxInt32)),
		LostUntil: f.time(), Asks: f.flag(), Copied: f.time(), CopiedUnder: f.count(),
	}
}

func readStanding(f fields) Standing {
	defer f.close()
	return Standing{Owners: int(f.int(0, maxNodes)), OwnersDigest: f.count(), Returns: f.count(), Outnumbered: f.flag()}
}

func (u *Unpacker) readTerms(list fields) {
	u.terms = u.terms[:0]
	u.epochs = u.epochs[:0]
	for list.more() {
		f := list.array()
		terms := Terms{Scope: f.text(maxName), Limit: f.int(0, maxUnits), Burst: f.int(0, maxUnits), Flags: TermFlags(f.bits())}
		if terms.Scope == "" {
			u.in.fail(errRange)
		}
		epoch := f.int(0, maxEpoch)
		f.close()
		u.terms = append(u.terms, terms)
		u.epochs = append(u.epochs, epoch)
	}
}

func (u *Unpacker) readWriters(list fields) {
	u.writers = u.writers[:0]
	for list.more() {
		writer := list.int(-1-lifeMask, crdt.MaxWriter)
		if writer < 0 {
			// This is one of the sender's own writers, of which only the life is written.
			life := -1 - writer
			writer = int64(u.frame.From)<<LifeBits | life
		}
		u.writers = append(u.writers, uint64(writer))
	}
}

func (u *Unpacker) readEntry(f fields) {
	terms := f.int(0, int64(len(u.terms))-1)
	e := Entry{Key: f.text(maxKey), Pressure: float64(f.int(0, 100)) / 100, Age: f.int(0, math.MaxUint32)}
	if e.Key == "" {
		u.in.fail(errRange)
	}
	e.Slots = u.readSlots(f.array(), terms)
	if n := f.array(); n.more() {
		e.Note = readNote(&n)
		n.close()
	}
	if l := f.array(); l.more() {
		e.Level = readLevel(&l)
	}
	e.FullIn = f.time()
	e.Held = f.int(0, crdt.MaxValue)
	for list := f.array(); list.more(); {
		l := list.array()
		e.Others = append(e.Others, OtherLevel{Limit: l.int(0, maxUnits), Burst: l.int(0, maxUnits), Level: readLevel(&l)})
	}
	for list := f.array(); list.more(); {
		e.Tickets = append(e.Tickets, readTicket(list.array()))
	}
	if f.more() {
		e.Marks = readMarks(f.array())
		e.Lineage = readLineage(f.array())
	}
	for list := f.array(); list.more(); {
		e.Past = append(e.Past, readPast(list.array()))
	}
	f.close()
	if u.in.err != nil {
		return // the index of the terms may be out of range
	}
	e.Terms = u.terms[terms]
	u.frame.Entries = append(u.frame.Entries, e)
	u.bases = append(u.bases, u.epochs[terms])
}

// readSlots reads the slots of an entry whose terms have an index.
func (u *Unpacker) readSlots(list fields, terms int64) []crdt.Slot {
	start := len(u.slots)
	for list.more() {
		epoch := list.int(-maxEpoch, maxEpoch)
		writerAndKind := list.int(0, int64(len(u.writers))<<kindBits-1)
		value := list.int(0, crdt.MaxValue)
		if u.in.err != nil {
			break // an index may be out of range
		}
		kind := crdt.Kind(writerAndKind & kindMask)
		if kind > crdt.Forgiven {
			continue // a kind that only a later release knows
		}
		writer := u.writers[writerAndKind>>kindBits]
		u.slots = append(u.slots, crdt.Slot{Epoch: u.epochs[terms] + epoch, Writer: writer, Kind: kind, Value: value})
	}
	// The capacity is cut so that an append by the caller cannot overwrite the next entry's slots.
	end := len(u.slots)
	return u.slots[start:end:end]
}

func readTicket(f fields) Ticket {
	defer f.close()
	t := Ticket{
		ID: f.count(), Units: f.int(0, maxUnits), Expires: f.time(), At: f.time(), Seat: int(f.int(0, MaxSeat)),
		Origin: f.node(), Charger: f.node(), Writer: uint64(f.int(0, crdt.MaxWriter)), Receipt: f.receipt(),
	}
	t.Receipt.Since = f.time()
	t.Outlasts = f.time()
	t.Since = f.time()
	t.Wants = f.int(0, maxUnits)
	t.Entry = f.node()
	t.Offered = f.flag()
	t.Degraded = f.flag()
	t.Holder = f.text(MaxHolder)
	return t
}

func readMarks(f fields) Marks {
	defer f.close()
	return Marks{Cleared: f.time(), BlockFrom: f.time(), BlockUntil: f.time(), BlockEpoch: f.int(0, maxEpoch), BlockSpent: f.int(0, crdt.MaxValue)}
}

func readLineage(f fields) Lineage {
	defer f.close()
	return Lineage{Stamp: f.time(), OwedUntil: f.time(), Burst: f.int(0, maxUnits)}
}

func readPast(f fields) Past {
	defer f.close()
	p := Past{Writer: uint64(f.int(0, crdt.MaxWriter)), Last: f.int(0, maxEpoch)}
	p.First = p.Last - f.int(0, p.Last)
	p.Taken = f.int(0, crdt.MaxValue)
	p.Returned = f.int(0, crdt.MaxValue)
	return p
}

func (f *fields) node() membership.ID { return membership.ID(f.int(0, membership.MaxID)) }

// receipt reads a Receipt but for its Since, which was added later and lies further on.
func (f *fields) receipt() Receipt {
	return Receipt{Epoch: f.int(0, maxEpoch), Owed: f.int(0, crdt.MaxValue), Forgiven: f.int(0, crdt.MaxValue)}
}

func readLevel(f *fields) Level {
	defer f.close()
	return Level{Used: f.int(0, crdt.MaxValue), At: f.time(), Period: f.time(), Last: f.time()}
}

func readNote(f *fields) Note {
	n := Note{
		Op: Op(f.int(0, math.MaxUint8)), ID: f.count(), Flags: NoteFlags(f.bits()), Cost: f.int(0, maxUnits), Deadline: f.time(),
		Remaining: f.int(0, maxUnits), Retry: f.int(-1, maxMillis), Reset: f.int(0, maxMillis), Ceiling: f.int(0, maxUnits),
		Receipt: f.receipt(), Owner: f.node(), Hold: f.count(), More: f.int(0, maxMillis),
		Traits: Traits(f.bits()), Ticket: f.count(), TTL: f.int(0, maxWait), Wait: f.int(0, maxWait),
		Returned: f.int(0, crdt.MaxValue),
	}
	n.Receipt.Since = f.time()
	n.Open = f.int(0, crdt.MaxValue)
	n.Queue = Queue{Flags: QueueFlags(f.bits()), For: f.int(0, maxWait), Since: f.time()}
	n.Holder = f.text(MaxHolder)
	n.Parts = f.int(0, MaxParts)
	return n
}
