// Package table keeps a node's counters. It decides checks against them, describes them for peers, merges
// what peers describe, and evicts. It never waits and sends nothing: if this node may not decide a check,
// Try leaves it undecided, and the caller takes it to the key's owner.
//
//	decide.go, authority.go, charge.go   a check: the order of its steps, who may decide it, what it spends
//	bundle.go                            a check under several limits, which are charged all or none
//	force.go, block.go                   peeks, charges that ignore the limit, and blocks
//	share.go                             what last calls and verdicts do to this node's share
//	holds.go, settle.go, amend.go        units that come back: undos, settles, refunds and resets
//	seating.go, seats.go, queue.go       concurrency limits
//	describe.go, log.go, merge.go        counters on their way to and from peers
//	bucket.go, released.go               the same for the levels of token buckets
//	usage.go                             counters that keep a finished period's usage
//	place.go, fold.go, evict.go          what keeps the table small
//
// # Invariants
//
//   - A slot's value only rises, and only its writer raises what it has spent. Units come back as further
//     slots, undone or forgiven, which also only rise.
//   - A writer never starts again from zero, since peers would take its new spending for an old copy. A node
//     has a new id at each start, and a new life whenever it drops counters before their time.
//   - A bounded check is admitted within this node's share, or by an owner that leaves the margin for all
//     shares, or just after a last call. Package budget shows that these never add up to more than the limit.
//     Only the role AsLastResort goes beyond them, and its caller marks the answer as degraded.
//   - Units that are merely held never deny a check for good, and never start a block.
//
// # Why a node that joins or wakes cannot grant a limit again
//
// Such a node's counters show too much headroom, since others spent while it was not listening. So the table
// never admits on headroom alone. It also asks the view how much of the key's spending this node has.
//
// A joining node owns no key, and takes no share while it pulls the counts. If it pulls a counter that has had
// a last call, it starts without a share of that one too (state.hearFlags).
//
// A node that has just become a key's owner may lack what the former owner admitted last. It does not count as
// informed until the transition is complete, so it begins with a last call. That call stops every share, the
// former owner's too, and collects every copy. Its result is good only in the view in which it was made
// (counter.informed). The former owner cannot decide on in its old view, because it answers the call under
// the counter's lock, and every check reads the view under that lock (Table.open).
//
// A node that was frozen still has the view from before, in which it may own keys that have long moved on.
// But a view is vouched for only a moment at a time, so the first check after the freeze finds it overdue, and
// is left undecided (counter.permit). It passes to the protocol's goroutine, which notes the absence in a new
// view. That voids all earlier last calls, and allows no share until the node has found out what it missed.
//
// The exception is a node that has met no other. It takes itself for the whole cluster.
//
// # How a receipt is settled
//
// Say a caller reserves 40 units. The node that charges them, the issuer, keeps a receipt that names the slot
// in which they lie. The settle goes to that node, or to the one that it handed its receipts to when it left.
// Tickets.Settle first takes the receipt out of the register, so a repeated settle finds none and changes
// nothing. What follows depends on the real cost:
//
//   - At 50, the other 10 are charged now, whatever the limit.
//   - At 10, the other 30 are undone in the receipt's slot. That needs no other node.
//   - A refund or a fold may have left that slot with fewer than 30. The rest then lies in other writers' slots,
//     which only the key's owner may forgive, so the caller is given a Return to take there.
//   - The owner may be forgiving or folding that very slot just now. Both nodes would then cancel the same
//     units, so all 30 go into the Return.
//   - Nothing comes back if the charge no longer counts: its window has passed, its bucket has been full since,
//     or the counter was cleared. The 30 would otherwise be taken from later spending.
//   - If the charge's period has ended and its usage is kept, that period is corrected, up or down.
//
// # Lost, late and repeated messages
//
// Entries carry absolute values, and a merge keeps the higher slot, the later mark, the later seat and the later
// copy of a bucket. So a repeated or late entry does no harm, and any later one makes up for a lost one. A lost
// verdict leaves the asker's spending unconfirmed, which only makes it ask sooner. A report of held units
// expires by itself, in case the news of their end is lost.
//
// # Locks
//
// A counter is locked by its shard of the store, from Table.open to Close. Nobody has two counters open at once,
// but for those of a bundle, which lie in one shard.
// The locks of the holds, the receipts, the seating and the list of crowded counters are taken after a
// counter's, and nothing is locked after them.
package table
