package bench

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"
)

// system is something to measure, with the runs that it has had.
type system struct {
	name string
	load *load
	// renew, if set, makes the load anew for each run.
	renew   func() *load
	servers []*process
	relay   *process // the NATS server, if requests pass through it
	cluster *cluster // set if the servers are natslimit's
	// counted is set if the nodes' metrics must show each admission.
	counted bool
	// untimed is set if its latencies are not those of one request.
	untimed bool
	close   func() // nil if the system has nothing but processes
	runs    []run
}

func closeAll(systems []*system) {
	for _, sys := range systems {
		if sys.close != nil {
			sys.close()
		}
	}
}

// run has the figures of one run. Times are in microseconds.
type run struct {
	rate, p50, p99 float64
	// allowed is the fraction of the answers that admitted.
	allowed float64
	// For each check that counts as work: the processor time of the servers, that of the NATS server and the
	// load as well, and the bytes of gossip.
	serverCPU, allCPU, gossipBytes float64
	// The fractions of admitted checks that went to an owner, and that found none.
	asked, degraded float64
	// reached is the nodes' decisions for each hundred checks.
	reached float64
}

func rate(r run) float64 { return r.rate }
func p50(r run) float64  { return r.p50 }
func p99(r run) float64  { return r.p99 }

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// alternate gives each system its runs in turn. Each round starts with a different one, so that
// neither a drift of the machine nor a place in the order favours any.
func (s *session) alternate(ctx context.Context, systems ...*system) error {
	for round := range s.Repeats {
		for i := range systems {
			sys := systems[(round+i)%len(systems)]
			if err := s.measure(ctx, sys, s.Duration/5, s.Duration); err != nil {
				return fmt.Errorf("%s: %w", sys.name, err)
			}
			// The last round of gossip must not fall into another system's run.
			if len(sys.servers) > 1 && sys.cluster != nil {
				if err := sleep(ctx, gossipRound); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// measure adds a run to a system's, after an unmeasured one to warm it.
func (s *session) measure(ctx context.Context, sys *system, warmUp, length time.Duration) error {
	if err := sys.warm(ctx, warmUp); err != nil {
		return err
	}
	before, err := sys.counts(ctx)
	if err != nil {
		return err
	}
	serversBefore, allBefore := sys.cpuTime()
	requestsBefore := s.nc.Stats().OutMsgs
	got, err := sys.load.lasting(ctx, length)
	if err != nil {
		return err
	}
	servers, all := sys.cpuTime()
	requests := s.nc.Stats().OutMsgs - requestsBefore
	after, err := sys.counts(ctx)
	if err != nil {
		return err
	}
	n := float64(got.work)
	if counted := after.admitted - before.admitted; sys.counted && counted != n {
		return fmt.Errorf("the replies admit %.0f checks, but the nodes' metrics count %.0f", n, counted)
	}
	r := run{
		rate: got.rate(), p50: micros(got.quantile(0.5)), p99: micros(got.quantile(0.99)),
		allowed:   float64(got.admitted) / float64(got.admitted+got.refused),
		serverCPU: micros(servers-serversBefore) / n, allCPU: micros(all-allBefore) / n,
		gossipBytes: (after.gossipBytes - before.gossipBytes) / n,
		asked:       (after.asked - before.asked) / n, degraded: (after.degraded - before.degraded) / n,
		reached: 100 * (after.decided - before.decided) / n,
	}
	if sys.untimed {
		r.p50, r.p99 = 0, 0
	}
	sys.runs = append(sys.runs, r)
	s.say("  %-24s %10s/s  p50 %9s  p99 %9s  server CPU %8s  all CPU %8s  refused %d  degraded %d  NATS requests a check %.3f",
		sys.name, whole(r.rate), span(r.p50), span(r.p99), span(r.serverCPU), span(r.allCPU), got.refused, got.degraded, float64(requests)/n)
	return nil
}

// warm readies a system for a run.
func (sys *system) warm(ctx context.Context, length time.Duration) error {
	if sys.renew != nil {
		sys.load = sys.renew()
	}
	runtime.GC()
	_, err := sys.load.lasting(ctx, length)
	return err
}

func (sys *system) counts(ctx context.Context) (reading, error) {
	if sys.cluster == nil {
		return reading{}, nil
	}
	return sys.cluster.total(ctx)
}

func (sys *system) cpuTime() (servers, all time.Duration) {
	servers = cpuTime(sys.servers...)
	all = servers + cpuTimeOf(os.Getpid())
	if sys.relay != nil {
		all += cpuTime(sys.relay)
	}
	return servers, all
}

func (sys *system) each(figure func(run) float64) (values []float64) {
	for _, r := range sys.runs {
		values = append(values, figure(r))
	}
	return values
}

func (sys *system) median(figure func(run) float64) float64 { return median(sys.each(figure)) }

// against divides a figure by a reference's, round by round. It returns nil for no reference.
func (sys *system) against(reference *system, figure func(run) float64) []float64 {
	if reference == nil {
		return nil
	}
	ratios := sys.each(figure)
	for i, r := range reference.runs {
		ratios[i] /= figure(r)
	}
	return ratios
}

// cells returns a system's medians under speedColumns.
func (sys *system) cells() []string {
	return []string{
		whole(sys.median(rate)), span(sys.median(p50)), span(sys.median(p99)),
		span(sys.median(func(r run) float64 { return r.serverCPU })), span(sys.median(func(r run) float64 { return r.allCPU })),
	}
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
