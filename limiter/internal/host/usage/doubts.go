package usage

import (
	"fmt"
	"slices"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/loss"
	"github.com/natslimit/natslimit/limiter/internal/count/meter"
	"github.com/natslimit/natslimit/membership"
)

// maxLossWarnings bounds the warnings of a page that tell of losses.
const maxLossWarnings = 8

// Doubts is what one node knows of usage that may have been lost.
type Doubts struct {
	Losses []frame.Loss `json:",omitempty"`
	// LacksReplicas is set while the node has keys whose former replicas have all gone, and may yet come back.
	LacksReplicas bool `json:",omitempty"`
	// Members has the ids of the nodes that it takes for live.
	Members []string `json:",omitempty"`
}

// span is a stretch of time, which includes its start and not its end.
type span struct{ start, end int64 }

// spanOf returns the time whose usage is asked for under a limit. With otherPeriods, a key that was lost may have had
// any periods of that length, and the span covers them all.
func (s *selection) spanOf(limit *meter.Scope, otherPeriods bool) span {
	if !otherPeriods {
		epoch := s.epochOf(limit)
		return span{limit.Start(epoch), limit.Gone(epoch)}
	}
	longest := int64(limit.Length() + time.Hour) // clocks that are put back lengthen a period
	if s.previous {
		return span{s.at - 2*longest, s.at}
	}
	return span{s.at - longest, s.at + longest}
}

// weighDoubts warns of each loss that the nodes know of and that concerns the page's periods.
func (p *Page) weighDoubts(replies []Reply, now int64) {
	var ledger loss.Ledger
	otherPeriods := false
	for _, reply := range replies {
		ledger.Add(now, reply.Losses...)
		otherPeriods = otherPeriods || reply.Memory.OtherPeriods || reply.Strict.OtherPeriods
		if reply.LacksReplicas && !p.onlyStrict() {
			p.Warn("some keys may have gone with all of their replicas; if those nodes have state files, start them again")
		}
	}
	if p.isOutdated(otherPeriods, now) {
		p.Warn("the export began so long ago that its period may no longer be kept; start it again")
	}

	warned := 0
	for _, l := range ledger.All(now) {
		// A node that is some node's member has answered, or has a warning of its own.
		isMember := func(reply Reply) bool { return slices.Contains(reply.Members, membership.ID(l.Subject).String()) }
		if l.Mended || (l.Cause == frame.Vanished && slices.ContainsFunc(replies, isMember)) {
			continue
		}
		concerned := func(limit *meter.Scope) bool { return p.concerns(l, limit, otherPeriods) }
		if warned < maxLossWarnings && slices.ContainsFunc(p.limits, concerned) {
			p.Warn(describe(l))
			warned++
		}
	}
}

// onlyStrict reports whether all the usage that is asked for lies on JetStream, where no node can lose it.
func (s *selection) onlyStrict() bool { return s.strict != nil && len(s.limits) == 1 }

// isOutdated reports whether the counters may have dropped a period since the export began.
func (s *selection) isOutdated(otherPeriods bool, now int64) bool {
	if otherPeriods && s.previous {
		return now-s.at >= meter.ExportGrace
	}
	return slices.ContainsFunc(s.limits, func(limit *meter.Scope) bool {
		const shortfall = 3 * 24 * time.Hour // of the shortest month against the longest
		shortest := max(limit.Length()-shortfall, 23*time.Hour)
		otherHasGone := otherPeriods && now-s.at >= int64(shortest)
		return otherHasGone || s.epochOf(limit) < limit.FirstKept(now)
	})
}

// concerns reports whether a loss may have taken usage that is asked for under a limit.
func (s *selection) concerns(l frame.Loss, limit *meter.Scope, otherPeriods bool) bool {
	touchesStrict := l.Cause == frame.Shadowed || l.Cause == frame.Uncounted || l.Cause == frame.LeftCalendar
	namesLimit := touchesStrict || l.Cause == frame.Evicted || l.Cause == frame.NotKept || l.Cause == frame.LeftStrict
	if namesLimit && l.Subject != 0 && l.Subject != loss.SubjectOf(limit) {
		return false
	}
	asked := s.spanOf(limit, otherPeriods)
	switch {
	case l.Cause == frame.NotKept && otherPeriods:
		return s.previous && s.at-int64(limit.Length()) <= l.Until
	case l.Cause == frame.NotKept:
		// The period in which keeping began had its counts already, and they were kept.
		return asked.end <= l.Until
	case limit == s.strict && !touchesStrict:
		return false
	}
	return l.From < asked.end && l.Until >= asked.start
}

// describe words a loss for an operator.
func describe(l frame.Loss) string {
	from, until := timeText(l.From), timeText(l.Until)
	switch l.Cause {
	case frame.Vanished:
		node := "a node"
		if l.Subject != 0 {
			node = "node " + membership.ID(l.Subject).String()
		}
		if l.From == 0 {
			return node + " stopped before other nodes had copied its keys, so totals may be short or missing"
		}
		return fmt.Sprintf("%s crashed, was cut off or was stopped in haste, so totals may lack what it counted from %s on", node, from)
	case frame.Evicted:
		return "counters that keep usage filled a node, and some were evicted, so totals may be short or missing; raise max_keys"
	case frame.ReplicasLost:
		return fmt.Sprintf("some keys went with all of their replicas before %s, so their totals may be short or missing", until)
	case frame.StateLost:
		return fmt.Sprintf("at %s a node started with a damaged state file or none, and no peer gave it the counts, so totals may be short or missing", until)
	case frame.NotKept:
		return fmt.Sprintf("keep_usage was turned on at %s, and periods that had ended by then were not kept", until)
	case frame.LeftStrict:
		return fmt.Sprintf("the limit was strict until %s, and totals lack what it counted until then", until)
	case frame.LeftCalendar:
		return fmt.Sprintf("the strict limit had another calendar until %s, and totals may lack what it counted until then", until)
	case frame.Uncounted:
		return fmt.Sprintf("keep_usage was turned on at %s, and totals lack what unlimited keys used until then", until)
	case frame.Shadowed:
		return fmt.Sprintf("from %s to %s a shadow limit let checks pass that would have been denied, and its totals lack them; to count all, make it unlimited and not shadow", from, until)
	}
	return fmt.Sprintf("a node of a later release reports that usage from %s to %s may have been lost", from, until)
}

func timeText(t int64) string { return time.Unix(0, t).UTC().Format(time.RFC3339) }
