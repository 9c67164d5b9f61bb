package frame

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/membership"
)

// Terms is what the entries of many keys have in common.
type Terms struct {
	// Scope identifies the rule, algorithm and window.
	Scope        string
	Limit, Burst int64
	Flags        TermFlags
}

// TermFlags qualify an entry. Unknown ones are ignored.
type TermFlags uint8

// The flags of an entry.
const (
	Eventual    TermFlags = 1 << iota // its consistency is eventual
	Share                             // a split divides its limit
	Denied                            // its latest check was denied
	HadLastCall                       // its owner has made a last call
	Overdrawn                         // it was charged beyond its limit on purpose
	Everywhere                        // every node keeps it, whatever its terms now are
	KeepUsage                         // the total of its period is kept until the next one ends
)

// Entry is some or all of a counter's slots, as absolute values, and what else the receiver needs to know of it.
type Entry struct {
	Terms
	Key      string
	Pressure float64 // from 0 to 1; travels in hundredths
	// Age is the milliseconds since the sender last spent on the key; in a Chunk, since the counter changed.
	Age   int64
	Slots []crdt.Slot
	// Level comes only with all the slots of a token bucket.
	Level Level
	Note  Note
	// Times has an element for each epoch in Slots of a sliding or rolling window, in their order.
	// An epoch without one may have been spent at any time.
	Times []crdt.Times
	// Held is the part of what is owed that all-or-none requests may yet take back.
	Held int64
	// FullIn is set in a token bucket's entry that has no Level. It is the time until the sender's
	// bucket is full, plus one, so that zero can mean that it is not known.
	FullIn int64
	// Others are a token bucket's levels under other limits. They come with its Level.
	Others []OtherLevel
	// Tickets are seats of a concurrency limit, or the receipt of a HandOver.
	Tickets []Ticket
	Marks   Marks
	// Lineage comes with a Level. It is zero from an earlier release, and if Slots lacks any that the Level counts.
	Lineage Lineage
	// Past has, with a Lineage, the sums of the slots that have expired.
	Past []Past
}

// Marks records the events in a counter's life that its slots do not show.
type Marks struct {
	// Cleared is when a reset or a refund last left nothing in use.
	Cleared int64
	// The latest block lasts from BlockFrom to BlockUntil. It answers for all spending before BlockEpoch,
	// and for BlockSpent in it.
	BlockFrom, BlockUntil, BlockEpoch, BlockSpent int64
}

// Lineage orders the copies of a token bucket.
type Lineage struct {
	// Stamp is at least 1, and rises whenever the key's owner changes its copy.
	Stamp int64
	// OwedUntil is how long a copy may be in debt that has missed what was given back.
	OwedUntil int64
	// Burst is the highest under which the latest spending was admitted, or zero if there has been none lately.
	Burst int64
}

// Past is what a writer took from a token bucket, and what came back of that, in the epochs from First to Last.
type Past struct {
	Writer          uint64
	First, Last     int64
	Taken, Returned int64
}

// MaxSeat is the highest number of a seat.
const MaxSeat = 1<<16 - 1

// Ticket is a reservation of Units until Expires. It is either a receipt, which records a charge that may yet
// be settled, or a seat in a concurrency limit.
type Ticket struct {
	ID             uint64
	Units, Expires int64
	// At is when a receipt was charged, or a seat last changed.
	At   int64
	Seat int
	// Origin is the node that made a receipt, or that gives a seat out. A receipt's charge lies in Writer's
	// slot. Without a Writer it lies with the node Charger, and without either it lies on JetStream.
	Origin, Charger membership.ID
	Writer          uint64
	Receipt         Receipt
	// Outlasts, unless zero, is until when an earlier copy of a seat may show it taken.
	Outlasts int64

	// The remaining fields are for seats. Since is when the seat was taken, or when its waiter arrived.
	// A waiter has no Units yet and asks for Wants. Entry is the node that has its request.
	Since, Wants int64
	Entry        membership.ID
	// Offered is set on a seat that was granted to a waiter, until Entry confirms it. Degraded marks that grant.
	Offered, Degraded bool
	// Holder names the caller that has the seat.
	Holder string
}

// MaxHolder is the most bytes in the label of a seat.
const MaxHolder = 128

// Level is a token bucket's state: Used units were taken since At, and Limit return every Period.
// It is absent if Period is zero.
type Level struct {
	Used, At, Period int64
	// Last, unless zero, is when units were last taken.
	Last int64
}

// OtherLevel is a Level with a limit and a burst of its own. Its Last is when it was last used.
type OtherLevel struct {
	Limit, Burst int64
	Level
}
