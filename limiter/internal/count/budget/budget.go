// Package budget says who may spend how much of a key's headroom without asking. It is pure arithmetic on one
// node's Account: it has no lock and no clock, and package table calls it under the counter's lock.
//
// Take a limit of 1000 on 5 nodes. Each node may spend a share of up to 50 without asking. The key's owner cannot
// see that spending, so it keeps back a margin of 5 × 50. It admits by itself only while 250 would be left. For
// a cost that reaches into those, it makes a last call: every node gives up its share and reports what it has
// spent. The owner then knows the true headroom, and may admit all of it.
//
// In general, with N nodes, a share is min(headroom, ceiling) / 4N and the margin is N × (ceiling / 4N). The
// ceiling starts at the burst, and a last call sets it to zero.
//
// # Why this never admits more than the limit
//
// The argument is that the true headroom always covers what the nodes may still spend of their shares.
//
//  1. No node's ceiling is above the owner's, so all shares together are at most the margin. At the start that is
//     a quarter of the limit or less, and so is covered.
//  2. Spending from a share lowers the true headroom and what is left of that share alike, so the rest stays
//     covered (WithinShare).
//  3. Spending that the owner has not heard of is unconfirmed on the node that did it, and so counts against that
//     node's share. What the owner has not heard of, and what may still be spent, are thus at most the margin
//     together. The owner admits only if the headroom that it sees leaves the margin (LeavesMargin), so its own
//     spending takes nothing that the shares need.
//  4. A share is renewed only by such an admission, and only by as much as the ask told the owner of (Confirm).
//     So the owner has just seen to it that full shares are covered again.
//  5. A node that answers a last call gives up its share before it reports (Stop). Once all have answered, no
//     share is left to cover and the owner has every count, so it can admit exactly up to the limit.
//  6. When there is room again, the owner raises its ceiling to the headroom that it has (Raise), a quarter of
//     which is the new margin. Peers get that ceiling only afterwards, in a verdict (Grant), which keeps 1 true.
//
// # When messages are lost
//
// A lost ask or verdict confirms nothing, so the asker has less of a share than it could. A peer that misses a
// last call keeps its share, and a node that no owner answers spends an even part of the headroom
// (WithinEvenPart). Both can pass the limit, so the answers that are given then are marked as degraded.
//
// The argument also assumes that no node crashes with its spending unreported, and that the owner has met the
// highest burst that any node uses (Meet). docs/reference/guarantees.md says how much can pass otherwise.
package budget

import "github.com/natslimit/natslimit/crdt"

// shareDivisor sets what may go unreported: all shares together are a quarter of the headroom.
const shareDivisor = 4

// Account is one node's standing on one key. The zero value is a key never seen.
type Account struct {
	// unconfirmed is what this node spent on its own since the owner last vouched for it.
	unconfirmed int64
	// packed has, from the lowest bit up: HadLastCall, the 8 bits of Called, and the ceiling. There is an account
	// for every key, so they share a word.
	packed uint64
}

const (
	stoppedBit   = 1
	versionShift = 1
	ceilingShift = 9
)

// Room is what a decision rests on.
type Room struct {
	// Headroom is what this node sees, and Burst the most that the limit allows at once.
	Headroom, Burst int64
	// Nodes is the number of nodes that have shares of the key.
	Nodes int64
}

// Unconfirmed returns what this node spent on its own that the owner has not vouched for.
func (a *Account) Unconfirmed() int64 { return a.unconfirmed }

// HadLastCall reports whether the key has had a last call. From then on only its owner sets the ceiling.
func (a *Account) HadLastCall() bool { return a.packed&stoppedBit != 0 }

// Ceiling returns the cap on the headroom that shares are taken from. Until a last call it is the
// highest burst seen. On the owner, it is the highest that any peer may have.
func (a *Account) Ceiling(burst int64) int64 {
	if a.HadLastCall() {
		burst = 0
	}
	return max(int64(a.packed>>ceilingShift), burst)
}

