package service_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/api/service"
	"github.com/natslimit/natslimit/limiter"
)

var ten = limiter.Rule{Name: "ten", Limit: 10, Window: apitest.Year}

type reply struct {
	Allowed   bool
	Remaining int64
	Reason    string
	Degraded  bool
	Error     struct{ Code, Message string }
	Results   []reply
}

func ask[T any](t *testing.T, nc *nats.Conn, subject, request string) (T, nats.Header) {
	t.Helper()
	m, err := nc.Request(subject, []byte(request), apitest.Patience)
	apitest.Must(t, err)
	var v T
	if err := json.Unmarshal(m.Data, &v); err != nil {
		t.Fatalf("%.200q: %v", m.Data, err)
	}
	return v, m.Header
}

func spend(key string, cost any) string {
	return fmt.Sprintf(`{"rule":"ten","key":%q,"cost":%v}`, key, cost)
}

func wantRemaining(t *testing.T, nc *nats.Conn, key string, want int64) {
	t.Helper()
	if got, _ := ask[reply](t, nc, "limiter.allow", spend(key, 0)); got.Remaining != want || got.Error.Code != "" {
		t.Errorf("%s: got %+v, want %d remaining", key, got, want)
	}
}

func array(element string, n int) string {
	return "[" + strings.Repeat(element+",", n-1) + element + "]"
}

func TestDecisions(t *testing.T) {
	t.Parallel()
	nc := apitest.StartLone(t, ten).Conn

	t.Run("a denial is a result", func(t *testing.T) {
		for i := range 12 {
			got, header := ask[reply](t, nc, "limiter.allow", `{"key":"a","limit":10,"window":"366d"}`)
			if got.Allowed != (i < 10) || got.Remaining != int64(max(9-i, 0)) || (got.Reason == "over_limit") != (i >= 10) || header != nil {
				t.Errorf("request %d: %+v, %v", i, got, header)
			}
		}
	})
	t.Run("a bad cost charges nothing", func(t *testing.T) {
		ask[reply](t, nc, "limiter.allow", spend("b", 1))
		for _, cost := range []string{"9223372036854775807", "-1", "1.5"} {
			if got, _ := ask[reply](t, nc, "limiter.allow", spend("b", cost)); got.Allowed || got.Error.Code != "bad_request" {
				t.Errorf("cost %s: %+v", cost, got)
			}
			wantRemaining(t, nc, "b", 9)
		}
	})
	t.Run("keys that look alike stay apart", func(t *testing.T) {
		for _, key := range []string{"\xff", "\xfe", `\ud800`, `\ud801`, `\ufffd`, "é", `e\u0301`, "É", "é "} {
			if got, _ := ask[reply](t, nc, "limiter.allow", `{"rule":"ten","key":"`+key+`"}`); got.Remaining != 9 {
				t.Errorf("key %q: %+v", key, got)
			}
		}
	})
	t.Run("MessagePack is answered in kind, on the same counter", func(t *testing.T) {
		request, _ := msgpack.Marshal(map[string]any{"rule": "ten", "key": 42, "cost": 3})
		m, err := nc.Request("limiter.allow", request, apitest.Patience)
		apitest.Must(t, err)
		var got map[string]any
		if err := msgpack.Unmarshal(m.Data, &got); err != nil || got["allowed"] != true {
			t.Errorf("got %v, %v", got, err)
		}
		wantRemaining(t, nc, "42", 7)
	})
	t.Run("each element of a batch stands alone", func(t *testing.T) {
		got, header := ask[[]reply](t, nc, "limiter.allow", "["+spend("c", 6)+`,7,{"rule":"no","key":"c"},`+spend("c", 6)+","+spend("c", 4)+"]")
		if len(got) != 5 || header != nil || got[0].Remaining != 4 || got[1].Error.Code != "bad_request" ||
			got[2].Error.Code != "unknown_rule" || got[3].Reason != "over_limit" || !got[4].Allowed {
			t.Errorf("got %+v, %v", got, header)
		}
		if got, _ := ask[[]reply](t, nc, "limiter.allow", "[]"); got == nil || len(got) != 0 {
			t.Errorf("an empty batch got %+v", got)
		}
	})
	t.Run("all charges all or none", func(t *testing.T) {
		for _, want := range []bool{true, false} {
			got, _ := ask[reply](t, nc, "limiter.allow", `{"all":[`+spend("org", 1)+","+spend("user", 6)+"]}")
			if got.Allowed != want || len(got.Results) != 2 {
				t.Errorf("got %+v", got)
			}
			wantRemaining(t, nc, "org", 9)
		}
	})
	t.Run("refund and reset answer like a peek", func(t *testing.T) {
		ask[reply](t, nc, "limiter.allow", spend("d", 10))
		for _, step := range []struct {
			subject    string
			cost, want int64
		}{{"limiter.refund", 0, 0}, {"limiter.refund", 3, 3}, {"limiter.admin.reset", 1, 10}} {
			if got, _ := ask[reply](t, nc, step.subject, spend("d", step.cost)); got.Remaining != step.want || got.Error.Code != "" {
				t.Errorf("%+v: %+v", step, got)
			}
		}
	})
	t.Run("a request without a reply subject is still charged", func(t *testing.T) {
		apitest.Must(t, nc.Publish("limiter.allow", []byte(spend("e", 2))))
		wantRemaining(t, nc, "e", 8)
	})
}

