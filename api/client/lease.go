package client

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

const (
	maxLease = time.Hour
	// The client follows at most leaseShards × keysInShard keys. Others get plain checks.
	leaseShards, keysInShard = 64, 256
)

// leases answers busy keys from units that it has reserved, and from recent denials. No caller waits
// for a reservation: without one, it gets a plain check. Times are durations since began.
type leases struct {
	allow, reserve, settle asker
	length, timeout        time.Duration

	began  time.Time
	seed   maphash.Seed
	shards [leaseShards]leaseShard
	gate   gate
	closed atomic.Bool
	// changes counts this client's requests that may have ended a denial.
	changes atomic.Uint64
	// stranded counts the units that could not be returned.
	stranded atomic.Int64
}

type leaseShard struct {
	mu sync.Mutex
	// keys is indexed by checks without their cost, so that each plan and anchor has its own entry. The lock guards the values too.
	keys      map[limiter.Check]*leasedKey
	nextSweep time.Duration
}

func newLeases(allow, reserve, settle asker, length, timeout time.Duration) *leases {
	l := &leases{allow: allow, reserve: reserve, settle: settle, length: length, timeout: timeout, began: time.Now(), seed: maphash.MakeSeed()}
	for i := range l.shards {
		l.shards[i].keys = map[limiter.Check]*leasedKey{}
	}
	return l
}

func (l *leases) now() time.Duration { return time.Since(l.began) }

// Close returns the unused units of every lease, and takes no more: later calls go to the cluster.
// It also waits while the places of cancelled waits are on their way back. The connection must still
// be open.
func (c *Client) Close(ctx context.Context) error {
	var err error
	if c.leases != nil {
		err = c.leases.close(ctx)
	}
	return cmp.Or(err, c.turns.Drain(ctx))
}

func (l *leases) close(ctx context.Context) error {
	l.closed.Store(true)
	before := l.stranded.Load()
	var returns []<-chan struct{}
	for i := range l.shards {
		s := &l.shards[i]
		s.mu.Lock()
		for _, k := range s.keys {
			if k.open > 0 {
				returns = append(returns, l.recall(k))
			}
		}
		s.mu.Unlock()
	}
	for _, returned := range returns {
		select {
		case <-returned:
		case <-ctx.Done():
			return fmt.Errorf("return the leases: %w", ctx.Err())
		}
	}
	if units := l.stranded.Load() - before; units > 0 {
		return fmt.Errorf("%w: up to %d leased units stay charged", ErrUnavailable, units)
	}
	return nil
}

// ask decides a check. An answer from a lease or a remembered denial allocates nothing.
func (l *leases) ask(ctx context.Context, check limiter.Check) (limiter.Result, error) {
	plain := check.Peek || check.Cost < 0 || check.MaxWait != 0 || check.Consistency == limiter.Strict
	if plain || l.closed.Load() || ctx.Err() != nil {
		return l.allow(ctx, check)
	}
	name, cost := check, max(check.Cost, 1)
	name.Cost = 0
	s := &l.shards[maphash.String(l.seed, check.Key)%leaseShards]
	var returned int64
	s.mu.Lock()
	if k := s.keys[name]; k != nil {
		now := l.now()
		if result, ok := k.answer(cost, now, l.changes.Load()); ok {
			k.demand.count(result.Allowed, cost, now, l.length)
			if result.Allowed {
				l.renewIfDue(k, now)
			}
			s.mu.Unlock()
			return result, nil
		}
		returned = k.returned
	}
	s.mu.Unlock()
	return l.askCluster(ctx, s, check, returned)
}

// askCluster makes a plain check, and learns from its answer. returnedBefore is what the key's field
// returned was when the call began.
func (l *leases) askCluster(ctx context.Context, s *leaseShard, check limiter.Check, returnedBefore int64) (limiter.Result, error) {
	name, cost := check, max(check.Cost, 1)
	name.Cost = 0
	for recalled := false; ; recalled = true {
		got := timedResult{sent: l.now(), changes: l.changes.Load(), cost: cost}
		var err error
		got.Result, err = l.allow(ctx, check)
		if err != nil || got.ShadowAllowed || got.ShadowDenied {
			return got.Result, err
		}
		s.mu.Lock()
		got.received = l.now()
		k := s.follow(name, got.received, l.length)
		if k == nil {
			s.mu.Unlock()
			return got.Result, nil
		}
		// The check may have been denied only for want of units that this client had leased and not spent.
		// Then it returns them and asks once more, which is safe because a denial charges nothing.
		ours := k.unspent + k.returned - returnedBefore
		deniedByOurs := got.Reason == limiter.OverLimit && ours > 0 && got.Remaining+ours >= cost
		if recalled || !deniedByOurs {
			k.learn(&got, l.length)
			if got.Allowed {
				l.renewIfDue(k, got.received)
			}
			s.mu.Unlock()
			return got.at(got.received), nil // a copy, since the key remembers this one
		}
		back := l.recall(k)
		s.mu.Unlock()
		select {
		case <-back:
		case <-time.After(l.timeout):
			return got.Result, nil
		case <-ctx.Done():
			return limiter.Result{}, ctx.Err()
		}
	}
}

// follow returns a key's state, or nil if there is no room for it. Quiet keys make room.
func (s *leaseShard) follow(name limiter.Check, now, period time.Duration) *leasedKey {
	if k := s.keys[name]; k != nil {
		return k
	}
	if len(s.keys) == keysInShard && now >= s.nextSweep {
		s.nextSweep = now + period
		maps.DeleteFunc(s.keys, func(_ limiter.Check, k *leasedKey) bool {
			k.demand.advance(now, period)
			return k.open == 0 && !k.demand.busy()
		})
	}
	if len(s.keys) == keysInShard {
		return nil
	}
	name.Key = strings.Clone(name.Key) // it may be part of something large
	k := &leasedKey{shard: s, name: name, demand: demand{since: now}}
	s.keys[name] = k
	return k
}
