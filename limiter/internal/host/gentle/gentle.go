// Package gentle paces long work, such as a scan of the table, so that checks are not kept waiting.
package gentle

import (
	"runtime"
	"time"
)

const (
	// stretch is how long work goes on between two rests, and restTime how long a rest lasts.
	stretch  = 200 * time.Microsecond
	restTime = 3 * stretch
)

// Pace returns a function for one goroutine to call between small pieces of its work. It rests whenever the work
// has gone on for a while. To finish in time, it only yields once the work has lasted for patience.
//
// Yielding alone would not do. A processor that has a goroutine to run does not look at the network, so requests
// would wait until the runtime steps in, which takes 10 ms.
func Pace(patience time.Duration) (rest func()) {
	began := time.Now()
	var restedAt time.Duration
	return func() {
		elapsed := time.Since(began)
		switch {
		case elapsed-restedAt < stretch:
			return
		case elapsed < patience:
			time.Sleep(restTime)
		default:
			runtime.Gosched()
		}
		restedAt = time.Since(began)
	}
}
