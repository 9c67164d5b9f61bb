package limiter

import "time"

// Status is a node's view of its cluster.
type Status struct {
	// Ready is true while the node is synced, agrees with its peers on the time, and NATS lets it
	// take requests, hear its peers and be heard.
	Ready bool
	// Causes says why the node is not ready, and Warnings what a ready node cannot do, each with the fix.
	Causes, Warnings []string
	// Members lists the live nodes, this one first.
	Members []Member
	// Missing counts the nodes that vanished without a goodbye within Config.PartitionTimeout.
	Missing int
	// Replicas is how many nodes keep each bounded key, or zero if all do.
	Replicas int
	// Pressure and Velocity are the inputs of this node's gossip controller, from 0 to 1.
	Pressure, Velocity float64
}

// stateCause words a state other than ready.
func stateCause(state string) string {
	switch state {
	case "joining":
		return "the node is still fetching the counts from its peers"
	case "astray":
		return "the node's clock is far from its peers'; set it and restart the node"
	}
	return "the node is stopping"
}

// Member describes a live node. The figures of a peer are those of its last heartbeat.
type Member struct {
	ID, Name, Version string
	// State is "joining", "ready", "leaving", or "astray" when its clock is far from the others'.
	State string
	// Keys is the number of counters it keeps.
	Keys int
	// Replicas is its setting.
	Replicas int
	// LackingCopies is the number of the keys that it owns and that fewer than Status.Replicas nodes have.
	LackingCopies int
	// Decisions is the number of checks it has answered.
	Decisions uint64
	// Interval and FanOut are the outputs of its gossip controller.
	Interval time.Duration
	FanOut   int
	// Skew is how far its clock is ahead of this node's.
	Skew time.Duration
	// RulesDiffer is set when its rules are not this node's.
	RulesDiffer bool
	// ReloadFailed is set while its latest reload has failed.
	ReloadFailed bool
}

// KeyUse is how full one counter is.
type KeyUse struct {
	Rule, Key string
	// Used may exceed Limit. For a token bucket, Limit is the capacity.
	Used, Limit int64
	// Name is that of the limit, under a rule with several.
	Name string
}

// Stats holds a node's running totals.
type Stats struct {
	// Decisions has one element for each rule, result and path seen so far.
	Decisions []DecisionCount
	// Admitted gives, by rule, the units that this node's answers admitted. OverAdmitted gives
	// those found over the limit once counts merged; every node finds about the same excess.
	Admitted, OverAdmitted map[string]uint64
	// Evictions counts the counters dropped before their time.
	Evictions uint64
	// Sent and Received count the frames between nodes, heartbeats aside.
	Sent, Received Traffic
	// Lag is the time from a spend on a peer to its merge here.
	Lag Histogram
	// Dropped counts the frames lost to a full queue, refused by NATS or found damaged, and the checks shed.
	Dropped uint64
	// Repairs counts the pulls started to mend lost frames.
	Repairs uint64
	// OpenTickets is the number of reservations that this node keeps, and ExpiredTickets counts
	// those that were never settled. Those of strict concurrency limits lie in JetStream, and are left out.
	OpenTickets    int
	ExpiredTickets uint64
	// SeatsHeld is the seats that are taken in the pools that this node owns, and Waiters the checks that
	// wait for one here. Waited is the time that those which got a seat had waited.
	SeatsHeld, Waiters int
	Waited             Histogram
	// SnapshotFailures counts the failed writes of the state file.
	SnapshotFailures uint64
}

// DecisionCount is the number of checks with one rule, result and path.
type DecisionCount struct {
	// Rule is empty for inline checks.
	Rule string
	// Result is "allowed", "denied" or "shadow_denied".
	Result string
	// Path is "local", "owner", "strict" or "degraded".
	Path  string
	Count uint64
}

// Traffic counts frames and their payload.
type Traffic struct {
	Messages, Bytes uint64
}

// Histogram counts observations by upper bound.
type Histogram struct {
	// Buckets maps a bound in seconds to the number of observations at or below it.
	Buckets map[float64]uint64
	Count   uint64
	// Sum is in seconds.
	Sum float64
}