func (a *Account) setCeiling(ceiling int64) {
	a.packed = a.packed&(1<<ceilingShift-1) | uint64(ceiling)<<ceilingShift
}

// Meet notes that some node decides the key under a burst. Nodes may differ in that, as just after a change of
// rule, and the margin must cover the shares of the highest.
func (a *Account) Meet(burst int64) { a.setCeiling(a.Ceiling(burst)) }

// WithinShare reports whether this node may spend a cost on its own.
func (a *Account) WithinShare(cost int64, r Room) bool {
	share := min(r.Headroom, a.Ceiling(r.Burst)) / (shareDivisor * r.Nodes)
	return a.unconfirmed+cost <= share
}

// OftenAsks estimates whether nodes that take a key's checks in turn would often find a cost beyond their share.
func OftenAsks(cost int64, r Room) bool {
	// Each ask renews the share, so one that pays for this many checks makes asks rare.
	const manyChecks = 16
	share := r.Headroom / (shareDivisor * r.Nodes)
	// The first share is had without an ask. Checks fall unevenly, so a node may have spent twice its part.
	spent := 2 * (r.Burst - r.Headroom) / r.Nodes
	return share < manyChecks*cost && spent+cost > share
}

// WithinEvenPart reports whether a node that no owner answers may spend a cost. Its part is of the headroom that
// it saw before it began to spend alone. That is rounded up, or a headroom below the number of nodes would go unused.
func (a *Account) WithinEvenPart(cost int64, r Room) bool {
	part := (a.unconfirmed + r.Headroom + r.Nodes - 1) / r.Nodes
	return a.unconfirmed+cost <= part
}

// LeavesMargin reports whether the owner may admit a cost without a last call.
func (a *Account) LeavesMargin(cost int64, r Room) bool {
	largestShare := a.Ceiling(r.Burst) / (shareDivisor * r.Nodes)
	return cost <= r.Headroom-largestShare*r.Nodes
}

// HasShares reports whether the ceiling lets any node spend on its own.
func (a *Account) HasShares(r Room) bool { return a.Ceiling(r.Burst) >= shareDivisor*r.Nodes }

// SpendAlone records spending that the owner does not know of.
func (a *Account) SpendAlone(cost int64) { a.unconfirmed = min(a.unconfirmed+cost, crdt.MaxValue) }

// SpendAsOwner records a charge by the owner, which confirms its own earlier ones.
func (a *Account) SpendAsOwner() { a.unconfirmed = 0 }

// Raise lifts the owner's ceiling to the headroom that a cost has left, if a share of that could pay for such a
// cost. A smaller share would save no ask, and its margin would bring on another last call. Peers learn the new
// ceiling when they next ask.
func (a *Account) Raise(cost int64, left Room) {
	if left.Headroom <= a.Ceiling(left.Burst) {
		return
	}
	sharePays := left.Headroom/(shareDivisor*left.Nodes) >= cost
	// A peer may have dropped an empty counter, and its ceiling with it. It then takes a share unasked.
	wasEmpty := left.Headroom+cost == left.Burst
	if sharePays || wasEmpty {
		a.setCeiling(left.Headroom)
	}
}

// Confirm takes in that the owner has vouched for some units.
func (a *Account) Confirm(units int64) { a.unconfirmed = max(0, a.unconfirmed-units) }

// Stop ends this node's share until the owner grants a new ceiling.
func (a *Account) Stop() { a.packed = stoppedBit }

// Grant takes the ceiling from an owner's verdict, and whether the owner's copy has had a last call.
func (a *Account) Grant(ceiling int64, hadLastCall bool) {
	a.packed = uint64(ceiling) << ceilingShift
	if hadLastCall {
		a.packed |= stoppedBit
	}
}

// Called returns the version of the view in which this node completed a last call, or zero.
func (a *Account) Called() uint8 { return uint8(a.packed >> versionShift) }

// SetCalled sets what Called returns, until the next Stop or Grant.
func (a *Account) SetCalled(version uint8) {
	a.packed = a.packed&^(0xff<<versionShift) | uint64(version)<<versionShift
}
