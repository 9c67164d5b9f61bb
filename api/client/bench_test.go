package client_test

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

// BenchmarkOneCaller shows what a request costs when no other shares it.
func BenchmarkOneCaller(b *testing.B) {
	c := got(client.New(apitest.StartLone(b).Conn, client.Options{Fallback: client.ReturnError, Timeout: apitest.Patience}))
	check := limiter.Check{Key: "k", Limit: limiter.MaxUnits, Window: apitest.Year}
	b.ReportAllocs()
	for b.Loop() {
		got(c.Allow(b.Context(), check))
	}
}

// BenchmarkACrowd shows what a call costs when 64 callers share requests. The node runs in this process.
func BenchmarkACrowd(b *testing.B) {
	c := got(client.New(apitest.StartLone(b).Conn, client.Options{Fallback: client.ReturnError, Timeout: apitest.Patience}))
	ctx := b.Context()
	roomy := func(key string, window time.Duration) limiter.Check {
		return limiter.Check{Key: key, Limit: limiter.MaxUnits, Window: window}
	}
	for name, call := range map[string]func(key string){
		"Allow": func(key string) { got(c.Allow(ctx, roomy(key, time.Hour))) },
		"AllowAll": func(key string) {
			got(c.AllowAll(ctx, []limiter.Check{roomy(key, time.Second), roomy(key, time.Minute), roomy(key, time.Hour)}))
		},
		"ReserveAndSettle": func(key string) { got(c.Settle(ctx, got(c.Reserve(ctx, roomy(key, time.Hour))).Ticket, 1)) },
	} {
		b.Run(name, func(b *testing.B) {
			var callers atomic.Int64
			b.ReportAllocs()
			b.SetParallelism(max(64/runtime.GOMAXPROCS(0), 1))
			b.RunParallel(func(pb *testing.PB) {
				key := fmt.Sprint("user:", callers.Add(1))
				for pb.Next() {
					call(key)
				}
			})
		})
	}
}
