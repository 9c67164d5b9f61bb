package client_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

func TestALeasingClientKeepsPlansApartAndCountsRequestsExactly(t *testing.T) {
	t.Parallel()
	calls := limiter.Rule{Name: "calls", Limit: 1e6, Window: apitest.Year, Counts: limiter.CountsRequests}
	lone := apitest.StartLone(t, apitest.PriceList(), calls)
	c := leasing(t, lone.Conn, time.Minute)
	passes := func(check limiter.Check, tries int) (passed int) {
		for range tries {
			result, err := c.Allow(t.Context(), check)
			apitest.Must(t, err)
			if result.Allowed {
				passed++
			}
			if result.Limits != nil && (*result.Limits)[0].Name != "calls" {
				t.Fatal("a caller got the limits that another had changed")
			}
			clear(result.Limits.All())
		}
		return passed
	}
	if got := passes(limiter.Check{Rule: "api", Key: "k"}, 40); got != 3 {
		t.Errorf("%d passed without a plan", got)
	}
	if got := passes(limiter.Check{Rule: "api", Key: "k", Plan: "pro"}, 40); got != 3 {
		t.Errorf("%d more passed after the upgrade", got)
	}

	const tries = 300
	passes(limiter.Check{Rule: "calls", Key: "k"}, tries)
	apitest.Must(t, c.Close(t.Context()))
	peek, err := lone.Node.Allow(t.Context(), limiter.Check{Rule: "calls", Key: "k", Peek: true})
	if err != nil || peek.Remaining != calls.Limit-tries {
		t.Errorf("%d requests left %d, %v", tries, peek.Remaining, err)
	}
}

func TestAHolderLearnsOfALostSeatWhileARateIsTheTightestLimit(t *testing.T) {
	t.Parallel()
	c := leasing(t, apitest.StartLone(t, apitest.Gateway()).Conn, 0)
	err := c.Acquire(t.Context(), limiter.Check{Rule: "llm", Key: "k", Cost: 90}, func(ctx context.Context) error {
		granted, _ := limiter.Granted(ctx)
		if granted.LimitName != "tokens" {
			t.Errorf("the result describes %q", granted.LimitName)
		}
		_, err := c.Settle(ctx, granted.Ticket, 90)
		return err
	})
	if !errors.Is(err, limiter.ErrSeatLost) {
		t.Errorf("got %v", err)
	}
}

func TestWaitersSeeRoomUnderALimitThatCountsRequests(t *testing.T) {
	t.Parallel()
	c := leasing(t, apitest.StartLone(t, apitest.PriceList()).Conn, 0)
	check := limiter.Check{Rule: "api", Key: "k", Cost: 20}
	for range 3 {
		_, err := c.Allow(t.Context(), check)
		apitest.Must(t, err)
	}
	ended := make(chan error, 2)
	go func() {
		_, err := c.Wait(t.Context(), check)
		ended <- err
	}()
	go func() { ended <- c.Acquire(t.Context(), check, func(context.Context) error { return nil }) }()
	select {
	case err := <-ended:
		t.Fatalf("a wait ended without room: %v", err)
	case <-time.After(300 * time.Millisecond):
	}
	_, err := c.Reset(t.Context(), limiter.Check{Rule: "api", Key: "k"})
	apitest.Must(t, err)
	for range 2 {
		select {
		case err := <-ended:
			apitest.Must(t, err)
		case <-time.After(apitest.Patience):
			t.Fatal("a waiter did not notice the reset")
		}
	}
}

func TestCancelledPlacesGoBackToEveryLimit(t *testing.T) {
	t.Parallel()
	lone := apitest.StartLone(t, limiter.Rule{Name: "paced", Limits: []limiter.Limit{
		{Name: "units", Limit: 21, Window: apitest.Year},
		{Name: "pace", Limit: 1, Window: time.Hour, Algorithm: limiter.TokenBucket, Counts: limiter.CountsRequests},
	}})
	c, err := client.New(lone.Conn, client.Options{Fallback: client.ReturnError, Timeout: apitest.Patience})
	apitest.Must(t, err)
	check := limiter.Check{Rule: "paced", Key: "k", Cost: 5, MaxWait: 24 * time.Hour}
	stands := func(units int64, queued time.Duration) func() bool {
		return func() bool {
			peek, _ := lone.Node.Allow(t.Context(), limiter.Check{Rule: "paced", Key: "k", Peek: true})
			limits := peek.Limits.All()
			return limits[0].Remaining == units && limits[1].RetryAfter.Round(time.Hour) == queued
		}
	}
	_, err = c.Wait(t.Context(), check)
	apitest.Must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	for range 3 {
		go func() { _, _ = c.Wait(ctx, check) }()
	}
	apitest.Until(t, "three callers have places", stands(1, 4*time.Hour))
	cancel()
	apitest.Until(t, "their places are back", stands(16, time.Hour))
}
