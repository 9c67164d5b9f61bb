package cli

import (
	"strings"
	"testing"

	"github.com/natslimit/natslimit/limiter/admin"
)

func TestResetAllWarnsOfAStrictCounterThatItHasNotFound(t *testing.T) {
	t.Parallel()
	rules := admin.Rules{Rules: []admin.Rule{{Name: "api", Limits: []admin.Rule{
		{Name: "burst"},
		{Name: "monthly", Terms: admin.Terms{Calendar: "month", Consistency: "strict"}},
	}}}}
	burst := admin.Counter{Rule: "api", Name: "burst", Used: 2}
	for name, test := range map[string]struct {
		counters []admin.Counter
		warns    bool
	}{
		"no counter":                {nil, true},
		"only another limit's":      {[]admin.Counter{burst}, true},
		"an empty row of the limit": {[]admin.Counter{burst, {Rule: "api", Name: "monthly"}}, true},
		"the limit's counter":       {[]admin.Counter{burst, {Rule: "api", Name: "monthly", Used: 7}}, false},
	} {
		warnings := newResetPlan(rules, admin.Inspection{Counters: test.counters}).warnings
		if strings.Contains(strings.Join(warnings, "\n"), "a strict counter") != test.warns {
			t.Errorf("%s: the warnings are %q", name, warnings)
		}
	}
}
