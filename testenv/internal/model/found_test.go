package model

import (
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

const (
	second = time.Second
	minute = time.Minute
	hour   = time.Hour

	bucket = limiter.TokenBucket
	seats  = limiter.Concurrency
)

// shrunk is a failure that the random schedules once found, under one rule.
type shrunk struct {
	nodes, replicas int
	rule            limiter.Rule
	steps           []Step
}

var found = map[string]shrunk{
	"a settle after a refund": {1, 0, limiter.Rule{Limit: 10_000, Window: hour, Algorithm: limiter.RollingWindow}, []Step{
		{Do: Allow, Cost: 1000}, {Do: Reserve, Cost: 400}, {Do: Refund, Cost: 400}, {Do: Settle},
	}},
	"a settle after a fold": {1, 0, limiter.Rule{Limit: 10_000, Window: minute, Algorithm: limiter.SlidingWindow}, []Step{
		{Do: Reserve, Cost: 400, For: hour}, {Do: Roll, Cost: 1, Times: 20}, {Do: Settle},
	}},
	"a settle after a rollout": {3, 0, limiter.Rule{Limit: 100, Window: hour, Algorithm: limiter.RollingWindow}, []Step{
		{Do: Reserve, Cost: 50, For: hour}, {Do: Rollout}, {Do: Settle},
	}},
	"a settle on a node that is leaving": {1, 2, limiter.Rule{Limit: 10, Window: 4 * second, Algorithm: bucket}, []Step{
		{Do: Start}, {Do: ReserveAll, Cost: 1, For: hour}, {Do: Pass, For: 5 * second}, {Do: Settle, Cost: 50, Overlap: true}, {Do: Stop},
	}},
	"a settle whose node is cut off": {3, 0, limiter.Rule{Limit: 1000, Window: hour, Algorithm: limiter.RollingWindow}, []Step{
		{Do: Reserve, Cost: 1, For: hour}, {Do: Split, Times: 1}, {Do: Pass, For: 5 * second}, {Do: Settle, Node: 1},
	}},
	"a settle of a seat before a split is noticed": {3, 0, limiter.Rule{Limit: 10, Algorithm: seats}, []Step{
		{Do: Split, Times: 1}, {Do: Reserve, Cost: 1, For: hour}, {Do: Settle, Node: 1},
		{Do: Reserve, Node: 1, Cost: 1, For: hour}, {Do: Settle}, {Do: Reserve, Node: 2, Cost: 1, For: hour}, {Do: Settle},
	}},
	"a settle above its estimate under a new limit": {1, 0, limiter.Rule{Limit: 3, Window: second, Algorithm: bucket, Burst: 60}, []Step{
		{Do: Reserve, Cost: 1, For: hour}, {Do: Relimit, Limit: 1}, {Do: Settle, Cost: 4},
	}},
	"a large cost just after a small settle": {3, 0, limiter.Rule{Limit: 1000, Window: 4 * second, Algorithm: bucket, Burst: 20_000}, []Step{
		{Do: Reserve, Cost: 800, For: hour}, {Do: Settle, Node: 1}, {Do: Allow, Node: 2, Cost: 20_000},
	}},
	"a lowered limit just after a small settle": {3, 0, limiter.Rule{Limit: 3, Window: minute, Algorithm: bucket, Burst: 60}, []Step{
		{Do: Reserve, Cost: 2, For: hour}, {Do: Settle}, {Do: Override, Limit: 1}, {Do: Allow, Node: 2, Cost: 1},
	}},
	"a bucket's limit is lowered and raised": {1, 0, limiter.Rule{Limit: 100, Window: minute, Algorithm: bucket}, []Step{
		{Do: Allow, Cost: 50}, {Do: Override, Limit: 1}, {Do: Allow, Cost: 1}, {Do: Override, Limit: 200},
	}},
	"a bucket returns to a lower limit": {1, 0, limiter.Rule{Limit: 1, Window: 4 * second, Algorithm: bucket, Consistency: limiter.Strict}, []Step{
		{Do: Allow, Cost: 1}, {Do: Relimit, Limit: 2}, {Do: Allow, Cost: 1}, {Do: Allow, Cost: 1, Retry: true}, {Do: Override, Limit: 1},
	}},
	"a refund after a bucket's override has ended": {2, 0, limiter.Rule{Limit: 11, Window: hour, Algorithm: bucket}, []Step{
		{Do: Override, Limit: 11, Burst: 220, For: 2 * second}, {Do: Allow, Cost: 100}, {Do: Pass, For: 2500 * ms}, {Do: Refund, Cost: 20},
	}},
	"an overdraft under a lowered limit": {2, 0, limiter.Rule{Limit: 100, Window: 4 * second, Algorithm: bucket}, []Step{
		{Do: Allow, Cost: 1}, {Do: Pass, For: 4 * second}, {Do: Relimit, Limit: 50}, {Do: Pass, For: 3100 * ms}, {Do: Allow, Cost: 50}, {Do: Charge, Node: 1, Cost: 50},
	}},
	"a bucket that only some nodes have dropped": {3, 0, limiter.Rule{Limit: 10, Window: second, Algorithm: bucket, Burst: 200, Block: 30 * second}, []Step{
		{Do: Allow, Cost: 200}, {Do: Allow, Cost: 100, Retry: true},
	}},
	"a settle long after a reset": {2, 0, limiter.Rule{Limit: 100, Window: 10 * second, Algorithm: bucket}, []Step{
		{Do: Reset, Overlap: true}, {Do: Reserve, Cost: 1}, {Do: Pass, For: 15 * second}, {Do: Reserve, Cost: 100, For: hour},
		{Do: Allow, Node: 1, Cost: 50, MaxWait: 30 * second}, {Do: Settle},
	}},
	"a node that is cut off admits": {3, 0, limiter.Rule{Limit: 10, Window: hour, Algorithm: limiter.RollingWindow}, []Step{
		{Do: Split, Times: 1}, {Do: Pass, For: 5 * second}, {Do: Allow, Node: 1, Cost: 10}, {Do: Allow, Cost: 10}, {Do: Heal}, {Do: Allow, Cost: 1},
	}},
	"a reset out of reach of the key's only replica": {2, 1, limiter.Rule{Limit: 100, Window: hour, Algorithm: limiter.RollingWindow}, []Step{
		{Do: Allow, Cost: 50}, {Do: Pass, For: 3500 * ms}, {Do: Split, Times: 1}, {Do: Pass, For: 25 * second}, {Do: Reset},
	}},
	"a seat that is given out twice": {2, 1, limiter.Rule{Limit: 1000, Algorithm: seats}, []Step{
		{Do: Split, Times: 1}, {Do: Pass, For: 5 * second}, {Do: Reserve, Cost: 26, For: hour}, {Do: Heal}, {Do: Pass, For: 2600 * ms},
		{Do: Disconnect}, {Do: Pass, For: 5 * second}, {Do: Reserve, Cost: 3, For: hour},
	}},
	"a block for units that are only reserved": {3, 0, limiter.Rule{Limit: 3, Window: minute, Algorithm: limiter.RollingWindow, Block: 30 * second}, []Step{
		{Do: Reserve, Cost: 3}, {Do: Reserve, Node: 1, Cost: 1},
	}},
	"a try after a block starts another": {1, 0, limiter.Rule{Limit: 1, Window: minute, Algorithm: limiter.SlidingWindow, Block: 30 * second}, []Step{
		{Do: Allow, Cost: 1}, {Do: Allow, Cost: 1, Retry: true},
	}},
	"a charge during a block starts another": {1, 0, limiter.Rule{Limit: 3, Window: minute, Algorithm: bucket, Block: 30 * second}, []Step{
		{Do: Allow, Cost: 3}, {Do: Allow, Cost: 1}, {Do: Charge, Cost: 1}, {Do: Allow, Cost: 1, Retry: true},
	}},
	"a try after a pause starts a block": {1, 0, limiter.Rule{Limit: 100, Window: 4 * second, Algorithm: limiter.SlidingWindow, Block: 30 * second}, []Step{
		{Do: Allow, Cost: 4}, {Do: Override, For: 500 * ms}, {Do: Allow, Cost: 100, Retry: true},
	}},
	"the wait for all seats": {1, 0, limiter.Rule{Limit: 5, Algorithm: seats}, []Step{
		{Do: Reserve, Cost: 1, For: hour}, {Do: Reserve, Cost: 1, For: 300 * ms}, {Do: Reserve, Cost: 5, Retry: true},
	}},
	"the wait for two checks of one counter": {4, 2, limiter.Rule{Limit: 10, Window: hour, Algorithm: limiter.SlidingWindow}, []Step{
		{Do: Charge, Cost: 1}, {Do: Pass, For: 5 * second},
		{Do: ReserveAll, Cost: 5, Retry: true}, {Do: ReserveAll, Node: 1, Cost: 5, Retry: true}, {Do: ReserveAll, Node: 2, Cost: 5, Retry: true},
	}},
	"the wait while units are held": {2, 1, limiter.Rule{Limit: 100, Window: minute, Algorithm: limiter.SlidingWindow}, []Step{
		{Do: Allow, Cost: 1}, {Do: Pass, For: 2500 * ms}, {Do: AllowAll, Node: 1, Cost: 1}, {Do: Allow, Cost: 100, Retry: true},
	}},
	"a bucket's heir hears its latest spending first": {2, 1, limiter.Rule{Limit: 1, Window: 10 * second, Algorithm: bucket, Burst: 20}, []Step{
		{Do: Reserve, Cost: 6, For: hour}, {Do: Pass, For: 10 * second}, {Do: Allow, Cost: 1}, {Do: Reserve, Cost: 1, For: hour}, {Do: Stop}, {Do: Allow, Cost: 20},
	}},
	"a settle into a bucket that has refilled": {3, 0, limiter.Rule{Limit: 10, Window: 4 * second, Algorithm: bucket, Burst: 200}, []Step{
		{Do: Reserve, Node: 1, Cost: 3, For: hour}, {Do: Pass, For: 3500 * ms}, {Do: Settle, Node: 1, Cost: 1}, {Do: Reserve, Node: 2, Cost: 20, For: 300 * ms},
	}},
	"an early try after a charge during a block": {2, 0, limiter.Rule{Limit: 1, Window: hour, Algorithm: limiter.FixedWindow, Block: 3 * second}, []Step{
		{Do: Allow, Cost: 1}, {Do: Reserve, Node: 1, Cost: 1, For: 300 * ms}, {Do: Charge, Cost: 1}, {Do: Reserve, Cost: 1, For: hour, Retry: true},
	}},
	"an early try after a refund and a charge during a block": {1, 0, limiter.Rule{Limit: 1, Window: hour, Algorithm: limiter.FixedWindow, Block: 3 * second}, []Step{
		{Do: Allow, Cost: 1}, {Do: Allow, Cost: 1}, {Do: Refund, Cost: 1}, {Do: Charge, Cost: 1}, {Do: Allow, Cost: 1, Retry: true},
	}},
	"the wait after a settle has overdrawn": {5, 0, limiter.Rule{Limit: 100, Window: second, Algorithm: bucket, Burst: 2000}, []Step{
		{Do: Reserve, Cost: 2000, For: hour}, {Do: Reserve, Cost: 666, For: hour, Retry: true}, {Do: Settle, Cost: 1000}, {Do: Reserve, Node: 4, Cost: 2000, Retry: true},
	}},
}

func TestWhatTheSchedulesOnceFoundStaysMended(t *testing.T) { wantMended(t, found) }

// Which node owns the key follows from the seed, so each failure is played with several.
func wantMended(t *testing.T, failures map[string]shrunk) {
	for name, f := range failures {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(8) {
				wantRight(t, Schedule{Seed: seed, Nodes: f.nodes, Replicas: f.replicas, Rules: []limiter.Rule{f.rule}, Steps: f.steps})
			}
		})
	}
}
