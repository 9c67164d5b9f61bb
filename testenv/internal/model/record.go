package model

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// Record is what happened when a schedule was played.
type Record struct {
	timeline
	rules []*rule
	keys  []*key
	calls []*call
	// alone is set if the cluster never had more than one node, so that nothing waited for gossip.
	alone bool
	// placed is set if the setting replicas is in force, so that some nodes may have no copy of a key.
	placed bool
	// lossless is set while the judge takes the nodes' word that no crash has lost a count.
	lossless bool
	// moments counts the moments so far, to give each its order.
	moments int
}

func newRecord(s Schedule) *Record {
	r := &Record{alone: s.Nodes == 1, placed: s.Replicas > 0}
	for _, written := range s.NamedRules() {
		r.rules = append(r.rules, newRule(written))
	}
	return r
}

// moment is a time, and its place among those of a run. Much can happen in one instant of a simulation.
type moment struct {
	time.Time
	order int
}

var (
	forever = time.Date(2200, time.January, 1, 0, 0, 0, 0, time.UTC)
	never   = moment{forever, math.MaxInt}
)

func (r *Record) moment(now time.Time) moment {
	r.moments++
	return moment{now, r.moments}
}

func (m moment) precedes(other moment) bool { return m.order < other.order }

func earlier(a, b time.Time) time.Time { return slices.MinFunc([]time.Time{a, b}, time.Time.Compare) }
func later(a, b time.Time) time.Time   { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

// call is a request as its caller saw it. The cluster acted on it between sent and answered, if at all.
type call struct {
	Step
	node           int
	sent, answered moment
	out            []limiter.Outcome // nil if it was never answered
	// checks has the acts of each check, and acts has them all.
	checks [][]*act
	acts   []*act
	// promised is set for a retry. It is the denial whose wait the caller has sat out.
	promised *call
}

func (c *call) allOrNone() bool { return c.Do == AllowAll || c.Do == ReserveAll }
func (c *call) reserves() bool  { return c.Do == Reserve || c.Do == ReserveAll }

// mayHold reports whether units may be charged for a while, even if the call is then denied. Among several limits,
// a strict one is charged last, and the others are given back if it denies.
func (c *call) mayHold() bool {
	hasStrict := slices.ContainsFunc(c.acts, func(a *act) bool { return a.key.strict() })
	return c.allOrNone() || (c.spends() && hasStrict && len(c.acts) > 1)
}

// spends reports whether the call charges its cost only if that fits.
func (c *call) spends() bool { return c.Do == Allow || c.Do == AllowAll || c.reserves() }

// passed reports whether all checks of the call were allowed. A shadow limit has no say.
func (c *call) passed() bool {
	return c.out != nil && !slices.ContainsFunc(c.acts, func(a *act) bool { return !a.Allowed && !a.key.Shadow })
}

// unopposed reports whether the call passed, and would have if its shadow limits were enforced.
func (c *call) unopposed() bool {
	return c.out != nil && !slices.ContainsFunc(c.acts, func(a *act) bool { return !a.Allowed })
}

// doubtful reports whether the caller has reason to doubt the answer.
func (c *call) doubtful() bool {
	return c.out == nil || slices.ContainsFunc(c.acts, func(a *act) bool { return a.Degraded || a.Reason == limiter.Unavailable })
}

func (c *call) overlaps(other *call) bool {
	return c != other && c.sent.precedes(other.answered) && other.sent.precedes(c.answered)
}

// act is one check of a call, under one limit.
type act struct {
	*call
	// Result is the limit's own. That of a shadow limit is not Allowed if it would have denied.
	limiter.Result
	key *key
	// Cost is the call's cost as the limit counts it.
	Cost int64
	// uncounted is set if the key turned out to be unlimited, or if the act's reservation was not charged to this
	// limit. The act is then not among its key's.
	uncounted bool
	// reservation is the act whose ticket a settle or a renewal names.
	reservation *act
}

// units returns what the act adds to its counter if it is carried out. That is negative for what a settle gives back.
func (a *act) units() int64 {
	switch {
	case a.spends() || a.Do == Charge:
		return a.Cost
	case a.Do == Settle && a.Cost != limiter.AsReserved:
		return a.Cost - a.reservation.Cost
	}
	return 0
}

// done reports whether the answer says that the act was carried out.
func (a *act) done() bool {
	switch {
	case a.out == nil || a.Reason == limiter.Unavailable:
		return false
	case a.key.Shadow && a.reservation != nil && a.reservation.doubtful():
		return false // the reservation may not have been charged
	case !a.spends() && a.Do != Peek:
		return (a.Do != Settle || a.Settled) && (a.Do != Renew || a.Renewed)
	case a.key.Shadow:
		return a.unopposed() && !a.doubtful() // a shadow limit hides that it was unavailable
	}
	return a.passed()
}

// mostTimes returns the most times that the act may have been carried out. When verdicts are lost, the owner, its
// stand-in and the asking node may each charge. A ticket closes once.
func (a *act) mostTimes() int64 {
	switch {
	case a.doubtful() && (a.spends() || a.Do == Charge):
		return 3
	case a.doubtful() || a.done() || a.Settled || a.Renewed:
		return 1
	}
	return 0
}

// mayTakeEffectBefore reports whether the act may have been carried out before another was answered.
func (a *act) mayTakeEffectBefore(other *act) bool {
	return a.sent.precedes(other.answered) && a.mostTimes() > 0
}

func (a *act) String() string {
	return fmt.Sprintf("%s of %d under %s on node %d at %s (+%v)",
		a.Do, a.Cost, strings.Join(strings.Fields(fmt.Sprint(a.key, " ", a.plan(), " ", a.Anchor)), " "), a.node, a.sent.UTC().Format("15:04:05.000000"), a.answered.Sub(a.sent.Time))
}

// String lists the calls and their answers.
func (r *Record) String() (text string) {
	for _, c := range r.calls {
		for _, a := range c.acts {
			result := a.Result
			result.Ticket = ""
			text += fmt.Sprintf("%v: %s\n", a, literal(reflect.ValueOf(result)))
		}
	}
	return text
}