func TestErrorsAreInBodyHeadersAndStatistics(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, ten)
	for _, e := range []struct{ subject, request, code, number string }{
		{"limiter.allow", `{"key":"k","rule":"ten","a\r\nInjected: 1":1}`, "bad_request", "400"},
		{"limiter.allow", `{"key":"k","rule":"a\r\nInjected: 1"}`, "unknown_rule", "404"},
		{"limiter.allow", `{"all":[` + spend("k", 1) + `,{"key":"k","rule":"no"}]}`, "unknown_rule", "404"},
		{"limiter.allow", array(spend("k", 1), 1001), "too_large", "413"},
		{"limiter.refund", array(spend("k", 1), 1), "bad_request", "400"},
		{"limiter.admin.reset", "", "bad_request", "400"},
	} {
		got, header := ask[reply](t, c.Conn, e.subject, e.request)
		if got.Error.Code != e.code || len(header) != 2 || header.Get(micro.ErrorCodeHeader) != e.number ||
			header.Get(micro.ErrorHeader) != e.code+": "+got.Error.Message {
			t.Errorf("%.60q: %+v, %v", e.request, got, header)
		}
	}
	wantRemaining(t, c.Conn, "k", 10)
	apitest.Until(t, "every request is counted", func() bool { return c.Service.Stats().Duration.Count == 7 })
	if got := fmt.Sprint(c.Service.Stats().Errors); got != "map[bad_request:3 forbidden:0 queue_full:0 too_large:1 too_many_tickets:0 unavailable:0 unknown_plan:0 unknown_rule:2]" {
		t.Errorf("counted %s", got)
	}
	stats, _ := ask[micro.Stats](t, c.Conn, "$SRV.STATS.natslimit", "")
	if allow := stats.Endpoints[0]; allow.NumRequests != 5 || allow.NumErrors != 4 || !strings.HasPrefix(allow.LastError, "too_large") {
		t.Errorf("the allow endpoint reports %+v", allow)
	}
}

func TestHeadersAreASCIIAndTheBodyKeepsTheText(t *testing.T) {
	t.Parallel()
	nc := apitest.StartLone(t, ten).Conn
	for _, request := range []string{
		`{"key":"a","rule":"règle"}`, `{"key":"a","è":1}`, `{"key":"a","limit":1,"window":"è"}`, `{"key":"a","limit":1,"window":"1m","algorithm":"è"}`,
		`{"key":"a","limit":1,"calendar":"day","timezone":"è"}`, `{"all":[{"key":"a","rule":"è"}]}`,
	} {
		got, header := ask[reply](t, nc, "limiter.allow", request)
		if want := got.Error.Code + ": " + strings.ReplaceAll(got.Error.Message, "è", `\u00e8`); header.Get(micro.ErrorHeader) != want || !strings.Contains(got.Error.Message, "è") {
			t.Errorf("%s: %+v, %q", request, got.Error, header)
		}
	}
}

