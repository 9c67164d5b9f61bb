package usage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

const (
	// maxScans bounds the look-aheads that a node keeps, and idleTime is how long it keeps one that is not used.
	maxScans = 8
	idleTime = int64(30 * time.Second)
	// maxLooks is the most counters that one answer reads, if few of them were used in the period.
	maxLooks = 4 * admin.MaxCount
	// maxBatch is the most that it reads before it looks at the time, since JetStream may be far away.
	maxBatch = 4 * strictReaders
)

// Config is what a Desk works with. Its functions are called from any goroutine.
type Config struct {
	// Self is the node's id.
	Self   string
	Table  Table
	Vault  Vault // nil if the node cannot list strict counters
	Scopes *policy.Scopes
	// Doubts returns what the node knows of usage that may have been lost.
	Doubts func() Doubts
	Now    func() int64
	// Go runs a scan, which may outlast the request that needs it. Pace returns what long work calls to rest.
	Go   func(scan func())
	Pace func() (rest func())
	// Lookahead is for tests. Zero means lookaheadSize.
	Lookahead int
}

// Answer is a node's answer to a Request. Like that, it goes between nodes as JSON.
type Answer struct {
	// Busy, if set, is all of the answer. It says that the node is scanning, and is to be asked again.
	Busy bool `json:",omitempty"`
	// Memory is the part from the node's table, and Strict that from JetStream.
	Memory, Strict Part
	Doubts
	// DroppingFor is how long ago the node began to drop counters that had moved to other nodes.
	DroppingFor time.Duration
}

// Part is the first counters after a request's cursor on one shelf.
type Part struct {
	// Frames have an entry for each, with the slots of the period that is asked for.
	Frames [][]byte `json:",omitempty"`
	// Through is how far the node has looked. It is nil if that is to the end.
	Through *Mark `json:",omitempty"`
	// OtherPeriods says that the shelf has counters whose periods are not their limit's own.
	OtherPeriods bool `json:",omitempty"`
	// Fault says why counters may be missing.
	Fault string `json:",omitempty"`
}

// Desk answers requests for one node. It is safe for concurrent use.
type Desk struct {
	cfg Config

	mu    sync.Mutex
	scans []*scan
}

// scan is a look-ahead, and the work of filling it.
type scan struct {
	lookahead
	// export tells the exports and their shelves apart.
	export string
	usedAt int64 // guarded by Desk.mu
	// end stops the scan, and the offers of new counters after it.
	end func()
	// filled is closed once the shelf has been scanned. err then says what went wrong.
	filled chan struct{}
	err    error
}

// NewDesk makes a desk.
func NewDesk(cfg Config) *Desk { return &Desk{cfg: cfg} }

var errBusy = errors.New("the scan has not ended")

// Answer answers a request. It waits for a scan no longer than patience, and gives up when ctx ends.
func (d *Desk) Answer(ctx context.Context, r *Request, patience time.Duration) (*Answer, error) {
	s, err := r.selection(d.cfg.Scopes)
	if err != nil {
		return nil, err
	}
	after, err := placeOf(r.After, d.cfg.Scopes)
	if err != nil {
		return nil, err
	}
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	v := visit{desk: d, request: r, selection: s, after: after, patience: waiting.Done(), rest: d.cfg.Pace()}

	// A strict limit may have been in memory earlier in the period, so the table is always read.
	a := new(Answer)
	a.Memory, err = v.part(ctx, memoryShelf{&d.cfg})
	switch {
	case err != nil || s.strict == nil || r.StrictReader != d.cfg.Self:
	case d.cfg.Vault == nil:
		a.Strict.Fault = "it cannot list the counters on JetStream"
	default:
		a.Strict, err = v.part(ctx, strictShelf{&d.cfg})
	}
	if errors.Is(err, errBusy) {
		return &Answer{Busy: true}, nil
	}
	// These are read last, so that they cover whatever the parts have missed.
	a.Doubts = d.cfg.Doubts()
	a.DroppingFor = time.Duration(d.cfg.Now() - d.cfg.Table.DroppingSince())
	return a, nil
}

// visit is one request at a desk.
type visit struct {
	desk    *Desk
	request *Request
	*selection
	after place
	// patience is closed when the request may wait for a scan no longer.
	patience <-chan struct{}
	rest     func()
}

func (v *visit) outOfPatience() bool {
	select {
	case <-v.patience:
		return true
	default:
		return false
	}
}

