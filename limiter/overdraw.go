package limiter

import "github.com/natslimit/natslimit/limiter/internal/count/table"

// Overdraw counts a check's cost if its counter is already above the limit, and reports whether it is. It is
// for a caller that counts denied costs too, and spares a flood of denials the round trips of Charge. Peers
// hear of the cost by gossip.
//
// It counts nothing and reports false if the check is invalid, if its rule has several limits, or if this node has
// no copy of the counter.
func (n *Node) Overdraw(check Check) bool {
	e := n.engine
	now := e.clock.now()
	var resolved table.Check
	rule, err := e.rules.Load().resolve(OpCharge, &check, now, &resolved)
	if err != nil || rule.hasSeveral() {
		return false
	}
	// A node whose clock is astray would count in a window that no other node has.
	if e.views.Load().Astray || !e.seesOverdraft(&resolved, now) {
		return false
	}
	// The decision asks for a report to the owner. That is not needed here: the charge that first went over
	// the limit told every node, so none of them admits anything.
	var decision table.Decision
	e.board.Charge(&resolved, now, &decision)
	return true
}

// seesOverdraft reports whether this node has a copy of a check's counter, and that copy is above the limit.
func (e *Engine) seesOverdraft(check *table.Check, now int64) bool {
	inMemory := check.Scope != nil && !check.Strict
	return inMemory && e.table.HasCounts(check) && e.table.Overdrawn(check, now)
}
