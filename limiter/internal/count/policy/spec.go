package policy

import (
	"fmt"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
)

// Bounds on a check.
const (
	MaxKeyBytes = 1024
	MaxUnits    = 1_000_000_000_000_000
	// maxSeats is the highest limit of a concurrency rule, since all of a pool's seats go to a new owner at
	// once. Under strict they lie in one entry, which must fit in a frame.
	maxSeats       = 1 << 16
	MaxStrictSeats = 1 << 12
)

// The names of the algorithms, as users write them.
const (
	slidingWindow = "sliding_window"
	fixedWindow   = "fixed_window"
	rollingWindow = "rolling_window"
	tokenBucket   = "token_bucket"
	concurrency   = "concurrency"
)

// Spec is the fields that a rule and an inline check have in common, as the user wrote them.
type Spec struct {
	Limit, Burst                               int64
	Window                                     time.Duration
	Algorithm, Calendar, Timezone, Consistency string
	Anchor                                     string
}

// Problem is a field with a wrong value. Text follows the field's name to make a sentence.
type Problem struct {
	Field, Text string
}

func problemf(field, format string, args ...any) Problem {
	return Problem{field, fmt.Sprintf(format, args...)}
}

// within returns the problem as one of a part of a rule, such as limits[1].
func (p Problem) within(place string) Problem { return Problem{place + "." + p.Field, p.Text} }

func within(place string, problems []Problem) []Problem {
	for i, p := range problems {
		problems[i] = p.within(place)
	}
	return problems
}

// Compile checks the spec of a rule, or of an inline check if rule is empty, and fills in t. It returns every
// problem that it finds, and t is of no use if there is one.
func (s *Spec) Compile(rule string, scopes *Scopes, t *Terms) (problems []Problem) {
	if s.Limit < 0 || s.Limit > MaxUnits {
		problems = append(problems, problemf("limit", "must be from 0 to 10^15, not %d", s.Limit))
	}
	if s.Burst < 0 || s.Burst > MaxUnits {
		problems = append(problems, problemf("burst", "must be from 1 to 10^15, not %d", s.Burst))
	} else if s.Burst != 0 && s.Algorithm != tokenBucket {
		problems = append(problems, Problem{"burst", "needs algorithm token_bucket"})
	}
	t.SetLimit(s.Limit, s.Burst)
	switch s.Consistency {
	case "", "bounded":
	case "eventual":
		t.Flags |= frame.Eventual
	case "strict":
		t.Strict = true
	default:
		problems = append(problems, problemf("consistency", "must be bounded, eventual or strict, not %.40q", s.Consistency))
	}
	shape, wrong := s.shape()
	if s.Anchor != "" && s.Calendar == "" {
		wrong = append(wrong, Problem{"anchor", "needs a calendar, whose periods it moves; give calendar day, week or month, or leave it out"})
	}
	if wrong != nil {
		return append(problems, wrong...)
	}
	var err error
	t.Scope, err = scopes.shaped(rule, shape)
	if err != nil {
		// The shape has been checked but for its zone.
		return append(problems, Problem{"timezone", err.Error()})
	}

	if t.Seated() {
		// An inline limit may be larger. Its pool then refuses seats beyond the bound as they are taken.
		if rule != "" {
			problems = append(problems, t.poolSizeProblems()...)
		}
		return problems
	}
	// A strict bucket whose entry expired before it was full again would forget a debt.
	if t.Strict && problems == nil && t.refillTime() > strictLifetime(t.Scope) {
		problems = append(problems, problemf("burst",
			"must refill within %v under strict consistency; lower it or raise limit", strictLifetime(t.Scope)))
	}
	return problems
}

func (t *Terms) poolSizeProblems() []Problem {
	switch {
	case t.Strict && t.Limit > MaxStrictSeats:
		return []Problem{problemf("limit", "must be at most %d for strict concurrency; use bounded, or several keys", MaxStrictSeats)}
	case t.Limit > maxSeats:
		return []Problem{problemf("limit", "must be at most %d for concurrency; count in larger units, or use several keys", maxSeats)}
	}
	return nil
}

// shape returns how the spec's counters divide time.
func (s *Spec) shape() (shape meter.Shape, problems []Problem) {
	if s.Calendar != "" {
		return s.calendarShape()
	}
	shape.Window = s.Window
	switch s.Algorithm {
	case concurrency:
		return meter.SeatsShape, s.seatsProblems()
	case "", slidingWindow:
		shape.Kind = meter.Sliding
	case fixedWindow:
		shape.Kind = meter.Fixed
	case rollingWindow:
		shape.Kind = meter.Rolling
	case tokenBucket:
		shape.Kind = meter.Bucket
	default:
		problems = append(problems, problemf("algorithm",
			"must be sliding_window, fixed_window, rolling_window, token_bucket or concurrency, not %.40q", s.Algorithm))
	}
	if s.Window == 0 {
		problems = append(problems, Problem{"window", "is missing; give a duration such as 1m, or a calendar"})
	} else if text := WindowProblem(s.Window); text != "" {
		problems = append(problems, problemf("window", "%s, not %v", text, s.Window))
	}
	if s.Timezone != "" {
		problems = append(problems, Problem{"timezone", "needs a calendar; a window is the same in every zone"})
	}
	return shape, problems
}

func (s *Spec) seatsProblems() (problems []Problem) {
	if s.Window != 0 {
		problems = append(problems, Problem{"window", "has no meaning for concurrency, which limits what is in flight; leave it out"})
	}
	if s.Timezone != "" {
		problems = append(problems, Problem{"timezone", "needs a calendar, and concurrency has none"})
	}
	if s.Consistency == "eventual" {
		problems = append(problems, Problem{"consistency", "must be bounded or strict for concurrency, since one node must hand out the seats"})
	}
	return problems
}

func (s *Spec) calendarShape() (shape meter.Shape, problems []Problem) {
	kind, known := CalendarKind(s.Calendar)
	if !known {
		problems = append(problems, problemf("calendar", "must be day, week or month, not %.40q", s.Calendar))
	}
	shape.Kind = kind
	if s.Window != 0 {
		problems = append(problems, Problem{"window", "and calendar exclude each other; keep one"})
	}
	if s.Algorithm != "" && s.Algorithm != fixedWindow {
		problems = append(problems, Problem{"algorithm", "must be fixed_window, or left out, with a calendar"})
	}
	// "UTC" and no zone must give the same scope, and so the same counter.
	if s.Timezone != "UTC" {
		shape.Zone = s.Timezone
	}
	if s.Anchor == "" {
		return shape, problems
	}
	zone, err := meter.LoadZone(shape.Zone)
	if err != nil {
		return shape, append(problems, Problem{"timezone", err.Error()})
	}
	shape.Anchor, err = parseAnchor(s.Anchor, kind, zone)
	if err != nil {
		problems = append(problems, Problem{"anchor", err.Error()})
	}
	return shape, problems
}

// CalendarKind returns the kind of the calendar period with a name, if there is one.
func CalendarKind(name string) (meter.Kind, bool) {
	switch name {
	case "day":
		return meter.Day, true
	case "week":
		return meter.Week, true
	case "month":
		return meter.Month, true
	}
	return 0, false
}

// WindowProblem says what is wrong with a window, if anything.
func WindowProblem(window time.Duration) string {
	switch {
	case window < meter.MinWindow || window > meter.MaxWindow:
		return "must be from 10ms to 366d"
	case window%time.Millisecond != 0:
		return "must be a whole number of milliseconds"
	}
	return ""
}
