// Package usage reports what each key has used of the limits that keep usage, a page at a time and in the order of
// the keys. It sends nothing itself: package operator takes a [Request] to every node.
//
//	request.go, cursor.go   what is asked for, and where an export has got to
//	desk.go, lookahead.go   one node's answer: its next counters after the cursor
//	shelf.go                where those lie: in the table, or on JetStream
//	page.go, doubts.go      the answers joined into rows, and whether those may be short
//
// # Why each key comes exactly once, and exactly
//
// Each node answers with the slots of its first counters after the cursor, and says how far it has looked. A page
// ends no later than any node has looked. So for each row every node has sent its copy, or has none, and the copies
// merge as in gossip. No spending has to have been gossiped, and it does not matter which nodes are a key's replicas.
//
// The cursor names a place in the order, and the time at which the export began, which fixes the periods. It refers
// to nothing in any node's memory, so any node can go on from it.
//
// # Why an export is not a scan for each page
//
// A table is not ordered. So a node scans it for the next lookaheadSize counters after the cursor, sorts them, and
// serves many pages from that look-ahead. It holds only their names, and totals are read as each page is served. The
// table adds each counter that is made meanwhile, as when a key moves here from a node that leaves.
//
// # Locks
//
// Desk.mu guards the list of look-aheads. A look-ahead's serving lock lets one page at a time use it. Its mu is taken
// last, since the table offers counters with their shard locked.
package usage
