package subscribe

import (
	"errors"
	"regexp"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
)

// A Permit is something that the server may refuse: a subscription, a subject to publish to, or
// the room for all the subscriptions.
type Permit struct {
	// Cause says what is wrong, and what to change, while the permit is refused.
	Cause string
	// Feature is what the node lacks meanwhile. It is empty if the node cannot work without the permit.
	Feature string
	// Covers tells whether a refusal is one of this permit.
	Covers func(Refusal) bool
	// Spare is set if the node loses no feature without the permit. Nothing is then reported or retried.
	Spare bool
	// Retry asks the server again, and reports whether a request has gone out since the given time of refusal.
	Retry func(since time.Time) bool
	// shortcut is a Subscription's Shortcut.
	shortcut bool

	// The watcher's lock guards the rest.
	refused time.Time     // the time of the latest refusal, or zero while it is granted
	onTrial bool          // retried, and not refused again so far
	logged  bool          // the refusal is in the log
	backoff time.Duration // what is added to retryInterval before the next retry
}

func (p *Permit) isRefused() bool { return !p.refused.IsZero() }

// isEssential reports whether the node cannot work without the permit.
func (p *Permit) isEssential() bool { return p.Feature == "" }

func (p *Permit) refuse(now time.Time) {
	p.refused = now
	p.onTrial = false
}

func (p *Permit) grant() {
	p.refused = time.Time{}
	p.onTrial = false
	p.logged = false
	p.backoff = 0
}

// Refusal is an error of the server that leaves the connection open. It concerns a publish or a subscription.
// Subject is empty when the connection has too many subscriptions.
type Refusal struct {
	Subject string
	Publish bool
}

var violation = regexp.MustCompile(`Violation for (Publish|Subscription) to ("(?:[^"\\]|\\.)+")`)

// ReadRefusal reports whether an error of a connection is a refusal, and of what.
func ReadRefusal(err error) (r Refusal, ok bool) {
	if !errors.Is(err, nats.ErrPermissionViolation) {
		return r, errors.Is(err, nats.ErrMaxSubscriptionsExceeded)
	}
	match := violation.FindStringSubmatch(err.Error())
	if match == nil {
		return r, false
	}
	subject, err := strconv.Unquote(match[2])
	return Refusal{subject, match[1] == "Publish"}, err == nil
}
