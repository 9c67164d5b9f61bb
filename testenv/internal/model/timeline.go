package model

import (
	"slices"
	"time"
)

// The times that docs/operating/faults.md and docs/internals/gossip.md promise.
const (
	// gossipLag is how long a change takes to reach every node of a small cluster.
	gossipLag = 3 * time.Second
	// noticeTime is how long a node that is cut off in silence may go on as if it were not.
	noticeTime = 2 * time.Second
	// mendTime is how long nodes take to agree again after a fault has ended.
	mendTime = 10 * time.Second
)

// timeline records when a cluster had faults.
type timeline struct {
	troubles []*trouble
}

// trouble lasts from a fault until the nodes must agree again. Faults in between belong to it.
type trouble struct {
	from, until time.Time
	// cuts has the times at which the network got worse.
	cuts    []time.Time
	crashes []crash
}

type crash struct {
	node int
	at   time.Time
}

// open returns the trouble that a fault at a time belongs to. It begins a new one if the last has ended.
func (l *timeline) open(now time.Time) *trouble {
	if !now.Before(l.mendedAt()) {
		l.troubles = append(l.troubles, &trouble{from: now})
	}
	return l.troubles[len(l.troubles)-1]
}

func (l *timeline) mendedAt() time.Time {
	if len(l.troubles) == 0 {
		return time.Time{}
	}
	return l.troubles[len(l.troubles)-1].until
}

func (l *timeline) noteCut(now time.Time) {
	t := l.open(now)
	t.cuts = append(t.cuts, now)
	t.until = forever // until noteHeal
}

func (l *timeline) noteCrash(node int, now time.Time) {
	t := l.open(now)
	t.crashes = append(t.crashes, crash{node, now})
	t.until = later(t.until, now.Add(mendTime))
}

func (l *timeline) noteHeal(now time.Time) {
	if l.mendedAt().Equal(forever) {
		l.open(now).until = now.Add(mendTime)
	}
}

// networkInDoubt reports whether a fault of the network is in force, or may not be mended yet.
func (l *timeline) networkInDoubt(now time.Time) bool {
	return now.Before(l.mendedAt()) && len(l.open(now).cuts) > 0
}

// during returns the troubles that overlap a span.
func (l *timeline) during(from, to time.Time) []*trouble {
	return slices.DeleteFunc(slices.Clone(l.troubles), func(t *trouble) bool { return t.from.After(to) || !t.until.After(from) })
}

// crashedDuring reports whether a node crashed within a span.
func (l *timeline) crashedDuring(from, to time.Time) bool {
	return slices.ContainsFunc(l.troubles, func(t *trouble) bool {
		return slices.ContainsFunc(t.crashes, func(c crash) bool { return !c.at.Before(from) && !c.at.After(to) })
	})
}

// lag returns how long a key's changes may take to reach the node that answers.
func (k *key) lag() time.Duration {
	if k.strict() || k.record.alone {
		return 0
	}
	return gossipLag
}

// knownFrom returns the time from which every answer that is not doubtful must count this act, given the faults
// up to now. That is the time of the act's own answer, unless gossip must carry it, or a fault may have hidden
// it or lost it.
func (a *act) knownFrom(now time.Time) time.Time {
	known := a.answered.Time
	// What a node has spent of its share under one limit may be a large part of the next.
	relimited := a.key.changedDuring(known, earlier(now, known.Add(gossipLag)))
	if a.key.eventual() || relimited {
		known = known.Add(a.key.lag())
	}
	for _, t := range a.key.record.during(a.sent.Time, earlier(now, a.answered.Add(gossipLag))) {
		if !a.key.record.lossless && a.mayBeLostIn(t, now) {
			return forever
		}
		if a.mayBeHiddenBy(t, now) {
			known = later(known, t.until)
		}
	}
	return known
}

// mayBeHiddenBy reports whether only a minority may know of the act while a trouble lasts.
func (a *act) mayBeHiddenBy(t *trouble, now time.Time) bool {
	return a.doubtful() || a.key.eventual() || slices.ContainsFunc(t.cuts, func(cut time.Time) bool {
		return !cut.After(now) && !cut.After(a.answered.Add(gossipLag)) && !a.sent.After(cut.Add(noticeTime))
	})
}

// mayBeLostIn reports whether a crash may have taken every node that knew of the act.
func (a *act) mayBeLostIn(t *trouble, now time.Time) bool {
	return slices.ContainsFunc(t.crashes, func(c crash) bool {
		if c.at.After(now) {
			return false
		}
		// Where every node has a copy of the key, the node that answered knows what it admitted.
		keptByAnother := c.node != a.node && !a.key.record.placed && a.spends()
		unspread := !c.at.Before(a.sent.Time) && !c.at.After(a.answered.Add(gossipLag))
		return len(t.cuts) > 0 || a.doubtful() || (unspread && !keptByAnother)
	})
}

// countsFor reports whether the answer to another act must take this one into account.
func (a *act) countsFor(other *act) bool {
	if !a.done() || !a.answered.precedes(other.sent) {
		return false
	}
	return a.key.strict() || !a.knownFrom(other.answered.Time).After(other.sent.Time)
}
