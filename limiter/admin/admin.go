// Package admin has the types of an operator's questions and a cluster's answers. A limiter.Node and
// the Go client have the methods that take and return them. Their JSON is that of the protocol.
package admin

import (
	"encoding/hex"
	"slices"
	"strings"
	"time"
)

// Bounds on a request.
const (
	DefaultCount = 100  // elements in a list
	MaxCount     = 1000 // the same, and changes in a request
	MaxNoteBytes = 512
)

// Query narrows a list. Its zero fields let everything through.
type Query struct {
	// Key is an exact key, and Match a pattern in which * matches any run of bytes. At most one may be set.
	Key, Match string
	Rule       string
	// Count is the most elements to return. Zero means DefaultCount.
	Count int
	// After is the Next of an earlier list of Overrides.
	After string
}

// Coverage says what an answer lacks.
type Coverage struct {
	// Unanswered names the nodes that were too slow, of a release that cannot be asked, or that
	// answered with an error. Each error is a warning that starts with the node's name.
	Unanswered []string `json:"unanswered,omitempty"`
	// Warnings names whatever else could not be read, and why.
	Warnings []string `json:"warnings,omitempty"`
	// Truncated is set if there is more than was asked for, or than fits a reply.
	Truncated bool `json:"truncated,omitempty"`
}

