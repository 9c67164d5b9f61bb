package meter

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// oddZones change their clocks by half an hour, at midnight, a minute after it, or by a whole day.
var oddZones = []string{
	"", "Europe/Berlin", "Australia/Lord_Howe", "America/Sao_Paulo", "America/Havana", "Pacific/Apia", "America/St_Johns",
	"Asia/Kathmandu", "Africa/Casablanca", "Antarctica/Troll", "Pacific/Kiritimati", "America/Santiago",
}

// diary finds the starts of periods as a person would: it turns the pages of a calendar, and then watches the
// clock. It has no arithmetic in common with calendar.
type diary struct {
	kind Kind
	zone *time.Location
	// anchor is in UTC, and only its date and its clock are read.
	anchor time.Time
}

func (d diary) startsOn(date time.Time) bool {
	switch d.kind {
	case Week:
		return date.Weekday() == d.anchor.Weekday()
	case Month:
		isLastDay := date.AddDate(0, 0, 1).Day() == 1
		return date.Day() == d.anchor.Day() || (isLastDay && date.Day() < d.anchor.Day())
	}
	return true
}

func dial(date, clock time.Time) []int {
	year, month, day := date.Date()
	hour, minute, second := clock.Clock()
	return []int{year, int(month), day, hour, minute, second}
}

// watch returns the first moment at which the zone's clocks show the anchor's time on a date, or anything later.
func (d diary) watch(date time.Time) time.Time {
	wanted := dial(date, d.anchor)
	reached := func(t time.Time) bool { return slices.Compare(dial(t.In(d.zone), t.In(d.zone)), wanted) >= 0 }
	t := date.Add(time.Duration(d.anchor.Hour()-15) * time.Hour)
	// Clocks change only between minutes, so the last second of a minute has its highest reading.
	for !reached(t.Add(59 * time.Second)) {
		t = t.Add(time.Minute)
	}
	for !reached(t) {
		t = t.Add(time.Second)
	}
	return t
}

// period returns the last start that is not after a time, and the first that is.
func (d diary) period(at time.Time) (from, to time.Time) {
	today := at.UTC().Truncate(24 * time.Hour)
	date := today.AddDate(0, 0, 1)
	for !d.startsOn(date) || d.watch(date).After(at) {
		date = date.AddDate(0, 0, -1)
	}
	from = d.watch(date)
	for !d.startsOn(date) || !d.watch(date).After(at) {
		date = date.AddDate(0, 0, 1)
	}
	return from, d.watch(date)
}

// wantTheDiarysPeriod checks the period that holds a time, and the times just inside and outside it.
func wantTheDiarysPeriod(t rapid.TB, kind Kind, zone string, anchor, at time.Time) {
	t.Helper()
	scope, err := NewScope("", Shape{Kind: kind, Zone: zone, Anchor: kind.AnchorAt(anchor)})
	if err != nil {
		t.Fatal(err)
	}
	// Each answer comes from a new scope, which remembers no period.
	fresh := func() *Scope { return scope.WithAnchor(scope.Anchor) }
	from, to := diary{kind, scope.Location(), anchor}.period(at)
	epoch := scope.Epoch(at.UnixNano())
	for _, s := range []*Scope{scope, fresh()} {
		gotFrom, gotTo := time.Unix(0, s.Start(epoch)).UTC(), time.Unix(0, s.Start(epoch+1)).UTC()
		if !gotFrom.Equal(from) || !gotTo.Equal(to) {
			t.Fatalf("%+v at %v: the period is from %v to %v, want %v to %v", s.Shape, at.UTC(), gotFrom, gotTo, from, to)
		}
	}
	if fresh().Epoch(from.UnixNano()) != epoch || fresh().Epoch(to.UnixNano()-1) != epoch {
		t.Fatalf("%+v: the period from %v to %v lacks one of its ends", scope.Shape, from, to)
	}
	if fresh().Epoch(from.UnixNano()-1) >= epoch || fresh().Epoch(to.UnixNano()) <= epoch {
		t.Fatalf("%+v: the period from %v to %v overlaps another", scope.Shape, from, to)
	}
}

func mustParse(t *testing.T, text string) time.Time {
	t.Helper()
	at, err := time.Parse(time.DateTime, text)
	if err != nil {
		t.Fatal(err)
	}
	return at
}

