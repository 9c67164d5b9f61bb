package model

import (
	"slices"

	"github.com/natslimit/natslimit/limiter"
)

// Shrink returns a short schedule that still fails, given one that does.
func Shrink(s Schedule, fails func(Schedule) bool) Schedule {
	try := func(change func(*Schedule)) bool {
		next := s
		next.Rules = slices.Clone(s.Rules)
		next.Steps = slices.Clone(s.Steps)
		change(&next)
		if next.String() == s.String() || !fails(next) {
			return false
		}
		s = next
		return true
	}
	for before := ""; before != s.String(); {
		before = s.String()
		for size := max(1, len(s.Steps)/2); size > 0; size /= 2 {
			for end := len(s.Steps); end > 0; end -= size {
				try(func(s *Schedule) { s.Steps = slices.Delete(s.Steps, max(0, end-size), end) })
			}
		}
		for _, simplify := range simplerClusters {
			try(simplify)
		}
		for i := range s.Rules {
			for _, simplify := range simplerRules {
				try(func(s *Schedule) { simplify(&s.Rules[i]) })
			}
			for n := len(s.Rules[i].Limits) - 1; n >= 0; n-- {
				try(func(s *Schedule) { dropLimit(&s.Rules[i], n) })
				for _, simplify := range simplerLimits {
					try(func(s *Schedule) { simplifyLimit(&s.Rules[i], n, simplify) })
				}
			}
		}
		for i := range s.Steps {
			for _, simplify := range simplerSteps {
				try(func(s *Schedule) { simplify(&s.Steps[i]) })
			}
		}
	}
	return s
}

var simplerClusters = []func(*Schedule){
	func(s *Schedule) { s.Replicas = 0 },
	func(s *Schedule) { s.Nodes = 1 },
	func(s *Schedule) { s.Nodes = max(1, s.Nodes-1) },
	func(s *Schedule) { s.Rules = s.Rules[:max(1, len(s.Rules)-1)] },
	func(s *Schedule) { s.Routing = AtRandom },
}

var simplerRules = []func(*limiter.Rule){
	func(r *limiter.Rule) { r.Block = 0 },
	func(r *limiter.Rule) { r.Overrides = nil },
	func(r *limiter.Rule) { r.Overrides, r.Plans = nil, nil },
}

var simplerLimits = []func(*limiter.Limit){
	func(l *limiter.Limit) { l.Block = 0 },
	func(l *limiter.Limit) { l.Shadow = false },
	func(l *limiter.Limit) { l.Consistency = "" },
	func(l *limiter.Limit) { l.OnPartition = "" },
	func(l *limiter.Limit) { l.Anchor = "" },
	func(l *limiter.Limit) { l.KeepUsage = false },
}

func simplifyLimit(r *limiter.Rule, index int, simplify func(*limiter.Limit)) {
	if index < len(r.Limits) {
		r.Limits = slices.Clone(r.Limits)
		simplify(&r.Limits[index])
	}
}

// dropLimit takes a limit out of a rule, its plans and its overrides, unless it is the last.
func dropLimit(r *limiter.Rule, index int) {
	if len(r.Limits) == 1 {
		return
	}
	name := r.Limits[index].Name
	r.Limits = slices.Delete(slices.Clone(r.Limits), index, index+1)
	r.Overrides = slices.DeleteFunc(slices.Clone(r.Overrides), func(o limiter.Override) bool { return o.Name == name })
	r.Plans = slices.Clone(r.Plans)
	for i, plan := range r.Plans {
		r.Plans[i].Limits = slices.DeleteFunc(slices.Clone(plan.Limits), func(l limiter.PlanLimit) bool { return l.Name == name })
	}
}

var simplerSteps = []func(*Step){
	func(s *Step) { s.Overlap = false },
	func(s *Step) { s.Retry = false },
	func(s *Step) { s.MaxWait = 0 },
	func(s *Step) { s.Node = 0 },
	func(s *Step) { s.Anchor = "" },
	func(s *Step) { s.Plan = "" },
	func(s *Step) { s.Ticket = 0 },
	func(s *Step) { s.Times = min(s.Times, 1) },
}