func TestAServerWithoutHeadersStillCarriesErrorsAndHeartbeats(t *testing.T) {
	t.Parallel()
	nc := apitest.Connect(t, apitest.Server(t, &server.Options{NoHeaderSupport: true}))
	node := apitest.Join(t, nc, limiter.Config{})
	apitest.Serve(t, nc, node)
	if got, _ := ask[reply](t, nc, "limiter.allow", "{}"); got.Error.Code != "bad_request" {
		t.Errorf("got %+v", got)
	}
	apitest.Join(t, nc, limiter.Config{})
	apitest.Until(t, "the nodes meet", func() bool { return len(node.Status().Members) == 2 })
}

func TestDiscoveryAndStatusDescribeTheNode(t *testing.T) {
	t.Parallel()
	nc := apitest.StartLone(t).Conn
	ping, _ := ask[micro.Ping](t, nc, "$SRV.PING", "")
	if ping.Type != micro.PingResponseType || ping.Name != "natslimit" || ping.Version != "1.2.3" || ping.Metadata["node_name"] != "alpha" {
		t.Errorf("ping: %+v", ping)
	}
	info, _ := ask[micro.Info](t, nc, "$SRV.INFO.natslimit."+ping.ID, "")
	var subjects []string
	for _, e := range info.Endpoints {
		subjects = append(subjects, e.Subject)
	}
	if got := strings.Join(subjects, " "); got != "limiter.allow limiter.refund limiter.admin.reset limiter.charge limiter.reserve limiter.settle limiter.renew limiter.admin.status"+
		" limiter.admin.inspect limiter.admin.top limiter.admin.rules limiter.admin.overrides limiter.admin.override limiter.admin.usage" {
		t.Errorf("endpoints: %s", got)
	}
	if status, _ := ask[limiter.Status](t, nc, "limiter.admin.status", ""); !status.Ready || status.Members[0].Name != "alpha" {
		t.Errorf("status: %+v", status)
	}
}

func TestAReplyCannotBeSteeredIntoReservedSubjects(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, ten)
	targets := []string{"limiter.node.x", "$X.y", strings.Repeat("x", 2000)}
	subjects := []string{"limiter.allow", "limiter.refund", "limiter.admin.reset", "limiter.admin.status", "$SRV.PING"}
	arrived := make(chan *nats.Msg, 100)
	for _, target := range targets {
		_, err := c.Conn.ChanSubscribe(target, arrived)
		apitest.Must(t, err)
		for _, subject := range subjects {
			apitest.Must(t, c.Conn.PublishRequest(subject, target, []byte(spend("k", 1))))
		}
	}
	apitest.Until(t, "all are dropped", func() bool { return int(c.Service.Stats().Dropped) == len(targets)*len(subjects) })
	wantRemaining(t, c.Conn, "k", 10)
	if len(arrived) > 0 {
		t.Errorf("a reply went to %.40s", (<-arrived).Subject)
	}
}

func TestASmallMaxPayloadNeverLosesAReply(t *testing.T) {
	t.Parallel()
	nc := apitest.Connect(t, apitest.Server(t, &server.Options{MaxPayload: 16 << 10}))
	apitest.Serve(t, nc, apitest.Join(t, nc, limiter.Config{}, ten))

	if got, _ := ask[reply](t, nc, "limiter.allow", array(spend("k", 1), 300)); got.Error.Code != "too_large" {
		t.Errorf("got %+v", got)
	}
	wantRemaining(t, nc, "k", 10)

	wordy := `{"` + strings.Repeat("<", 40) + `":1},`
	got, _ := ask[[]reply](t, nc, "limiter.allow", "["+strings.Repeat(wordy, 60)+spend("k", 1)+"]")
	if len(got) != 61 || got[0].Error.Code != "bad_request" || got[60].Remaining != 9 {
		t.Errorf("got %+v", got)
	}
}

