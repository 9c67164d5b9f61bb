package replay

import (
	"time"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
)

// A decision is wrong if it denies what fits, or admits what does not, given what the same limiter
// has admitted. A request that waits for another node takes effect at an unknown instant between
// its question and its answer, so a decision counts as wrong only if no such instants make it right.

// wronglyAdmitted counts a key's admissions that do not fit even if each earlier one was spent when
// it was asked for, and this one only once all of them had been answered.
func (h history) wronglyAdmitted(requests []trace.Request, decisions []decision) (wrong int) {
	spent := newAccount(h, newLedger)
	var answered time.Time
	for _, row := range h.rows {
		if r, d := requests[row], decisions[row]; d.allowed {
			answered = later(answered, r.At.Add(d.wait))
			if !spent.fits(answered, r) {
				wrong++
			}
			spent.spend(r.At, r)
		}
	}
	return wrong
}

// wronglyDenied counts a key's denials that fit even if they were decided at once, and every
// admission that was asked for before their answer came first and was spent as late as it can be.
// Of the denials of one block, only the first is judged.
func (h history) wronglyDenied(requests []trace.Request, decisions []decision) (wrong int) {
	spent, unspent := newAccount(h, newLedger), h.rows
	var answered time.Time
	blocks := make([]block, len(spent.ledgers))
	for _, row := range h.rows {
		if decisions[row].allowed {
			continue
		}
		for ; len(unspent) > 0 && unspent[0] < decisions[row].asked; unspent = unspent[1:] {
			if r, d := requests[unspent[0]], decisions[unspent[0]]; d.allowed {
				answered = later(answered, r.At.Add(d.wait))
				spent.spend(answered, r)
			}
		}
		r, d := requests[row], decisions[row]
		justified := false
		for i, t := range spent.termsOf(r) {
			fits := spent.fitsLimit(i, r.At, r)
			mayBeBlocked := d.blocked[i] && r.At.Before(blocks[i].latestEnd)
			justified = justified || !fits || mayBeBlocked
			// The last block may have ended by the time of the answer, and then a request that does not fit starts another.
			mayStartAnother := !fits && !r.At.Add(d.wait).Before(blocks[i].earliestEnd)
			if d.blocked[i] && (!mayBeBlocked || mayStartAnother) {
				blocks[i] = block{r.At.Add(t.block), r.At.Add(d.wait + t.block + time.Millisecond)}
			}
		}
		if !justified {
			wrong++
		}
	}
	return wrong
}

// block is when the last block of one limit may end.
type block struct{ earliestEnd, latestEnd time.Time }

// decideExactly fills in a key's decisions as a log of the last window makes them.
func (h history) decideExactly(requests []trace.Request, decisions []decision) {
	spent := newAccount(h, exactLedger)
	blockEnds := make([]time.Time, len(spent.ledgers))
	for _, row := range h.rows {
		r := requests[row]
		allowed := true
		for i, t := range spent.termsOf(r) {
			blocked := !t.unlimited && r.At.Before(blockEnds[i])
			fits := spent.fitsLimit(i, r.At, r)
			couldFitLater := r.Cost > 0 && t.needs(r.Cost) <= t.burst
			if !blocked && !fits && couldFitLater {
				blockEnds[i] = r.At.Add(t.block)
			}
			allowed = allowed && fits && !blocked
		}
		if allowed {
			decisions[row].allowed = true
			spent.spend(r.At, r)
		}
	}
}

// fullestWindow returns the most that a key got through in any span of one window, as a fraction
// of its limit. It passes over calendar quotas.
func (h history) fullestWindow(requests []trace.Request, decisions []decision) (fullest float64) {
	var logs []*spendLog
	spent := newAccount(h, func(t terms) ledger {
		logs = append(logs, slidingLog(t))
		return logs[len(logs)-1]
	})
	for _, row := range h.rows {
		if !decisions[row].allowed {
			continue
		}
		r := requests[row]
		spent.spend(r.At, r)
		for i, t := range spent.termsOf(r) {
			if used := logs[i].used(r.At); t.calendar == "" && t.limit > 0 {
				fullest = max(fullest, float64(used)/float64(t.limit))
			}
		}
	}
	return fullest
}
