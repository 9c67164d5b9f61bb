// Package frame defines the messages between nodes, and turns them into bytes and back. It does no
// I/O. docs/internals/formats.md gives the layout, and docs/internals/gossip.md says when each message is sent.
//
// A frame is a [Header] and a list of entries. The header says who sent it and when, and may have a
// heartbeat or a step of a pull. An [Entry] describes one counter, and may carry a [Note], which is a
// request or an answer about that counter. Times are Unix nanoseconds on the sender's clock, unless a
// field says otherwise.
//
// # Invariants
//
//   - A frame is read whole or not at all, and every number in it has been checked against a range.
//   - Fields are only ever added at the end of an array. A reader takes missing fields as zero and skips
//     extra ones, so the zero of a new field must mean what nodes did before it existed.
//   - The values of operations and flags are part of the format. New ones go at the end of their lists.
//   - Packing gossip allocates nothing once the buffers have grown. Unpacking it copies the frame, and
//     allocates nothing for each entry.
//
// # Locks
//
// There are none. A [Packer] or an [Unpacker] belongs to one goroutine at a time.
//
// # Lost, late and repeated frames
//
// This package only carries what the receiver needs to cope with them. Slots are absolute values, so a
// repeated or late one does no harm, and a later one makes up for a lost one. Header.Seq shows a repeat,
// and Header.Parts and Span show a gap. Note.Deadline says when a request has come too late to be charged.
package frame

import "github.com/natslimit/natslimit/membership"

// protocol is the version that frames are written in, and the highest that is read. Fields are
// added at the ends of arrays without raising it.
const protocol = 1

// A slot's writer is its node's id followed by LifeBits bits of life. A counter that is evicted and
// made again starts a new life, or its slot would restart at zero and hide new spending.
const (
	LifeBits = 16
	lifeMask = 1<<LifeBits - 1
)

// Header is everything in a frame but its entries. Its sections are Span, Beat, Pull and Chunk. Any may be nil.
type Header struct {
	From  membership.ID
	State membership.State
	Time  int64
	// Seq counts the frames to one peer, so that it can drop repeats. It is zero in a broadcast.
	Seq uint64
	// Parts is the number of frames just before this one that carry entries for its Span or Chunk.
	// The receiver must have had them all before it takes the Span or Chunk for complete.
	Parts uint64

	Span  *Span
	Beat  *Beat
	Pull  *Pull
	Chunk *Chunk
}

// Frame is one message between nodes.
type Frame struct {
	Header
	Entries []Entry
}

// Span says that a frame carries the sender's changes between two positions in its log.
type Span struct {
	After, Through uint64
	// AsOf, unless zero, says that the changes up to Through are all that the sender made before this time.
	AsOf int64
}

// Beat is a heartbeat.
type Beat struct {
	// Hello asks every peer to answer at once.
	Hello bool
	// Spread is the position in the sender's log up to which it has sent to all peers.
	Spread uint64
	// Clean is set when the sender has no changes beyond Spread.
	Clean bool

	// Name and Version label the sender for operators.
	Name, Version string
	// Rules is a hash of the sender's rules.
	Rules uint64
	// Keys is the number of the sender's counters, and Decisions that of the checks that it has decided.
	Keys      int
	Decisions uint64
	// Interval, in nanoseconds, and FanOut are the sender's present pace of gossip.
	Interval int64
	FanOut   int
	// Present over Whole is the sender's fraction of the cluster while nodes are lost, else zero.
	Present, Whole int
	// Orphans names departed nodes, each with the time of the last counts the sender had from it.
	Orphans []NodeTime
	// Abilities says what the sender understands beyond the first release.
	Abilities Abilities
	// Echoes gives, for a few peers, the time on each one's clock as the sender reads it from that
	// peer's frames. With the reading that it has of the sender, the peer gets their round trip.
	Echoes []NodeTime
	Placing
	Standing
	// Losses, unless empty, is all that the sender knows of kept usage that may have been lost.
	Losses []Loss
}

// Standing is what a heartbeat says of how far its sender's answers can be trusted.
type Standing struct {
	// Owners is the number of nodes that the sender takes for ready, and OwnersDigest tells sets of them
	// apart. The digest is zero only from an earlier release.
	Owners       int
	OwnersDigest uint64
	// Returns counts the times that the sender has taken a lost member back.
	Returns uint64
	// Outnumbered is set while it hears no more than half of the nodes that it knew.
	Outnumbered bool
}

// Placing is what a heartbeat says of the replicas, which are the nodes that keep a copy of a key.
// It is zero where every node keeps every key.
type Placing struct {
	// Replicas is the sender's setting.
	Replicas int
	// Placement is a digest of the placement in force, Number counts the sender's changes of that, and
	// Since is the time of the latest.
	Placement, Number uint64
	Since             int64
	// Lacking is the number of the sender's keys that lack copies.
	Lacking int
	// LostUntil, unless it is zero, is the time until which the sender misses nodes whose keys may have
	// gone with them.
	LostUntil int64
	// Asks wants a heartbeat with Copied from every peer, as soon as it can give one.
	Asks bool
	// Copied is set only in a heartbeat for one peer, and is a time on that peer's clock. It says that the
	// sender has the peer's counters as they were then, in every segment of which the sender is a replica.
	// CopiedUnder is the Number of the peer's placement that this refers to.
	Copied      int64
	CopiedUnder uint64
}

// Abilities is a set of additions to the protocol. Unknown ones are ignored.
type Abilities uint8

// The abilities.
const (
	Folds    Abilities = 1 << iota // it drops the slots that a fold replaces
	Tickets                        // it keeps receipts and seats
	Marking                        // it keeps a counter's Marks, and knows Return and Weigh
	Queueing                       // it keeps waiters
	Planning                       // it knows anchors and rules with several limits, and keeps usage
)

// NodeTime is a time on the clock of a node.
type NodeTime struct {
	Node membership.ID
	Time int64
}

// Pull asks for the next chunk of the counters that changed since a time.
type Pull struct {
	ID     uint64
	Since  int64
	Cursor uint64 // zero at first
	// End, unless zero, is the cursor at which to stop, so that several ranges can be pulled at once.
	End uint64
	// Segments, unless empty, has a bit for each segment whose counters are wanted. Those that every node
	// keeps are sent as well, unless Fill is set.
	Segments string
	Fill     bool
}

// Chunk answers the Pull with the same ID and Cursor.
type Chunk struct {
	ID, Cursor uint64
	// Next is the cursor to go on from, or zero at the end.
	Next uint64
	// A last chunk lists in Heard when the sender last had counts from each other node. The first
	// chunk of a pull since zero lists in Have up to when it has all of each one's changes.
	Have, Heard []NodeTime
	// Sound, in the last chunk of a Fill, has a bit for each segment of which the sender has a full copy.
	// Empty means all.
	Sound string
	// Losses is set only at the end of a state file, and is as in a Beat.
	Losses []Loss
}
