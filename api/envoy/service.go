package envoy

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/natslimit/natslimit/api/envoy/domains"
	"github.com/natslimit/natslimit/limiter"
)

// service takes a call through its steps: the guard, finding the limits, deciding, and the reply.
type service struct {
	Options
	domains  atomic.Pointer[domains.Set]
	decider  atomic.Pointer[decider] // nil until Attach
	warnings *warnings
}

func (s *service) ready() bool {
	d := s.decider.Load()
	return d != nil && d.node.Status().Ready
}

// ShouldRateLimit implements the rate limit service.
func (s *service) ShouldRateLimit(ctx context.Context, call *rls.RateLimitRequest) (*rls.RateLimitResponse, error) {
	began := time.Now()
	if !s.admits(ctx) {
		const message = `the call lacks the right token; send it as "authorization: Bearer TOKEN"`
		s.warnings.note(wrongToken, "cause", message)
		s.observe(began, limiter.Forbidden)
		return nil, status.Error(codes.Unauthenticated, message)
	}
	reply, err := s.answer(ctx, call, began)
	if err != nil {
		s.warnings.note(refusedCall, "cause", err.Message)
		s.observe(began, err.Code)
		return nil, status.Error(statusCode(err.Code), err.Error())
	}
	s.observe(began)
	return reply, nil
}

// admits compares hashes, so that the time taken tells nothing of the token, not even its length.
func (s *service) admits(ctx context.Context) bool {
	if s.Token == "" {
		return true
	}
	want := sha256.Sum256([]byte(s.Token))
	return slices.ContainsFunc(metadata.ValueFromIncomingContext(ctx, "authorization"), func(header string) bool {
		scheme, token, _ := strings.Cut(header, " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(token)))
		return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
	})
}

func (s *service) observe(began time.Time, refusals ...limiter.Code) {
	if s.Observe != nil {
		s.Observe(time.Since(began), refusals...)
	}
}

func (s *service) answer(ctx context.Context, call *rls.RateLimitRequest, now time.Time) (*rls.RateLimitResponse, *limiter.Error) {
	span := s.startSpan(ctx)
	defer span.End()
	decider := s.decider.Load()
	if decider == nil {
		span.Fail(undecided)
		return nil, refuse(undecided, "this node has not yet joined its cluster")
	}
	set := s.domains.Load()
	hits, err := readCall(call, set, s.NegativeHits, now)
	if err != nil {
		span.Fail(err.Code)
		return nil, err
	}
	if call.Domain != domains.Native && !set.Has(call.Domain) {
		s.warnings.note(unknownDomain, "domain", fmt.Sprintf("%.128s", call.Domain))
	}
	verdicts := decider.decide(ctx, hits, span)
	for i := range verdicts {
		// A reload changes the domains and the node's rules one after the other. In between, a limit that it
		// adds or removes does not apply.
		if err := verdicts[i].err; err != nil && err.Code == limiter.UnknownRule && call.Domain != domains.Native {
			s.warnings.note(missingRule, "rule", hits[i].check.Rule)
			hits[i] = hit{}
			verdicts[i] = verdict{}
		}
		if verdicts[i].guessed {
			s.warnings.note(lateOwner)
		}
	}
	s.addToSpan(span, hits, verdicts)
	return s.reply(call, hits, verdicts)
}

// undecided is the code of a refusal that the node itself does not make.
const undecided = limiter.Code(limiter.Unavailable)

func refuse(code limiter.Code, format string, args ...any) *limiter.Error {
	return &limiter.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func statusCode(code limiter.Code) codes.Code {
	switch code {
	case limiter.UnknownRule, limiter.UnknownPlan:
		return codes.NotFound
	case limiter.Forbidden:
		return codes.PermissionDenied
	case undecided:
		return codes.Unavailable
	}
	return codes.InvalidArgument
}
