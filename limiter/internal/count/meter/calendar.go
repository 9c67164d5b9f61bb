package meter

import (
	"fmt"
	"regexp"
	"sort"
	"sync"
	"time"
	_ "time/tzdata" // zones must resolve on a machine that has no zone files
)

const secondsPerDay = 24 * 60 * 60

var (
	zoneName = regexp.MustCompile(`^[A-Z][A-Za-z0-9_+-]{0,29}(/[A-Z][A-Za-z0-9_+-]{0,29}){0,2}$`)
	zones    sync.Map // name to *time.Location; bounded, since only real zones enter
)

// LoadZone returns the zone with an IANA name, or UTC for the empty name.
func LoadZone(name string) (*time.Location, error) {
	if name == "" {
		return time.UTC, nil
	}
	if known, ok := zones.Load(name); ok {
		return known.(*time.Location), nil
	}
	// Callers choose the name, and LoadLocation takes it for a path, so only the form of a zone's name
	// may pass. Local would differ from node to node.
	if zoneName.MatchString(name) && name != "Local" {
		if location, err := time.LoadLocation(name); err == nil {
			zones.Store(name, location)
			return location, nil
		}
	}
	return nil, fmt.Errorf("%.64q is not an IANA time zone; write it like Europe/Berlin or UTC", name)
}

// calendar numbers the days, weeks or months of a time zone, and these numbers are its epochs. Days count
// from 1 January 1970, weeks from the Monday before it, and months from the year 0. With an anchor, a period
// has the number of the day, week or month in which it starts.
//
// A reading is what the zone's clocks show, in seconds since they showed the start of 1970. A period starts at
// the first moment at which the clocks have reached its reading, and ends when the next starts. So periods leave
// no gap and never overlap, although clocks skip some readings and show others twice.
type calendar struct {
	kind   Kind
	zone   *time.Location
	anchor int64 // Shape.Anchor, in seconds
}

// mondayBefore1970 is how many days before 1 January 1970, a Thursday, the week 0 starts.
const mondayBefore1970 = 3

// period is one epoch of a calendar. It includes its start, and not its end.
type period struct {
	epoch, start, end int64
	// nextEnd is the end of the period after it. Only a scope's current period has it.
	nextEnd int64
}

// PeriodLength returns the length of the period that holds a time, for the shape of a calendar. It needs no Scope.
func PeriodLength(shape Shape, at time.Time) (time.Duration, error) {
	c, err := newCalendar(shape)
	if err != nil {
		return 0, err
	}
	p := c.periodAt(at)
	return time.Duration(p.end - p.start), nil
}

func newCalendar(s Shape) (calendar, error) {
	zone, err := LoadZone(s.Zone)
	return calendar{kind: s.Kind, zone: zone, anchor: int64(s.Anchor / time.Second)}, err
}

func (c calendar) periodAt(t time.Time) period {
	second := t.Unix()
	epoch := c.epochOf(second + c.offsetAt(second))
	start, end := c.start(epoch), c.start(epoch+1)
	// Clocks that were put back can show a reading of a period that has ended.
	if second >= end {
		epoch++
		start, end = end, c.start(epoch+1)
	}
	return period{epoch: epoch, start: start * int64(time.Second), end: end * int64(time.Second)}
}

// epochOf returns the last epoch that starts at or before a reading.
func (c calendar) epochOf(reading int64) int64 {
	switch c.kind {
	case Month:
		year, month, _ := time.Unix(reading, 0).UTC().Date()
		epoch := int64(year)*12 + int64(month) - 1
		if reading < c.firstReading(epoch) {
			return epoch - 1
		}
		return epoch
	case Week:
		return divideDown(reading-c.firstReading(0), 7*secondsPerDay)
	default:
		return divideDown(reading-c.firstReading(0), secondsPerDay)
	}
}

// divideDown divides by a positive number, and rounds down.
func divideDown(a, b int64) int64 {
	if a%b < 0 {
		return a/b - 1
	}
	return a / b
}

// firstReading returns the reading at which an epoch starts.
func (c calendar) firstReading(epoch int64) int64 {
	switch c.kind {
	case Month:
		// A month that is too short for the anchor's day uses its last.
		lastDay := monthReading(epoch+1) - secondsPerDay
		return min(monthReading(epoch)+c.anchor, lastDay+c.anchor%secondsPerDay)
	case Week:
		return (7*epoch-mondayBefore1970)*secondsPerDay + c.anchor
	default:
		return epoch*secondsPerDay + c.anchor
	}
}

// monthReading returns the reading at midnight on the first of a month.
func monthReading(month int64) int64 {
	return time.Date(0, time.Month(1+month), 1, 0, 0, 0, 0, time.UTC).Unix()
}

// start returns the first Unix second of an epoch.
func (c calendar) start(epoch int64) int64 { return c.reaches(c.firstReading(epoch)) }

// reaches returns the first Unix second at which the clocks show a reading or a later one. It relies on no zone
// being a day from UTC, or changing its clocks twice in two days. time.Date would not do: it leaves open which
// moment it gives for a reading that is skipped or repeated.
func (c calendar) reaches(reading int64) int64 {
	before := c.offsetAt(reading - secondsPerDay)
	after := c.offsetAt(reading - before)
	if after == before || c.offsetAt(reading-after) == after {
		return reading - after
	}
	// The clocks skip the reading, so it is reached when they change.
	earliest := reading - after
	untilChange := sort.Search(int(after-before), func(i int) bool { return c.offsetAt(earliest+int64(i)) == after })
	return earliest + int64(untilChange)
}

// offsetAt returns by how many seconds the clocks are ahead of UTC at a Unix second.
func (c calendar) offsetAt(second int64) int64 {
	_, offset := time.Unix(second, 0).In(c.zone).Zone()
	return int64(offset)
}

// periodAt returns the calendar period that holds a time, and remembers it.
func (s *Scope) periodAt(now int64) *period {
	p := s.current.Load()
	if p == nil || now < p.start || now >= p.end {
		p = new(s.calendar.periodAt(time.Unix(0, now)))
		p.nextEnd = s.calendar.start(p.epoch+2) * int64(time.Second)
		s.current.Store(p)
	}
	return p
}

// periodStart returns the time at which a period starts. It has a shortcut for the three epochs that checks ask about.
func (s *Scope) periodStart(epoch int64) int64 {
	if p := s.current.Load(); p != nil {
		switch epoch {
		case p.epoch:
			return p.start
		case p.epoch + 1:
			return p.end
		case p.epoch + 2:
			return p.nextEnd
		}
	}
	return s.calendar.start(epoch) * int64(time.Second)
}
