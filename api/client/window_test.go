package client

import (
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func TestACalendarWindowIsTheLengthOfThePresentPeriod(t *testing.T) {
	for _, c := range []struct {
		period   limiter.Calendar
		zone, at string
		hours    float64
	}{
		{limiter.Month, "", "2028-02-29T23:59:59Z", 29 * 24},
		{limiter.Month, "Asia/Tokyo", "2028-02-29T23:59:59Z", 31 * 24},
		{limiter.Day, "Europe/Berlin", "2027-03-28T12:00:00Z", 23},
		{limiter.Week, "Europe/Berlin", "2027-10-31T12:00:00Z", 7*24 + 1},
		{limiter.Day, "America/Santiago", "2024-09-07T12:00:00Z", 24}, // the next midnight does not exist
		{limiter.Day, "America/Santiago", "2024-09-08T12:00:00Z", 23},
		{limiter.Day, "Asia/Amman", "2021-10-28T12:00:00Z", 24}, // the next midnight comes twice
		{limiter.Day, "Asia/Amman", "2021-10-29T12:00:00Z", 25},
		{limiter.Month, "Mars/Olympus", "2028-02-29T23:59:59Z", 29 * 24}, // UTC stands in
	} {
		at, err := time.Parse(time.RFC3339, c.at)
		got := windowOf(&limiter.Check{Calendar: c.period, Timezone: c.zone}, func() time.Time { return at })
		if err != nil || got.Hours() != c.hours {
			t.Errorf("%+v: got %v, %v", c, got, err)
		}
	}
}

func TestACalendarWindowFollowsTheChecksAnchor(t *testing.T) {
	inFebruary := func() time.Time { return time.Date(2027, time.February, 10, 0, 0, 0, 0, time.UTC) }
	if got := windowOf(&limiter.Check{Calendar: limiter.Month, Anchor: "2026-06-15"}, inFebruary); got != 31*24*time.Hour {
		t.Errorf("got %v from 15 January to 15 February", got)
	}
}
