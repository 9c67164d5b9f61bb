// Package operator answers an operator for the whole cluster: it inspects counters, ranks denied keys,
// lists the rules, reports usage, and changes overrides. It changes no count.
//
// The node that the operator reaches puts one question to every member, itself included, and joins the
// answers. So an answer does not wait for gossip, and no node keeps totals for the cluster.
//
// # Invariants
//
//   - An answer says what it lacks. Each member that is silent or fails is named in its admin.Coverage,
//     and so is a list that was cut short.
//   - The counters of other nodes are merged in a scratch table, and never in the node's own.
//   - A question costs a node a bounded time and a bounded answer, whoever asks it.
//
// # Locks
//
// Console.scanning lets one search at a time go over the table. differences.mu guards the comparison of
// overrides, and nothing outside the package is called under it.
//
// # Faults
//
// Only a question about usage is repeated, while a node is scanning or the members change (usage.go). Any other
// is sent once. If it or its answer is lost or late, the node counts as unanswered. A question
// that arrives twice does no harm, since it only reads or waits. A change of overrides is not carried by
// questions at all: it goes through the bucket (see package override), and the question that follows only
// waits until each node has read that far.
package operator