func TestStartFailsWithoutPermissionToSubscribe(t *testing.T) {
	t.Parallel()
	denied := &server.Permissions{Subscribe: &server.SubjectPermission{Deny: []string{"limiter.allow"}}}
	srv := apitest.Server(t, &server.Options{Users: []*server.User{{Username: "node", Password: "test", Permissions: denied}}})
	nc := apitest.Connect(t, srv, nats.UserInfo("node", "test"))
	_, err := service.Start(nc, apitest.Join(t, nc, limiter.Config{}), service.Options{})
	if err == nil || !strings.Contains(err.Error(), "subscribe to limiter.allow") {
		t.Errorf("got %v", err)
	}
}

func TestStopUnderLoadLeavesNoRequestUnanswered(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, ten)
	nc := apitest.Connect(t, c.Server)
	leaving := apitest.Serve(t, nc, apitest.Join(t, nc, limiter.Config{}, ten))

	var callers sync.WaitGroup
	stopped := make(chan struct{})
	for caller := range 32 {
		callers.Go(func() {
			for i := 0; ; i++ {
				// A cost this near the limit goes to the key's owner, so Stop meets requests in hand.
				if _, err := c.Conn.Request("limiter.allow", []byte(spend(fmt.Sprint(caller, ":", i), 9)), apitest.Patience); err != nil {
					t.Errorf("caller %d, request %d: %v", caller, i, err)
					return
				}
				select {
				case <-stopped:
					return
				default:
				}
			}
		})
	}
	apitest.Until(t, "the load has begun", func() bool { return leaving.Stats().Duration.Count > 200 })
	if err := leaving.Stop(t.Context()); err != nil || leaving.Ready() {
		t.Errorf("Stop returned %v, and Ready %v", err, leaving.Ready())
	}
	nc.Close()
	close(stopped)
	callers.Wait()
}

func TestASilentOwnerHoldsUpOnlyItsOwnRequests(t *testing.T) {
	t.Parallel()
	srv := apitest.Server(t, &server.Options{})
	nc, peer := apitest.Connect(t, srv), apitest.Connect(t, srv)
	node := apitest.Join(t, nc, limiter.Config{OwnerTimeout: 500 * time.Millisecond}, ten)
	svc := apitest.Serve(t, nc, node)
	apitest.Join(t, peer, limiter.Config{}, ten)
	apitest.Until(t, "the peer owns keys", func() bool {
		members := node.Status().Members
		return len(members) == 2 && members[1].State == "ready"
	})
	peer.Close()

	checks := make([]string, 64)
	for i := range checks {
		checks[i] = spend(fmt.Sprint(i), 9)
	}
	replies, err := nc.SubscribeSync("reply.*")
	apitest.Must(t, err)
	apitest.Must(t, nc.PublishRequest("limiter.allow", "reply.slow", []byte("["+strings.Join(checks, ",")+"]")))
	apitest.Must(t, nc.PublishRequest("limiter.allow", "reply.quick", []byte("[]")))
	apitest.Must(t, svc.Stop(t.Context()))

	if waiting, _, _ := replies.Pending(); waiting != 2 {
		t.Fatalf("Stop returned with %d of 2 requests answered", waiting)
	}
	if first, err := replies.NextMsg(apitest.Patience); err != nil || first.Subject != "reply.quick" {
		t.Errorf("the later request waited for the earlier: %v", err)
	}
}

func TestReadinessEndsWithTheConnection(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t)
	if !c.Service.Ready() {
		t.Error("not ready after Start")
	}
	c.Server.Shutdown()
	apitest.Until(t, "the service is not ready", func() bool { return !c.Service.Ready() })
	apitest.Must(t, c.Service.Stop(t.Context()))
}
