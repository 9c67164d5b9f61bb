package client_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/export"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

func TestPagesOfUsageShrinkToFitAndKeepEveryKeyApart(t *testing.T) {
	t.Parallel()
	srv := apitest.Server(t, &server.Options{MaxPayload: 16 << 10})
	c := newClient(t, apitest.Connect(t, srv), client.Options{Fallback: client.ReturnError})
	_, err := c.Usage(t.Context(), admin.UsageQuery{Rule: "api"})
	if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("without a node that takes the request: %v", err)
	}

	nc := apitest.Connect(t, srv)
	node := apitest.Join(t, nc, limiter.Config{}, limiter.Rule{Name: "api", Limit: 100, Calendar: limiter.Month, KeepUsage: true})
	apitest.Serve(t, nc, node)
	var want, listed []string
	for i := range 60 {
		key := strings.Repeat("k", 1000) + string([]byte{0x80 + byte(i)})
		got(node.Allow(t.Context(), limiter.Check{Rule: "api", Key: key, Cost: int64(1 + i)}))
		want = append(want, fmt.Sprintf("%x %d", key[1000:], 1+i))
	}
	summary := got(export.Usage(t.Context(), c.Usage, admin.UsageQuery{Rule: "api"}, func(page admin.Usage) error {
		for _, u := range page.Usage {
			listed = append(listed, fmt.Sprintf("%x %d", u.Key[1000:], u.Used))
		}
		return nil
	}))
	if !slices.Equal(listed, want) || summary.Incomplete {
		t.Errorf("got %v with %+v, want %v", listed, summary, want)
	}
	_, err = c.Usage(t.Context(), admin.UsageQuery{Rule: "absent"})
	wantCode(t, err, limiter.UnknownRule)
}
