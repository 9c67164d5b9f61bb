package meter

import "time"

// AnchorAt returns the Shape.Anchor with which a calendar's periods start on the day and at the time of day of t,
// as the clocks of t's own location show them. Parts of a second are dropped.
func (k Kind) AnchorAt(t time.Time) time.Duration {
	_, offset := t.Zone()
	reading := t.Unix() + int64(offset)
	usual := calendar{kind: k}
	return time.Duration(reading-usual.firstReading(usual.epochOf(reading))) * time.Second
}

// Location returns the time zone of a calendar, and nil for any other scope.
func (s *Scope) Location() *time.Location { return s.calendar.zone }

// WithAnchor returns a new scope that differs from a calendar's only in its anchor, which must come from
// AnchorAt. It is much cheaper than NewLimitScope.
func (s *Scope) WithAnchor(anchor time.Duration) *Scope {
	moved := &Scope{Shape: s.Shape, Rule: s.Rule, LimitName: s.LimitName, home: s.home, calendar: s.calendar}
	moved.Anchor = anchor
	moved.calendar.anchor = int64(anchor / time.Second)
	moved.setName()
	return moved
}

// NameWithAnchor returns the name of the scope that WithAnchor would make. It uses the memory of room if that is
// enough.
func (s *Scope) NameWithAnchor(room []byte, anchor time.Duration) []byte {
	shape := s.Shape
	shape.Anchor = anchor
	return writeName(room, s.Rule, s.LimitName, shape)
}

// NameHasAnchor reports whether the scope with a name has an anchor. It does not check the rest of the name.
func NameHasAnchor(name string) bool {
	if name == "" || name[0]&extended == 0 || !Kind(name[0]&^extended).calendar() {
		return false
	}
	r := nameReader{rest: name[1:]}
	r.text() // the zone
	return r.number() != 0
}

// SameButForAnchor reports whether two scopes differ in nothing but their anchors. A check can bring an anchor of
// its own, so the counters of all such scopes are under the same limit of a rule.
func (s *Scope) SameButForAnchor(other *Scope) bool {
	shape := other.Shape
	shape.Anchor = s.Anchor
	return s.Shape == shape && s.Rule == other.Rule && s.LimitName == other.LimitName
}
