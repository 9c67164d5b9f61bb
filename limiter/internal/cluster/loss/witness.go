package loss

import (
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/cluster/roster"
	"github.com/natslimit/natslimit/limiter/internal/count/table"
	"github.com/natslimit/natslimit/limiter/internal/count/view"
	"github.com/natslimit/natslimit/membership"
)

const (
	// unseenLife is for how long a node that fell silent is taken to have gone on spending, out of sight.
	unseenLife = int64(10 * time.Minute)
	// Heartbeats to all carry the losses for newsTime after a change, and otherwise once in reminderGap.
	newsTime    = int64(3 * membership.Beat)
	reminderGap = int64(30 * time.Second)
)

// Config is what a Witness works with.
type Config struct {
	Keeper *Keeper
	Roster *roster.Roster
	Views  *view.Tracker
	// Have returns a time on a peer's clock before which this node has all of its changes.
	Have func(*roster.Peer) int64
	// Synced reports whether this node has copied the counts from a peer.
	Synced func() bool
	// LostUntil returns until when this node misses replicas, or zero. See frame.Placing.
	LostUntil func() int64
}

// Witness enters in a ledger the losses that follow from the coming and going of nodes.
type Witness struct {
	Config
	joined bool
	// ifAlone has what a state file leaves in doubt. Nodes that have been running know better, so it is entered only
	// if this node finds none.
	ifAlone []frame.Loss
	// waitsUntil is set while this node lacks segments whose replicas may yet come back. It is when that hope ends.
	waitsUntil int64
	// remindAt is when a heartbeat to all is next to carry the losses.
	remindAt int64
}

// Departed takes in a peer that has just stopped being a member.
func (w *Witness) Departed(p *roster.Peer, now int64) {
	switch p.State {
	case membership.Joining:
		// It has spent nothing.
	case membership.Left:
		// If it left anything unsent, its goodbye has said so, and this does not mend that.
		w.Keeper.Add(now, mended(p.ID, p.Data.BeatSent, now))
	default:
		w.Keeper.Add(now, w.lossOf(p))
	}
}

// lossOf returns what is lost if a peer is never heard again.
func (w *Witness) lossOf(p *roster.Peer) frame.Loss {
	from := p.Met()
	if have := w.Have(p); have != 0 {
		from = have - p.Skew()
	}
	return vanished(p.ID, p.Data.BeatSent, from, p.Heard()+unseenLife)
}

func vanished(node membership.ID, seen, from, until int64) frame.Loss {
	return frame.Loss{Cause: frame.Vanished, Subject: uint64(node), Seen: seen, From: max(0, from-table.ChangeSlack), Until: until}
}

func mended(node membership.ID, seen, now int64) frame.Loss {
	return frame.Loss{Cause: frame.Vanished, Subject: uint64(node), Seen: seen, Until: now, Mended: true}
}

// LeavesEarly enters that this node says goodbye though its peers may lack its spending from some time on.
func (w *Witness) LeavesEarly(from, now int64) {
	w.Keeper.Add(now, vanished(w.Roster.Self, now, from, now))
}

// Review looks for what has changed. Call it often.
func (w *Witness) Review(now int64) {
	w.reviewJoin(now)
	w.reviewReplicas(now)
	for _, loss := range w.Keeper.All(now) {
		if loss.Cause != frame.Vanished || loss.Mended {
			continue
		}
		// What a member has is not lost. If it goes again before it has been pulled from, Departed reaches back.
		if p := w.Roster.Member(membership.ID(loss.Subject)); p != nil && p.Data.BeatSent > loss.Seen {
			w.Keeper.Add(now, mended(p.ID, p.Data.BeatSent, now))
		}
	}
}

// reviewJoin enters what a node lacks that has joined without a peer to copy from.
func (w *Witness) reviewJoin(now int64) {
	if w.joined || w.Views.Load().Joining {
		return
	}
	w.joined = true
	doubts := w.ifAlone
	w.ifAlone = nil
	if w.Synced() {
		return
	}
	w.Keeper.Add(now, doubts...)
	for _, p := range w.Roster.All() {
		hadCounts := p.Data.Beat != nil && p.Data.Beat.Keys > 0 && p.State != membership.Joining
		if hadCounts && !p.Live() {
			w.Keeper.Add(now, frame.Loss{Cause: frame.StateLost, Until: now}) // it went before it was copied
		}
	}
}

