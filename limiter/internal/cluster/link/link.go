// Package link packs entries into numbered frames for each peer, and tells which of a peer's frames
// have arrived. Parts put entries during a step of the engine, which takes all frames at its end. So
// the entries of one step for one peer travel together.
//
// # Invariants
//
//   - The entries for one peer are sent in the order in which they were put, and before any
//     heartbeat that was made after them.
//   - The numbers of the frames to one peer only rise. Heartbeats have no number.
//   - [Links.Arrive] calls a numbered frame fresh at most once.
//
// # Lost, late and repeated frames
//
// A link never sends a frame again: the part that needs an answer repeats its own request. A repeated
// frame is not fresh, so the engine merges its counts, which does no harm, and ignores its requests.
// A frame that comes 128 or more numbers late may be taken for a repeat. If a frame of a [Run] is
// lost, or comes after the last one, the run is not complete, and the receiver ignores its Span or Chunk.
//
// # Locks
//
// Links has none, and relies on the engine's.
package link

import (
	"cmp"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/membership"
)

// The bounds on the size of a frame. Frames stay well under the max_payload of NATS, so that none
// delays checks for long.
const (
	minFrame = 2 << 10
	MaxFrame = 32 << 10
)

// Traffic counts frames and their bytes, heartbeats aside.
type Traffic struct {
	Messages, Bytes uint64
}

func (t *Traffic) add(size int) {
	t.Messages++
	t.Bytes += uint64(size)
}

// Links is this node's end of its links to all peers.
type Links struct {
	// State and Now go into the header of every frame.
	State membership.State
	Now   int64

	Sent, Received Traffic

	self    membership.ID
	limit   int // the size of the largest frame
	peers   roster.PerPeer[link]
	bare    frame.Packer    // for the frames that have no entries
	spare   []*frame.Packer // empty ones that no link has now; with those in use, at most one for each peer
	pending []*link         // the links that may have entries which are in no frame yet
	frames  []Frame         // made since the last Take
	buffer  []byte          // the data of those frames, one after another
}

// link is this node's end of its link to one peer.
type link struct {
	address  string
	packer   *frame.Packer // has the entries that are in no frame yet; nil if there are none
	pending  bool          // it is listed in Links.pending
	lastSeq  uint64        // the number of the last frame sent
	arrivals arrivals
}

// Frame is a frame to send. To is empty for a heartbeat to all.
type Frame struct {
	To   string
	Data []byte
}

// New makes the links to the peers in a roster.
func New(r *roster.Roster) *Links {
	return &Links{self: r.Self, limit: minFrame, peers: roster.NewPerPeer[link](r)}
}

// SetMaxPayload makes frames fit the transport.
func (s *Links) SetMaxPayload(size int) { s.limit = min(max(size, minFrame), MaxFrame) }

// Limit returns the size of the largest frame.
func (s *Links) Limit() int { return s.limit }

func (s *Links) to(p *roster.Peer) *link {
	l := s.peers.Of(p)
	if l.address == "" {
		l.address = p.ID.String()
	}
	return l
}

// Put queues an entry for a peer. The entry is encoded at once, so the caller may reuse it.
func (s *Links) Put(p *roster.Peer, entry *frame.Entry) { s.put(s.to(p), entry) }

func (s *Links) put(l *link, entry *frame.Entry) {
	if l.packer == nil {
		l.packer = s.takePacker()
	}
	whenFull := func() { s.number(l, l.packer, &frame.Header{}) }
	l.packer.Add(entry, s.limit, whenFull)
	if !l.pending {
		l.pending = true
		s.pending = append(s.pending, l)
	}
}

// takePacker returns the packer that was emptied last. Links share their packers, so that in a large cluster a
// frame is built in memory that the processor still has in its cache.
func (s *Links) takePacker() *frame.Packer {
	last := len(s.spare) - 1
	if last < 0 {
		return new(frame.Packer)
	}
	packer := s.spare[last]
	s.spare = s.spare[:last]
	return packer
}

// Seal makes a frame of the sections in h and the entries that are queued for a peer.
func (s *Links) Seal(p *roster.Peer, h frame.Header) { s.seal(s.to(p), h) }

