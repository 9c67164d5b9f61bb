package decide

import (
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/due"
)

// ask is a claim that was sent to a peer, and waits for its answer.
type ask struct {
	claim          *Claim
	to             *roster.Peer
	sent, deadline int64
	// reported is how much of its flight's local spending the ask told of.
	reported int64
}

// openAsks numbers the asks from 1 on, and finds them by number. Answers come nearly in order, so a list serves.
type openAsks struct {
	// list has the asks from number dropped+1 on. One that has ended has no claim.
	list    []ask
	dropped uint64
	// due is no later than the first deadline of an open ask.
	due int64
}

// add opens an ask, and returns its number.
func (o *openAsks) add(sent ask) (id uint64) {
	o.list = append(o.list, sent)
	o.due = min(o.due, sent.deadline)
	return o.dropped + uint64(len(o.list))
}

// find returns the ask with a number, or nil unless that is open and was sent to a peer.
func (o *openAsks) find(id uint64, from *roster.Peer) *ask {
	// For a number that has been dropped, this wraps round to beyond the list.
	i := id - o.dropped - 1
	if i >= uint64(len(o.list)) || o.list[i].claim == nil || o.list[i].to != from {
		return nil
	}
	return &o.list[i]
}

// take ends and returns the ask that find does.
func (o *openAsks) take(id uint64, from *roster.Peer) (taken ask, ok bool) {
	open := o.find(id, from)
	if open == nil {
		return ask{}, false
	}
	taken = *open
	*open = ask{}
	for len(o.list) > 0 && o.list[0].claim == nil {
		o.list = o.list[1:]
		o.dropped++
	}
	if len(o.list) == 0 {
		o.due = due.Never
	}
	return taken, true
}

// takeIf ends and returns the asks that match.
func (o *openAsks) takeIf(match func(ask) bool) (taken []ask) {
	// take shortens the list, so the numbers are worked out from how it stands now.
	list, firstID := o.list, o.dropped+1
	for i, open := range list {
		if open.claim != nil && match(open) {
			o.take(firstID+uint64(i), open.to)
			taken = append(taken, open)
		}
	}
	return taken
}

// takeLate ends and returns the asks that have run out of time.
func (o *openAsks) takeLate(now int64) []ask {
	if now < o.due {
		return nil
	}
	late := o.takeIf(func(open ask) bool { return now >= open.deadline })
	o.due = due.Never
	for _, open := range o.list {
		if open.claim != nil {
			o.due = min(o.due, open.deadline)
		}
	}
	return late
}

// takeStranded ends and returns the asks that wait for a peer which has departed.
func (o *openAsks) takeStranded(p *roster.Peer) []ask {
	return o.takeIf(func(open ask) bool { return open.to == p })
}