func TestPeriodsThatWereWorkedOutByHand(t *testing.T) {
	// The anchor is as the zone's clocks show it, and the other times are in UTC.
	for name, c := range map[string]struct {
		kind                   Kind
		zone, anchor, from, to string
	}{
		"the 31st in February":    {Month, "", "2026-01-31 00:00:00", "2026-02-28 00:00:00", "2026-03-31 00:00:00"},
		"the 30th in a leap year": {Month, "", "2026-01-30 09:30:15", "2028-01-30 09:30:15", "2028-02-29 09:30:15"},
		"the 29th in 2100":        {Month, "", "2024-02-29 00:00:00", "2100-02-28 00:00:00", "2100-03-29 00:00:00"},
		"a week from Sunday":      {Week, "Europe/Berlin", "2026-01-04 00:00:00", "2026-03-28 23:00:00", "2026-04-04 22:00:00"},
		"a time that is skipped":  {Day, "Europe/Berlin", "2026-01-01 02:30:00", "2026-03-29 01:00:00", "2026-03-30 00:30:00"},
		"a time that comes twice": {Day, "Europe/Berlin", "2026-01-01 02:30:00", "2026-10-25 00:30:00", "2026-10-26 01:30:00"},
		"a day that is skipped":   {Month, "Pacific/Apia", "2011-01-30 12:00:00", "2011-12-30 10:00:00", "2012-01-29 22:00:00"},
	} {
		t.Run(name, func(t *testing.T) {
			scope, _ := NewScope("", Shape{Kind: c.kind, Zone: c.zone, Anchor: c.kind.AnchorAt(mustParse(t, c.anchor))})
			from, to := mustParse(t, c.from), mustParse(t, c.to)
			epoch := scope.Epoch(from.Add(45 * time.Minute).UnixNano())
			if scope.Start(epoch) != from.UnixNano() || scope.Gone(epoch) != to.UnixNano() {
				t.Errorf("the period is from %v to %v", time.Unix(0, scope.Start(epoch)).UTC(), time.Unix(0, scope.Gone(epoch)).UTC())
			}
		})
	}
}

func TestMonthsFromTheirLastDaysAreTheDiarys(t *testing.T) {
	t.Parallel()
	for day := 28; day <= 31; day++ {
		anchor := time.Date(2026, time.January, day, 23, 59, 59, 0, time.UTC)
		for _, year := range []int{2027, 2028, 2100} {
			for month := time.January; month <= time.December; month++ {
				wantTheDiarysPeriod(t, Month, "America/Havana", anchor, time.Date(year, month, 15, 0, 0, 0, 0, time.UTC))
			}
		}
	}
}

func TestPeriodsAroundAChangeOfTheClocksAreTheDiarys(t *testing.T) {
	t.Parallel()
	for _, name := range oddZones {
		rapid.Check(t, func(t *rapid.T) {
			zone, _ := LoadZone(name)
			change := time.Unix(rapid.Int64Range(1_200_000_000, 2_000_000_000).Draw(t, "second"), 0).In(zone)
			if _, next := change.ZoneBounds(); !next.IsZero() {
				change = next
			}
			near := func(label string) time.Duration {
				quarters := time.Duration(rapid.IntRange(-9, 9).Draw(t, label)) * 15 * time.Minute
				return quarters + time.Duration(rapid.IntRange(-1, 1).Draw(t, "odd second"))*time.Second
			}
			_, offset := change.Add(-time.Second).Zone()
			anchor := change.UTC().Add(time.Duration(offset)*time.Second + near("anchor"))
			kind := rapid.SampledFrom([]Kind{Day, Week, Month}).Draw(t, "kind")
			wantTheDiarysPeriod(t, kind, name, anchor, change.Add(near("time")))
		})
	}
}

func FuzzPeriodsAreTheDiarys(f *testing.F) {
	const apiaSkipsADay = 1_325_239_200
	for kind := range uint8(3) {
		for _, anchor := range []uint32{0, 1_325_246_400, 1_769_817_600} {
			f.Add(kind, uint8(5), anchor, uint32(apiaSkipsADay))
			f.Add(kind, uint8(5), anchor, uint32(apiaSkipsADay-1))
			f.Add(kind, uint8(1), anchor, uint32(2_240_568_000)) // the last day of a leap year, beyond the zone's table
		}
	}
	f.Fuzz(func(t *testing.T, kind, zone uint8, anchor, at uint32) {
		// Before 1973, some zones were not a whole number of minutes from UTC.
		now := time.Unix(int64(max(at, 100_000_000)), 0)
		wantTheDiarysPeriod(t, Day+Kind(kind%3), oddZones[int(zone)%len(oddZones)], time.Unix(int64(anchor), 0).UTC(), now)
	})
}

func FuzzAScopeHasOneName(f *testing.F) {
	for _, name := range []string{"\x01\xe0\xd4\x03api", "\x87\x00\x01\x00api", "\x87\x00\x00\x01mapi", "\x85\x0aAsia/Tokyo\x3c\x01dapi"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		hasAnchor := NameHasAnchor(name)
		scope, err := ParseScope(name)
		if err != nil {
			return
		}
		if hasAnchor != (scope.Anchor != 0) {
			t.Errorf("%q is said to have an anchor: %t, and has %v", name, hasAnchor, scope.Anchor)
		}
		if !scope.Kind.calendar() {
			return
		}
		// A check and a peer's entry come by their scopes in different ways, and must find the same counter.
		usual, _ := NewLimitScope(scope.Rule, scope.LimitName, Shape{Kind: scope.Kind, Zone: scope.Zone})
		moved := usual.WithAnchor(scope.Anchor)
		if moved.Scope != scope.Scope || moved.Home("k") != scope.Home("k") {
			t.Errorf("%q is %+v when it is parsed, and %+v when it is made by WithAnchor", name, scope.Scope, moved.Scope)
		}
	})
}
