// Package export reads all pages of a rule's usage, and writes them as CSV. The CLI and the HTTP download are
// made of it.
package export

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

const (
	// failurePatience is how long a page that fails is asked for again. It outlasts the restart of a node.
	failurePatience = 30 * time.Second
	// gapPatience is the same for a page that is incomplete. A node that has just joined or left makes one so
	// for a moment, but a lost counter does for good.
	gapPatience = 5 * time.Second
	retryPause  = 250 * time.Millisecond
	// maxWarnings bounds the different warnings that a Summary keeps.
	maxWarnings = 100
)

// errNoProgress stands for a page that names itself as the next. A node sends one if it runs out of time.
var errNoProgress = errors.New("the nodes are too busy to list more usage; try again")

// Source gives one page of usage, as the method Usage of a node or a client does.
type Source func(context.Context, admin.UsageQuery) (admin.Usage, error)

// Summary is what the pages of an export say about the whole.
type Summary struct {
	// Incomplete is set if any page was. Warnings has each of their warnings once.
	Incomplete bool     `json:"incomplete,omitempty"`
	Warnings   []string `json:"warnings,omitempty"`
}

// Usage gives visit each page of a query in order, and holds only one at a time. A Count of zero means
// admin.MaxCount. It asks again for a page that fails or is incomplete while nodes restart, and visit gets no page
// twice. After an error, from source or from visit, the export is not whole.
func Usage(ctx context.Context, source Source, q admin.UsageQuery, visit func(admin.Usage) error) (Summary, error) {
	q.Count = cmp.Or(q.Count, admin.MaxCount)
	r := reader{source: source}
	for {
		page, err := r.read(ctx, q)
		if err != nil {
			return r.summary, err
		}
		r.begun = true
		r.summary.add(page)
		if err := visit(page); err != nil || page.Next == "" {
			return r.summary, err
		}
		q.After = page.Next
	}
}

func (s *Summary) add(page admin.Usage) {
	s.Incomplete = s.Incomplete || page.Incomplete
	for _, warning := range page.Warnings {
		if len(s.Warnings) < maxWarnings && !slices.Contains(s.Warnings, warning) {
			s.Warnings = append(s.Warnings, warning)
		}
	}
}

// reader gets the pages of one export.
type reader struct {
	source Source
	// begun is set once a page has been read.
	begun   bool
	summary Summary
}

// read asks for one page until it is complete, or until there is no use in waiting.
func (r *reader) read(ctx context.Context, q admin.UsageQuery) (admin.Usage, error) {
	began := time.Now()
	for {
		page, err := r.source(ctx, q)
		if err == nil && page.Next != "" && page.Next == q.After {
			err = errNoProgress
		}
		if time.Since(began) >= r.patience(page, err) {
			return page, err
		}
		select {
		case <-time.After(retryPause):
		case <-ctx.Done():
			return admin.Usage{}, ctx.Err()
		}
	}
}

// patience returns how long it is worth asking for a better answer than this one.
func (r *reader) patience(page admin.Usage, err error) time.Duration {
	refusal, refused := errors.AsType[*limiter.Error](err)
	switch {
	case refused && refusal.Code != limiter.StoreUnavailable:
		return 0 // the query is wrong
	case errors.Is(err, nats.ErrNoResponders) && !r.begun:
		return 0 // there is no cluster, or it is of an earlier release
	case err != nil && r.begun:
		return failurePatience
	case err != nil:
		return gapPatience // no work is lost yet, and the user waits for a first word
	case page.Incomplete && !r.summary.Incomplete:
		return gapPatience // once the export is incomplete, no later page can mend that
	}
	return 0
}
