// Package model checks a cluster against the limiter that the manual describes.
//
// [Draw] makes a random [Schedule] of calls, changes and faults, and [DrawPlans] one whose rules have several
// limits, plans, anchors and kept usage. [Run] plays it on a [Cluster], simulated
// or real, and returns a [Record], whose Judge method checks every answer. [Shrink] cuts a failing
// schedule down to the steps that matter.
//
// The judge keeps a list of dated charges for each key, and imports none of the limiter's arithmetic.
// A caller cannot always know what became of a call, so the judge works out the least and the most that
// can be in use. An answer is wrong if no count between the two explains it. With no fault and one call
// at a time, the two differ only by the error that docs/reference/rules.md states for the algorithm.
//
// The judge's code uses these words:
//
//   - A call is one request, and an act is one check of a call under one limit. An all-or-none call has two checks.
//   - A key is one counter: that of the schedule's one key under one limit and, for a calendar, one anchor.
//   - An answer is doubtful if it is degraded, says unavailable, or never came. The judge checks no
//     count in such an answer, and cannot be sure how often the call took effect.
//   - A trouble lasts from a fault until the nodes must agree again.
//   - One act counts for another if the manual promises that the other's answer takes it into account.
//   - A ledger lists a key's acts in the order in which they are taken to have had effect. The low ledger
//     settles every doubt so that the least is in use, and the high ledger so that the most is.
//
// Names that begin with "surely" and "may" come in pairs. The first holds in every history that the
// callers' observations allow, and the second in at least one.
package model
