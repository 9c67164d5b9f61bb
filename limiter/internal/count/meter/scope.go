package meter

import (
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/crdt"
)

// Kind is an algorithm or a calendar period. The values are stored and sent.
type Kind uint8

// The kinds.
const (
	Sliding Kind = iota + 1
	Fixed
	Rolling
	Bucket
	Day
	Week
	Month
	Concurrency

	lastKind = Concurrency
)

// calendar reports whether the epochs are periods in a time zone, whose lengths differ.
func (k Kind) calendar() bool { return k >= Day && k <= Month }

// slides reports whether units leave the window one after another, so that a counter must keep the times at
// which they were spent.
func (k Kind) slides() bool { return k == Sliding || k == Rolling }

// SeatsShape is the shape of every concurrency limit. Its window counts nothing.
var SeatsShape = Shape{Kind: Concurrency, Window: time.Minute}

// blockPrefix starts the name under which a rule's blocks are counted. No rule's name may contain it.
const blockPrefix = "\x00"

// Bounds on a window.
const (
	MinWindow = 10 * time.Millisecond
	MaxWindow = 366 * 24 * time.Hour
)

const (
	// rollingSlices is the number of epochs in a rolling window.
	rollingSlices = 30
	// minBucketEpoch keeps a token bucket's slots long enough for gossip to deliver them.
	minBucketEpoch = 10 * time.Second
	// maxClockLead is how far ahead a peer's clock may be. Its spending in an epoch is accepted this long
	// before the epoch opens here.
	maxClockLead = 5 * time.Second
)

// Shape is how a counter divides time. Zone is empty for UTC, and Window is zero for a calendar.
type Shape struct {
	Kind   Kind
	Window time.Duration
	Zone   string
	// Anchor is how much later than usual a calendar's periods start, in whole seconds: so many days after
	// Monday or the first of the month, and then a time of day as the zone's clocks show it.
	Anchor time.Duration
}

// Scope is a counter's identity apart from its key. It is safe for concurrent use.
type Scope struct {
	crdt.Scope
	Shape
	Rule string
	// LimitName says which of its rule's limits the scope counts. It is empty unless the rule has several.
	LimitName string

	// home hashes a key to its owner.
	home crdt.Scope
	span int64 // the length of an epoch; zero for a calendar

	// For a calendar only:
	calendar calendar
	current  atomic.Pointer[period] // the period last asked for, which saves date arithmetic on each check
}

// NewScope makes the scope of a rule, or of inline checks if rule is empty.
func NewScope(rule string, shape Shape) (*Scope, error) { return NewLimitScope(rule, "", shape) }

// NewLimitScope makes the scope of one of a rule's limits. Without a limit's name, it is NewScope.
func NewLimitScope(rule, limit string, shape Shape) (*Scope, error) {
	// The texts may point into a request or a frame, which the scope outlives.
	shape.Zone = strings.Clone(shape.Zone)
	s := &Scope{Shape: shape, Rule: strings.Clone(rule), LimitName: strings.Clone(limit), span: int64(shape.Window)}
	switch {
	case shape.Kind < Sliding || shape.Kind > lastKind:
		return nil, errors.New("unknown algorithm")
	case !shape.anchorFits():
		return nil, errors.New("anchor out of range")
	case shape.Kind.calendar():
		var err error
		s.calendar, err = newCalendar(shape)
		if err != nil {
			return nil, err
		}
	case shape.Window < MinWindow || shape.Window > MaxWindow:
		return nil, errors.New("window out of range")
	}
	switch shape.Kind {
	case Rolling:
		s.span = (s.span + rollingSlices - 1) / rollingSlices
	case Bucket:
		s.span = max(s.span, int64(minBucketEpoch))
	}
	s.home = crdt.NewScope(homeNameOf(rule, limit, shape))
	s.setName()
	return s, nil
}

