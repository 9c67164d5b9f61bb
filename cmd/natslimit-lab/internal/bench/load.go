package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"
)

const (
	keyBytes             = 20
	usualKeys            = 10_000
	fullBatch            = 100
	vastLimit      int64 = 1e12
	requestTimeout       = 10 * time.Second
)

// workload is a cycle of checks, one for each key, and the way they are sent.
type workload struct {
	keys, batch, inFlight int
	limit                 int64
	window                time.Duration
	// first is the number of the first key.
	first int
	// pause is how long a caller rests after each reply.
	pause time.Duration
	// fields is more JSON for each check, from its comma on.
	fields string
	// rule, if set, stands in place of the limit and the window.
	rule string
	// spent says that denials are the work, and are counted in the place of admissions.
	spent bool
	// mayDeny says that both admissions and denials are the work.
	mayDeny bool
}

// roomy returns a workload that no key comes near exhausting.
func roomy(keys, batch, inFlight int) workload {
	return workload{keys: keys, batch: batch, inFlight: inFlight, limit: 1_000_000, window: time.Minute}
}

// key returns the i-th key. Multiplying by an odd number scatters the digits and repeats no key.
func key(i int) string { return fmt.Sprintf("user:%015x", uint64(i)*0x9e3779b97f4a7c15%(1<<60)) }

// bodies has requests of one size end to end, which leaves the collector nothing to trace.
type bodies struct {
	data []byte
	size int
}

func (b bodies) at(i int) []byte { return b.data[i*b.size:][:b.size] }

func (w workload) requests() int { return w.keys / w.batch }

func (w workload) encode() bodies {
	terms := fmt.Sprintf(`"limit":%d,"window":"%dms"`, w.limit, w.window.Milliseconds())
	if w.rule != "" {
		terms = fmt.Sprintf(`"rule":%q`, w.rule)
	}
	var data []byte
	for i := range w.requests() * w.batch {
		if w.batch > 1 && i%w.batch == 0 {
			data = append(data, '[')
		}
		data = fmt.Appendf(data, `{"key":"%s",%s%s}`, key(w.first+i), terms, w.fields)
		if (i+1)%w.batch != 0 {
			data = append(data, ',')
		} else if w.batch > 1 {
			data = append(data, ']')
		}
	}
	return bodies{data, len(data) / w.requests()}
}

// call sends a workload's i-th request, waits for the reply, and counts the admissions in it.
type call func(i int) (admitted int, err error)

// errDegraded is how a call reports a degraded answer, which is no work, and does not end the run.
var errDegraded = errors.New("the answer is degraded")

var admission = []byte(`{"allowed":true`)

func natsCall(nc *nats.Conn, subject string, requests bodies) call {
	return func(i int) (int, error) {
		reply, err := request(nc, subject, requests.at(i))
		return bytes.Count(reply, admission), err
	}
}

func request(nc *nats.Conn, subject string, body []byte) ([]byte, error) {
	reply, err := nc.Request(subject, body, requestTimeout)
	if err != nil {
		return nil, fmt.Errorf("request on %s: %w", subject, err)
	}
	if reply.Header != nil {
		return nil, fmt.Errorf("request on %s: %.200q", subject, reply.Data)
	}
	return reply.Data, nil
}

// load drives one system. Each caller sends its next request when the last is answered.
type load struct {
	workload
	call call
	next atomic.Int64 // goes on through the cycle from one run to the next
}

func (w workload) load(c call) *load { return &load{workload: w, call: c} }

// sample is what a run saw.
type sample struct {
	admitted, refused, degraded int
	// work is the number of answers that count towards the rate.
	work      int
	elapsed   time.Duration
	latencies []time.Duration // sorted
}

func (s *sample) rate() float64 { return float64(s.work) / s.elapsed.Seconds() }

func (s *sample) quantile(q float64) time.Duration {
	return s.latencies[min(int(q*float64(len(s.latencies))), len(s.latencies)-1)]
}

// during keeps up the load until event returns.
func (l *load) during(ctx context.Context, event func(context.Context) error) (*sample, error) {
	var over atomic.Bool
	return l.drive(ctx, func(int64) bool { return !over.Load() }, func(ctx context.Context) error {
		defer over.Store(true)
		return event(ctx)
	})
}

func (l *load) lasting(ctx context.Context, d time.Duration) (*sample, error) {
	return l.during(ctx, func(ctx context.Context) error { return sleep(ctx, d) })
}

// once spends on every key once. In a workload of spent keys, it spends each key's whole limit.
func (l *load) once(ctx context.Context) error {
	if l.spent {
		return l.exhaust()
	}
	l.next.Store(0)
	_, err := l.drive(ctx, func(i int64) bool { return i < int64(l.requests()) }, func(context.Context) error { return nil })
	return err
}

// exhaust spends every key's whole limit.
func (l *load) exhaust() error {
	for i := range l.requests() * int(l.limit) {
		if _, err := l.call(i % l.requests()); err != nil {
			return err
		}
	}
	return nil
}

// drive runs the callers while event runs, for as long as more allows their next request.
// A denial is cheaper than an admission. Unless the workload expects denials, they do not count as
// work, and more than one in a hundred spoils the run.
func (l *load) drive(ctx context.Context, more func(i int64) bool, event func(context.Context) error) (*sample, error) {
	group, ctx := errgroup.WithContext(ctx)
	parts := make([]sample, l.inFlight)
	started := time.Now()
	for n := range parts {
		group.Go(func() (err error) {
			parts[n], err = l.caller(ctx, more)
			return err
		})
	}
	group.Go(func() error { return event(ctx) })
	if err := group.Wait(); err != nil {
		return nil, err
	}
	total := &sample{elapsed: time.Since(started)}
	for _, part := range parts {
		total.admitted += part.admitted
		total.refused += part.refused
		total.degraded += part.degraded
		total.latencies = append(total.latencies, part.latencies...)
	}
	total.work = total.admitted
	if l.mayDeny {
		total.work += total.refused
	}
	spoiled := !l.mayDeny && total.refused > total.admitted/100
	if total.work == 0 || spoiled {
		return nil, fmt.Errorf("%d checks were admitted and %d refused, so the run does not measure admissions", total.admitted, total.refused)
	}
	slices.Sort(total.latencies)
	return total, nil
}

func (l *load) caller(ctx context.Context, more func(i int64) bool) (s sample, err error) {
	for i := l.next.Add(1) - 1; more(i) && ctx.Err() == nil; i = l.next.Add(1) - 1 {
		sent := time.Now()
		admitted, err := l.call(int(i % int64(l.requests())))
		if errors.Is(err, errDegraded) {
			s.degraded++
			continue
		}
		if err != nil {
			return s, err
		}
		s.latencies = append(s.latencies, time.Since(sent))
		if l.spent {
			admitted = l.batch - admitted
		}
		s.admitted += admitted
		s.refused += l.batch - admitted
		time.Sleep(l.pause)
	}
	return s, ctx.Err()
}
