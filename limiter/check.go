package limiter

import (
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// Bounds on a request.
const (
	MaxKeyBytes = 1024                  // length of a key
	MaxUnits    = 1_000_000_000_000_000 // a cost, limit or burst
	MaxBatch    = 1000                  // checks in a batch
	MaxLimits   = 8                     // limits of one rule
	MaxAll      = 16                    // checks in an all-or-none request
)

// Bounds on waiting for a seat.
const (
	MaxQueueFor    = time.Minute       // one request's wait
	WaiterGrace    = table.WaiterGrace // how long a denied Waiter keeps its place
	MinWaiterBytes = 16
	MaxLabelBytes  = frame.MaxHolder // a Waiter or a Holder
)

// Algorithm says how spending is counted against a limit.
type Algorithm string

// The algorithms. The zero value means SlidingWindow, or FixedWindow with a Calendar.
const (
	SlidingWindow Algorithm = "sliding_window"
	FixedWindow   Algorithm = "fixed_window"
	RollingWindow Algorithm = "rolling_window"
	TokenBucket   Algorithm = "token_bucket"
	// Concurrency limits the units in flight. It has no window: a reservation takes units, and they
	// come back when its ticket is settled or expires.
	Concurrency Algorithm = "concurrency"
)

// Calendar is a quota period that follows the calendar of a time zone.
type Calendar string

// The calendar periods. Without an anchor, a week starts on Monday and a month on the first.
const (
	Day   Calendar = "day"
	Week  Calendar = "week"
	Month Calendar = "month"
)

// Consistency says how closely the nodes agree before they admit.
type Consistency string

// The consistency levels. The zero value means Bounded.
const (
	Bounded  Consistency = "bounded"  // local while there is room, the key's owner near the limit
	Eventual Consistency = "eventual" // gossip alone; never waits
	Strict   Consistency = "strict"   // compare-and-set on JetStream
)

// Check asks whether Key may spend Cost. It names a Rule or states a limit inline, never both.
type Check struct {
	Key  string
	Rule string
	// Cost is the number of units to spend. Zero means 1; to spend nothing, set Peek.
	Cost int64
	// Peek asks whether a cost of 1 would pass, and charges and stores nothing. It excludes Cost.
	Peek bool

	// Plan names one of the Rule's plans, whose limits then apply unless the key has an override.
	Plan string
	// Anchor is a date such as 2026-01-31, or an RFC 3339 time. Calendar periods then start on its day of the
	// month or week, at its time of day. It applies to every calendar limit of the Rule, and beats their own.
	Anchor string

	// Limit is the number of units in a Window or Calendar period. Zero denies everything.
	Limit int64
	// Window is a whole number of milliseconds from 10 ms to 366 days.
	Window    time.Duration
	Algorithm Algorithm
	// Burst is the capacity of a token bucket. Zero means Limit.
	Burst int64
	// Calendar stands in place of Window. Timezone is its IANA zone; empty means UTC.
	Calendar    Calendar
	Timezone    string
	Consistency Consistency

	// MaxWait lets a token bucket that can cover the cost within that time charge it now, and allow
	// the check with a Delay. Other algorithms ignore it.
	MaxWait time.Duration
	// TTL is how long a reservation's ticket stays open, from 100 ms to 24 hours. Zero means a minute.
	TTL time.Duration
	// Ticket is what OpSettle and OpRenew act on. Their checks have only that, and Cost or TTL. There,
	// a Cost of zero is a real cost, and AsReserved leaves the reserved one standing.
	Ticket string

	// The rest is for OpReserve on a concurrency limit.

	// QueueFor is how long the check waits for its units, in order of arrival. Submit takes up to
	// MaxQueueFor, and the other methods any length.
	QueueFor time.Duration
	// Waiter is a random string of MinWaiterBytes to MaxLabelBytes that names one wait. Sent again within
	// WaiterGrace of a denial, it keeps its place. If its seat was granted, it gets that same ticket.
	Waiter string
	// Leave gives up the Waiter's place, and its seat if one was granted. It reserves nothing.
	Leave bool
	// Holder is a label of up to MaxLabelBytes, such as a job's id, that Inspect shows with the seat.
	Holder string
}

// AsReserved is the cost that settles a ticket for what it reserved.
const AsReserved = -1

// Op is what Submit does with its checks.
type Op uint8

// The operations.
const (
	OpAllow      Op = iota // decide each check on its own
	OpAllowAll             // charge all checks or none
	OpRefund               // give each check's cost back
	OpReset                // clear each check's counter
	OpCharge               // count each check's cost, even above its limit
	OpReserve              // OpAllow, with a ticket for each allowed check
	OpReserveAll           // OpAllowAll, with a ticket for each check if all are allowed
	OpSettle               // close each ticket at its real cost
	OpRenew                // keep each ticket open for longer
)
