package limiter

import (
	"cmp"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// Exam returns what a node with these settings needs of NATS, for fabric.Examine to try.
func (c Config) Exam() fabric.Exam {
	exam := fabric.Exam{
		Prefix:     cmp.Or(c.Prefix, DefaultPrefix),
		Store:      c.Store,
		StrictTime: decide.StrictTimeouts * cmp.Or(c.OwnerTimeout, roster.LeastTimeout),
	}
	if c.Rules == nil {
		return exam
	}
	exam.Lifetimes = c.Rules.set.StrictNeeds()
	exam.Strict = exam.Lifetimes != nil
	return exam
}
