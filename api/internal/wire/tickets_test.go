package wire

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

type opRequest struct {
	op   limiter.Op
	text string
}

func goodOpRequests(tb testing.TB) map[opRequest]limiter.Check {
	tb.Helper()
	return map[opRequest]limiter.Check{
		{limiter.OpAllow, `{"key":"k","rule":"r","max_wait":"1.5s"}`}: {Key: "k", Rule: "r", MaxWait: 1500 * time.Millisecond},
		{limiter.OpAllow, `{"key":"k","rule":"r","max_wait":"0s"}`}:   {Key: "k", Rule: "r"},
		{limiter.OpCharge, `{"key":"k","rule":"r","cost":7}`}:         {Key: "k", Rule: "r", Cost: 7},
		{limiter.OpReserve, `{"key":"k","rule":"r","ttl":"1d"}`}:      {Key: "k", Rule: "r", TTL: 24 * time.Hour},
		{limiter.OpReserve, `{"all":[{"key":"k","algorithm":"concurrency","limit":5,"ttl":null}]}`}: {
			Key: "k", Algorithm: limiter.Concurrency, Limit: 5,
		},
		{limiter.OpReserve, `[{"key":"k","rule":"r","queue_for":"1.5s","waiter":"w","holder":"\u001b<b>"}]`}: {
			Key: "k", Rule: "r", QueueFor: 1500 * time.Millisecond, Waiter: "w", Holder: "\x1b<b>",
		},
		{limiter.OpReserve, pack(tb, object{"key": "k", "rule": "r", "waiter": "w", "leave": true})}: {
			Key: "k", Rule: "r", Waiter: "w", Leave: true,
		},
		{limiter.OpReserve, `{"key":"k","rule":"r","queue_for":null,"waiter":"","holder":"","leave":false}`}: {
			Key: "k", Rule: "r",
		},
		{limiter.OpSettle, `{"ticket":"t"}`}:                             {Ticket: "t", Cost: limiter.AsReserved},
		{limiter.OpSettle, `[{"ticket":"t","cost":null}]`}:               {Ticket: "t", Cost: limiter.AsReserved},
		{limiter.OpSettle, `{"ticket":"t","cost":0}`}:                    {Ticket: "t"},
		{limiter.OpSettle, pack(tb, object{"ticket": "t", "cost": 25})}:  {Ticket: "t", Cost: 25},
		{limiter.OpRenew, `{"ticket":"t"}`}:                              {Ticket: "t"},
		{limiter.OpRenew, pack(tb, object{"ticket": "t", "ttl": "30s"})}: {Ticket: "t", TTL: 30 * time.Second},
	}
}

var badOpRequests = map[opRequest]string{
	{limiter.OpAllow, `{"key":"k","rule":"r","max_wait":5}`}:      "max_wait must be a duration with a unit",
	{limiter.OpAllow, `{"ticket":"t"}`}:                           "ticket has no meaning here",
	{limiter.OpCharge, `{"all":[` + ruleCheck + `]}`}:             "has no all",
	{limiter.OpReserve, `{"key":"k","rule":"r","ttl":"0s"}`}:      "ttl must be from 100ms",
	{limiter.OpReserve, `{"key":"k","rule":"r","ttl":"60"}`}:      "ttl must be a duration with a unit",
	{limiter.OpReserve, `{"all":[` + ruleCheck + `],"ttl":"1m"}`}: "all excludes ttl",
	{limiter.OpReserve, `{"key":"k","rule":"r","queue_for":5}`}:   "queue_for must be a duration with a unit",
	{limiter.OpReserve, `{"key":"k","rule":"r","waiter":5}`}:      "waiter must be a string",
	{limiter.OpReserve, `{"key":"k","rule":"r","holder":[]}`}:     "holder must be a string",
	{limiter.OpReserve, `{"key":"k","rule":"r","leave":""}`}:      "leave must be true or false",
	{limiter.OpAllow, `{"key":"k","rule":"r","queue_for":"1s"}`}:  "queue_for belongs in a reserve",
	{limiter.OpRenew, `{"ticket":"t","holder":"h"}`}:              "holder belongs in a reserve",
	{limiter.OpSettle, ``}:                                        `{"ticket"`,
	{limiter.OpSettle, `{"cost":1}`}:                              "ticket is missing",
	{limiter.OpSettle, `{"ticket":7}`}:                            "ticket must be a string",
	{limiter.OpSettle, `{"ticket":"t","cost":-1}`}:                "cost must be a whole number from 0",
	{limiter.OpSettle, `{"ticket":"t","cots":1}`}:                 "this request has cost, ticket",
	{limiter.OpSettle, `{"ticket":"t","key":"k"}`}:                "key has no meaning here",
	{limiter.OpSettle, `{"all":[{"ticket":"t"}]}`}:                "all has no meaning here",
	{limiter.OpRenew, `{"ticket":"t","cost":1}`}:                  "cost has no meaning here",
	{limiter.OpRefund, `[` + ruleCheck + `]`}:                     "refund takes one check",
}