// setName completes a scope that has its shape, its rule and its home.
func (s *Scope) setName() {
	name := nameOf(s.Rule, s.LimitName, s.Shape)
	if s.LimitName == "" {
		s.Scope = crdt.NewScope(name)
		return
	}
	// A key's counters under the limits of one rule are decided together, under one lock.
	s.Scope = crdt.NewScopeBeside(name, &s.home)
}

// anchorFits reports whether the anchor lies within the shape's longest period. Only a calendar has one.
func (s Shape) anchorFits() bool {
	if !s.Kind.calendar() {
		return s.Anchor == 0
	}
	return s.Anchor >= 0 && s.Anchor < s.Kind.longestPeriod() && s.Anchor%time.Second == 0
}

// longestPeriod returns 1, 7 or 31 days for a calendar.
func (k Kind) longestPeriod() time.Duration {
	days := [...]int{Day: 1, Week: 7, Month: 31}[k]
	return time.Duration(days) * secondsPerDay * time.Second
}

// NewBlockScope makes the scope that counts the blocks of a rule, or of one of its limits. A block is one charge
// to a rolling window of the block's length, so it travels and expires as any count does.
func NewBlockScope(rule, limit string, block time.Duration) (*Scope, error) {
	return NewLimitScope(blockPrefix+rule, limit, Shape{Kind: Rolling, Window: block})
}

// IsBlock reports whether the scope counts a rule's blocks, and not what callers spend.
func (s *Scope) IsBlock() bool { return strings.HasPrefix(s.Rule, blockPrefix) }

// Home returns the hash by which a key's owner and replicas are found. It is the same under all limits of a rule,
// and under all anchors, so that one node can decide them together. To tell counters apart, use Hash.
func (s *Scope) Home(key string) uint64 { return s.home.Hash(key, 0) }

// HomeSeed returns the seed with which xxh3 gives the Home of a key.
func (s *Scope) HomeSeed() uint64 { return s.home.Seed() }

// Epoch returns the epoch that holds a time.
func (s *Scope) Epoch(now int64) int64 {
	if s.span == 0 {
		return s.periodAt(now).epoch
	}
	return now / s.span
}

// Start returns the time at which an epoch opens.
func (s *Scope) Start(epoch int64) int64 {
	if s.span == 0 {
		return s.periodStart(epoch)
	}
	return epoch * s.span
}

// Gone returns the time at which an epoch stops counting.
func (s *Scope) Gone(epoch int64) int64 {
	switch s.Kind {
	case Sliding, Bucket:
		return s.Start(epoch + 2)
	case Rolling:
		return s.Start(epoch+1) + int64(s.Window)
	default:
		return s.Start(epoch + 1)
	}
}

// oldest returns the first epoch that counts at a time, given the epoch that holds the time.
func (s *Scope) oldest(now, epoch int64) int64 {
	switch s.Kind {
	case Sliding, Bucket:
		return epoch - 1
	case Rolling:
		return (now - int64(s.Window)) / s.span
	default:
		return epoch
	}
}

// Live returns the epochs worth keeping: from the oldest that counts to the newest that a peer
// whose clock is a little ahead may have opened.
func (s *Scope) Live(now int64) (oldest, newest int64) {
	epoch := s.Epoch(now)
	ahead := int64(maxClockLead)
	if s.span == 0 {
		if s.Start(epoch+1) <= now+ahead {
			return epoch, epoch + 1
		}
		return epoch, epoch
	}
	if s.Kind != Bucket {
		ahead = min(ahead, int64(s.Window))
	}
	return s.oldest(now, epoch), s.Epoch(now + ahead)
}

// WindowAt returns the window, or the length of the calendar period that holds a time.
func (s *Scope) WindowAt(now int64) time.Duration {
	if s.span != 0 {
		return s.Window
	}
	p := s.periodAt(now)
	return time.Duration(p.end - p.start)
}

// Length returns the window, or for a calendar 1, 7 or 31 days.
func (s *Scope) Length() time.Duration {
	if s.span != 0 {
		return s.Window
	}
	return s.Kind.longestPeriod()
}
