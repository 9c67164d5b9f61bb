package policy

import (
	"fmt"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// CheckAnchor returns an error unless a text is empty, a date or an RFC 3339 time. The error's text follows the
// word "anchor" to make a sentence.
func CheckAnchor(anchor string) error {
	_, err := parseAnchor(anchor, meter.Day, time.UTC)
	return err
}

// parseAnchor returns the meter.Shape.Anchor that a text gives a calendar in a zone.
func parseAnchor(text string, kind meter.Kind, zone *time.Location) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	at, err := anchorTime(text, zone)
	if err != nil {
		return 0, fmt.Errorf("must be a date such as 2026-01-31, or a time with its offset such as 2026-01-31T09:30:00Z, not %.64q", text)
	}
	return kind.AnchorAt(at), nil
}

// anchorTime returns a time whose day and time of day are those that an anchor has in a zone.
func anchorTime(text string, zone *time.Location) (time.Time, error) {
	if len(text) == len(time.DateOnly) {
		// A date is the same day in every zone, and means midnight even if the zone skipped midnight on that day.
		return time.Parse(time.DateOnly, text)
	}
	// With UTC as its location, the parser does not consult the machine's zone.
	at, err := time.ParseInLocation(time.RFC3339, text, time.UTC)
	if err != nil {
		// RFC 3339 allows a small t and z, and a space for the T as TOML and YAML write it. Go does not.
		usual := strings.Replace(strings.ToUpper(text), " ", "T", 1)
		at, err = time.ParseInLocation(time.RFC3339, usual, time.UTC)
	}
	return at.In(zone), err
}

// anchorText returns a text that gives a calendar's anchor again, or nothing if it has none. A scope does not know
// the date that its anchor came from, so the text has one in January 2024. That month starts on a Monday, has 31
// days, and saw no zone change its clocks.
func anchorText(scope *meter.Scope) string {
	if scope.Anchor == 0 {
		return ""
	}
	at := time.Date(2024, time.January, 1, 0, 0, 0, 0, scope.Location()).Add(scope.Anchor)
	if scope.Anchor%(24*time.Hour) == 0 {
		return at.Format(time.DateOnly)
	}
	return at.Format(time.RFC3339)
}

// Anchored returns a calendar's scope with another anchor in place of its own. It returns the scope itself if that
// is nil or no calendar, or if the anchor is empty. Its error is that of CheckAnchor.
func (c *Scopes) Anchored(scope *meter.Scope, anchor string) (*meter.Scope, error) {
	if anchor == "" || scope == nil || scope.Location() == nil {
		return scope, nil
	}
	offset, err := parseAnchor(anchor, scope.Kind, scope.Location())
	if err != nil {
		return nil, err
	}
	if offset == scope.Anchor {
		return scope, nil
	}
	return c.anchored.moved(scope, offset), nil
}

// PeriodLength returns the length of the Day, Week or Month that holds a time, given the name of its zone and the
// text of its anchor.
func PeriodLength(kind meter.Kind, zone, anchor string, at time.Time) (time.Duration, error) {
	location, err := meter.LoadZone(zone)
	if err != nil {
		return 0, err
	}
	offset, err := parseAnchor(anchor, kind, location)
	if err != nil {
		return 0, fmt.Errorf("anchor %w", err)
	}
	return meter.PeriodLength(meter.Shape{Kind: kind, Zone: zone, Anchor: offset}, at)
}
