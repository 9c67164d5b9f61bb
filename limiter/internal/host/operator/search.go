package operator

import (
	"cmp"
	"slices"

	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
)

// search gathers the rows of one inspection.
type search struct {
	rules *override.Rules
	// accounts has them in the order in which they were found, and byKey has the same.
	accounts []*account
	byKey    map[ruleKey]*account
}

// account returns the account of a key under a rule, which it makes if there is none.
func (s *search) account(rule, key string) *account {
	id := ruleKey{rule, key}
	a := s.byKey[id]
	if a == nil {
		a = &account{ruleKey: id}
		s.byKey[id] = a
		s.accounts = append(s.accounts, a)
	}
	return a
}

// addFound adds a counter that a node has named. The counter of a block gets no row of its own, and addFound then
// returns nil: it shows on the row of its limit.
func (s *search) addFound(terms policy.Terms, key string) *row {
	a := s.account(ruleOf(terms.Scope), key)
	if terms.Scope.IsBlock() {
		return nil
	}
	return a.row(terms)
}

// applyRules gives all rows the terms now in force. It may be called again once more is known of the counters.
func (s *search) applyRules() {
	for _, a := range s.accounts {
		a.applyRules(s.rules)
	}
}

// rows returns the rows of all accounts.
func (s *search) rows() (all []*row) {
	for _, a := range s.accounts {
		all = append(all, a.rows...)
	}
	return all
}

// removeRows removes the rows for which unwanted is true.
func (s *search) removeRows(unwanted func(*row) bool) {
	for _, a := range s.accounts {
		a.rows = slices.DeleteFunc(a.rows, unwanted)
	}
}

// counters returns up to n of the rows that are worth listing, the fullest first, and whether there are more. A key's
// limits under one rule stay together, where the fullest of them belongs.
func (s *search) counters(n int) (list []admin.Counter, more bool) {
	var groups [][]admin.Counter
	for _, a := range s.accounts {
		groups = append(groups, a.groups()...)
	}
	slices.SortStableFunc(groups, func(x, y []admin.Counter) int {
		a, b := &x[0], &y[0]
		return cmp.Or(
			cmp.Compare(greatestFullness(y), greatestFullness(x)),
			cmp.Compare(b.Denied, a.Denied),
			cmp.Compare(a.Key, b.Key),
			cmp.Compare(a.Rule, b.Rule),
			cmp.Compare(a.Window, b.Window),
		)
	})
	list = []admin.Counter{}
	for _, group := range groups {
		// A part of a key's limits could be taken for all of them.
		if len(list) > 0 && len(list)+len(group) > n {
			return list, true
		}
		list = append(list, group...)
	}
	return firstOf(list, n)
}

func greatestFullness(counters []admin.Counter) (greatest float64) {
	for i := range counters {
		greatest = max(greatest, fullness(&counters[i]))
	}
	return greatest
}
