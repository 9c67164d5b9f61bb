package client

import (
	"slices"
	"time"

	"github.com/natslimit/natslimit/api/internal/results"
	"github.com/natslimit/natslimit/limiter"
)

const (
	// A key is busy once it gets busyCalls calls within one Options.Lease. No lease is taken for fewer calls.
	busyCalls = 16
	// A client leases at most 1/leasedPart of a key's remaining units.
	leasedPart = 32
)

// leasedKey is what a client knows of one key under one limit. Its methods do no I/O.
type leasedKey struct {
	shard  *leaseShard
	name   limiter.Check
	demand demand
	// latest is the last reply that allowed a check. remaining is from the last reply, allowed or not.
	latest    timedResult
	remaining int64
	// denial answers checks of its cost until denialEnds.
	denial     timedResult
	denialEnds time.Duration

	// grants are those that can be spent from, oldest first.
	grants    []*grant
	reserving bool
	// restUntil is when the key may take a lease again.
	restUntil time.Duration
	// Until leasableUntil, the client relies on the last reply that said the key may be leased. After that
	// it makes another trial.
	leasableUntil time.Duration
	// open counts the grants that have been asked for and not yet settled. unspent counts those of their
	// units that no caller has had.
	open    int
	unspent int64
	// returned counts the unspent units of settled grants.
	returned int64
	// settled, unless nil, is closed when no grant is open.
	settled chan struct{}
}

// timedResult is the cluster's result for a cost.
type timedResult struct {
	limiter.Result
	cost           int64
	sent, received time.Duration
	changes        uint64 // the value of leases.changes when the request was sent
}

// at returns the result with its waits counted from now.
func (r *timedResult) at(now time.Duration) limiter.Result {
	result := r.Result
	results.Age(&result, now-r.received)
	return result
}

// grant is one reservation.
type grant struct {
	ticket      string
	units, left int64
	// The next grant is asked for at the time renews, or once three quarters of this one are spent. The
	// timer settles this one at the time ends.
	renews, ends time.Duration
	timer        *time.Timer
}

// answer decides a check without the cluster, if it can.
func (k *leasedKey) answer(cost int64, now time.Duration, changes uint64) (limiter.Result, bool) {
	for _, g := range k.grants {
		if g.left < cost || now >= g.ends {
			continue
		}
		g.left -= cost
		k.unspent -= cost
		result := k.latest.at(now)
		for _, open := range k.grants {
			result.Remaining += open.left
		}
		if g.left < cost {
			k.retire(g)
		}
		return result, true
	}
	if now < k.denialEnds && cost == k.denial.cost && changes == k.denial.changes {
		return k.denial.at(now), true
	}
	return limiter.Result{}, false
}

// retire ends spending from a grant, and has it settled.
func (k *leasedKey) retire(g *grant) {
	k.grants = slices.DeleteFunc(k.grants, func(other *grant) bool { return other == g })
	if pending := g.timer.Stop(); pending {
		g.timer.Reset(0)
	}
}

// learn takes in the reply to a plain check.
func (k *leasedKey) learn(r *timedResult, length time.Duration) {
	k.demand.count(r.Allowed, r.cost, r.received, length)
	k.remaining = r.Remaining
	switch {
	case r.Allowed:
		k.latest, k.denialEnds = *r, 0
	case r.Degraded || r.Reason == limiter.Unavailable || !k.demand.busy():
		// Such a denial is not remembered.
	case r.RetryAfter == limiter.Never:
		k.denial, k.denialEnds = *r, r.sent+length
	default:
		// The wait was rounded up, and began no earlier than the request.
		k.denial, k.denialEnds = *r, r.sent+min(length, r.RetryAfter-time.Millisecond)
	}
}

// wanted returns how many units to reserve now, if any: what the last period used, as far as the
// key has room.
func (k *leasedKey) wanted(now time.Duration) int64 {
	alreadyRenewed := k.reserving || len(k.grants) > 1
	if alreadyRenewed || now < k.restUntil || !k.demand.busy() {
		return 0
	}
	// No node gives a lease under such a rule, and a trial's request would stay counted after its settle.
	if k.latest.Limits != nil || k.latest.CountsRequests {
		return 0
	}
	if len(k.grants) == 1 && k.grants[0].left > k.grants[0].units/4 && now < k.grants[0].renews {
		return 0
	}
	used := k.demand.last
	if k.demand.current.units > used.units {
		used = k.demand.current
	}
	units := min(used.units, k.remaining/leasedPart-k.unspent)
	usualCost := max(used.units/max(used.calls, 1), 1)
	if units < busyCalls*usualCost {
		return 0
	}
	return units
}

// demand counts a key's calls in periods of a lease's length.
type demand struct {
	since         time.Duration
	last, current usage
}

// usage is calls, and the units of those that were allowed.
type usage struct{ calls, units int64 }

func (d *demand) advance(now, period time.Duration) {
	switch age := now - d.since; {
	case age >= 2*period:
		*d = demand{since: now}
	case age >= period:
		*d = demand{since: d.since + period, last: d.current}
	}
}

func (d *demand) count(allowed bool, cost int64, now, period time.Duration) {
	d.advance(now, period)
	d.current.calls++
	if allowed {
		d.current.units = min(d.current.units+cost, limiter.MaxUnits)
	}
}

func (d *demand) busy() bool { return max(d.last.calls, d.current.calls) >= busyCalls }
