package wire

import (
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// LongestWait returns the longest queue_for among the checks, which is zero unless the reply may be
// long in coming.
func (r *Request) LongestWait() (longest time.Duration) {
	if r.Op != limiter.OpReserve {
		return 0
	}
	for i := range r.Checks {
		longest = max(longest, r.Checks[i].QueueFor)
	}
	return min(longest, limiter.MaxQueueFor)
}

// Detach copies the strings of the checks out of the decoded data. A request may be padded to a
// megabyte, and a queue full of those would otherwise stay in memory.
func (r *Request) Detach() {
	for i := range r.Checks {
		c := &r.Checks[i]
		for _, text := range []*string{
			&c.Key, &c.Rule, &c.Plan, &c.Anchor,
			(*string)(&c.Algorithm), (*string)(&c.Calendar), &c.Timezone, (*string)(&c.Consistency), &c.Waiter, &c.Holder,
		} {
			*text = strings.Clone(*text)
		}
	}
	*r = Request{Op: r.Op, Format: r.Format, Shape: r.Shape, Checks: r.Checks, Parts: r.Parts, Faults: r.Faults}
}
