package table

import (
	"time"

	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/fabric/pace"
	"github.com/natslimit/natslimit/limiter/internal/count/budget"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
)

// record is a counter as the store keeps it: its slots, and its state.
type record = crdt.Record[state]

// state is what a node keeps with a counter's slots. There is one for every key, so it is packed.
type state struct {
	limit   int64 // that of the terms under which the counter was last used
	account budget.Account
	seen    int64        // when the latest check came
	more    *meter.State // only for a token bucket, or a counter with marks
	signals pace.Signals
	spent   uint32 // when this node last spent, in milliseconds that wrap
	touched uint32 // when the counter last changed, here or by a merge, in Unix seconds
	life    uint16 // the low part of this node's writer
	// amended, unless zero, is the second in which this node changed slots other than its own
	// latest, on a clock that runs from 1 to amendCycle.
	amended uint8
	flags   frame.TermFlags // those of the terms, and Denied, Overdrawn and Everywhere
}

// amendCycle is the number of seconds that state.amended can tell apart.
const amendCycle = 255

func (s *state) has(flag frame.TermFlags) bool { return s.flags&flag != 0 }

// bucket returns a token bucket's state, or nil if the counter is none or has no level yet.
func (s *state) bucket() *meter.State {
	if s.more == nil || s.more.Level.Period == 0 {
		return nil
	}
	return s.more
}

// extended returns more, which it makes if need be.
func (s *state) extended() *meter.State {
	if s.more == nil {
		s.more = new(meter.State)
	}
	return s.more
}

func (s *state) burst() int64 {
	if b := s.bucket(); b != nil {
		return b.Burst
	}
	return s.limit
}

// amendedSince reports whether the counter may have been amended since a time, and otherwise
// forgets that it was. A clock that wraps can only make an amendment seem recent, which costs a larger entry.
func (s *state) amendedSince(since, now int64) bool {
	if s.amended == 0 {
		return false
	}
	latest := now/1e9 + 1 // the counter's clock may be a moment ahead
	age := (latest - int64(s.amended-1)) % amendCycle
	if latest-age >= since/1e9 {
		return true
	}
	s.amended = 0
	return false
}

// millis and seconds shorten a time to what state has room for.
func millis(now int64) uint32  { return uint32(now / int64(time.Millisecond)) }
func seconds(now int64) uint32 { return uint32(now / int64(time.Second)) }

// noRecord stands in for a counter that does not exist. It is only read.
var noRecord record

// readRecord sets m to a record under the terms that it was last used under.
func (t *Table) readRecord(m *meter.Meter, r *record, now int64) {
	name, key := r.ID()
	c := counter{table: t, view: t.cfg.Views.Load(), key: key, Terms: r.Data.lastTerms(t.cfg.Scopes.Named(name))}
	c.Record, c.Now = r, now
	c.read(m)
}

// lastTerms returns the terms under which a counter of a scope was last used.
func (s *state) lastTerms(scope *meter.Scope) policy.Terms {
	return policy.Terms{Scope: scope, Limit: s.limit, Burst: s.burst(), Flags: s.flags & policy.RuleFlags}
}

// counter is a locked place in the store, seen under some terms. Its Record is nil if there is none.
type counter struct {
	crdt.Handle[state]
	policy.Terms
	key   string
	table *Table
	view  *view.View
	// copyState says whether this node is a replica of the key, and has been given its counts.
	copyState view.CopyState
	// lost says that the key's counts may have gone with its replicas.
	lost bool
}

// open locks a counter. The caller must Close it.
func (t *Table) open(c *counter, terms *policy.Terms, key string, now int64) {
	t.store.Open(&c.Handle, &terms.Scope.Scope, key, now)
	c.key, c.table = key, t
	// The view is read under the counter's lock, so that a node which has answered a new owner's
	// last call cannot go on deciding as the old one.
	c.view = t.cfg.Views.Load()
	c.setTerms(terms)
}

// openBeside opens the same key's counter under another limit of the rule. It needs no Close of its own.
func (c *counter) openBeside(other *counter, terms *policy.Terms) {
	c.OpenBeside(&other.Handle, &terms.Scope.Scope, c.key)
	other.key, other.table = c.key, c.table
	other.view = c.view
	other.setTerms(terms)
}

func (c *counter) setTerms(terms *policy.Terms) {
	c.Terms = *terms
	c.Flags |= c.state().flags & frame.KeepUsage // see usage.go
	if c.view.Copies != nil {
		c.copyState, c.lost = copyStateOf(c.view, terms, c.key)
	}
}

// openOrCreate is open that makes the record, and room for it, if need be. It reports whether it did.
func (t *Table) openOrCreate(c *counter, terms *policy.Terms, key string, now int64) (made bool) {
	for {
		t.open(c, terms, key, now)
		if c.Record != nil {
			return false
		}
		if c.createEmpty(now) {
			return true
		}
		c.Close() // eviction locks other counters
		t.evict(c.addNeed(crdt.Need{}), now)
	}
}

