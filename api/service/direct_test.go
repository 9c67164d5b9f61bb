package service_test

import (
	"encoding/json"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/api/internal/wire"
)

func TestDiscoveryNamesADirectSubjectThatGivesHints(t *testing.T) {
	t.Parallel()
	lone := apitest.StartLone(t)
	id := lone.Node.Status().Members[0].ID
	reply, err := lone.Conn.Request("$SRV.INFO.natslimit", nil, apitest.Patience)
	apitest.Must(t, err)
	var info micro.Info
	apitest.Must(t, json.Unmarshal(reply.Data, &info))
	subject := info.Endpoints[0].Metadata["direct_subject"]
	if subject != "limiter.to."+id+".allow" {
		t.Fatalf("the direct subject of allow is %q", subject)
	}

	const check = `{"key": "k", "limit": 100, "window": "1h"}`
	hint := "direct=0 seed=0000000000000000 segments=0 nodes=" + id
	for _, test := range []struct{ body, about, want string }{
		{check, "0", hint},
		{"[" + check + "," + check + "]", "1", hint},
		{check, "", ""},
		{check, "1", ""},
		{check, "-1", ""},
		{check, "first", ""},
		{"[7," + check + "]", "0", ""},
	} {
		request := &nats.Msg{Subject: subject, Header: nats.Header{wire.RouteHeader: {test.about}}, Data: []byte(test.body)}
		reply, err := lone.Conn.RequestMsg(request, apitest.Patience)
		apitest.Must(t, err)
		if got := reply.Header.Get(wire.RouteHeader); got != test.want || reply.Header.Get(micro.ErrorHeader) != "" {
			t.Errorf("about %q of %s: got %v, want the hint %q", test.about, test.body, reply.Header, test.want)
		}
	}
	if routed := lone.Service.Stats().Routed; routed != 8 {
		t.Errorf("%d checks were counted as routed, want 8", routed)
	}
}
