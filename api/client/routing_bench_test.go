package client_test

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/testenv"
)

// BenchmarkRoutedCrowd shows how well routed calls still share requests. The nodes run in this process.
func BenchmarkRoutedCrowd(b *testing.B) {
	for _, nodes := range []int{3, 12} {
		cluster := testenv.Start(b, nodes, testenv.WithConfig(limiter.Config{Replicas: 3}))
		c := got(client.New(cluster.Conn(), client.Options{Fallback: client.ReturnError, Timeout: apitest.Patience}))
		var keys atomic.Int64
		for _, callers := range []int{64, 256} {
			b.Run(fmt.Sprint(nodes, " nodes, ", callers, " callers"), func(b *testing.B) {
				before := cluster.Conn().Stats().OutMsgs
				b.ReportAllocs()
				b.SetParallelism(max(callers/runtime.GOMAXPROCS(0), 1))
				b.RunParallel(func(pb *testing.PB) {
					for pb.Next() {
						got(c.Allow(b.Context(), limiter.Check{Key: fmt.Sprint(keys.Add(1) / 4), Limit: 10, Window: apitest.Year}))
					}
				})
				b.ReportMetric(float64(cluster.Conn().Stats().OutMsgs-before)/float64(b.N), "requests/op")
			})
		}
		cluster.Close()
	}
}
