package admin

import "time"

// UsageQuery asks what keys have used under the limits of a rule that keep usage.
type UsageQuery struct {
	Rule string
	// Name narrows the answer to one of the rule's limits.
	Name string
	// Key is an exact key, and Match a pattern in which * matches any run of bytes. At most one may be set.
	Key, Match string
	// Previous asks for the period that has ended last, and not for the present one.
	Previous bool
	// Count is the most elements to return. Zero means DefaultCount.
	Count int
	// After is the Next of an earlier answer.
	After string
}

// Usage is one page of totals, ordered by key.
type Usage struct {
	Usage []Used `json:"usage"`
	// Next, unless empty, is the UsageQuery.After that gives the next page.
	Next string `json:"next,omitempty"`
	// Incomplete is set if a node did not answer or a counter may have been lost. Warnings then says why.
	Incomplete bool     `json:"incomplete,omitempty"`
	Warnings   []string `json:"warnings,omitempty"`
}

// Used is what a key has used of one limit in one period.
type Used struct {
	Rule string `json:"rule"`
	// Name is that of the limit, under a rule with several.
	Name string `json:"name"`
	Key  string `json:"key"`
	// The period includes its Start, and not its End.
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
	// Used may exceed the limit.
	Used int64 `json:"used"`
}
