package wire

import (
	"errors"
	"net/url"
	"reflect"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// twoLimits is a denial by the second limit of a rule, whose name JSON must escape.
var twoLimits = limiter.Outcome{Result: limiter.Result{
	Limit: 7, RetryAfter: time.Second, Reason: limiter.OverLimit, LimitName: `"é"\`,
	Limits: &limiter.LimitResults{
		{Name: "burst", Result: passed.Result},
		{Name: `"é"\`, Result: limiter.Result{Limit: 7, RetryAfter: time.Second, Reason: limiter.OverLimit}},
	},
}}

func TestPlanAndAnchorReachTheNodeByEveryWay(t *testing.T) {
	want := limiter.Check{Key: "k", Rule: "r", Plan: "pro", Anchor: "2026-01-31"}
	packed, _ := AppendRequest(nil, Single, []limiter.Check{want})
	for _, data := range []string{`{"key":"k","rule":"r","plan":"pro","anchor":"2026-01-31"}`, string(packed)} {
		var r Request
		if err := r.Decode([]byte(data)); err != nil || r.Checks[0] != want {
			t.Errorf("%q reads as %+v, %v", data, r.Checks, err)
		}
	}
	query := url.Values{"key": {"k"}, "rule": {"r"}, "plan": {"pro"}, "anchor": {"2026-01-31"}}
	if got, err := DecodeQuery(query); err != nil || got != want {
		t.Errorf("the query reads as %+v, %v", got, err)
	}
}

func TestEachCheckOfABatchKeepsItsPlanAndAnchor(t *testing.T) {
	want := []limiter.Check{
		{Key: "a", Rule: "r", Plan: "pro"}, {Key: "b", Rule: "r"}, {Key: "c", Rule: "r", Plan: "free"},
		{Key: "d", Rule: "r", Plan: "free", Anchor: "2026-01-31"}, {Key: "e", Limit: 1, Calendar: limiter.Week, Anchor: "2026-01-04"},
	}
	data, _ := AppendRequest(nil, Batch, want)
	var r Request
	if err := r.Decode(data); err != nil || !reflect.DeepEqual(r.Checks, want) {
		t.Errorf("got %+v, %v", r.Checks, err)
	}
}

func TestAReplyHasAResultForEachLimit(t *testing.T) {
	const want = `{"allowed":false,"limit":7,"remaining":0,"retry_after_ms":1000,"reset_after_ms":0,"reason":"over_limit",
		"limit_name":"\"é\"\\","limits":[
		{"name":"burst","allowed":true,"limit":100,"remaining":99,"retry_after_ms":0,"reset_after_ms":83000,"window_ms":60000},
		{"name":"\"é\"\\","allowed":false,"limit":7,"remaining":0,"retry_after_ms":1000,"reset_after_ms":0,"reason":"over_limit"}]}`
	for name, format := range formats {
		r := Request{Format: format, Checks: []limiter.Check{{Rule: "r"}}}
		reply := r.AppendReply(nil, []limiter.Outcome{twoLimits})
		if got := canonical(t, format, reply); got != canonical(t, JSON, []byte(want)) {
			t.Errorf("%s: got %s", name, got)
		}
		got := make([]limiter.Outcome, 1)
		if err := DecodeReply(reply, Single, got); err != nil || !reflect.DeepEqual(got[0], twoLimits) {
			t.Errorf("%s: the caller read %+v, %v", name, got[0], err)
		}
	}
}

func TestAResultWithOverFifteenFieldsIsStillAMap(t *testing.T) {
	want := twoLimits
	want.CountsRequests = true
	want.MoreAfter = time.Second
	want.Window = time.Second
	want.Delay = time.Second
	want.UsualHold = time.Second
	want.Degraded, want.Blocked = true, true
	want.ShadowDenied, want.Settled = true, true
	r := Request{Op: limiter.OpSettle, Format: MessagePack, Checks: []limiter.Check{{Ticket: "t"}}}
	got := make([]limiter.Outcome, 1)
	if err := DecodeReply(r.AppendReply(nil, []limiter.Outcome{want}), Single, got); err != nil || !reflect.DeepEqual(got[0], want) {
		t.Errorf("the caller read %+v, %v", got[0], err)
	}
}

func TestCallerRefusesLimitsThatNoRuleHas(t *testing.T) {
	for _, limits := range []string{`[7]`, repeated(`{"allowed":true}`, limiter.MaxLimits+1)} {
		err := DecodeReply([]byte(`{"allowed":true,"limits":`+limits+`}`), Single, make([]limiter.Outcome, 1))
		if !errors.Is(err, ErrBadReply) {
			t.Errorf("%s: %v", limits, err)
		}
	}
}

func TestAnUnknownPlanIsNotFound(t *testing.T) {
	if got := StatusCode(limiter.UnknownPlan); got != 404 {
		t.Errorf("got %d", got)
	}
}

func FuzzNoReplyGivesTheCallerTooManyLimits(f *testing.F) {
	for _, format := range formats {
		r := Request{Format: format, Checks: []limiter.Check{{Rule: "r"}}}
		f.Add(r.AppendReply(nil, []limiter.Outcome{twoLimits}))
	}
	f.Add([]byte("\x82\xa7allowed\xc3\xa6limits\xdd\xff\xff\xff\xff\x80"))
	f.Fuzz(func(t *testing.T, data []byte) {
		out := make([]limiter.Outcome, 1)
		_ = DecodeReply(data, Single, out)
		if limits := out[0].Limits.All(); cap(limits) > limiter.MaxLimits {
			t.Fatalf("made room for %d limits", cap(limits))
		}
	})
}
