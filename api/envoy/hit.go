package envoy

import (
	"fmt"
	"slices"
	"time"

	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/natslimit/natslimit/api/envoy/domains"
	"github.com/natslimit/natslimit/limiter"
)

// hit is what one descriptor of a call asks for.
type hit struct {
	// limit is nil if none applies to the descriptor. Nothing else is set then.
	limit *domains.Limit
	// check is empty if the limit is unlimited.
	check limiter.Check
	// givesBack is set if the check's cost is to be refunded.
	givesBack bool
	// countsDenied is set if the cost is charged even when it is denied.
	countsDenied bool
	// left is what was left of the fixed window when the call came, which was at arrived. It is zero in the
	// domain "natslimit", where the rule has its own algorithm.
	left    time.Duration
	arrived time.Time
}

// counted reports whether the node has a part in the answer.
func (h *hit) counted() bool { return h.check.Key != "" }

func (h *hit) native() bool { return h.left == 0 }

// windowEndsSoon reports whether a charge that starts now might reach its counter only after the window's end.
// The charge goes the same way as the decision did, and is given twice as long.
func (h *hit) windowEndsSoon() bool {
	took := time.Since(h.arrived)
	return took+2*took >= h.left
}

// counter identifies the counter of a hit, which all plans share.
type counter struct {
	rule, key, anchor string
	window            time.Duration
}

func (h *hit) counter() counter {
	return counter{h.check.Rule, h.check.Key, h.check.Anchor, h.check.Window}
}

// readCall returns a hit for each descriptor of a call, or the reason why none of them is decided.
func readCall(call *rls.RateLimitRequest, set *domains.Set, negativeHits bool, now time.Time) ([]hit, *limiter.Error) {
	switch {
	case call.Domain == "":
		return nil, refuse(limiter.BadRequest, "domain is empty; set it in Envoy's rate limit filter")
	case len(call.Descriptors) == 0:
		return nil, refuse(limiter.BadRequest, "descriptors is empty; send at least one")
	case len(call.Descriptors) > MaxDescriptors:
		return nil, refuse(limiter.TooLarge, "the call has too many descriptors; send at most %d", MaxDescriptors)
	}
	hits := make([]hit, len(call.Descriptors))
	for i, descriptor := range call.Descriptors {
		h, err := readDescriptor(call.Domain, descriptor, set)
		if err == nil && descriptor.IsNegativeHits && !negativeHits {
			err = refuse(limiter.Forbidden, "is_negative_hits is turned off; set envoy.negative_hits to let callers give units back")
		}
		if err != nil {
			return nil, inDescriptor(i, err)
		}
		if h.counted() {
			h.setCost(call, descriptor)
			h.setTime(now)
		}
		hits[i] = h
	}
	cancelReplaced(hits)
	return hits, nil
}

func inDescriptor(index int, err *limiter.Error) *limiter.Error {
	return &limiter.Error{Code: err.Code, Message: fmt.Sprintf("descriptors[%d]: %s", index, err.Message)}
}

// readDescriptor finds the limit and the counter of a descriptor.
func readDescriptor(domain string, descriptor *common.RateLimitDescriptor, set *domains.Set) (hit, *limiter.Error) {
	if len(descriptor.Entries) > MaxEntries {
		return hit{}, refuse(limiter.TooLarge, "it has too many entries; send at most %d", MaxEntries)
	}
	if domain == domains.Native {
		return readNative(descriptor)
	}
	entries := make([]domains.Entry, 0, 8)
	for _, entry := range descriptor.Entries {
		entries = append(entries, domains.Entry{Key: entry.Key, Value: entry.Value})
	}
	if descriptor.Limit != nil && set.Has(domain) {
		return readOwnLimit(descriptor.Limit, domains.InlineKey(domain, entries))
	}
	match := set.Find(domain, entries)
	if match.Rule == "" {
		return hit{limit: match.Limit}, nil
	}
	return hit{limit: match.Limit, check: limiter.Check{Rule: match.Rule, Key: match.Key}}, nil
}

