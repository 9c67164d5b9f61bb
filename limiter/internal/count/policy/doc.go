// Package policy finds the terms of a check: the limit that applies to it. It knows nothing of counts.
//
// [Terms] come from one of three places:
//
//   - An inline check states its own limit. [Spec.Compile] checks those fields and turns them into terms, on
//     every check. [Scopes.Plain] is a shortcut for the commonest form.
//   - A check names a rule. [Compile] has turned each [Limit] of each rule into terms beforehand, under every
//     plan and override. [Rules.Find] and [Rules.FindEach] pick those of the key.
//   - A peer's entry carries its terms, which [Scopes.Read] decodes. So a node can merge and decide a key
//     whose rule it does not have, or has with another limit.
//
// A counter is identified by its scope and its key. The scope is the names of the rule and the limit, the algorithm and
// the window. The number is no part of it, so a change of limit or plan keeps the counts, and a change of window
// starts afresh.
//
// [Rules] never changes once compiled, and [Scopes] synchronises itself, so checks use both without a lock.
package policy
