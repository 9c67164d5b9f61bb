package table

import (
	"github.com/natslimit/natslimit/crdt"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
)

// Log is the order in which counters changed here. Each change is tagged with one more than its
// counter's segment, or with zero if it is for every node.
type Log struct {
	table *Table
}

// Log returns the table's log.
func (t *Table) Log() Log { return Log{t} }

// Dirty reports whether there are changes that Collect would add.
func (l Log) Dirty() bool { return l.table.store.Dirty() }

// Head returns the position of the latest change.
func (l Log) Head() uint64 { return l.table.store.Head() }

// Trim forgets the changes up to a position.
func (l Log) Trim(through uint64) { l.table.store.Trim(through) }

// Collect adds the changes that have been made since the last call.
func (l Log) Collect() {
	if l.table.cfg.Views.Load().Placement() == nil {
		l.table.store.Collect()
		return
	}
	where := locator{scopes: l.table.cfg.Scopes}
	l.table.store.CollectTagged(func(r *record) crdt.Tag {
		if hash, placed := where.home(r); placed {
			return tagOf(hash)
		}
		return 0
	})
}

// HasFor reports whether a change after a position is for a replica of some segments.
func (l Log) HasFor(segments *place.Set, after uint64) bool {
	return l.table.store.AnyTagged(after, tagsOf(segments))
}

// tagOf returns the tag of the placed key with a hash.
func tagOf(hash uint64) crdt.Tag { return 1 + crdt.Tag(place.Of(hash)) }

// tagsOf accepts the tags of the counters that are for a replica of some segments, or all if that is nil.
func tagsOf(segments *place.Set) func(crdt.Tag) bool {
	return func(tag crdt.Tag) bool { return tag == 0 || segments == nil || segments.Has(place.Segment(tag-1)) }
}
