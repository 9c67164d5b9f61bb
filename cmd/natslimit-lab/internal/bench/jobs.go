package bench

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/limiter"
)

// The calls of the contests. Each job has one for the Go client, and one that does as much with Redis.

// A reservation asks for reservedCost, and is settled at settledCost.
const reservedCost, settledCost = 10, 7

// ruleName is the rule that the nodes have for a job that is ruled.
const ruleName = "api"

//go:embed several.lua
var severalWindows string

var severalScript = redis.NewScript(severalWindows)

// verdict turns a result into what a call returns.
func verdict(result limiter.Result, err error) (admitted int, _ error) {
	switch {
	case err != nil:
		return 0, err
	case result.Degraded:
		return 0, errDegraded
	case result.Allowed:
		return 1, nil
	}
	return 0, nil
}

func allowOne(ctx context.Context, limits *client.Client, quotas []quota, keys []string) call {
	return func(i int) (int, error) { return verdict(limits.Allow(ctx, quotas[0].check(keys[i]))) }
}

func allowByRule(ctx context.Context, limits *client.Client, _ []quota, keys []string) call {
	return func(i int) (int, error) {
		return verdict(limits.Allow(ctx, limiter.Check{Rule: ruleName, Key: keys[i]}))
	}
}

func allowAll(ctx context.Context, limits *client.Client, quotas []quota, keys []string) call {
	return func(i int) (int, error) {
		checks := make([]limiter.Check, len(quotas))
		for n, q := range quotas {
			checks[n] = q.check(keys[i])
		}
		all, err := limits.AllowAll(ctx, checks)
		degraded := slices.ContainsFunc(all.Results, func(r limiter.Result) bool { return r.Degraded })
		return verdict(limiter.Result{Allowed: all.Allowed, Degraded: degraded}, err)
	}
}

func reserveAndSettle(ctx context.Context, limits *client.Client, quotas []quota, keys []string) call {
	return func(i int) (int, error) {
		check := quotas[0].check(keys[i])
		check.Cost = reservedCost
		reserved, err := limits.Reserve(ctx, check)
		if !reserved.Allowed {
			return verdict(reserved, err)
		}
		closed, err := limits.Settle(ctx, reserved.Ticket, settledCost)
		degraded := reserved.Degraded || closed.Degraded
		if err == nil && !closed.Settled && !degraded {
			err = errors.New("a fresh ticket was not open")
		}
		return verdict(limiter.Result{Allowed: true, Degraded: degraded}, err)
	}
}

func (q quota) args() []string {
	return []string{strconv.FormatInt(q.limit, 10), strconv.FormatInt(q.window.Milliseconds(), 10)}
}

// scriptAtCost runs the script of one sliding window.
func scriptAtCost(ctx context.Context, server rueidis.Client, q quota, cost int, keys []string) call {
	args := append(q.args(), strconv.Itoa(cost))
	return func(i int) (int, error) {
		return admissions(server.Do(ctx, server.B().Evalsha().Sha1(script.Hash()).Numkeys(1).Key(keys[i]).Arg(args...).Build()))
	}
}

func scriptOne(ctx context.Context, server rueidis.Client, quotas []quota, keys []string) call {
	return scriptAtCost(ctx, server, quotas[0], 1, keys)
}

func scriptSeveral(ctx context.Context, server rueidis.Client, quotas []quota, keys []string) call {
	args := []string{"1"}
	for _, q := range quotas {
		args = append(args, q.args()...)
	}
	counters := make([][]string, len(keys))
	for i, key := range keys {
		for n := range quotas {
			counters[i] = append(counters[i], key+":"+strconv.Itoa(n))
		}
	}
	return func(i int) (int, error) {
		command := server.B().Evalsha().Sha1(severalScript.Hash()).Numkeys(int64(len(quotas))).Key(counters[i]...).Arg(args...)
		return admissions(server.Do(ctx, command.Build()))
	}
}

// scriptAndCorrect charges the estimate by the script, and then adds the difference to the count.
func scriptAndCorrect(ctx context.Context, server rueidis.Client, quotas []quota, keys []string) call {
	reserve := scriptAtCost(ctx, server, quotas[0], reservedCost, keys)
	return func(i int) (int, error) {
		admitted, err := reserve(i)
		if admitted == 0 {
			return 0, err
		}
		correct := server.B().Hincrby().Key(keys[i]).Field("c").Increment(settledCost - reservedCost)
		if err := server.Do(ctx, correct.Build()).Error(); err != nil {
			return 0, fmt.Errorf("request to Redis: %w", err)
		}
		return 1, nil
	}
}
