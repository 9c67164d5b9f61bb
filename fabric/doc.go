// Package fabric is a node's place on NATS. It is plumbing for package limiter, which is what programs
// should use.
//
// [Connect] opens a connection, and a [Port] on it carries the node's frames. Before it opens, a port may be
// given three further parts: a [Vault] for strict counters, a [Feed] for overrides, and a [Survey] for operators'
// questions. [Examine] tries all of that without running a node. Each of these does its work in a package under
// internal, and this package joins them.
//
// What needs no NATS lies apart, so that the protocol compiles without it: the frames in package frame, the pace of
// gossip in package pace, and the values of the buckets in package kv.
//
// # Invariants
//
//   - A port does not open unless it may hear its peers. A node that could not would take itself for the
//     whole cluster, and grant every limit once more.
//   - A node that the server keeps from hearing or answering its peers stops sending too. They then take it
//     for gone, and do not wait for it.
//   - Frames and heartbeats arrive in one queue, so each peer's stay in the order in which it sent them.
//
// # Locks
//
// Port.mu guards the lists of watchers and permits. It is released before a watcher is asked for its state. The
// goroutine that calls Send must be the only one to do so.
//
// # Lost, late and repeated frames
//
// A port sends a frame at most once, and drops it if the connection is down or the receiver's queue is full. On a
// connection from Connect, nothing is kept to be sent later. The protocol repairs losses itself, as docs/internals/gossip.md
// describes, and [Port.Reconnects] tells it when to expect some.
package fabric
