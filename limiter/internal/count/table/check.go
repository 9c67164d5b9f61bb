package table

import "github.com/natslimit/natslimit/limiter/internal/count/policy"

// Check is a request to spend on a key, or to peek at it, with the terms that apply.
type Check struct {
	policy.Terms
	Key  string
	Cost int64 // zero for a peek
	// Need, unless zero, is the cost that a peek asks about.
	Need int64
	// Advised lets a node deny by itself. It is set when the key's owner has just denied this node another
	// check, since that verdict brought all of the counter.
	Advised bool
	// Undoable asks for a receipt. Held enters the charge in the table's Holds, from which the caller must
	// take it when its request ends.
	Undoable, Held bool
	// Ticket, unless zero, makes a charge a reservation that is open for TTL.
	Ticket uint64
	TTL    int64
	// MaxWait is how far ahead a token bucket may be charged.
	MaxWait int64
	// Until, unless zero, is when a timed override ends, and the terms with it.
	Until int64
	// Seat is set only under a concurrency limit: on a reservation that has a label or may wait, and on a
	// check that ends such a wait.
	Seat *SeatRequest
}

// SeatRequest is what only the checks of a concurrency limit say.
type SeatRequest struct {
	Queue
	// Holder is the label of the caller that is to have the seat.
	Holder string
}

var plainSeat SeatRequest

// SeatOrNone returns the check's Seat, or an empty one that must not be changed.
func (c *Check) SeatOrNone() *SeatRequest {
	if c.Seat == nil {
		return &plainSeat
	}
	return c.Seat
}

// need returns the cost that must fit.
func (c *Check) need() int64 { return max(c.Cost, c.Need, 1) }

// Identity names a counter.
type Identity struct {
	Scope, Key string
}

// Identity names the check's counter. It is zero for an unlimited key.
func (c *Check) Identity() Identity {
	if c.Scope == nil {
		return Identity{}
	}
	return Identity{c.Scope.Name(), c.Key}
}

// Home returns the hash by which the check's owner and replicas are found.
func (c *Check) Home() uint64 { return c.Scope.Home(c.Key) }

// Hash returns a hash of the check's Identity.
func (c *Check) Hash() uint64 { return c.Scope.Hash(c.Key, 0) }