func (s *Links) seal(l *link, h frame.Header) {
	if l.packer == nil {
		s.number(l, &s.bare, &h)
		return
	}
	s.number(l, l.packer, &h)
	s.spare = append(s.spare, l.packer)
	l.packer = nil
}

// number emits the next frame of a link.
func (s *Links) number(l *link, packer *frame.Packer, h *frame.Header) {
	if l.lastSeq == 0 {
		// This node may have had a link to the peer before, and forgotten it while the peer has not.
		// Numbers that began at one again would look like repeats, so they begin above all used so far.
		l.lastSeq = s.Sent.Messages
	}
	l.lastSeq++
	h.Seq = l.lastSeq
	size := s.emit(l.address, packer, h)
	s.Sent.add(size)
}

// emit completes a header, and adds a frame with it and the packer's entries to those that Take returns.
func (s *Links) emit(to string, packer *frame.Packer, h *frame.Header) (size int) {
	h.From = s.self
	h.State = s.State
	h.Time = s.Now
	start := len(s.buffer)
	s.buffer = packer.Seal(s.buffer, h)
	data := s.buffer[start:]
	s.frames = append(s.frames, Frame{To: to, Data: data})
	return len(data)
}

// flush makes a frame of a link's queued entries, if it has any.
func (s *Links) flush(l *link) {
	if l.packer != nil {
		s.seal(l, frame.Header{})
	}
}

func (s *Links) flushAll() {
	for _, l := range s.pending {
		l.pending = false
		s.flush(l)
	}
	clear(s.pending)
	s.pending = s.pending[:0]
}

// Beat sends a heartbeat to a peer, or to all if p is nil. Queued entries go first: a heartbeat says
// how much has been sent, and a peer obeys nothing that follows a goodbye.
func (s *Links) Beat(p *roster.Peer, beat *frame.Beat) {
	to := ""
	if p == nil {
		s.flushAll()
	} else {
		l := s.to(p)
		s.flush(l)
		to = l.address
	}
	s.emit(to, &s.bare, &frame.Header{Beat: beat})
}

// Drop discards what is queued for a peer that has departed.
func (s *Links) Drop(p *roster.Peer) { s.to(p).packer = nil }

// Take seals what is queued, and returns all frames. They are valid until the next frame is made.
func (s *Links) Take() []Frame {
	s.flushAll()
	frames := s.frames
	s.frames = s.frames[:0]
	s.buffer = s.buffer[:0]
	return frames
}

// Run is the entries that one Span or Chunk describes. It aims to be one frame, but a large entry can
// spill into more. The last frame has the Span or Chunk and says how many frames came before it, so
// that the receiver can tell whether it has all the entries.
type Run struct {
	links      *Links
	link       *link
	sentBefore uint64 // Sent.Messages when the run began
}

// Begin starts a run. Nothing else may be put or sealed, for any peer, until its End.
func (s *Links) Begin(p *roster.Peer) Run {
	return Run{links: s, link: s.to(p), sentBefore: s.Sent.Messages}
}

// sealed returns the number of frames that the run has filled.
func (r Run) sealed() uint64 { return r.links.Sent.Messages - r.sentBefore }

// size returns the most bytes that the run's open frame would now take.
func (r Run) size() int { return cmp.Or(r.link.packer, &r.links.bare).Size() }

// Put adds an entry, and reports whether the run has room for more. It says no a little before the
// frame is full, so that the last entry seldom spills into a second one.
func (r Run) Put(entry *frame.Entry) (more bool) {
	r.links.put(r.link, entry)
	return r.sealed() == 0 && r.size() <= r.links.limit*7/8
}

// End seals the run with the sections in h. listBytes is the size of the lists in those sections. If
// they do not fit beside the entries, they get a frame of their own.
func (r Run) End(h frame.Header, listBytes int) {
	if listBytes > 0 && r.size()+listBytes > r.links.limit {
		r.links.flush(r.link)
	}
	h.Parts = r.sealed()
	r.links.seal(r.link, h)
}
