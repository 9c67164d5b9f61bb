package override

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
)

// Book is a node's copy of the bucket. It does no I/O, and is safe for concurrent use.
type Book struct {
	index  *Index
	prefix string
	log    *slog.Logger
	state  atomic.Pointer[State]

	mu sync.Mutex
	// records has what is known of each entry in the bucket. Its keys are the hashes of the entries'
	// names, which have no pointer for the garbage collector to follow.
	records map[xxh3.Uint128]record
	// outdated names the records whose stored value no longer states the override in force. See released.go.
	outdated map[xxh3.Uint128]bool
	// nextExpiry is a time before which no override ends. It is zero if none is timed.
	nextExpiry time.Time
	// loaded is set once the bucket has been read. The log lists only the changes after that.
	loaded bool
	// lastRule is the rule of the latest override read. A run of overrides of one rule shares this string.
	lastRule string
}

// record is what a book knows of one entry of the bucket. The entry is in force if override is set, has
// ended if ended is set, and is unreadable if neither is.
type record struct {
	revision uint64
	// storedHash is the hash of the value in the bucket, and hash that of the override in force. They
	// differ once a timed override has given way to the standing one.
	storedHash, hash uint64
	override         *admin.Override
	// ended is when this node found the override deleted or expired.
	ended time.Time
	// loadedEnded is set if a read of the whole bucket found it ended. It may have ended long before,
	// so other nodes may drop it at any time.
	loadedEnded bool
}

// State describes a Book at one moment. It never changes.
type State struct {
	// Count is the number of overrides in force, and Unreadable that of the entries that are ignored.
	Count, Unreadable int
	// Hash is the XOR of the hashes of the overrides in force. Nodes compare theirs.
	Hash uint64
	// Position is how far the bucket has been read.
	Position kv.Position
	// Err says why the bucket cannot be followed, if it cannot.
	Err error
	// Replaced is closed once there is a later state.
	Replaced chan struct{}
}

// NewBook makes the empty book of the cluster with a prefix. The book keeps index up to date.
func NewBook(index *Index, prefix string, log *slog.Logger) *Book {
	b := &Book{
		index:    index,
		prefix:   prefix,
		log:      log,
		records:  map[xxh3.Uint128]record{},
		outdated: map[xxh3.Uint128]bool{},
	}
	b.state.Store(&State{Replaced: make(chan struct{})})
	return b
}

// State returns the present state. It never blocks.
func (b *Book) State() *State { return b.state.Load() }

