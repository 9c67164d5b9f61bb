package limiter_test

import (
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func TestACalendarsLengthNamesWhatIsUnknown(t *testing.T) {
	for _, c := range []struct {
		calendar   limiter.Calendar
		zone, want string
	}{
		{"year", "", `calendar must be day, week or month, not "year"`},
		{limiter.Day, "Mars/Olympus", `"Mars/Olympus" is not an IANA time zone`},
		{limiter.Day, "Local", `"Local" is not an IANA time zone`},
	} {
		_, err := c.calendar.Length(c.zone, time.Now())
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q in %q: got %v, want %s", c.calendar, c.zone, err, c.want)
		}
	}
}

func TestACalendarsLengthFollowsItsAnchor(t *testing.T) {
	// The period runs from 28 February to 31 March, and the clocks in Berlin skip an hour in it.
	at := time.Date(2026, time.February, 28, 12, 0, 0, 0, time.UTC)
	got, err := limiter.Month.AnchoredLength("Europe/Berlin", "2026-01-31", at)
	if want := 31*24*time.Hour - time.Hour; err != nil || got != want {
		t.Errorf("got %v, %v, want %v", got, err, want)
	}
}
