package client

import (
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// windowOf returns the span that an inline check's limit covers, which the reply does not repeat.
func windowOf(check *limiter.Check, now func() time.Time) time.Duration {
	if check.Calendar == "" {
		return check.Window
	}
	at := now()
	length, err := check.Calendar.AnchoredLength(check.Timezone, check.Anchor, at)
	if err != nil {
		// The node has accepted the check, so it knows a zone that this program does not. UTC stands in.
		length, _ = check.Calendar.AnchoredLength("", check.Anchor, at)
	}
	return length
}
