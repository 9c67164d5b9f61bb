package frame

import "github.com/natslimit/natslimit/membership"

// Op is what a note asks or answers. Unknown ones are ignored.
type Op uint8

// The operations. Zero is no note. Each comment says to whom the note goes, and what it asks.
const (
	Spend    Op = iota + 1 // to an owner: decide and charge
	Peek                   // to an owner: decide Cost, or 1, and charge nothing
	Refund                 // to an owner: forgive Cost
	Reset                  // to an owner: forgive all
	Undo                   // to the node that charged: take Cost back
	Verdict                // the answer to any of the above
	Redirect               // the answer of a node that is not the owner
	Call                   // from an owner: stop spending locally, and report
	Tell                   // merge this now
	Ack                    // the answer to Call and Tell
	Commit                 // to the node that charged: the Hold stands; it is not answered
	Settle                 // to the node with a Ticket's receipt, or to its seat's owner: close it at Cost
	Renew                  // likewise: keep it for TTL
	HandOver               // from a leaving node: keep this receipt
	Taken                  // the answer to HandOver
	Charge                 // to an owner, from a node that lacks the key: count Cost whatever the limit
	Return                 // to an owner: give back Cost of the charge with a Receipt, which its slot no longer owes
	Weigh                  // to an owner: does the denial of Cost start a block that lasts TTL?
	Dismiss                // to a waiter's node: the waiter with Ticket has left, or its request lies elsewhere now
)

// NoteFlags qualify a note.
type NoteFlags uint8

// The flags of a note. Each comment starts with the operations in which the flag counts.
const (
	Allowed   NoteFlags = 1 << iota // Verdict: the check passes
	Degraded                        // Verdict: the answer is not sure to be exact
	StandIn                         // a request: decide even if you are not the owner
	Whole                           // Call: report every slot, not just your own
	Quiet                           // Call: only report; go on spending, and make no counter
	Hold                            // Spend, and its Verdict: the units are held until a Commit or an Undo
	Contended                       // Verdict: denied only for want of units that are held
	Shadow                          // Spend with Parts: its denial does not stop the other parts
)

// Traits are further flags of a note, for which NoteFlags has too few bits.
type Traits uint8

// The traits of a note. Each comment starts with the operations in which the trait counts.
const (
	Report   Traits = 1 << iota // Peek: make a last call unless all shares are covered; Verdict: ask for that; Call: report Open
	Announce                    // Spend: tell every peer before answering
	Done                        // Verdict, Taken: the ticket was opened, closed, renewed or taken
	Full                        // Verdict: denied because no more tickets can be kept
	Reserved                    // Settle: the reserved cost stands
	Over                        // Verdict: more is spent than the limit allows
	NoStore                     // Verdict: no decision could be had, as when JetStream fails a strict Settle
	Spared                      // Verdict: the denial starts no block
)

// Note is a request or an answer about its entry's counter.
type Note struct {
	Op    Op
	ID    uint64 // pairs an answer with its request; an Undo with zero wants no answer
	Flags NoteFlags
	Cost  int64
	// Deadline is the time after which a request must not be charged.
	Deadline int64
	// Remaining, Retry, Reset and More are a Verdict's figures. The waits are in milliseconds.
	Remaining, Retry, Reset, More int64
	// Ceiling, in a Verdict, caps the headroom from which the asker may take its share.
	Ceiling int64
	// Receipt, in a Verdict, is what an Undo must bring back.
	Receipt Receipt
	// Owner, in a Redirect, is whom to ask. In a Settle or a Renew of a seat, it is the node that gave that out.
	Owner membership.ID
	// Hold, in a Commit or an Undo, is the ID of the Spend whose units are held.
	Hold   uint64
	Traits Traits
	// Ticket, in a Spend, asks to keep a ticket with that id for TTL milliseconds.
	Ticket uint64
	TTL    int64
	// Wait is the milliseconds that a Spend may be made to wait, and in its Verdict that it must.
	Wait int64
	// Returned, in a Verdict, is what a Refund or Reset gave back, or what a Settle found reserved.
	Returned int64
	// Open, in an Ack, is the units of the sender's open reservations.
	Open int64
	// Queue is what a Spend, a Settle or a Renew of a seat says of its waiter, and what a Verdict says back.
	Queue Queue
	// Holder labels the seat that a Spend takes.
	Holder string
	// Parts, unless zero, is the number of entries in a row that make up one Spend, or its Verdict. They have the
	// same ID and key, and each is for another limit of one rule.
	Parts int64
}

// MaxParts bounds a note's Parts.
const MaxParts = 8

// Queue is the part of a note that concerns a waiter.
type Queue struct {
	Flags QueueFlags
	// For is the milliseconds that a Spend may wait. In a Verdict, it is how long callers have lately kept their seats.
	For int64
	// Since is the waiter's place. A Verdict gives it, and a Spend of the same request brings it back.
	Since int64
}

// QueueFlags qualify a Queue.
type QueueFlags uint8

// The flags of a Queue.
const (
	Queues    QueueFlags = 1 << iota // Spend: it may wait
	Named                            // Spend: its caller named it, and may send it again
	Leaves                           // Settle: the waiter gives up
	Confirms                         // Renew: only if the seat is still offered
	Queued                           // Verdict: it waits
	QueueFull                        // Verdict: it cannot
)

// Receipt records the state of a writer's slots just after a charge.
type Receipt struct {
	Epoch, Owed, Forgiven int64
	// Since is a time after which a Marks.Cleared voids the charge. It is zero if the counter may be
	// cleared by a node that leaves no mark.
	Since int64
}
