// Package meter is the arithmetic of the rate-limit algorithms. Given a counter, a limit and a time, it says
// how much is used, how long a caller must wait, and what a charge or a refund changes. It reads no clock,
// takes no lock and sends nothing. Its callers, table for counters in memory and strict for those on
// JetStream, must have the counter to themselves. Times and spans of type int64 are nanoseconds, and times
// count from the Unix epoch.
//
// # Counters
//
// A [Scope] divides time into epochs. A counter (crdt.Counter) has a slot for each epoch and writer, which
// says how much that writer spent then. Slots only grow: units that come back go into slots of their own. So
// two copies of a counter merge by taking the larger of each slot, and a message that is late or repeated
// does no harm. What a lost one carried comes with the next. A [Meter] reads the slots by the scope's [Kind]:
//
//	Kind              Epoch                        What counts                          File
//	Fixed             the window                   this epoch                           meter.go
//	Day, Week, Month  the period in a time zone    this epoch                           calendar.go
//	Sliding           the window                   this epoch and a part of the last    window.go
//	Rolling           a thirtieth of the window    each epoch that is still in reach    window.go
//	Bucket            the window, at least 10 s    the debt of a Level                  level.go, bucket.go
//	Concurrency       (unused)                     the occupied seats                   package pool
//
// A token bucket is the exception to merging by slots, because what it owes depends on when units were taken,
// and can outlast their slots. Each node keeps [Levels] beside the slots, and the totals of expired slots in
// a [Past]. [Meeting.Merge] joins two such copies.
//
// For all kinds, giveback.go has refunds, resets and settles, and marks.go has blocks. kept.go keeps a calendar's
// finished period. released.go merges the token buckets of earlier releases.
//
// # Invariants
//
//   - A scope's name, and the epoch that it gives a time, are the same on every node and in every release.
//   - A wait is the fewest whole milliseconds after which the check passes, if nobody spends meanwhile.
//   - Counts saturate, and never overflow.
//   - Charging or reading a counter allocates nothing, unless the counter grows, a calendar period turns,
//     or a token bucket is checked under several limits.
//
// # Adding an algorithm
//
// The compiler will not find these places. This package treats a kind that a switch does not name as a fixed
// window, the lab treats it as a sliding one, and policy panics when it has no name for it. The list is for an
// algorithm that can be computed from slots, as Rolling can. Paths are from the root of the repository, or else
// from limiter/internal.
//
// In this package:
//
//  1. Add the Kind after the last one, since the numbers are stored and sent, and move lastKind. Pin its
//     scope's name in TestScopeNames.
//  2. Say how it divides time: the length of an epoch in NewScope, which epochs count in Scope.oldest and
//     Meter.lastCounted, when one stops counting in Scope.Gone, and which to accept from peers in Scope.Live.
//  3. Say how it counts: Meter.Used, and Meter.usedBy for one side of a split. Give its waits in Meter.fallsTo
//     and Meter.Reset. Change Meter.charge and Meter.Expiry only if it records more than a slot.
//  4. If it needs to know when in an epoch units were spent, add it to Kind.slides, and go through window.go,
//     which tells Sliding from Rolling.
//  5. Add it to TestWaitsAreTheShortestThatWork, and test it against a naive count.
//
// In the rest of the limiter:
//
//  6. count/policy: name it in the constants of spec.go, in Spec.shape and its error text, and in kindNames.
//     StrictNeed must cover the time for which a unit counts.
//  7. limiter/check.go: add the public Algorithm. The codecs, the client and the middleware pass its name on
//     as text, and need no change.
//  8. limiter/tickets.go: leaseOf says for how long a client may spend reserved units by itself. Its default,
//     until the counter resets, suits only a window that ends all at once.
//  9. decide/boardlocal.go: the answer for a blocked key assumes that no window counts a unit for more than
//     twice Scope.Length. StrictNeed assumes the same.
//
// Around the limiter:
//
//  10. cmd/internal/config: list it in Algorithms. cmd/natslimit-lab names the algorithms in the help of
//     replay's -algorithm flag, and needs an exact count of it in newLedger. Replay compares it with an exact
//     log of one window, unless it is left out there as token buckets are.
//  11. testenv/internal/model: draw it in draw.go, and state in window.go what it may admit. Then the model
//     test checks it under joins, crashes and splits.
//  12. The manual: the algorithms in docs/reference/rules.md, docs/reference/protocol.md and
//     docs/internals/gossip.md, and the scope's first byte in docs/internals/formats.md.
//
// Shares, owners, gossip, pulls, the state file and strict counters then work as they are: they carry slots,
// and ask a Meter for the headroom. A node of an earlier release skips an entry whose scope it does not know,
// so it neither counts nor decides such a key. Upgrade all nodes before a rule uses the new algorithm.
//
// An algorithm with state beside its slots, as a token bucket has, takes much more. That state needs fields in
// fabric/frame, a place in [State], and a merge that commutes and is idempotent. It must then be loaded, saved,
// sent and merged wherever a bucket's is: search the repository for meter.Bucket and limiter.TokenBucket. A
// field such as burst also passes through policy.Spec, limiter.Check, limiter.Rule, api/internal/wire and
// cmd/internal/config.
package meter
