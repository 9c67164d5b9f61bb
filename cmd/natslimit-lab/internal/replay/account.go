package replay

import (
	"time"

	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/trace"
)

// account has a ledger for each limit of one key. A request is spent in all of them, and must fit them all.
type account struct {
	ledgers    []ledger
	termsUnder func(plan string) []terms
	// terms are those under plan, which is the last that was asked about.
	plan  string
	terms []terms
}

// newAccount opens a key's ledgers with open. A plan changes no window, so they serve for every plan.
func newAccount(h history, open func(terms) ledger) *account {
	a := &account{termsUnder: h.termsUnder, terms: h.termsUnder("")}
	for _, t := range a.terms {
		a.ledgers = append(a.ledgers, open(t))
	}
	return a
}

// termsOf returns the terms of each limit for a request.
func (a *account) termsOf(r trace.Request) []terms {
	if r.Plan != a.plan {
		a.plan, a.terms = r.Plan, a.termsUnder(r.Plan)
	}
	return a.terms
}

func (a *account) spend(at time.Time, r trace.Request) {
	for i, t := range a.termsOf(r) {
		if units := t.spends(r.Cost); units > 0 {
			a.ledgers[i].spend(at, units, t)
		}
	}
}

func (a *account) fits(at time.Time, r trace.Request) bool {
	for i := range a.ledgers {
		if !a.fitsLimit(i, at, r) {
			return false
		}
	}
	return true
}

func (a *account) fitsLimit(i int, at time.Time, r trace.Request) bool {
	t := a.termsOf(r)[i]
	return t.unlimited || a.ledgers[i].fits(at, t.needs(r.Cost), t)
}
