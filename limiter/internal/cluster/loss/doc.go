// Package loss remembers whether kept usage may have been lost, so that no report is short in silence.
//
// Each node has a [Ledger]: a short list of losses, each with a cause and the span of time whose usage it concerns.
// A node enters what it sees itself (witness.go). Heartbeats and state files carry the list, and lists merge by
// taking the wider span. So a loss outlives the nodes that saw it, until its periods can no longer be asked for.
//
// A node that falls silent may have crashed, or may only be out of reach. It is entered as a loss at once. If it is
// heard again, or says goodbye, or its last state file is restored, the loss is mended. The mended entry stays for an
// hour, so that a peer's older list cannot bring the loss back.
//
// # Invariants
//
//   - A ledger is bounded. When it is full, it joins losses into wider ones, and never drops one.
//   - A cluster whose rules keep no usage sends and stores no losses.
//
// # Lost, late and repeated heartbeats
//
// A heartbeat that carries losses carries all of them, and a merge can be repeated in any order. Losses go to every
// peer that is met, to all after each change and in a goodbye, and besides twice a minute.
//
// # Locks
//
// Ledger.mu is taken after all others, since the table reports evictions with a counter locked. A Witness has no
// lock, and relies on the engine's.
package loss
