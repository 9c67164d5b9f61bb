package service_test

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

func TestABatchWhoseLimitsWouldOutgrowTheReplyIsRefusedBeforeItIsCharged(t *testing.T) {
	t.Parallel()
	rule := limiter.Rule{Name: strings.Repeat("r", 128)}
	for i := range limiter.MaxLimits {
		rule.Limits = append(rule.Limits, limiter.Limit{Name: fmt.Sprint(i, strings.Repeat(`"`, 63)), Limit: 1e15 - 1, Window: apitest.Year})
	}
	nc := apitest.StartLone(t, rule).Conn
	for _, subject := range []string{"limiter.allow", "limiter.reserve"} {
		check := fmt.Sprintf(`{"rule":%q,"key":%q}`, rule.Name, subject)
		refusal, _ := ask[reply](t, nc, subject, array(check, limiter.MaxBatch))
		room := regexp.MustCompile(`replies to (\d+) checks`).FindStringSubmatch(refusal.Error.Message)
		if refusal.Error.Code != "too_large" || room == nil {
			t.Fatalf("%s: got %+v", subject, refusal)
		}
		most, _ := strconv.Atoi(room[1])
		replies, _ := ask[[]struct{ Limits []reply }](t, nc, subject, array(check, most))
		last := replies[most-1].Limits
		if len(last) != limiter.MaxLimits || last[0].Remaining != rule.Limits[0].Limit-int64(most) {
			t.Errorf("%s: the last of %d replies has the limits %+v", subject, most, last)
		}
	}
}
