package decide

import (
	"cmp"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/membership"
)

// Every restart gives a node a new id, and so a new slot in each counter that it spends on. A counter with a long
// window would grow without end. So its owner folds it: it collects the counter from every member, and replaces the
// slots of the nodes that have gone by one.

// foldGrace is how long a node must have been gone, so that none of its frames is on its way.
const foldGrace = int64(time.Second)

// folds is what tells whether this node knows enough of the cluster's past to fold.
type folds struct {
	partitionTimeout int64
	// started is the time of this node's first step.
	started int64
	// formerPeers is the number of peers of the node whose state file was restored.
	formerPeers int
}

func (o *owner) restored(peers int) { o.folds.formerPeers = max(o.folds.formerPeers, peers) }

// startFolds collects the crowded counters that this node owns, to fold them.
func (o *owner) startFolds(now int64) {
	o.folds.started = cmp.Or(o.folds.started, now)
	v := o.views.Load()
	if v.Fetching() || v.Joining {
		return
	}
	for _, check := range o.table.Crowded() {
		if o.mayFold(&check, now) {
			o.beginCall(&call{Check: check, note: quietCall, viewVersion: v.Version, forFold: true}, now)
		}
	}
}

// clockDoubt returns how far apart two members may date one event.
func (o *owner) clockDoubt() (doubt int64) {
	for p := range o.roster.Members {
		skew := max(p.Skew(), -p.Skew())
		doubt = max(doubt, table.FoldTick+skew+p.Data.RoundTrip)
	}
	return doubt
}

// mayFold reports whether this node can tell which of a counter's writers have gone.
func (o *owner) mayFold(check *table.Check, now int64) bool {
	v := o.views.Load()
	if !v.Owns(check.Home()) || v.Fetching() {
		return false
	}
	// A node that has only just started cannot say that another has been gone for a while.
	age := now - o.folds.started
	if age < o.clockDoubt() {
		return false
	}
	// Until it has as many peers as its state file names, it may be cut off from the nodes that it would take for gone.
	missesFormerPeers := len(v.Members) <= o.folds.formerPeers
	if missesFormerPeers && age < o.folds.partitionTimeout {
		return false
	}
	return o.everyMemberKnowsFolds()
}

// fold sums up the nodes that have gone, in a counter that was just collected from every member.
func (o *owner) fold(check *table.Check, now int64) {
	if !o.mayFold(check, now) {
		return
	}
	split := o.views.Load().Split
	goneBy := now - foldGrace - o.clockDoubt()
	gone := func(node membership.ID) bool {
		// A node on the other side of a split may still be spending.
		mayBeRunning := split != nil && slices.Contains(split.Missing, node)
		return !o.roster.RanSince(node, goneBy) && !mayBeRunning
	}
	folded := o.table.Fold(check, gone, now)
	if folded {
		o.hurry()
	}
}