// createEmpty is create for a record that may stay without spending, and then expires at once.
func (c *counter) createEmpty(now int64) bool {
	if !c.create() {
		return false
	}
	c.Record.Data.limit, c.Record.Data.flags = c.Limit, c.Flags
	c.Keep(now + 1)
	return true
}

// create makes the record. It reports false if the store is full.
func (c *counter) create() bool {
	c.table.adopt(&c.Terms)
	var made bool
	if c.keepsUsage() {
		made = c.CreatePinned(&c.Scope.Scope, c.key)
	} else {
		made = c.Create(&c.Scope.Scope, c.key)
	}
	if !made {
		return false
	}
	c.startKeeping()
	c.showWatchers()
	c.Record.Data.life = uint16(c.table.life.Load())
	if c.copyState == view.Elsewhere {
		c.table.strayed.Store(true)
	}
	if c.view.Placement() != nil {
		c.Tag(tagOf(c.Scope.Home(c.key)))
	}
	return true
}

// ensureRecord is create for a counter that may have its record already.
func (c *counter) ensureRecord() bool { return c.Record != nil || c.create() }

// state returns the record's state, or that of a key never seen, which must not be changed.
func (c *counter) state() *state { return &c.record().Data }

func (c *counter) record() *record {
	if c.Record == nil {
		return &noRecord
	}
	return c.Record
}

// writer returns the name under which this node spends on the counter, which must have a record.
func (c *counter) writer() uint64 {
	return uint64(c.table.self)<<frame.LifeBits | uint64(c.Record.Data.life)
}

// spare returns a writer of this node that spends nothing. A token bucket records under it the units that
// come back of charges whose slots have expired.
func (c *counter) spare() uint64 { return c.writer() ^ 1<<(frame.LifeBits-1) }

// owned reports whether this node is the key's owner.
func (c *counter) owned() bool { return c.view.Owns(c.Scope.Home(c.key)) }

// read sets m, which must be zero, to the counter.
func (c *counter) read(m *meter.Meter) {
	r := c.record()
	m.Scope, m.Counter = c.Scope, &r.Counter
	m.Limit, m.Burst = c.Limit, c.Burst
	m.KeepsUsage = c.keepsUsage()
	if r.Data.more != nil {
		m.Marks = &r.Data.more.Marks
	}
	if b := r.Data.bucket(); b != nil {
		retireSlots(r, c.Scope, c.Now)
		m.Load(&b.Levels)
	} else if c.Seated() {
		c.readSeats(m)
	}
	if c.Flags&frame.Share != 0 {
		m.Side = c.view.Side
	}
	m.Start(c.Now)
}

// write stores the terms, and the level that m was left with.
func (c *counter) write(m *meter.Meter) {
	s := &c.Record.Data
	if s.flags&policy.EverywhereFlags != c.Flags&policy.EverywhereFlags {
		c.changeFlags()
	}
	c.startKeeping()
	s.limit = c.Limit
	s.flags = (s.flags &^ policy.RuleFlags) | c.Flags
	s.account.Meet(c.Burst)
	if c.Scope.Kind != meter.Bucket {
		return
	}
	b := s.extended()
	m.Save(&b.Levels)
	if b.Other != nil {
		c.keep(b.FullAt()) // a level under another limit may take longer to refill
	}
}

// lastCallGrace is how much longer than the owner a peer keeps a counter that has had a last call.
// Without the counter the peer would take a full share, for which the owner keeps no margin until it has
// dropped its own copy. If the owner charges that copy first, gossip has this long to say so.
const lastCallGrace = int64(10 * time.Second)

// keep puts off the record's expiry, given when its counts stop mattering.
func (c *counter) keep(until int64) {
	if c.Record.Data.account.HadLastCall() && until+lastCallGrace > c.Record.Expires() && !c.owned() {
		until += lastCallGrace
	}
	c.Keep(until)
}

// changed queues this node's latest slots for gossip.
func (c *counter) changed() {
	c.Record.Data.touched = seconds(c.Now)
	if c.Changed() {
		c.table.cfg.Wake()
	}
}

// amended queues all slots for gossip.
func (c *counter) amended() {
	c.Record.Data.amended = uint8(1 + c.Now/1e9%amendCycle)
	c.changed()
}

// observe tells the pacer of gossip that a check has come, and how full it left the counter.
func (c *counter) observe(cost int64, pressure float64) {
	s := &c.Record.Data
	silence := max(c.Now-s.seen, 1)
	// Velocity is the rate at which units are asked for, over the rate that the limit allows.
	velocity := 0.0
	if s.seen != 0 {
		velocity = float64(cost) * float64(c.Scope.Length()) / (float64(silence) * float64(max(c.Limit, 1)))
	}
	s.seen = c.Now
	rose := c.table.cfg.Pacer.Observe(&s.signals, silence, pressure, velocity)
	if rose {
		c.table.cfg.Wake()
	}
}
