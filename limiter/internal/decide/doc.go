// Package decide takes a check from its arrival at a node to its answer.
//
// Most checks are answered by [Board.TryHere], on the caller's goroutine, from the node's own counters. A
// check that needs another node or JetStream becomes a [Claim], and this package is the whole of a claim's life.
//
// # A claim's life
//
// The node that a check arrives at is its entry node. There, a claim is always in one of these states:
//
//	            Board.Add
//	                |
//	                v
//	           +---------+  strict                                 +---------+
//	+--------->| started |---------------------------------------->| storing |--+
//	|          +---------+                                         +---------+  |
//	|            |     | only another node can decide it                        |
//	|            v     +---------+                                              |
//	|       +--------+           v         this node is the owner  +---------+  |
//	|       | queued |------>+--------+--------------------------->| owning  |  |
//	|       +--------+       | asking |<---------------------------|         |  |
//	|            |           +--------+    it no longer is         +---------+  |
//	|   answers  |            |  |   ^                                  |       |
//	|   to other |  a verdict,|  +---+ a redirect, or no verdict        | after |
//	|   claims   |  or no node|        in time: ask the next node       | any   |
//	|   decide   |  is left   |                                         | call  |
//	|   it       v            v                                         v       |
//	|          +-------------------------------------------------------------+  |
//	|          |                           decided                           |<-+
//	|          +-------------------------------------------------------------+
//	|            |                  |                   |                 |
//	|            v                  v                   v                 v
//	|         paused: its       following up: it     parked: it       answered: the last
//	|         units are held    goes out again as    waits for a      claim of a request
//	|         by another        another check        seat             ends the request
//	|            |                  |                   |
//	+------------+------------------+-------------------+
//
// On the owner's side, a peer's ask becomes a claim of its own. That one is only ever in the state owning, and
// ends when its verdict is sent.
//
// Three parts share the work, and the names of the files say which part they belong to:
//
//   - The board (board*.go) keeps a claim while it is started, decided, paused or parked, and answers requests.
//   - The asker (ask*.go) keeps it while it is queued or asking.
//   - The owner (owner*.go) keeps it while it is owning, which is where last calls are made.
//
// A check of a rule with several limits has a claim for each, and those move as one; see bundle.go.
//
// No part hands a claim to another. Each returns a move, which names the claim's next state, and
// [Router.route] is the one place that carries moves out. To follow one check, read these files in order:
// boardlocal.go, board.go, router.go, askflight.go, ask.go, owner.go, ownercall.go, ownerack.go, owneranswer.go and
// askanswer.go. notes.go has what goes over the wire.
//
// # Invariants
//
//   - A claim is with exactly one part, and only that part may read or change it. While it is storing, that part
//     is the Store, which sets its Decision and nothing else.
//   - Every request that the board takes is answered exactly once. Each step of a claim has a deadline, and a
//     claim that no node decides in time is decided by its entry node and marked degraded.
//   - An owner admits a cost without asking only if the rest still covers every node's share. Otherwise it first
//     makes a last call, which stops the shares and collects what they spent.
//   - A node makes one last call for a key at a time. Of two nodes' last calls, one waits for the other.
//   - A refund, a reset or an undo is answered only once every peer that keeps the key has merged it.
//   - An answer that was made without the word of some node that had to take part is marked degraded.
//
// # Locks
//
// The Router, and with it the asker and the owner, has no lock of its own: the engine calls it under the
// engine's lock. Callers' goroutines touch only the Board, whose mutex guards the two lists through which
// requests and stored claims come in. No other lock is taken while that mutex is held.
//
// # Messages that are lost, late or repeated
//
// The engine passes on a frame's notes only the first time that the frame arrives, so the transport cannot
// repeat an ask. Counts are merged from every copy, which does no harm.
//
//   - An ask or its verdict is lost. After an owner timeout the asker tries the next node in line, once, and
//     then decides by itself. A refund, a reset, an undo or a return is not sent again, because the first may have
//     been applied.
//   - An ask is late. It carries a deadline, after which the owner drops it.
//   - A verdict is late. If it charged, the asker sends an undo, since its caller has had another answer.
//   - A call or its ack is lost. The owner repeats the call once. It then goes on without that peer, and marks
//     its answers degraded.
//   - A commit or an undo is lost. The hold ends by itself after two owner timeouts, and the units stay charged.
//   - The offer of a seat or its confirmation is lost. The offer ends by itself, and the seat goes to the next waiter.
//
// Times are Unix nanoseconds on the node's own clock.
package decide
