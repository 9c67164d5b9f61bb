package model

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/route"
)

func (c *simulation) Hint(node int, about *limiter.Check) route.Hint {
	return c.nodes[node].Engine().Hint(about, nil, nil)
}

func (c *simulation) ID(node int) route.Node {
	id, err := strconv.ParseUint(c.nodes[node].Engine().ID(), 16, 64)
	if err != nil {
		c.t.Fatal(err)
	}
	return route.Node(id)
}

func TestEveryAnswerIsTheModelsWhenCallsAreRouted(t *testing.T) {
	for _, routing := range []Routing{ByMap, ByPastMap} {
		for i := range *schedules / 10 {
			s := Draw(*firstSeed + i)
			s.Routing = routing
			t.Run(fmt.Sprint(routing, ", seed ", s.Seed), func(t *testing.T) {
				t.Parallel()
				wantRightOrShrink(t, s)
			})
		}
	}
}

func TestARoutedScheduleCallsTheOwner(t *testing.T) {
	t.Parallel()
	s := Schedule{Seed: 1, Nodes: 4, Routing: ByMap, Rules: []limiter.Rule{{Limit: 10, Window: 60_000 * ms}}}
	for node := range 8 {
		s.Steps = append(s.Steps, Step{Do: Allow, Node: node, Cost: 1})
	}
	c := newSimulation(t, s)
	record := Run(c, s)
	for _, call := range record.calls[:len(s.Steps)] {
		if call.node != record.calls[0].node {
			t.Fatalf("calls went to nodes %d and %d", record.calls[0].node, call.node)
		}
	}
}
