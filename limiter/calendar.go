package limiter

import (
	"fmt"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// Length returns the length of the day, week or month that contains a time, as a node counts it. A day on
// which the clocks change has 23 or 25 hours, for example. The time zone is an IANA name, or empty for UTC.
func (c Calendar) Length(timezone string, at time.Time) (time.Duration, error) {
	return c.AnchoredLength(timezone, "", at)
}

// AnchoredLength is Length for periods that start at an anchor, which is written as in Check.Anchor.
func (c Calendar) AnchoredLength(timezone, anchor string, at time.Time) (time.Duration, error) {
	kind, known := policy.CalendarKind(string(c))
	if !known {
		return 0, fmt.Errorf("calendar must be day, week or month, not %.40q", string(c))
	}
	return policy.PeriodLength(kind, timezone, anchor, at)
}
