package operator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/host/gentle"
	"github.com/natslimit/natslimit/limiter/internal/host/usage"
)

const (
	// pageTime is how long a page goes on asking. After that it is returned as far as it has got, even if empty, since
	// a client does not wait for much longer.
	pageTime = 2500 * time.Millisecond
	// askAgainIn is the pause before a question is repeated, and how often the members are looked at while it is open.
	askAgainIn = 20 * time.Millisecond
	// replyBytes is the room that a page leaves for its cursor and its warnings.
	replyBytes = 8 << 10
)

// Usage returns one page of what keys have used of a rule's limits that keep usage. Package usage says how.
func (c *Console) Usage(ctx context.Context, query admin.UsageQuery) (admin.Usage, error) {
	payload := c.MaxPayload()
	asker := usage.Asker{
		Rules:    &c.Rules().Rules,
		Scopes:   c.Scopes,
		RanSince: c.RanSince,
		Room:     max(payload-replyBytes, payload/4),
		Rest:     gentle.Pace(pageTime),
	}
	page, err := usage.NewPage(query, asker, c.Now())
	if err != nil {
		return admin.Usage{}, RefusalOfUsage(query, err)
	}
	began := time.Now()
	for !page.Done() && time.Since(began) < pageTime {
		r := c.askUsage(ctx, page)
		if err := ctx.Err(); err != nil {
			return admin.Usage{}, err
		}
		if r.members[0].State == left {
			return admin.Usage{}, refuse(unavailable, "the node has stopped; ask another, with the same after")
		}
		// A trouble that may pass is reported only if it lasts. A void round never is, since the page takes nothing of it.
		mayPass := r.unsettled && time.Since(began) < pageTime/2
		if r.void || mayPass {
			time.Sleep(askAgainIn)
			continue
		}
		for _, warning := range r.warnings {
			page.Warn(warning)
		}
		page.Add(r.replies, c.Now())
	}
	return page.Result(), nil
}

// RefusalOfUsage returns the refusal for an error of usage.NewPage.
func RefusalOfUsage(query admin.UsageQuery, err error) *Refusal {
	if errors.Is(err, usage.ErrUnknownRule) {
		return noSuchRule(query.Rule)
	}
	return refuse(badRequest, "%v", err)
}

// round is what came of putting one request for usage to all members.
type round struct {
	members  []Member
	replies  []usage.Reply
	warnings []string
	// void says that the replies cannot be used, and unsettled that a warning may not come up again.
	void, unsettled bool
}

// askUsage puts a page's next request to every member that can answer it.
func (c *Console) askUsage(ctx context.Context, page *usage.Page) round {
	var r round
	members, vanished := c.Members()
	r.members = members
	asked := slices.DeleteFunc(slices.Clone(members), func(m Member) bool { return m.Old })
	began := time.Now()
	watched, stop := c.untilOneDeparts(ctx, members)
	answers := c.collect(watched, &question{Kind: askUsage, Usage: page.Request(strictReaderOf(asked))}, asked)
	stop()
	took := time.Since(began)

	for i, a := range answers {
		r.take(asked[i], a, took)
	}
	for _, m := range members {
		if m.Old {
			r.warnings = append(r.warnings, m.label()+" is of a release that keeps no usage, and could not be asked; upgrade it")
		}
	}
	// A node that has left meanwhile may have handed its counters to one that had answered already.
	r.void = r.void || c.anyDeparted(members)
	if vanished > 0 {
		r.warnings = append(r.warnings, fmt.Sprintf("nodes that vanished without a goodbye could not be asked: %d", vanished))
	}
	r.noteStrangers()
	return r
}

// noteStrangers warns of the nodes that a reply names as members, and this node does not. One may be about to be met
// or removed. But it may also be out of this node's reach, or have crashed just before this node started.
func (r *round) noteStrangers() {
	known := map[string]bool{}
	for _, m := range r.members {
		known[m.ID] = true
	}
	for _, reply := range r.replies {
		for _, member := range reply.Members {
			if !known[member] {
				known[member] = true
				r.warnings = append(r.warnings, "node "+member+" is out of this node's reach, and could not be asked")
				r.unsettled = true
			}
		}
	}
}

// take notes a member's answer, or nil for none, to a question that was open for some time.
func (r *round) take(m Member, a *answer, open time.Duration) {
	switch {
	case a == nil:
		r.warnings = append(r.warnings, m.label()+" did not answer")
		r.unsettled = r.unsettled || m.State == joining // the survey may not have heard of it yet
	case a.Usage == nil:
		r.warnings = append(r.warnings, m.label()+" could not answer: "+a.Error)
	case a.Usage.Busy:
		r.void = true
	case a.Usage.DroppingFor <= open:
		// It may have dropped a counter that its new replica had not yet got when that answered.
		r.void = true
	default:
		r.replies = append(r.replies, usage.Reply{Label: m.label(), Answer: a.Usage})
	}
}

// strictReaderOf returns the id of the member that is to read JetStream. Every node picks the same, so that one
// look-ahead serves all pages.
func strictReaderOf(members []Member) string {
	reader := members[0]
	for _, m := range members {
		if m.State == ready && (reader.State != ready || m.ID < reader.ID) {
			reader = m
		}
	}
	return reader.ID
}

// anyDeparted reports whether one of some members no longer is one.
func (c *Console) anyDeparted(members []Member) bool {
	live, _ := c.Members()
	stays := map[string]bool{}
	for _, m := range live {
		stays[m.ID] = m.State != left
	}
	return slices.ContainsFunc(members, func(m Member) bool { return !stays[m.ID] })
}

// untilOneDeparts returns a context that ends when one of some members departs, whose answer will then never come.
func (c *Console) untilOneDeparts(ctx context.Context, members []Member) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		ticker := time.NewTicker(askAgainIn)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				if c.anyDeparted(members) {
					cancel()
				}
			}
		}
	}()
	return ctx, cancel
}

// ownUsage is this node's answer to askUsage.
func (c *Console) ownUsage(ctx context.Context, q *question) *answer {
	if q.Usage == nil {
		return &answer{Error: "the question is empty"}
	}
	a, err := c.Desk.Answer(ctx, q.Usage, q.Within/4)
	if err != nil {
		return &answer{Error: err.Error()}
	}
	return &answer{Usage: a}
}