// Silent returns those of Unanswered from which there was no word at all.
func (c Coverage) Silent() (nodes []string) {
	for _, node := range c.Unanswered {
		explains := func(warning string) bool { return strings.HasPrefix(warning, node+" ") }
		if !slices.ContainsFunc(c.Warnings, explains) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Terms is a limit, in the words of a check.
type Terms struct {
	Limit int64 `json:"limit"`
	// Unlimited is set if nothing is counted or denied.
	Unlimited bool `json:"unlimited,omitempty"`
	// Window is a duration such as "1m".
	Window      string `json:"window,omitempty"`
	Algorithm   string `json:"algorithm,omitempty"`
	Burst       int64  `json:"burst,omitempty"`
	Calendar    string `json:"calendar,omitempty"`
	Timezone    string `json:"timezone,omitempty"`
	Consistency string `json:"consistency,omitempty"`
	// Anchor is a date or a time that gives the periods of the calendar, if they do not start as usual.
	Anchor    string `json:"anchor,omitempty"`
	KeepUsage bool   `json:"keep_usage,omitempty"`
	// Counts is "requests" if a check is charged 1 whatever its cost.
	Counts string `json:"counts,omitempty"`
}

// Counter is what a key has spent under a rule, or under an inline limit if Rule is empty.
type Counter struct {
	Rule string `json:"rule"`
	// Name is that of the limit, under a rule with several.
	Name string `json:"name,omitempty"`
	Key  string `json:"key"`
	// Plan is the plan that gives the limit, as far as that can be told.
	Plan string `json:"plan,omitempty"`
	Terms
	// Used may exceed the limit. Under a concurrency limit it is the units in flight.
	Used      int64 `json:"used"`
	Remaining int64 `json:"remaining"`
	// RetryAfterMS and ResetAfterMS are those of a peek.
	RetryAfterMS int64 `json:"retry_after_ms"`
	ResetAfterMS int64 `json:"reset_after_ms"`
	// Denied counts the denials of the last five minutes. Inline limits on one key share the count.
	Denied uint64 `json:"denied"`
	// BlockedForMS is what is left of the key's block.
	BlockedForMS int64 `json:"blocked_for_ms,omitempty"`
	// Seats lists the occupied seats of a concurrency limit, the first to expire first, up to DefaultCount.
	Seats []Seat `json:"seats,omitempty"`
	// Holders lists the same seats with their labels, and Waiting counts the checks in the pool's queue.
	Holders []Holder `json:"holders,omitempty"`
	Waiting int      `json:"waiting,omitempty"`
	Shadow  bool     `json:"shadow,omitempty"`
	// Override is the one set at run time that gives the limit. FileOverride is set if one of the rule's own does.
	Override     *Override `json:"override,omitempty"`
	FileOverride bool      `json:"file_override,omitempty"`
	// Stale is set if the answering node's rules no longer lead to this counter.
	Stale bool `json:"stale,omitempty"`
}

// Seat is one open ticket of a concurrency limit.
type Seat struct {
	Units       int64 `json:"units"`
	ExpiresInMS int64 `json:"expires_in_ms"`
}

// Holder is who has a seat of a concurrency limit.
type Holder struct {
	// Holder is the label that the reservation gave, if any.
	Holder      string `json:"holder"`
	Units       int64  `json:"units"`
	HeldMS      int64  `json:"held_ms"`
	ExpiresInMS int64  `json:"expires_in_ms"`
}

// Inspection lists counters, the fullest first.
type Inspection struct {
	Counters []Counter `json:"counters"`
	Coverage
}

// Top says who is being denied.
type Top struct {
	// Keys lists the most denied keys of the last five minutes, most first.
	Keys []Denials `json:"keys"`
	// Rates has an element for each rule, and one for inline checks if there have been any.
	Rates []Rate `json:"rates"`
	Coverage
}

// Denials is how often a key was denied. Among many thousands of denied keys the count may be short.
type Denials struct {
	Rule   string `json:"rule"`
	Key    string `json:"key"`
	Denied uint64 `json:"denied"`
	// AgoMS is the time since the latest.
	AgoMS int64 `json:"ago_ms"`
}

// Rate is a rule's decisions a second, over the last few seconds.
type Rate struct {
	Rule         string  `json:"rule"`
	Allowed      float64 `json:"allowed"`
	Denied       float64 `json:"denied"`
	ShadowDenied float64 `json:"shadow_denied,omitempty"`
}

// Rules is what is in force on the answering node, and how the others compare.
type Rules struct {
	Rules        []Rule `json:"rules"`
	InlineLimits bool   `json:"inline_limits"`
	// Overrides has the first DefaultCount of those set at run time.
	Overrides []Override `json:"overrides"`
	// Nodes has the answering node first.
	Nodes []Node `json:"nodes"`
	Coverage
}

// Rule is a named limit as it was written.
type Rule struct {
	Name string `json:"name"`
	Terms
	Block       string `json:"block,omitempty"`
	OnPartition string `json:"on_partition,omitempty"`
	Shadow      bool   `json:"shadow,omitempty"`
	// Limits stands in place of Terms under a rule with several limits. Each has no limits, plans or overrides.
	Limits []Rule `json:"limits,omitempty"`
	Plans  []Plan `json:"plans,omitempty"`
	// Overrides has the first DefaultCount of the rule's own, and OverrideCount counts them all.
	Overrides     []Override `json:"overrides,omitempty"`
	OverrideCount int        `json:"override_count,omitempty"`
}

// Plan is a set of other numbers for the limits of a rule.
type Plan struct {
	Name   string      `json:"name"`
	Limits []PlanLimit `json:"limits"`
}

// PlanLimit is what a plan makes of one limit. Name is empty under a rule that has only its own limit.
type PlanLimit struct {
	Name      string `json:"name,omitempty"`
	Limit     int64  `json:"limit"`
	Burst     int64  `json:"burst,omitempty"`
	Unlimited bool   `json:"unlimited,omitempty"`
}

// Node is the state of one node's rules.
type Node struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	RulesDiffer bool   `json:"rules_differ"`
	// ReloadError says why its latest reload failed, if it did.
	ReloadError string `json:"reload_error,omitempty"`
	// Overrides counts those set at run time, and OverridesError says why it cannot follow them, if so.
	Overrides       int    `json:"overrides"`
	OverridesDiffer bool   `json:"overrides_differ"`
	OverridesError  string `json:"overrides_error,omitempty"`
}

// Override is the limit of the keys that match it.
type Override struct {
	Rule string `json:"rule"`
	// Key is an exact key, an IP network or a pattern.
	Key string `json:"key"`
	// Plan stands in place of a limit. Name says which of the rule's limits the override is for.
	Plan      string `json:"plan,omitempty"`
	Name      string `json:"name,omitempty"`
	Limit     int64  `json:"limit"`
	Unlimited bool   `json:"unlimited,omitempty"`
	Burst     int64  `json:"burst,omitempty"`
	// Window is set only on a rule's own, and the rest only on one set at run time.
	Window string    `json:"window,omitempty"`
	Note   string    `json:"note,omitempty"`
	Set    time.Time `json:"set,omitempty,omitzero"`
	// Expires is zero for one that stays until it is deleted.
	Expires time.Time `json:"expires,omitempty,omitzero"`
	// Standing is the override of the same rule and key that is in force again once this one expires.
	// It never expires itself.
	Standing *Override `json:"standing,omitempty"`
}

// Cursor returns the Query.After that goes on after this override.
func (o *Override) Cursor() string {
	// The key comes last, since it alone may have any byte.
	names := o.Rule
	if o.Name != "" {
		names += "\x01" + o.Name
	}
	return hex.EncodeToString([]byte(names + "\x00" + o.Key))
}

// Overrides lists overrides set at run time, by rule, key and name.
type Overrides struct {
	Overrides []Override `json:"overrides"`
	// Next, if the list is truncated, is the Query.After that goes on with it.
	Next string `json:"next,omitempty"`
	Coverage
}

// Change sets or deletes an override on every node.
type Change struct {
	Rule, Key string
	// Plan puts the key on one of the rule's plans, in place of a limit. Under a rule with several limits,
	// Name says which of them gets the limit. Without a Name, only Unlimited or a Limit of zero applies to them all.
	// A key has one override for each Name, and one without.
	Plan, Name string
	// Limit of zero denies everything. Burst is the capacity of a token bucket; zero means Limit.
	Limit, Burst int64
	Unlimited    bool
	// For is how long it lasts. After that, the key's standing override is in force again, if it has
	// one. Zero makes this the standing override, and ends any timed one.
	For  time.Duration
	Note string
	// Delete ends the timed and the standing override alike. It excludes all but Rule, Key, and one of Name and
	// Plan. With a Name or a Plan it ends only the override that has it, and otherwise all of the key's.
	Delete bool
}

// Changed has a result for each Change, in order. Its Unanswered are the nodes that have not
// confirmed that the changes are in force.
type Changed struct {
	Results []Result `json:"results"`
	Coverage
}

// Result is what became of a Change.
type Result struct {
	// Before and After are nil where there was or is no override, and if the reply had no room for them.
	Before *Override `json:"before,omitempty"`
	After  *Override `json:"after,omitempty"`
	// Others counts the overrides that a deletion ended beside Before, each of which was for one limit.
	Others int `json:"others,omitempty"`
	// Error is set if the change was refused or, with the code "unavailable", not confirmed by JetStream.
	Error *Fault `json:"error,omitempty"`
}

// Fault has the fields of a limiter.Error.
type Fault struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}
