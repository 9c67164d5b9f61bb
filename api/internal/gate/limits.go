package gate

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/natslimit/natslimit/api/internal/quota"
	"github.com/natslimit/natslimit/limiter"
)

// Limit is a middleware's public Limit, which converts to it. Request is the transport's request, and
// Status is the status of its responses. The package middleware explains the fields.
type Limit[Request, Status any] struct {
	Check  limiter.Check
	Name   string
	Key    func(Request) string
	Cost   func(Request) int64
	Counts func(Status) bool
	For    func(Request) limiter.Check
	Clears func(Status) bool
}

type resetter interface {
	Reset(ctx context.Context, check limiter.Check) (limiter.Result, error)
}

// Limits are the limits that every request to one middleware must pass, all or none.
type Limits[Request, Status any] struct {
	list      []Limit[Request, Status]
	gate      *Gate
	limiter   FullLimiter
	noHeaders bool
	// resetter is nil if the limiter has no Reset.
	resetter resetter
	// counts, clears and varies say whether any limit has a Counts, a Clears and a For.
	counts, clears, varies bool
	// Unless a limit has a For, all requests have these names and start from these checks.
	names  []string
	checks []limiter.Check
}

// NewLimits uses key for the limits that have no Key. With noHeaders, the only header is Retry-After.
func NewLimits[Request, Status any](l FullLimiter, list []Limit[Request, Status], key func(Request) string, noHeaders bool) *Limits[Request, Status] {
	ls := &Limits[Request, Status]{list: slices.Clone(list), gate: New(l), limiter: l, noHeaders: noHeaders}
	ls.resetter, _ = l.(resetter)
	for i := range ls.list {
		limit := &ls.list[i]
		if limit.Key == nil {
			limit.Key = key
		}
		ls.counts = ls.counts || limit.Counts != nil
		ls.clears = ls.clears || limit.Clears != nil
		ls.varies = ls.varies || limit.For != nil
		ls.checks = append(ls.checks, limit.Check)
	}
	ls.names = ls.name(ls.checks)
	return ls
}

// Admit decides a request. Unless the status is 200 or 429, no limit denied it, and it must not be
// served all the same. Call the pass's Release in any case.
func (ls *Limits[Request, Status]) Admit(ctx context.Context, request Request) (_ Pass[Request, Status], httpStatus int) {
	pass := Pass[Request, Status]{limits: ls}
	if ls.clears && ls.resetter == nil {
		slog.ErrorContext(ctx, "the middleware's Limit.Clears needs a limiter that has a Reset method")
		return pass, http.StatusInternalServerError
	}
	pass.checks, pass.names = ls.choose(request)
	prefersTickets := false
	for i := range ls.list {
		limit, check := &ls.list[i], &pass.checks[i]
		if valid := limit.complete(check, request); !valid {
			return pass, http.StatusBadRequest
		}
		// A named rule may have a block. A node can keep the block from starting only if tickets tell it
		// which units may yet come back.
		if limit.Counts != nil && check.Rule != "" {
			prefersTickets = true
		}
	}
	admitted, err := ls.gate.admit(ctx, pass.checks, prefersTickets)
	if err != nil {
		return pass, errorStatus(ctx, err)
	}
	pass.Admission = admitted
	if ls.counts {
		pass.decided = time.Now()
		pass.backAtRelease = make([]bool, len(pass.checks))
	}
	return pass, quota.Status(admitted.Results...)
}

// WatchesResponses reports whether the status of a response can change a count.
func (ls *Limits[Request, Status]) WatchesResponses() bool { return ls.counts || ls.clears }

// choose returns each limit's check and name for one request. The checks still lack the request's key
// and cost.
func (ls *Limits[Request, Status]) choose(request Request) ([]limiter.Check, []string) {
	if !ls.varies {
		return slices.Clone(ls.checks), ls.names
	}
	checks := make([]limiter.Check, len(ls.list))
	for i := range ls.list {
		limit := &ls.list[i]
		checks[i] = limit.Check
		if limit.For != nil {
			checks[i] = withDefaults(limit.For(request), &limit.Check)
		}
	}
	return checks, ls.name(checks)
}

// name returns a distinct name for each limit's check. It also puts the name of an inline check in
// front of its key, so that inline limits with different names count apart.
func (ls *Limits[Request, Status]) name(checks []limiter.Check) []string {
	names := make([]string, len(checks))
	for i := range checks {
		names[i] = ls.list[i].Name
		if names[i] == "" {
			names[i] = defaultName(&checks[i])
		}
	}
	names = quota.Distinct(names)
	for i := range checks {
		if checks[i].Rule == "" {
			checks[i].Key = colonEscaper.Replace(names[i]) + ":" + checks[i].Key
		}
	}
	return names
}

// complete gives a check the request's key and cost. It reports false if the request has no key, or a
// negative cost.
func (l *Limit[Request, Status]) complete(check *limiter.Check, request Request) (valid bool) {
	key := l.Key(request)
	check.Key = joinKey(check.Key, key)
	if l.Cost == nil {
		return key != ""
	}
	check.Cost = min(l.Cost(request), limiter.MaxUnits)
	check.Peek = check.Cost == 0
	return key != "" && check.Cost >= 0
}

// withDefaults fills in what a For left out. A rule or an inline limit is taken as a whole, since a mix
// of two would be a limit that nobody wrote.
func withDefaults(c limiter.Check, defaults *limiter.Check) limiter.Check {
	if !statesLimit(&c) {
		c.Rule = defaults.Rule
		c.Limit, c.Burst = defaults.Limit, defaults.Burst
		c.Window, c.Algorithm = defaults.Window, defaults.Algorithm
		c.Calendar, c.Timezone = defaults.Calendar, defaults.Timezone
		c.Consistency = cmp.Or(c.Consistency, defaults.Consistency)
	}
	if c.Cost == 0 && !c.Peek {
		c.Cost, c.Peek = defaults.Cost, defaults.Peek
	}
	// A plan belongs to its rule, and would be unknown to another.
	if c.Rule == defaults.Rule {
		c.Plan = cmp.Or(c.Plan, defaults.Plan)
	}
	c.Anchor = cmp.Or(c.Anchor, defaults.Anchor)
	c.Key = cmp.Or(c.Key, defaults.Key)
	c.MaxWait = cmp.Or(c.MaxWait, defaults.MaxWait)
	c.TTL = cmp.Or(c.TTL, defaults.TTL)
	c.QueueFor = cmp.Or(c.QueueFor, defaults.QueueFor)
	c.Holder = cmp.Or(c.Holder, defaults.Holder)
	return c
}

// statesLimit reports whether a check names a rule, or has any part of an inline limit.
func statesLimit(c *limiter.Check) bool {
	hasAmount := c.Limit != 0 || c.Burst != 0
	hasPeriod := c.Window != 0 || c.Calendar != "" || c.Timezone != ""
	isInline := hasAmount || hasPeriod || c.Algorithm != ""
	return c.Rule != "" || isInline
}