// Record returns what to store so that an ID has the override o, or none if o is nil. The
// record bears the revision that it replaces, or zero if the book knows of none. Record also returns
// the override now in force, if any. It changes nothing.
func (b *Book) Record(id ID, o *admin.Override) (kv.Record, *admin.Override) {
	r := kv.Record{Name: id.entryName(b.prefix)}
	if o != nil {
		r.Value = encode(o)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	known := b.records[hashOf(r.Name)]
	r.Revision = known.revision
	return r, known.override
}

// Take applies an update from the bucket. One that is an error leaves the overrides as they are.
func (b *Book) Take(u kv.Update, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.logOutage(b.State(), u.Err)
	next := *b.State()
	next.Err = u.Err
	if u.Err != nil {
		b.commit(next, nil)
		return
	}
	changes := b.takeRecords(&next, u, now)
	next.Position = u.Position
	if !b.loaded && next.Count > 0 {
		b.log.Info("loaded the overrides", "overrides", next.Count)
	}
	b.commit(next, changes)
	if b.loaded {
		b.logWrites(changes)
	}
	b.loaded = true
}

// takeRecords files the records of an update, and returns what that does to the overrides in force.
func (b *Book) takeRecords(next *State, u kv.Update, now time.Time) []change {
	// What an update of the whole bucket does not name has left the bucket.
	var gone map[xxh3.Uint128]record
	if u.Whole {
		gone = maps.Clone(b.records)
	}
	if len(b.records) == 0 {
		b.records = make(map[xxh3.Uint128]record, len(u.Records)) // spares a large load the map's growth
	}
	changes := make([]change, 0, len(u.Records))
	previous := next.Position.Revision
	for _, stored := range u.Records {
		name := hashOf(stored.Name)
		delete(gone, name)
		// After a gap in the revisions, a deletion of this name may have been overwritten unseen.
		unbroken := !u.Whole && stored.Revision == previous+1
		previous = stored.Revision
		r := b.read(stored, name, unbroken, now)
		r.loadedEnded = u.Whole && !r.ended.IsZero()
		changes = b.replace(next, changes, name, r)
	}
	for name := range gone {
		changes = b.replace(next, changes, name, record{ended: now})
		delete(b.records, name)
		delete(b.outdated, name)
	}
	return changes
}

// read returns the record for a stored entry, whose name has the given hash. unbroken says that the book
// has seen all that was written before the entry.
func (b *Book) read(stored kv.Record, name xxh3.Uint128, unbroken bool, now time.Time) record {
	hash := xxh3.Hash(stored.Value)
	old, known := b.records[name]
	if known && old.storedHash == hash {
		// The same value has come again, as all do when the whole bucket is read anew.
		old.revision = stored.Revision
		return old
	}
	delete(b.outdated, name)
	r := record{revision: stored.Revision, storedHash: hash, hash: hash}
	if stored.Value == nil {
		r.ended = now
		return r
	}
	o, err := b.parse(stored)
	if err != nil {
		b.log.Warn("ignoring an entry in the bucket of overrides", "entry", stored.Name, "error", err)
		return r
	}
	if unbroken {
		b.rescueStanding(name, o, old.override)
	}
	r.override = o
	if hasExpired(o, now) {
		r = b.endTimed(name, r, now)
	} else {
		b.noteExpiry(o)
	}
	bothInForce := r.override != nil && old.override != nil
	if bothInForce && r.hash == old.hash {
		// The bucket has only caught up with what is in force. The same pointer tells replace so.
		r.override = old.override
	}
	return r
}

// parse returns the override in an entry, or says why the entry is none of this cluster's.
func (b *Book) parse(stored kv.Record) (*admin.Override, error) {
	if strings.Contains(stored.Name, ".") {
		return nil, errors.New("its key has a dot, so another program wrote it")
	}
	o, err := decode(stored.Value)
	if err != nil {
		return nil, err
	}
	// Under any other name, one key could have two entries, and a deletion would reach only one.
	if stored.Name != IDOf(o).entryName(b.prefix) {
		return nil, fmt.Errorf("its name is not that of its rule and key under the prefix %s", b.prefix)
	}
	if o.Rule != b.lastRule {
		b.lastRule = o.Rule
	}
	o.Rule = b.lastRule
	return o, nil
}

// replace files a record in place of any with its name, and counts it in next. If that changes the
// override in force, it appends the change to changes.
func (b *Book) replace(next *State, changes []change, name xxh3.Uint128, r record) []change {
	old, known := b.records[name]
	b.records[name] = r
	if known {
		next.count(old, -1)
	}
	next.count(r, 1)
	if old.override != r.override {
		changes = append(changes, change{before: old.override, after: r.override})
	}
	return changes
}

// count adds a record to the totals if sign is 1, and takes it out if sign is -1.
func (s *State) count(r record, sign int) {
	switch {
	case r.override != nil:
		s.Count += sign
		s.Hash ^= r.hash
	case r.ended.IsZero():
		s.Unreadable += sign
	}
}

// commit puts changes in force, and only then shows next and wakes those who wait for it.
func (b *Book) commit(next State, changes []change) {
	if len(changes) > 0 {
		b.index.apply(changes)
	}
	next.Replaced = make(chan struct{})
	previous := b.state.Swap(&next)
	close(previous.Replaced)
}
