// Package override keeps the overrides that operators set at run time. An override gives the keys that
// match it another limit or a plan under one rule. A standing override has no end. A timed one lies on top of
// it, and gives way to it when its time is up.
//
// The overrides of a cluster are stored in one JetStream bucket, with one entry for each [ID].
// Every node has all of them in memory, so a check never waits for JetStream:
//
//	bucket ──> Follower ──> Book ──> Index <── Rules <── a check
//
// The [Follower] does the I/O and keeps the time. The [Book] is the node's copy of the bucket, and
// works out which overrides are in force. The [Index] finds the one that matches a key.
//
// # Invariants
//
//   - The bucket is the only source. A node's own write takes effect when it comes back from the
//     bucket, as another node's does, so all nodes apply changes in one order.
//   - An override that is in the index is never changed. A change puts a new one in its place.
//   - The index has a change before [Book.State] shows it. So a node that confirms a position in the
//     bucket already decides by it.
//   - Each node ends a timed override by its own clock, even while JetStream is away.
//   - An entry that this release cannot read is counted and ignored, but never dropped from the bucket.
//
// # Locks
//
// Book.mu guards the book, and makes it the index's only writer. Readers of the index and of the
// book's state take no lock.
//
// # Faults
//
// While the bucket cannot be followed, the last overrides seen stay in force. After a break the feed
// sends the whole bucket again, and the book ends whatever is no longer in it. An entry that arrives
// twice changes nothing. Entries that vanish without a deletion, as in a purge, show in the feed's
// next census, and the bucket is then read again. Package operator compares the overrides with those
// of the other nodes, which catches any other difference.
package override
