package operator

import (
	"slices"

	"github.com/natslimit/natslimit/limiter/internal/count/table"
)

// wouldSkip reports whether the node that asks is of an earlier release, and would pass over some of the counters in
// an answer: those with an anchor or a limit's name. It does so without a word, so the answer must claim to have
// left some out. The operator is then told that there are more.
func (c *Console) wouldSkip(q *question, found []table.Selected, names []strictName) bool {
	if q.ReadsExtended {
		return false
	}
	return slices.ContainsFunc(found, func(counter table.Selected) bool { return counter.Scope.Extended() }) ||
		slices.ContainsFunc(names, func(name strictName) bool { return c.Scopes.Named(string(name.Scope)).Extended() })
}
