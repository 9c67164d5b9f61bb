package frame

import (
	"hash/crc32"
	"math"

	"github.com/natslimit/natslimit/crdt"
)

// Upper bounds on encoded sizes, so that a frame is known to fit before it is written.
const (
	headerBytes = 160 // with a Span, a Pull and a Chunk, but no marks
	entryBytes  = 445 // with its terms, level, note, marks and lineage, but no scope, key or lists
	ticketBytes = 150 // without its label
	pastBytes   = 46
	levelBytes  = 55
	slotBytes   = 32 // with its writer
	writerBytes = 9
)

// The lengths at which an entry's array may end. It ends after its last field that is set.
const (
	entryToSlots   = 5
	entryToNote    = 6
	entryToLevel   = 7
	entryToFullIn  = 8
	entryToHeld    = 9
	entryToOthers  = 10
	entryToTickets = 11
	entryToMarks   = 12
	entryToPast    = 14
)

// frameToEntries is the length of the array of a frame without times.
const frameToEntries = 13

// A slot's writer and kind travel as one number: the writer's index, followed by kindBits bits of kind.
const (
	kindBits = 2
	kindMask = 1<<kindBits - 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Packer builds frames, one at a time. Terms and writers are written once a frame and then named
// by number. The zero value is ready; it must not be copied after use.
type Packer struct {
	// The parts of a frame grow side by side, and Seal joins them in frame.
	terms, entries, frame output
	times                 timesWriter
	count                 int // the number of entries

	termIndex map[Terms]termRef
	// Entries in a row mostly have the same terms, so the latest are found without the map.
	lastTerms Terms
	lastRef   termRef

	writers     []uint64
	writerIndex map[uint64]int64
}

// termRef is what a frame has written of some terms.
type termRef struct {
	index int64
	// epoch is the one from which the epochs of these terms' entries are counted, which keeps those short.
	epoch int64
}

// Len returns the number of entries waiting for Seal.
func (p *Packer) Len() int { return p.count }

// Size returns the most bytes that the frame would now take, marks and a Beat aside.
func (p *Packer) Size() int {
	return headerBytes + p.terms.Len() + writerBytes*len(p.writers) + p.entries.Len() + len(p.times.data)
}

// Add packs an entry, keeping frames within limit bytes. Whenever the frame is full it calls
// flush, which must Seal it. An entry too large for one frame is spread over several, and its
// Level and Note go with the last part. It then loses its Lineage and Past.
func (p *Packer) Add(e *Entry, limit int, flush func()) {
	// Every part of an entry may need the fixed bytes. Its lists can be divided among parts.
	fixed := entryBytes + len(e.Scope) + len(e.Key) + len(e.Note.Holder) + levelBytes*len(e.Others)
	longestLabel := 0
	for i := range e.Tickets {
		longestLabel = max(longestLabel, len(e.Tickets[i].Holder))
	}
	perTicket := ticketBytes + longestLabel
	size := fixed + slotBytes*len(e.Slots) + timesBytes*len(e.Times) + perTicket*len(e.Tickets) + pastBytes*len(e.Past)
	if p.count > 0 && p.Size()+size > limit {
		flush()
	}
	if headerBytes+size <= limit {
		p.add(e)
		return
	}
	p.spread(e, limit-headerBytes-fixed, perTicket, flush)
}

// spread packs an entry in parts, one to a frame, each with room bytes for its lists. The slots go first,
// and then the tickets. The last part is left in an open frame.
func (p *Packer) spread(e *Entry, room, perTicket int, flush func()) {
	part := Entry{Terms: e.Terms, Key: e.Key, Pressure: e.Pressure, Age: e.Age, Held: e.Held, Marks: e.Marks}
	slots, tickets := e.Slots, e.Tickets
	for {
		slots = part.fill(e, slots, room)
		if len(part.Slots) == 0 {
			// A part takes one ticket even without room, or the loop would never end.
			n := min(len(tickets), max(1, room/perTicket))
			part.Tickets = tickets[:n]
			tickets = tickets[n:]
		}
		if len(slots) == 0 && len(tickets) == 0 {
			break
		}
		p.add(&part)
		flush()
	}
	// These go last, since the receiver must have all the slots before it acts on them.
	part.Note = e.Note
	part.Level = e.Level
	part.FullIn = e.FullIn
	part.Others = e.Others
	p.add(&part)
}

// fill makes e a part of the entry whole. It takes as many of slots as fit in room, but at least one,
// and returns the rest.
func (e *Entry) fill(whole *Entry, slots []crdt.Slot, room int) (rest []crdt.Slot) {
	e.Slots = e.Slots[:0]
	e.Times = e.Times[:0]
	for i, s := range slots {
		hadSlots, hadTimes := len(e.Slots), len(e.Times)
		if i == 0 || s.Epoch != slots[i-1].Epoch {
			e.openEpoch(whole, s.Epoch)
		}
		if !crdt.IsFold(s.Writer) { // openEpoch has added the folds
			e.Slots = append(e.Slots, s)
		}
		if i > 0 && slotBytes*len(e.Slots)+timesBytes*len(e.Times) > room {
			e.Slots = e.Slots[:hadSlots]
			e.Times = e.Times[:hadTimes]
			return slots[i:]
		}
	}
	return nil
}

// openEpoch gives a part the times and the fold of an epoch of the entry whole. Every part with slots of
// that epoch repeats them: another part may be lost, and without them the slots would be misread.
func (e *Entry) openEpoch(whole *Entry, epoch int64) {
	for _, t := range whole.Times {
		if t.Epoch == epoch {
			e.Times = append(e.Times, t)
		}
	}
	for _, s := range whole.Slots {
		if s.Epoch == epoch && crdt.IsFold(s.Writer) {
			e.Slots = append(e.Slots, s)
		}
	}
}

// add packs an entry that is known to fit.
func (p *Packer) add(e *Entry) {
	terms := p.termsOf(e)
	p.times.add(p.count, terms.epoch, e.Times)
	p.count++
	length := entryLength(e)
	o := &p.entries
	o.array(length)
	o.int(terms.index)
	o.text(e.Key)
	o.int(int64(math.Round(e.Pressure * 100)))
	o.int(e.Age)
	o.array(3 * len(e.Slots))
	for _, s := range e.Slots {
		o.int(s.Epoch - terms.epoch)
		o.int(p.writerOf(s)<<kindBits | int64(s.Kind))
		o.int(s.Value)
	}
	if length >= entryToNote {
		o.note(&e.Note)
	}
	if length >= entryToLevel {
		o.ints(e.Level.Used, e.Level.At, e.Level.Period, e.Level.Last)
	}
	if length >= entryToFullIn {
		o.int(e.FullIn)
	}
	if length >= entryToHeld {
		o.int(e.Held)
	}
	if length >= entryToOthers {
		o.array(len(e.Others))
		for _, l := range e.Others {
			o.ints(l.Limit, l.Burst, l.Used, l.At, l.Period, l.Last)
		}
	}
	if length >= entryToTickets {
		o.array(len(e.Tickets))
		for _, t := range e.Tickets {
			o.labelled(t.Holder, int64(t.ID), t.Units, t.Expires, t.At, int64(t.Seat), int64(t.Origin), int64(t.Charger), int64(t.Writer),
				t.Receipt.Epoch, t.Receipt.Owed, t.Receipt.Forgiven, t.Receipt.Since, t.Outlasts,
				t.Since, t.Wants, int64(t.Entry), number(t.Offered), number(t.Degraded))
		}
	}
	if length >= entryToMarks {
		o.ints(e.Marks.Cleared, e.Marks.BlockFrom, e.Marks.BlockUntil, e.Marks.BlockEpoch, e.Marks.BlockSpent)
	}
	if length >= entryToPast {
		o.ints(e.Lineage.Stamp, e.Lineage.OwedUntil, e.Lineage.Burst)
		o.array(len(e.Past))
		for _, past := range e.Past {
			o.ints(int64(past.Writer), past.Last, past.Last-past.First, past.Taken, past.Returned)
		}
	}
}

// entryLength returns the number of an entry's fields up to the last one that is set.
func entryLength(e *Entry) int {
	switch {
	case e.Lineage != Lineage{}:
		return entryToPast
	case e.Marks != Marks{}:
		return entryToMarks
	case len(e.Tickets) > 0:
		return entryToTickets
	case len(e.Others) > 0:
		return entryToOthers
	case e.Held != 0:
		return entryToHeld
	case e.FullIn != 0:
		return entryToFullIn
	case e.Level.Period != 0:
		return entryToLevel
	case e.Note.Op != 0:
		return entryToNote
	}
	return entryToSlots
}

// note writes a note without its trailing zeros.
func (o *output) note(n *Note) {
	numbers := []int64{
		int64(n.Op), int64(n.ID), int64(n.Flags), n.Cost, n.Deadline, n.Remaining, n.Retry, n.Reset,
		n.Ceiling, n.Receipt.Epoch, n.Receipt.Owed, n.Receipt.Forgiven, int64(n.Owner), int64(n.Hold), n.More,
		int64(n.Traits), int64(n.Ticket), n.TTL, n.Wait, n.Returned, n.Receipt.Since, n.Open,
		int64(n.Queue.Flags), n.Queue.For, n.Queue.Since,
	}
	if n.Parts == 0 {
		o.labelled(n.Holder, numbers...)
		return
	}
	o.array(len(numbers) + 2)
	for _, number := range numbers {
		o.int(number)
	}
	o.text(n.Holder)
	o.int(n.Parts)
}

// termsOf returns the reference to an entry's terms, and writes them if the frame does not have them yet.
func (p *Packer) termsOf(e *Entry) termRef {
	if p.count > 0 && e.Terms == p.lastTerms {
		return p.lastRef
	}
	if p.termIndex == nil {
		p.termIndex = map[Terms]termRef{}
		p.writerIndex = map[uint64]int64{}
	}
	ref, ok := p.termIndex[e.Terms]
	if !ok {
		ref.index = int64(len(p.termIndex))
		if len(e.Slots) > 0 {
			ref.epoch = e.Slots[0].Epoch
		}
		p.termIndex[e.Terms] = ref
		p.terms.array(5)
		p.terms.text(e.Scope)
		p.terms.int(e.Limit)
		p.terms.int(e.Burst)
		p.terms.int(int64(e.Flags))
		p.terms.int(ref.epoch)
	}
	p.lastTerms = e.Terms
	p.lastRef = ref
	return ref
}

// writerOf returns the index of a slot's writer, and adds the writer to the frame if it is new.
func (p *Packer) writerOf(s crdt.Slot) int64 {
	if len(p.writers) > 0 && p.writers[0] == s.Writer {
		return 0 // most frames have only one writer
	}
	index, ok := p.writerIndex[s.Writer]
	if !ok {
		index = int64(len(p.writerIndex))
		p.writerIndex[s.Writer] = index
		p.writers = append(p.writers, s.Writer)
	}
	return index
}

// Seal appends the frame with the entries added so far to dst, and starts an empty one.
func (p *Packer) Seal(dst []byte, h *Header) []byte {
	o := &p.frame
	o.Reset()
	hasTimes := len(p.times.data) > 0
	length := frameToEntries
	if hasTimes {
		length++
	}
	o.array(length)
	o.int(protocol)
	o.uint(uint64(h.From))
	o.int(int64(h.State))
	o.int(h.Time)
	o.uint(h.Seq)
	o.uint(h.Parts)
	o.sections(h)
	o.array(len(p.termIndex))
	_, _ = p.terms.WriteTo(o)
	o.array(len(p.writers))
	for _, writer := range p.writers {
		if writer>>LifeBits == uint64(h.From) {
			// The sender's own writers are written as their life alone, made negative to tell them apart.
			o.int(-1 - int64(writer&lifeMask))
		} else {
			o.uint(writer)
		}
	}
	o.array(p.count)
	_, _ = p.entries.WriteTo(o)
	if hasTimes {
		_ = o.encoder().EncodeBytes(p.times.data)
	}
	_ = o.encoder().EncodeUint32(crc32.Checksum(o.Bytes(), castagnoli))

	// WriteTo has emptied the terms and the entries.
	p.times = timesWriter{data: p.times.data[:0]}
	clear(p.termIndex)
	clear(p.writerIndex)
	p.writers = p.writers[:0]
	p.count = 0
	return append(dst, o.Bytes()...)
}
