package replica

import (
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/due"
	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/membership"
)

// A pass walks the table, a piece in each Step. Every pass counts the keys that lack copies, which
// heartbeats report. A pass that has a confirmed time also drops the strays that are older than that.

const (
	// dropGap is the least time between the starts of two passes that drop strays.
	dropGap = int64(time.Second)
	// countGap is the least time between the end of a pass and the start of one that only counts.
	countGap = int64(5 * time.Second)
)

// shedding is the state of dropping strays, and of counting the keys that lack copies.
type shedding struct {
	// unconfirmed is set until every member has confirmed that it has this node's counters under the present
	// placement.
	unconfirmed bool
	strays      bool      // the table may have some
	short       place.Set // the segments that have a new replica which may not have filled them yet
	lacking     int       // the keys that this node owns and that lack copies, as of the last pass

	pass          *table.Pass // the one under way, or nil
	droppedBefore int64       // the confirmed time of the last pass that dropped
	nextDrop      int64       // no pass that drops starts sooner
	nextCount     int64       // no pass that only counts starts sooner
}

// followPlacement follows a change of placement. short is the segments that have gained a replica which
// lacks them, and lostSegments says that this node is no longer a replica of some.
func (sh *shedding) followPlacement(placement *place.Map, short *place.Set, lostSegments bool) {
	if placement == nil {
		*sh = shedding{} // every node keeps every key, so there are no strays
		return
	}
	// A pass is good for one placement only. If it was dropping strays, it leaves some behind.
	wasDropping := sh.pass != nil && sh.pass.Copied != 0
	if wasDropping || lostSegments {
		sh.strays = true
	}
	sh.pass = nil
	sh.droppedBefore = 0
	sh.nextCount = 0
	sh.short.Add(short)
	sh.unconfirmed = true
}

// confirmedByAll returns a time before which every member that stays has this node's counters. It returns
// zero if some member has not confirmed a time since the present placement began.
func (s *Placer) confirmedByAll(now int64) int64 {
	earliest := now
	for p := range s.Roster.Members {
		if p.State < membership.Leaving {
			earliest = min(earliest, s.peers.Of(p).confirmed)
		}
	}
	if earliest < s.placing.Since {
		return 0
	}
	return earliest
}

// stepShedding goes on with the pass over the table, or starts one if that is due, and returns when to call
// it next. There must be a placement.
func (s *Placer) stepShedding(now int64) int64 {
	sh := &s.shedding
	newStrays := s.Table.Strayed()
	sh.strays = sh.strays || newStrays
	if sh.unconfirmed && s.confirmedByAll(now) != 0 {
		sh.unconfirmed = false
		sh.short = place.Set{}
	}

	short := s.shortSegments()
	counting := s.state == membership.Ready && !short.Empty()
	if !counting {
		sh.lacking = 0
	}
	if sh.pass == nil {
		s.startDropping(short, now)
	}
	if sh.pass == nil && counting && now >= sh.nextCount {
		sh.pass = &table.Pass{Short: *short}
	}
	if sh.pass == nil {
		return due.Never
	}

	more := s.Table.Continue(sh.pass)
	if more {
		return now + due.Pause
	}
	if sh.pass.Strays > 0 {
		sh.strays = true // these had to stay, and wait for a later confirmation
	}
	if counting {
		sh.lacking = sh.pass.Lacking
	}
	sh.pass = nil
	sh.nextCount = now + countGap
	return due.Never
}

// shortSegments returns the segments that have fewer copies than the setting asks for.
func (s *Placer) shortSegments() *place.Set {
	if placement := s.copies.Map; len(placement.Ready) < placement.Replicas {
		return &place.All
	}
	return &s.shedding.short
}

// startDropping starts a pass that drops strays, if there may be some and the members have confirmed a later
// time than the last such pass had.
func (s *Placer) startDropping(short *place.Set, now int64) {
	sh := &s.shedding
	if !sh.strays || s.state != membership.Ready || now < sh.nextDrop {
		return
	}
	confirmed := s.confirmedByAll(now)
	if confirmed <= sh.droppedBefore {
		return
	}
	sh.pass = &table.Pass{Copied: confirmed, Began: now, Short: *short}
	sh.droppedBefore = confirmed
	sh.nextDrop = now + dropGap
	sh.strays = false
	// From here on this node has no full copy of the segments that it lost, and must not claim one to a
	// peer that fills from it.
	s.copies.Sound.Keep(&s.copies.Assigned)
}

// Unconfirmed reports whether some member may still lack counters of this node that it is a replica of. It
// is false if no node is ready.
func (s *Placer) Unconfirmed() bool { return s.shedding.unconfirmed && len(s.copies.Map.Ready) > 0 }
