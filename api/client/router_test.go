package client

import (
	"context"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/route"
)

// The owners of these keys are those of the published vectors.
const (
	threeNodes               = "direct=1 seed=0123456789abcdef segments=0 nodes=00000000a1,12c4f09b7e,3fffffffff"
	ofFirst, ofSecond, alike = "10.0.0.7", "user:42", "acme"
)

// teach has a router take in a hint about a check, and opens all its doors for good.
func teach(r *router, check limiter.Check, hint string) {
	r.off = false
	r.dueForHint(wire.AllowSubject, []limiter.Check{check})
	r.learn(kindOf(&check), hint)
	for _, doors := range r.routes.Load().doors {
		for op := range doors {
			doors[op].vouchedUntil = math.MaxInt64
			doors[op].update()
		}
	}
}

func (r *router) subjectFor(checks ...limiter.Check) string {
	if d := r.doorFor(wire.AllowSubject, checks); d != nil {
		return d.subject
	}
	return "usual"
}

func TestAnAllOrNoneCallGoesToTheNodeThatOwnsMostOfTheChecksThatNeedOne(t *testing.T) {
	r := newRouter(nil, "p", false)
	teach(r, limiter.Check{Rule: "small"}, threeNodes)
	small := func(key string) limiter.Check { return limiter.Check{Rule: "small", Key: key} }
	roomy := limiter.Check{Rule: "roomy", Key: ofSecond}
	for want, checks := range map[string][]limiter.Check{
		"p.to.12c4f09b7e.allow": {small(ofFirst), small(ofSecond), small(alike)},
		"p.to.00000000a1.allow": {roomy, roomy, small(ofFirst)},
		"usual":                 {roomy},
	} {
		if got := r.subjectFor(checks...); got != want {
			t.Errorf("%+v went to %s, want %s", checks, got, want)
		}
	}
}

func TestAKindIsRoutedUntilSeveralHintsInARowAdviseAgainstIt(t *testing.T) {
	r := newRouter(nil, "p", false)
	check := limiter.Check{Rule: "small", Key: ofFirst}
	for _, against := range []string{"", strings.Replace(threeNodes, "direct=1", "direct=0", 1)} {
		teach(r, check, threeNodes)
		for i := range hintsToStop {
			if r.subjectFor(check) == "usual" {
				t.Fatalf("it stopped after %d of %q", i, against)
			}
			teach(r, check, against)
		}
		if got := r.subjectFor(check); got != "usual" {
			t.Errorf("it still goes to %s after %q", got, against)
		}
	}
}

func TestTheRouterForgetsKindsBeyondItsBound(t *testing.T) {
	r := newRouter(nil, "p", false)
	for limit := range int64(maxKinds + 50) {
		teach(r, limiter.Check{Limit: limit}, threeNodes)
	}
	if kinds, seeds := len(r.kinds), len(r.routes.Load().seeds); kinds != maxKinds || seeds != maxKinds {
		t.Errorf("it keeps %d kinds and %d seeds", kinds, seeds)
	}
}

func TestRoutedCallsWaitForEachOtherAndLeaveInOneRequestANode(t *testing.T) {
	onStage(t, func(t *testing.T, s *stage) {
		s.occupy()
		teach(s.router, limiter.Check{}, threeNodes)
		for _, key := range []string{ofSecond, ofFirst, alike} {
			s.start(context.Background(), limiter.Check{Key: key})
		}
		s.wantSent(t, busyLineCalls)
		s.reply(0, nil)
		s.wantSent(t, busyLineCalls, ofFirst, ofSecond+" "+alike)
	})
}

// BenchmarkDoorFor shows what routing adds to a check on 12 nodes.
func BenchmarkDoorFor(b *testing.B) {
	hint := route.Hint{Direct: true, Map: route.Map{Segments: 4096}}
	for id := range route.Node(12) {
		hint.Nodes = append(hint.Nodes, id+1)
	}
	r := newRouter(nil, "p", false)
	checks := []limiter.Check{{Key: "user:12345", Limit: 10, Window: time.Minute}}
	for _, routed := range []bool{false, true} {
		if routed {
			teach(r, checks[0], hint.String())
		}
		b.Run(fmt.Sprint("routed=", routed), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				r.doorFor(wire.AllowSubject, checks)
			}
		})
	}
}
