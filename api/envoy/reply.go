package envoy

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"time"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/natslimit/natslimit/limiter"
)

type descriptorStatus = rls.RateLimitResponse_DescriptorStatus

// reply words the verdicts of a call, or returns the reason why one of them is missing.
func (s *service) reply(call *rls.RateLimitRequest, hits []hit, verdicts []verdict) (*rls.RateLimitResponse, *limiter.Error) {
	denied := s.isDenied(hits, verdicts) && !s.ShadowMode
	// Envoy may let a request through after an error. So a denial stands, whatever became of other descriptors.
	failed := slices.IndexFunc(verdicts, func(v verdict) bool { return v.err != nil })
	if failed >= 0 && !denied {
		return nil, inDescriptor(failed, verdicts[failed].err)
	}
	reply := &rls.RateLimitResponse{OverallCode: codeOf(denied), Statuses: make([]*descriptorStatus, len(hits))}
	for i := range hits {
		reply.Statuses[i] = statusOf(&hits[i], &verdicts[i])
	}
	if s.Headers != nil {
		reply.ResponseHeadersToAdd = s.Headers.describe(s.tightest(hits, reply.Statuses))
	}
	if s.DynamicMetadata {
		reply.DynamicMetadata = metadataOf(call, hits, verdicts)
	}
	if slices.ContainsFunc(verdicts, func(v verdict) bool { return v.Degraded }) {
		if reply.DynamicMetadata == nil {
			reply.DynamicMetadata = &structpb.Struct{Fields: map[string]*structpb.Value{}}
		}
		reply.DynamicMetadata.Fields["degraded"] = structpb.NewBoolValue(true)
	}
	return reply, nil
}

// isQuota is also true, under QuotaMode, of a descriptor without a limit. That one is never over, and so lets
// the whole call pass, as it does in envoyproxy/ratelimit.
func (s *service) isQuota(h *hit) bool {
	if h.limit == nil {
		return s.QuotaMode
	}
	return !h.limit.Unlimited && (s.QuotaMode || h.limit.Quota)
}

// isDenied reports whether any ordinary descriptor is over its limit, or all the quotas are.
func (s *service) isDenied(hits []hit, verdicts []verdict) bool {
	var quotas, spentQuotas int
	for i := range hits {
		quota := s.isQuota(&hits[i])
		denies := verdicts[i].denies()
		if denies && !quota {
			return true
		}
		if quota {
			quotas++
		}
		if denies {
			spentQuotas++
		}
	}
	return quotas > 0 && spentQuotas == quotas
}

func codeOf(denied bool) rls.RateLimitResponse_Code {
	if denied {
		return rls.RateLimitResponse_OVER_LIMIT
	}
	return rls.RateLimitResponse_OK
}

func statusOf(h *hit, v *verdict) *descriptorStatus {
	switch {
	case v.err != nil:
		return &descriptorStatus{Code: rls.RateLimitResponse_UNKNOWN}
	case h.limit == nil:
		return &descriptorStatus{Code: rls.RateLimitResponse_OK}
	case v.Window == 0 && v.Remaining == limiter.MaxUnits, h.limit.Unlimited:
		return &descriptorStatus{Code: rls.RateLimitResponse_OK, LimitRemaining: math.MaxUint32}
	}
	status := &descriptorStatus{
		Code:               codeOf(v.denies()),
		CurrentLimit:       &rls.RateLimitResponse_RateLimit{Name: cmp.Or(v.LimitName, h.limit.Name), RequestsPerUnit: saturate(v.Limit)},
		DurationUntilReset: &durationpb.Duration{Seconds: wholeSeconds(untilReset(h, v))},
	}
	status.CurrentLimit.Unit, status.CurrentLimit.UnitMultiplier = unitOf(v.Window)
	if !v.over {
		status.LimitRemaining = saturate(v.Remaining)
	}
	return status
}

// untilReset is the time to the end of a fixed window. Under a node's own rule, it is the wait of a denial, or
// else the time until the whole limit is free.
func untilReset(h *hit, v *verdict) time.Duration {
	switch {
	case !h.native():
		return h.left
	case v.over && v.RetryAfter > 0:
		return v.RetryAfter
	}
	return v.ResetAfter
}

// wholeSeconds rounds up, and never gives zero.
func wholeSeconds(d time.Duration) int64 { return max(1, int64((d+time.Second-1)/time.Second)) }

func saturate(n int64) uint32 { return uint32(min(n, math.MaxUint32)) }

// tightest returns the status that the headers describe: the last that denies the call by itself, or else the
// first with the least left. It returns nil if no descriptor has a limit.
func (s *service) tightest(hits []hit, statuses []*descriptorStatus) *descriptorStatus {
	var tightest *descriptorStatus
	for i, status := range statuses {
		if status.CurrentLimit == nil {
			continue
		}
		deniesAlone := status.Code == rls.RateLimitResponse_OVER_LIMIT && !s.isQuota(&hits[i])
		if deniesAlone || tightest == nil || status.LimitRemaining < tightest.LimitRemaining {
			tightest = status
		}
	}
	return tightest
}

func (names *HeaderNames) describe(status *descriptorStatus) []*core.HeaderValue {
	if status == nil {
		return nil
	}
	return []*core.HeaderValue{
		{Key: names.Limit, Value: strconv.FormatUint(uint64(status.CurrentLimit.RequestsPerUnit), 10)},
		{Key: names.Remaining, Value: strconv.FormatUint(uint64(status.LimitRemaining), 10)},
		{Key: names.Reset, Value: strconv.FormatInt(status.DurationUntilReset.Seconds, 10)},
	}
}