// part returns the request's part of one shelf, or errBusy.
func (v *visit) part(ctx context.Context, from shelf) (Part, error) {
	sc := v.desk.scanFor(v, from)
	if sc == nil {
		return Part{}, errBusy
	}
	select {
	case <-sc.filled:
	case <-v.patience:
		return Part{}, errBusy
	}
	sc.serving.Lock()
	defer sc.serving.Unlock()
	next, through, ok := sc.from(v.after, v.rest)
	if !ok {
		return Part{}, errBusy // new counters have crowded this page out, so the next try scans again
	}
	part, looked, err := v.read(ctx, from, next)
	if looked < len(next) {
		through = &next[looked-1]
	}
	if through != nil {
		part.Through = new(through.mark())
	}
	part.OtherPeriods = sc.otherPeriods.Load()
	if err := cmp.Or(sc.err, err); err != nil {
		part.Fault = err.Error()
	}
	return part, nil
}

// read packs the first of some counters that were used in the period. It returns how many it has looked at, which is
// at least one unless there is none.
func (v *visit) read(ctx context.Context, from shelf, next []place) (part Part, looked int, err error) {
	var packer frame.Packer
	// A frame must name a sender, but the asker knows whose answer it has.
	seal := func() { part.Frames = append(part.Frames, packer.Seal(nil, &frame.Header{From: 1})) }
	wanted := min(max(v.request.Count, 1), admin.MaxCount)
	for wanted > 0 && looked < min(len(next), maxLooks) && err == nil {
		if looked > 0 && v.outOfPatience() {
			break
		}
		v.rest()
		batch := next[looked:min(len(next), looked+wanted, looked+maxBatch)]
		looked += len(batch)
		slots, readErr := from.read(ctx, v.selection, batch)
		err = readErr
		for i, p := range batch {
			if len(slots[i]) > 0 {
				packer.Add(&frame.Entry{Terms: frame.Terms{Scope: p.scope.Name()}, Key: p.key, Slots: slots[i]}, frame.MaxFrame/2, seal)
				wanted--
			}
		}
	}
	if packer.Len() > 0 {
		seal()
	}
	return part, looked, err
}

// scanFor returns the scan of a shelf that serves a visit, and starts one if need be. It returns nil if the node has
// too many under way.
func (d *Desk) scanFor(v *visit, from shelf) *scan {
	export := fmt.Sprintf("%T %v", from, v.request.Export)
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.scans, func(sc *scan) bool { return sc.export == export })
	if i >= 0 && d.scans[i].serves(v.after) {
		d.scans[i].usedAt = d.cfg.Now()
		return d.scans[i]
	}
	if i < 0 && len(d.scans) == maxScans {
		i = d.leastUsed()
		if i < 0 {
			return nil
		}
	}
	if i >= 0 {
		d.scans[i].end()
		d.scans = slices.Delete(d.scans, i, i+1)
	}
	sc := d.start(v, from)
	sc.export, sc.usedAt = export, d.cfg.Now()
	d.scans = append(d.scans, sc)
	return sc
}

// leastUsed returns the index of the scan that has ended and lain unused for longest, or -1. The caller has mu.
func (d *Desk) leastUsed() int {
	least := -1
	for i, sc := range d.scans {
		select {
		case <-sc.filled:
			if least < 0 || sc.usedAt < d.scans[least].usedAt {
				least = i
			}
		default:
		}
	}
	return least
}

// start begins a scan of a shelf from a visit's cursor.
func (d *Desk) start(v *visit, from shelf) *scan {
	ctx, cancel := context.WithCancel(context.Background())
	sc := &scan{end: cancel, filled: make(chan struct{})}
	sc.selection, sc.after = v.selection, v.after
	sc.size = cmp.Or(d.cfg.Lookahead, lookaheadSize)
	d.cfg.Go(func() {
		defer close(sc.filled)
		rest := d.cfg.Pace()
		var stop func()
		stop, sc.err = from.fill(ctx, &sc.lookahead, rest)
		context.AfterFunc(ctx, stop)
		sc.serving.Lock()
		defer sc.serving.Unlock()
		sc.sortOffered(rest)
	})
	return sc
}

// Sweep lets go of the look-aheads that are no longer used.
func (d *Desk) Sweep() { d.dropUsedBefore(d.cfg.Now() - idleTime) }

// Close lets go of all look-aheads.
func (d *Desk) Close() { d.dropUsedBefore(latestTime) }

func (d *Desk) dropUsedBefore(t int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.scans = slices.DeleteFunc(d.scans, func(sc *scan) bool {
		if sc.usedAt < t {
			sc.end()
		}
		return sc.usedAt < t
	})
}