// readOwnLimit makes an inline check of a descriptor that states its limit.
func readOwnLimit(own *common.RateLimitDescriptor_RateLimitOverride, key string) (hit, *limiter.Error) {
	const longestWindow = 366 * 24 * time.Hour
	length := lengthOf(unit(own.Unit))
	if length == 0 {
		return hit{}, refuse(limiter.BadRequest, "limit has the unknown unit %d; use SECOND, MINUTE, HOUR, DAY, MONTH or YEAR", own.Unit)
	}
	times := int64(max(own.UnitMultiplier.GetValue(), 1))
	if times > int64(longestWindow/length) {
		return hit{}, refuse(limiter.BadRequest, "limit covers more than 366 days; lower its unit_multiplier")
	}
	window := time.Duration(times) * length
	return hit{
		limit: &domains.Limit{Requests: own.RequestsPerUnit, Window: window},
		check: limiter.Check{Key: key, Limit: int64(own.RequestsPerUnit), Window: window, Algorithm: limiter.FixedWindow},
	}, nil
}

// readNative reads a descriptor of the domain "natslimit", whose entries are the fields of a check.
func readNative(descriptor *common.RateLimitDescriptor) (hit, *limiter.Error) {
	var rule, key, plan, anchor string
	for i, entry := range descriptor.Entries {
		switch entry.Key {
		case "rule":
			rule = entry.Value
		case "key":
			key = entry.Value
		case "plan":
			plan = entry.Value
		case "anchor":
			anchor = entry.Value
		default:
			return hit{}, refuse(limiter.BadRequest, "unknown entry %.40q; the domain natslimit takes rule, key and plan, and also anchor", entry.Key)
		}
		sameKey := func(earlier *common.RateLimitDescriptor_Entry) bool { return earlier.Key == entry.Key }
		if slices.ContainsFunc(descriptor.Entries[:i], sameKey) {
			return hit{}, refuse(limiter.BadRequest, "the entry %s is given twice; keep one", entry.Key)
		}
	}
	switch {
	case rule == "":
		return hit{}, refuse(limiter.BadRequest, "the entry rule is missing; name one of the node's rules")
	case key == "":
		return hit{}, refuse(limiter.BadRequest, "the entry key is missing; name what to count, such as the client's address")
	case descriptor.Limit != nil:
		return hit{}, refuse(limiter.BadRequest, "limit has no place in the domain natslimit, where the rule gives it")
	}
	check := limiter.Check{Rule: rule, Key: domains.Shorten(key, limiter.MaxKeyBytes), Plan: plan, Anchor: anchor}
	return hit{limit: &domains.Limit{Name: rule}, check: check}, nil
}

// setCost gives the check its cost. A call's zero means 1, but a descriptor's own zero spends nothing.
func (h *hit) setCost(call *rls.RateLimitRequest, descriptor *common.RateLimitDescriptor) {
	cost := uint64(max(call.HitsAddend, 1))
	if descriptor.HitsAddend != nil {
		cost = descriptor.HitsAddend.Value
	}
	h.check.Cost = int64(min(cost, limiter.MaxUnits))
	h.check.Peek = cost == 0
	h.givesBack = descriptor.IsNegativeHits && cost > 0

	// Envoy reports what a response has cost in a descriptor's own hits_addend, and ignores the answer. If a
	// denial charged nothing, that cost would vanish. Other denials under a node's own rules stay free, since
	// a token bucket or a sliding window would never recover while callers keep trying.
	reportsCost := descriptor.HitsAddend != nil && cost > 1
	h.countsDenied = call.Domain != domains.Native || reportsCost
}

func (h *hit) setTime(now time.Time) {
	h.arrived = now
	if window := h.limit.Window; window > 0 {
		h.left = window - time.Duration(now.UnixNano())%window
	}
}

// cancelReplaced drops the limits that another limit in the same call replaces.
func cancelReplaced(hits []hit) {
	var replaced []string
	for i := range hits {
		if limit := hits[i].limit; limit != nil {
			replaced = append(replaced, limit.Replaces...)
		}
	}
	for i := range hits {
		if hits[i].counted() && slices.Contains(replaced, hits[i].limit.Name) {
			hits[i] = hit{}
		}
	}
}
