package model

import (
	"cmp"
	"sync"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// periods says when the periods of a calendar start. It is zero for a window. It does not know of times that the
// clocks show twice, since no schedule meets one.
type periods struct {
	zone *time.Location
	// day is that of the week or of the month, whichever the calendar has.
	day                  int
	hour, minute, second int
}

// zones has one pointer for each zone that a schedule may name, so that periods can be compared.
var zones = sync.OnceValue(func() map[string]*time.Location {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		panic(err)
	}
	return map[string]*time.Location{"": time.UTC, berlin.String(): berlin}
})

// periodsFrom returns the periods that a limit has for a check with an anchor.
func (t *terms) periodsFrom(anchor string) periods {
	if t.Calendar == "" {
		return periods{}
	}
	const mondayTheFirst = "2029-10-01"
	anchor = cmp.Or(anchor, t.Anchor, mondayTheFirst)
	zone := zones()[t.Timezone]
	at, err := time.ParseInLocation(time.DateOnly, anchor, zone)
	if err != nil {
		at, err = time.Parse(time.RFC3339, anchor)
	}
	if err != nil {
		panic(err)
	}
	at = at.In(zone)
	return periods{zone: zone, day: t.dayOf(at), hour: at.Hour(), minute: at.Minute(), second: at.Second()}
}

// dayOf returns which day of the calendar's period a time is on.
func (t *terms) dayOf(at time.Time) int {
	switch t.Calendar {
	case limiter.Month:
		return at.Day()
	case limiter.Week:
		return int(at.Weekday())
	}
	return 0
}

// calendarPeriodOf returns the start of the period that contains a time.
func (k *key) calendarPeriodOf(t time.Time) time.Time {
	p := k.periods
	year, month, day := t.In(p.zone).Date()
	for ; ; day-- {
		start := time.Date(year, month, day, p.hour, p.minute, p.second, 0, p.zone)
		if start.Hour() != p.hour {
			// The clocks skip that time. In Berlin time.Date gives an hour later, and the period starts as they change.
			start, _ = start.ZoneBounds()
		}
		isLastDay := k.Calendar == limiter.Month && start.Day() < p.day && start.AddDate(0, 0, 1).Day() == 1
		startsOne := k.dayOf(start) == p.day || isLastDay
		if startsOne && !start.After(t) {
			return start
		}
	}
}