// LacksReplicas reports whether this node is a replica of keys whose counts may have gone with their former ones.
func LacksReplicas(v *view.View) bool {
	if v.Copies == nil || !v.Copies.Lost || v.Joining {
		return false
	}
	unsound := v.Copies.Filled.Without(&v.Copies.Sound)
	return !unsound.Empty()
}

// reviewReplicas enters a loss when the cluster stops waiting for lost replicas. Until then the view tells of it,
// and they may yet come back with their counts.
func (w *Witness) reviewReplicas(now int64) {
	// The wait ends by the clocks of several nodes, which differ.
	if w.waitsUntil != 0 && now >= w.waitsUntil-int64(membership.Beat) {
		w.Keeper.Add(now, frame.Loss{Cause: frame.ReplicasLost, Until: w.waitsUntil})
	}
	w.waitsUntil = 0
	if !LacksReplicas(w.Views.Load()) {
		return
	}
	w.waitsUntil = w.LostUntil()
	for p := range w.Roster.Members {
		if b := p.Data.Beat; b != nil && b.LostUntil != 0 {
			w.waitsUntil = max(w.waitsUntil, b.LostUntil-p.Skew())
		}
	}
}

// ForBeat returns the losses for a heartbeat with some bytes of room, which is to all or to one peer.
func (w *Witness) ForBeat(toAll bool, room int, now int64) []frame.Loss {
	if !w.Keeper.KeepsAny() {
		return nil
	}
	if toAll {
		isNews := now-w.Keeper.lastChange() < newsTime
		if !isNews && now < w.remindAt {
			return nil
		}
		w.remindAt = now + reminderGap
	}
	return shrink(w.Keeper.All(now), room/frame.LossBytes)
}

// ForGoodbye is ForBeat for the last heartbeat. It adds the members that have been silent since another joined. One
// may have crashed, and the other would never know of it. Any that is alive mends this with its next heartbeat.
func (w *Witness) ForGoodbye(room int, now int64) []frame.Loss {
	if !w.Keeper.KeepsAny() {
		return nil
	}
	var lastJoin int64
	for p := range w.Roster.Members {
		lastJoin = max(lastJoin, p.Met())
	}
	losses := w.Keeper.All(now)
	for p := range w.Roster.Members {
		if p.State != membership.Joining && p.Heard() < lastJoin && len(losses) < room/frame.LossBytes {
			losses, _ = add(losses, w.lossOf(p))
		}
	}
	return shrink(losses, room/frame.LossBytes)
}

// ForFile returns the losses for a state file that is taken at a time. final says that the node has said goodbye.
// Any other file will be restored only after a crash, and so reports the loss of what came after it.
func (w *Witness) ForFile(final bool, taken int64) []frame.Loss {
	if !w.Keeper.KeepsAny() {
		return nil
	}
	own := vanished(w.Roster.Self, taken, taken, taken)
	if final {
		own = mended(w.Roster.Self, taken+1, taken) // this mends an early goodbye too
	}
	losses, _ := add(w.Keeper.All(taken), own)
	for _, doubt := range w.ifAlone {
		losses, _ = add(losses, doubt)
	}
	return losses
}

// Restored takes in the end of a state file that a node took at a time.
func (w *Witness) Restored(writer membership.ID, end *frame.Chunk, taken, now int64) {
	for _, loss := range end.Losses {
		// What the file mends must reach the nodes that start now. Its writer may have run until now.
		if loss.Mended || loss.Subject == uint64(writer) {
			loss.Until = max(loss.Until, now)
		}
		w.Keeper.Add(now, loss)
	}
	if len(end.Losses) == 0 {
		return // its writer kept no usage
	}
	// The writer's peers went on without it. What they spent then lies in their own files, which mend this.
	for _, peer := range end.Heard {
		w.ifAlone = append(w.ifAlone, vanished(peer.Node, peer.Time, taken, now))
	}
}

// RestoredInPart takes in that some of a state file could not be restored.
func (w *Witness) RestoredInPart(now int64) {
	w.ifAlone = append(w.ifAlone, frame.Loss{Cause: frame.StateLost, Until: now})
}
