package policy

import (
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

func calendarScope(t testing.TB, kind meter.Kind, zone string) *meter.Scope {
	t.Helper()
	scope, err := meter.NewScope("api", meter.Shape{Kind: kind, Zone: zone})
	if err != nil {
		t.Fatal(err)
	}
	return scope
}

func anchored(t testing.TB, scopes *Scopes, scope *meter.Scope, anchor string) *meter.Scope {
	t.Helper()
	moved, err := scopes.Anchored(scope, anchor)
	if err != nil {
		t.Fatal(err)
	}
	return moved
}

func TestAnAnchorIsItsDayAndTimeInTheLimitsZone(t *testing.T) {
	const day = 24 * time.Hour
	var scopes Scopes
	for _, c := range []struct {
		kind         meter.Kind
		zone, anchor string
		want         time.Duration
	}{
		{meter.Month, "", "2026-01-31", 30 * day},
		{meter.Month, "America/Los_Angeles", "2026-01-31", 30 * day},
		{meter.Month, "America/Sao_Paulo", "2018-11-04", 3 * day}, // that day had no midnight
		{meter.Month, "", "1969-07-20T20:17:40Z", 19*day + 20*time.Hour + 17*time.Minute + 40*time.Second},
		{meter.Month, "", "2026-02-01T00:00:00+01:00", 30*day + 23*time.Hour},
		{meter.Month, "Europe/Berlin", "2026-07-14t07:30:00.999z", 13*day + 9*time.Hour + 30*time.Minute},
		{meter.Week, "", "2026-01-04", 6 * day},
		{meter.Week, "Asia/Tokyo", "2026-01-04T16:00:00Z", time.Hour},
		{meter.Day, "Asia/Kathmandu", "2026-01-04T00:00:00Z", 5*time.Hour + 45*time.Minute},

		// These give the periods that a calendar has anyway.
		{meter.Month, "", "2026-03-01", 0},
		{meter.Month, "Europe/Berlin", "2026-01-31T23:00:00Z", 0},
		{meter.Week, "", "2026-01-05", 0},
		{meter.Day, "Asia/Tokyo", "2026-01-31", 0},
	} {
		usual := calendarScope(t, c.kind, c.zone)
		want, _ := meter.NewScope("api", meter.Shape{Kind: c.kind, Zone: c.zone, Anchor: c.want})
		// The anchor takes the place of one that the scope has.
		for _, scope := range []*meter.Scope{usual, usual.WithAnchor(time.Minute)} {
			if got := anchored(t, &scopes, scope, c.anchor); got.Name() != want.Name() {
				t.Errorf("%s in %q gives %+v, want %+v", c.anchor, c.zone, got.Shape, want.Shape)
			}
		}
	}
}

func TestAnAnchorLeavesAWindowAlone(t *testing.T) {
	window, _ := meter.NewScope("api", meter.Shape{Kind: meter.Fixed, Window: 24 * time.Hour})
	if got := anchored(t, new(Scopes), window, "2026-01-31T09:00:00Z"); got != window {
		t.Errorf("got %+v", got.Shape)
	}
}

func TestABadAnchorIsToldHowToWriteOne(t *testing.T) {
	for _, anchor := range []string{"31", "2026-02-30", "2026-1-31", "31.01.2026", "2026-01-31T09:30:00", "2026-01-31T25:00:00Z", "1769817600"} {
		err := CheckAnchor(anchor)
		if err == nil || !strings.Contains(err.Error(), "2026-01-31T09:30:00Z") || !strings.Contains(err.Error(), anchor) {
			t.Errorf("%q: got %v", anchor, err)
		}
	}
}

func TestASpecHasAnAnchorOnlyWithACalendar(t *testing.T) {
	var terms Terms
	spec := Spec{Limit: 1, Calendar: "week", Timezone: "Asia/Tokyo", Anchor: "2026-01-04T16:00:00Z"}
	if problems := spec.Compile("api", new(Scopes), &terms); problems != nil || terms.Scope.Anchor != time.Hour {
		t.Errorf("got %v, %+v", problems, terms.Scope)
	}
	for want, spec := range map[string]Spec{
		"anchor needs a calendar":       {Window: time.Hour, Anchor: "2026-01-31"},
		"anchor needs a calendar, ":     {Algorithm: concurrency, Anchor: "2026-01-31"},
		"anchor must be a date":         {Calendar: "day", Anchor: "noon"},
		`timezone "Mars" is not an`:     {Calendar: "day", Timezone: "Mars", Anchor: "2026-01-31"},
		"calendar must be day, week or": {Calendar: "year", Anchor: "2026-01-31"},
	} {
		problems := spec.Compile("api", new(Scopes), &terms)
		if len(problems) != 1 || !strings.HasPrefix(problems[0].Field+" "+problems[0].Text, want) {
			t.Errorf("%+v: got %v, want %s", spec, problems, want)
		}
	}
}

func FuzzADescribedAnchorGivesTheSameCounter(f *testing.F) {
	zones := []string{"", "Europe/Berlin", "Australia/Lord_Howe", "America/Havana", "Pacific/Apia", "Asia/Kathmandu", "Africa/Casablanca"}
	for zone := range zones {
		for _, anchor := range []string{"2026-01-31", "2026-03-29T02:30:07+05:30", "0000-01-01T00:00:00Z", "9999-12-31T23:59:59-23:59"} {
			f.Add(anchor, uint8(zone))
		}
	}
	var scopes Scopes
	f.Fuzz(func(t *testing.T, anchor string, zone uint8) {
		for kind := meter.Day; kind <= meter.Month; kind++ {
			usual := calendarScope(t, kind, zones[int(zone)%len(zones)])
			scope, err := scopes.Anchored(usual, anchor)
			if (err == nil) != (CheckAnchor(anchor) == nil) {
				t.Fatalf("%q: got %v, and %v from CheckAnchor", anchor, err, CheckAnchor(anchor))
			}
			if err != nil {
				return
			}
			if scopes.Named(scope.Name()) == nil {
				t.Fatalf("%q gives %+v, which a peer would not know", anchor, scope.Shape)
			}
			described := (&Terms{Scope: scope}).Describe().Anchor
			if again := anchored(t, &scopes, usual, described); again.Name() != scope.Name() {
				t.Errorf("%q gives %+v, and its description %q gives %+v", anchor, scope.Shape, described, again.Shape)
			}
		}
	})
}

func TestAFloodOfAnchorsPushesOutNoOtherScope(t *testing.T) {
	t.Parallel()
	var scopes Scopes
	month := calendarScope(t, meter.Month, "")
	named := scopes.Named(month.Name())
	for second := range 2 * anchoredSets * anchoredWays {
		name := month.WithAnchor(time.Duration(1+second) * time.Second).Name()
		if got := scopes.Named(name); got.Name() != name {
			t.Fatalf("%q gave %q", name, got.Name())
		}
	}
	if scopes.Named(month.Name()) != named {
		t.Error("the scope without an anchor was made anew")
	}
}

func TestAKnownAnchorAllocatesNothing(t *testing.T) {
	var scopes Scopes
	month := calendarScope(t, meter.Month, "Europe/Berlin")
	for _, anchor := range []string{"2026-01-31", "2026-01-31T09:30:00Z", "2026-01-31T09:30:00.5-08:00"} {
		if got := testing.AllocsPerRun(100, func() { _, _ = scopes.Anchored(month, anchor) }); got != 0 {
			t.Errorf("%s: %v allocations", anchor, got)
		}
	}
}

// BenchmarkAMillionAnchors measures misses of the cache, with the period that each new scope must find.
func BenchmarkAMillionAnchors(b *testing.B) {
	const count = 1_000_000
	signUp := time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)
	month := calendarScope(b, meter.Month, "Europe/Berlin")
	texts, names := make([]string, count), make([]string, count)
	for i := range count {
		offset := time.Duration(1+i) * time.Second
		texts[i] = signUp.Add(offset).Format(time.RFC3339)
		names[i] = month.WithAnchor(offset).Name()
	}
	var scopes Scopes
	b.Run("checks", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			scope, _ := scopes.Anchored(month, texts[i%count])
			scope.Epoch(signUp.UnixNano())
		}
	})
	b.Run("entries", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			scopes.Named(names[i%count]).Epoch(signUp.UnixNano())
		}
	})
}
