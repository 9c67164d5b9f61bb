// Package crdt keeps counts that copies on several nodes can merge in any order.
//
// It is plumbing for package limiter, which is what programs should use. It does no I/O, reads no
// clock and starts no goroutine.
//
// A [Counter] counts what one key has spent. Time is cut into numbered epochs, whose length the
// caller chooses. A writer is a node as it signs its spending. For each epoch and writer the counter
// has up to three slots: what was [Spent], what was [Undone] and what was [Forgiven]. A [Store]
// keeps a bounded number of counters by key, and logs which of them have changed.
//
// # Invariants
//
//   - A slot only grows. Giving units back raises another slot, because a lowered one would be
//     raised again by the next merge with an older copy.
//   - What a writer owes in an epoch is never below zero. So two nodes that give back the same
//     units cannot cancel another writer's spending. Only [Counter.Net] looks below zero.
//   - Slots and sums stop at [MaxValue], so adding two of them cannot overflow.
//   - A counter takes any number of writers, because refusing a slot would lose spending in
//     silence. It keeps at most 256 consecutive epochs, and the newest win.
//   - A store has no more records than its limit, or a sixteenth more if nearly all are pinned. A record
//     never moves.
//
// The caller has three duties. Only a slot's writer may add to its Spent slot, since a merge keeps
// the higher of two values and does not add them. A writer that has lost its slots, by a restart or
// an eviction, must go on under a new number, or its new spending would hide below the old value.
// And the caller must check the slots that it merges: this package trusts that writers, kinds and
// values are within their bounds.
//
// # Lost, late and repeated messages
//
// Nodes send each other the values of slots, never differences, and [Counter.Merge] keeps the higher
// value. A repeated message therefore changes nothing, and neither does one that a newer message has
// overtaken. A lost message leaves the receiver's slot too low until any later copy of that slot
// arrives. Noticing the loss and sending again is the caller's work.
//
// Deleting is not merged. A late message brings back slots that [Counter.Drop] or [Counter.Remove]
// deleted, so the caller must leave out expired epochs and folded writers before it merges.
//
// # Locks
//
// A Counter has no lock. In a Store, each record is guarded by the lock of one of 64 shards. The
// locks are taken in this order:
//
//  1. The eviction lock, which lets one eviction run at a time.
//  2. One shard's lock. It is held while a [Handle] is open and while a callback is shown a record,
//     so neither may call a method of the store that locks a shard. Only warming the cache locks
//     several shards, and it cannot deadlock because it skips any that is busy.
//  3. The lock of the queue of new records.
//
// The change log and the position of the sweep have no lock, and belong to one goroutine. See [Store].
package crdt
