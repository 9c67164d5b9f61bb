// Package operate carries out an operator's request on a node, for the NATS service and for HTTP.
package operate

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Do returns the reply to a request, cut down to room bytes if need be. The log names the caller of a change.
func Do(ctx context.Context, node *limiter.Node, caller *admin.Caller, verb wire.Verb, r *wire.AdminRequest, room int) ([]byte, *limiter.Error) {
	switch verb {
	case wire.Inspect:
		a, err := node.Inspect(ctx, r.Query)
		return fit(r.Format, room, &a, err, func() bool { return halve(&a.Counters, &a.Coverage) })
	case wire.Top:
		a, err := node.Top(ctx, r.Query)
		return fit(r.Format, room, &a, err, func() bool { return halve(&a.Keys, &a.Coverage) || halve(&a.Rates, &a.Coverage) })
	case wire.Usage:
		return usage(ctx, node, r, room)
	case wire.Rules:
		a, err := node.Rules(ctx)
		return fit(r.Format, room, &a, err, func() bool { return shortenRules(&a) })
	case wire.Overrides:
		a, err := node.Overrides(ctx, r.Query)
		return fit(r.Format, room, &a, err, func() bool {
			if len(a.Overrides) < 2 {
				return false
			}
			halve(&a.Overrides, &a.Coverage)
			a.Next = a.Overrides[len(a.Overrides)-1].Cursor()
			return true
		})
	}
	a, err := change(ctx, node.For(caller), r)
	return fit(r.Format, room, &a, err, func() bool { return shortenResults(&a) })
}

// usage asks again for a shorter page if one does not fit, since only the node can say where the next then starts.
func usage(ctx context.Context, node *limiter.Node, r *wire.AdminRequest, room int) ([]byte, *limiter.Error) {
	q := r.Usage
	page, err := node.Usage(ctx, q)
	var failure error
	reply, refusal := fit(r.Format, room, &page, err, func() bool {
		q.Count = min(cmp.Or(q.Count, admin.DefaultCount), len(page.Usage)) / 2
		if q.Count == 0 {
			return false
		}
		page, failure = node.Usage(ctx, q)
		return true
	})
	if failure != nil {
		return nil, refusalOf(failure)
	}
	return reply, refusal
}

func refusalOf(err error) *limiter.Error {
	if refusal, ok := errors.AsType[*limiter.Error](err); ok {
		return refusal
	}
	return &limiter.Error{Code: limiter.StoreUnavailable, Message: err.Error()}
}

func change(ctx context.Context, node limiter.OnBehalf, r *wire.AdminRequest) (admin.Changed, error) {
	if r.Shape == wire.Single {
		return node.Override(ctx, r.Changes[0])
	}
	changed, err := node.OverrideBatch(ctx, r.Changes)
	for i := 0; err == nil && i < len(r.Faults); i++ {
		f := r.Faults[i]
		changed.Results = slices.Insert(changed.Results, f.Index, admin.Result{Error: &admin.Fault{Code: string(f.Err.Code), Message: f.Err.Message}})
	}
	return changed, err
}

// fit encodes an answer, and has it shortened for as long as it is too large and that helps.
func fit[A wire.Answer](format wire.Format, room int, answer *A, err error, shorten func() bool) ([]byte, *limiter.Error) {
	if err != nil {
		return nil, refusalOf(err)
	}
	for {
		if reply := wire.EncodeAnswer(format, answer); len(reply) <= room {
			return reply, nil
		}
		if shortened := shorten(); !shortened {
			return nil, &limiter.Error{Code: limiter.TooLarge, Message: "the request was carried out, but its reply does not fit the NATS server's max_payload; raise that"}
		}
	}
}

// halve drops the second half of a list. It reports false if the list was empty already.
func halve[T any](list *[]T, c *admin.Coverage) bool {
	if len(*list) == 0 {
		return false
	}
	*list, c.Truncated = (*list)[:len(*list)/2], true
	return true
}

func shortenRules(a *admin.Rules) bool {
	shortened := halve(&a.Overrides, &a.Coverage)
	for i := range a.Rules {
		shortened = halve(&a.Rules[i].Overrides, &a.Coverage) || shortened
	}
	return shortened || halve(&a.Rules, &a.Coverage) || halve(&a.Nodes, &a.Coverage)
}

// shortenResults keeps of each result only whether it failed, and with which code.
func shortenResults(a *admin.Changed) bool {
	if a.Truncated {
		return false
	}
	for i, r := range a.Results {
		a.Results[i] = admin.Result{}
		if r.Error != nil {
			a.Results[i].Error = &admin.Fault{Code: r.Error.Code}
		}
	}
	a.Truncated = true
	return true
}
