package strict

import (
	"cmp"
	"fmt"
	"math"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/pool"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/decide"
)

// balance is a strict counter. It is stored as a frame with one entry.
type balance struct {
	counter crdt.Counter
	levels  meter.Levels
	marks   meter.Marks
	// seats are those of a concurrency limit, or else the open tickets of a rule with blocks.
	seats pool.Pool
	// time is that of the last write. Deciding no earlier keeps a node whose clock is behind from
	// reopening an epoch.
	time int64
	// keepsUsage stays set once it is, or one check by a node with older rules would drop the previous period.
	keepsUsage bool
}

// readBalance decodes a stored balance. Nothing stored is a counter on which nothing is spent.
func readBalance(stored []byte, scope *meter.Scope) (b balance, err error) {
	if len(stored) == 0 {
		return b, nil
	}
	f, err := new(frame.Unpacker).Unpack(stored)
	if err != nil {
		return b, err
	}
	if len(f.Entries) != 1 {
		return b, fmt.Errorf("it holds %d counters", len(f.Entries))
	}
	entry := &f.Entries[0]
	scope.Merge(&b.counter, entry.Slots, entry.Times)
	for i := range entry.Tickets {
		b.seats.Merge(pool.Read(&entry.Tickets[i]), f.Time)
	}
	b.time = f.Time
	b.keepsUsage = entry.Flags&frame.KeepUsage != 0
	b.marks = meter.Marks(entry.Marks)
	b.levels = table.ReadLevels(entry, func(t int64) int64 { return t })
	b.levels.Last = cmp.Or(b.levels.Last, f.Time) // a level that does not say when it was last used is dated by its write
	return b, nil
}

// pack encodes the balance under the terms of the check that changed it last.
func (b *balance) pack(check *table.Check) []byte {
	entry := frame.Entry{
		Terms:   check.Wire(),
		Key:     check.Key,
		Slots:   b.counter.AppendSlots(nil, 0, nil),
		Tickets: b.seats.Append(nil, 0),
		Marks:   frame.Marks(b.marks),
	}
	if b.keepsUsage {
		entry.Flags |= frame.KeepUsage
	}
	entry.Times = meter.AppendTimes(nil, check.Scope.Kind, &b.counter, entry.Slots)
	if b.levels.Level.Period != 0 {
		table.PutLevels(&entry, &b.levels, check.Limit, check.Burst)
	}
	var packer frame.Packer
	packer.Add(&entry, math.MaxInt32, nil)
	return packer.Seal(nil, &frame.Header{From: 1, Time: b.time})
}

// apply decides claims against a stored balance, which is empty if there is none, and returns
// what to store, or nil if nothing changed. If the write loses a race, apply is called again with the same claims.
//
// An unreadable balance denies all claims until a reset, since taking it for empty would grant its limit again.
func apply(stored []byte, claims []*decide.Claim, now int64) (value []byte, damage error) {
	b, damage := readBalance(stored, claims[0].Scope)
	b.time = max(b.time, now)
	var lastToChange *decide.Claim
	for _, c := range claims {
		if damage != nil && c.Op == frame.Reset {
			// The reset finds an empty balance and changes nothing, but that must still replace what is stored.
			damage = nil
			lastToChange = c
		}
		if damage != nil {
			c.Decision = c.Unavailable()
			c.Decision.Unwritten = true
			continue
		}
		changed := b.decide(c)
		if changed {
			lastToChange = c
		}
	}
	if lastToChange == nil {
		return nil, damage
	}
	return b.pack(&lastToChange.Check), nil
}
