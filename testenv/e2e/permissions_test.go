//go:build e2e || oldnats

package e2e

import (
	"errors"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/limiter"
)

func startFence(t *testing.T, r release) *fence {
	t.Helper()
	return fenceOf(t, r, "../../docs/operating/permissions.md")
}

func TestTheDocumentedPermissionsSufficeAndConfineClients(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		f := startFence(t, r)
		c := startCluster(t, 3, []string{"tls://" + f.addr}, f.flags("node")...)
		ask := connect(t, f.url(), patience, f.options("client")...).Allow
		operator := connect(t, f.url(), patience, f.options("operator")...)
		check := yearly("k", 10)
		race(ask, check, 8, 30).want(t, "a client's checks", 10, 10)
		for _, window := range []time.Duration{time.Second, time.Minute, time.Hour, 30 * 24 * time.Hour, check.Window} {
			c.awaitJetStream(window)
		}
		exactly(t, "remaining after a refund", decide(t, operator.Refund, check).Remaining, 1)
		exactly(t, "remaining after a reset", decide(t, operator.Reset, check).Remaining, 10)
		status := exec.Command(filepath.Join(binaries, "natslimit"), append([]string{"status", "--nats-url", "tls://" + f.addr}, f.flags("operator")...)...)
		status.Env = []string{}
		if output, err := status.CombinedOutput(); err != nil || !strings.Contains(string(output), "node-2") {
			t.Errorf("natslimit status: %v\n%s", err, output)
		}
		_, err := dial(t, f.url(), f.options("operator")...).Request("$SRV.PING.natslimit", nil, patience)
		must(t, err)
		race(ask, check, 8, 30).want(t, "after the reset", 10, 10)
		if strings.Contains(f.log(), "Violation") {
			t.Error("ordinary use broke a permission")
		}

		view, err := operator.Status(t.Context())
		must(t, err)
		wantClientConfined(t, f, c, view.Members[0])
		race(ask, check, 8, 30).want(t, "after the client's attempts", 0, 0)
	})
}

func wantClientConfined(t *testing.T, f *fence, c *cluster, member limiter.Member) {
	t.Helper()
	client := dial(t, f.url(), f.options("client")...)
	wantRefused := func(subject string, err error) {
		t.Helper()
		must(t, errors.Join(err, client.Flush()))
		if err := client.LastError(); !errors.Is(err, nats.ErrPermissionViolation) || !strings.Contains(err.Error(), subject) {
			t.Errorf("%s was not refused: %v", subject, err)
		}
	}
	for _, subject := range []string{"limiter.allow", "limiter.heartbeat.*", "limiter.node.*", "_INBOX_operator.>"} {
		_, err := client.SubscribeSync(subject)
		wantRefused(subject, err)
	}
	request := []byte(`{"key": "k", "limit": 10, "window": "366d"}`)
	reserved := []string{
		"limiter.node." + member.ID, "limiter.heartbeat." + member.ID, "limiter.admin.reset", "limiter.refund",
		"$KV.natslimit_limiter_1m.x", "$JS.API.STREAM.CREATE.KV_natslimit_limiter_1m",
	}
	for _, subject := range reserved {
		wantRefused(subject, client.Publish(subject, request))
	}
	for _, subject := range reserved {
		dropped := c.metric("dropped_messages_total")
		must(t, client.PublishRequest("limiter.allow", subject, request))
		await(t, "the server refuses or a node drops a request with reply subject "+subject, func() bool {
			return strings.Contains(client.LastError().Error(), "Reply of "+strconv.Quote(subject)) || c.metric("dropped_messages_total") > dropped
		})
	}
}