func TestEachOperationTakesItsOwnFields(t *testing.T) {
	for request, want := range goodOpRequests(t) {
		r := Request{Op: request.op}
		if err := r.Decode([]byte(request.text)); err != nil || len(r.Checks) != 1 || r.Checks[0] != want {
			t.Errorf("%q: got %+v, %v; want %+v", request.text, r.Checks, err, want)
		}
	}
	for request, want := range badOpRequests {
		r := Request{Op: request.op}
		if err := r.Decode([]byte(request.text)); err == nil || err.Code != limiter.BadRequest || !strings.Contains(err.Message, want) {
			t.Errorf("%q: got %v, want bad_request with %q", request.text, err, want)
		}
	}
}

func TestEachOperationAddsItsOwnFieldsToAReply(t *testing.T) {
	const head = `{"allowed":false,"limit":0,"remaining":0,"retry_after_ms":0,"reset_after_ms":0`
	for _, c := range []struct {
		op     limiter.Op
		result limiter.Result
		want   string
	}{
		{limiter.OpAllow, limiter.Result{Blocked: true, Delay: time.Second}, `,"blocked":true,"delay_ms":1000`},
		{limiter.OpReserve, limiter.Result{Ticket: "t", Lease: time.Second}, `,"ticket":"t","lease_ms":1000`},
		{limiter.OpReserve, limiter.Result{UsualHold: 20 * time.Millisecond}, `,"usual_hold_ms":20`},
		{limiter.OpSettle, limiter.Result{}, `,"settled":false`},
		{limiter.OpSettle, limiter.Result{Settled: true, Window: time.Second}, `,"settled":true,"window_ms":1000`},
		{limiter.OpRenew, limiter.Result{Renewed: true}, `,"renewed":true`},
		{limiter.OpRefund, limiter.Result{}, `,"refunded":0`},
		{limiter.OpRefund, limiter.Result{Refunded: 3}, `,"refunded":3`},
		{limiter.OpRefund, limiter.Result{Refunded: -1}, ``},
		{limiter.OpReset, limiter.Result{Cleared: 4}, `,"cleared":4`},
		{limiter.OpReset, limiter.Result{Reason: limiter.Unavailable}, `,"reason":"unavailable"`},
	} {
		for name, format := range formats {
			r := Request{Op: c.op, Format: format, Checks: []limiter.Check{{}}}
			reply := r.AppendReply(nil, []limiter.Outcome{{Result: c.result}})
			if got := canonical(t, format, reply); got != canonical(t, JSON, []byte(head+c.want+"}")) {
				t.Errorf("%s: got %s, want it to add %s", name, got, c.want)
			}
			got := []limiter.Outcome{{Result: limiter.Result{Refunded: min(c.result.Refunded, 0)}}}
			if err := DecodeReply(reply, Single, got); err != nil || got[0].Result != c.result {
				t.Errorf("%s: %+v was read as %+v, %v", name, c.result, got[0], err)
			}
		}
	}
}

func FuzzEveryOperationReadsWhatItsCallerWrites(f *testing.F) {
	for request := range goodOpRequests(f) {
		f.Add(uint8(request.op), []byte(request.text))
	}
	for request := range badOpRequests {
		f.Add(uint8(request.op), []byte(request.text))
	}
	f.Fuzz(func(t *testing.T, op uint8, data []byte) {
		r, again := Request{Op: limiter.Op(op)}, Request{Op: limiter.Op(op)}
		if err := r.Decode(data); err != nil {
			if strings.ContainsAny(err.Message, "\r\n") || len(err.Message) > 600 {
				t.Fatalf("the message %q cannot go in a header", err.Message)
			}
			return
		}
		canonical(t, r.Format, r.AppendReply(nil, make([]limiter.Outcome, len(r.Checks))))
		for _, check := range r.Checks {
			encoded, _ := AppendRequest(nil, Single, []limiter.Check{check})
			if r.onTickets() {
				encoded = AppendTickets(nil, r.Op, Single, []limiter.Check{check})
			}
			if err := again.Decode(encoded); err != nil || !reflect.DeepEqual(again.Checks, []limiter.Check{check}) {
				t.Fatalf("%+v came back as %+v, %v", check, again.Checks, err)
			}
		}
	})
}
