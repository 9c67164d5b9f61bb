package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

func each(parts ...string) string { return `{"each":[` + strings.Join(parts, ",") + `]}` }

func all(checks int) string { return `{"all":` + repeated(ruleCheck, checks) + `}` }

// outcomesOf gives each check an outcome that depends on nothing but the check.
func outcomesOf(checks []limiter.Check) []limiter.Outcome {
	out := make([]limiter.Outcome, len(checks))
	for i, c := range checks {
		out[i].Result = limiter.Result{Allowed: c.Cost%2 == 0, Remaining: int64(len(c.Key)), RetryAfter: time.Duration(c.Cost%2) * time.Second}
		if c.Rule == "unknown" {
			out[i] = limiter.Outcome{Err: &limiter.Error{Code: limiter.UnknownRule, Message: "no such rule"}}
		}
	}
	return out
}

// answer returns the request in data, and the reply to it or its refusal.
func answer(op limiter.Op, data []byte) (r *Request, reply []byte, refusal *limiter.Error) {
	r = &Request{Op: op}
	refusal = r.Decode(data)
	out := outcomesOf(r.Checks)
	if refusal == nil {
		refusal = r.Refusal(out)
	}
	if refusal != nil {
		return r, AppendError(nil, r.Format, refusal), refusal
	}
	return r, r.AppendReply(nil, out), nil
}

var someParts = []string{
	ruleCheck, all(2), `{"all":[{"key":"a","rule":"r"},{"key":"bb","rule":"r","cost":1}]}`, `{"all":[]}`,
	`{"all":[` + ruleCheck + `,{"key":"k"}]}`, `{"all":[` + ruleCheck + `,{"key":"k","rule":"unknown"}]}`,
	`{"key":"k","all":[` + ruleCheck + `]}`, `{"ticket":"t"}`, `7`, all(limiter.MaxAll),
}

func TestEachRefusesWhatIsBeyondItsBounds(t *testing.T) {
	full := slices.Repeat([]string{all(10)}, limiter.MaxBatch/10)
	for request, want := range map[string]limiter.Code{
		each():                              "",
		each(full...):                       "",
		each(append(full, ruleCheck)...):    limiter.TooLarge,
		each(append(full, "7")...):          limiter.TooLarge,
		each(all(limiter.MaxAll + 1)):       limiter.TooLarge,
		`{"each":{}}`:                       limiter.BadRequest,
		`{"each":[],"each":[]}`:             limiter.BadRequest,
		`{"each":[],"key":"k"}`:             limiter.BadRequest,
		`{"each":[],"all":[{}]}`:            limiter.BadRequest,
		`{"all":[` + each(ruleCheck) + `]}`: limiter.BadRequest,
	} {
		var got limiter.Code
		if _, _, refusal := answer(limiter.OpAllow, []byte(request)); refusal != nil {
			got = refusal.Code
		}
		if got != want {
			t.Errorf("%.60s gives %q, want %q", request, got, want)
		}
	}
}

func TestAPartCanNeitherWaitNorBeAList(t *testing.T) {
	r, reply, _ := answer(limiter.OpReserve, []byte(each(`{"key":"k","rule":"r","queue_for":"1s"}`, each(ruleCheck), repeated(ruleCheck, 1), ruleCheck)))
	if len(r.Faults) != 3 || !slices.Equal(r.Parts, []Part{{From: 0, To: 1, Shape: Single}}) {
		t.Errorf("the parts are %+v, and the reply is %s", r.Parts, reply)
	}
}

// isOnlyValidAlone reports whether a part is a request that each does not take.
func isOnlyValidAlone(r *Request, text []byte) bool {
	return r.Shape.IsList() || r.LongestWait() > 0 || bytes.Contains(text, []byte("queue_for"))
}

func FuzzEachPartIsAnsweredAsIfItCameAlone(f *testing.F) {
	for op := range uint8(limiter.OpRenew + 1) {
		f.Add(op, []byte("["+strings.Join(someParts, ",")+"]"))
	}
	f.Fuzz(func(t *testing.T, number uint8, array []byte) {
		op := limiter.Op(number) % (limiter.OpRenew + 1)
		var parts, replies []json.RawMessage
		if err := json.Unmarshal(array, &parts); err != nil || len(parts) == 0 {
			return
		}
		r, reply, refusal := answer(op, []byte(`{"each":`+string(array)+`}`))
		if refusal != nil {
			if refusal.Code != limiter.TooLarge && !strings.Contains(refusal.Message, "too deeply") {
				t.Fatalf("refused as a whole: %v", refusal)
			}
			return
		}
		if err := json.Unmarshal(reply, &replies); err != nil || len(replies) != len(parts) {
			t.Fatalf("%d parts have the reply %s", len(parts), reply)
		}
		var checks []limiter.Check
		for i, part := range parts {
			alone, want, _ := answer(op, part)
			if isOnlyValidAlone(alone, part) {
				return
			}
			if !bytes.Equal(replies[i], want) {
				t.Errorf("%s gets %s, but alone %s", part, replies[i], want)
			}
			if fault := alone.Decode(part); fault == nil {
				checks = append(checks, alone.Checks...)
			}
		}
		if !slices.Equal(r.Checks, checks) {
			t.Errorf("the checks are %+v, but alone %+v", r.Checks, checks)
		}
	})
}

func TestAGroupReadsTheSameWhateverPrecedesIt(t *testing.T) {
	checksOf := func(parts ...string) []limiter.Check {
		r, _, _ := answer(limiter.OpAllow, []byte(each(parts...)))
		return r.Checks
	}
	for _, first := range someParts {
		for _, second := range someParts {
			want := slices.Concat(checksOf(first), checksOf(second), checksOf(first))
			if got := checksOf(first, second, first); !slices.Equal(got, want) {
				t.Errorf("%.60s and %.60s are read as %+v", first, second, got)
			}
		}
	}
}

func TestGroupsComeBackWithTheirOwnOutcomes(t *testing.T) {
	checks := []limiter.Check{
		{Key: "a", Rule: "r"}, {Key: "a", Rule: "s", Cost: 1},
		{Key: "bb", Rule: "r"}, {Key: "bb", Rule: "unknown"},
		{Key: "ccc", Rule: "r"},
		{Key: "dddd", Rule: "r"}, {Key: "dddd", Rule: "s", Cost: 1},
	}
	sizes := []int{2, 2, 1, 2}
	r, reply, refusal := answer(limiter.OpAllow, AppendGroups(nil, checks, sizes))
	if refusal != nil || !slices.Equal(r.Checks, checks) {
		t.Fatalf("the node read %+v, %v", r.Checks, refusal)
	}
	want := outcomesOf(checks)
	want[2], want[3] = want[3], limiter.Outcome{} // a refusal stands first in its group
	got := make([]limiter.Outcome, len(checks))
	if err := DecodeGroups(reply, sizes, got); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for _, other := range [][]int{{2, 2, 1}, {2, 2, 1, 1, 1}, {1, 2, 2, 2}} {
		if err := DecodeGroups(reply, other, got); !errors.Is(err, ErrBadReply) {
			t.Errorf("the reply passes for one to groups of %v: %v", other, err)
		}
	}
}

func FuzzOnlyAWholeReplyToGroupsIsTaken(f *testing.F) {
	_, reply, _ := answer(limiter.OpAllow, []byte(each(all(2), all(1))))
	f.Add(reply)
	f.Add([]byte(pack(f, []any{object{"error": object{"code": "x"}}, object{"results": []any{object{"allowed": true}}}})))
	f.Add([]byte(`{"allowed":true}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		err := DecodeGroups(data, []int{2, 1}, make([]limiter.Outcome, 3))
		s := new(scanners).open(data)
		array, elements := s.value(), int64(0)
		for ; array.kind == kindArray && s.element(elements, array.n); elements++ {
			skip(s, s.value())
		}
		if err == nil && elements != 2 {
			t.Errorf("took a reply with %d elements", elements)
		}
	})
}

func BenchmarkGroups(b *testing.B) {
	var checks []limiter.Check
	var sizes []int
	for i := range 20 {
		for _, window := range []time.Duration{time.Second, time.Minute, time.Hour} {
			checks = append(checks, limiter.Check{Key: fmt.Sprint("user:", i), Limit: 1000, Window: window})
		}
		sizes = append(sizes, 3)
	}
	request := AppendGroups(nil, checks, sizes)
	r, reply, _ := answer(limiter.OpAllow, request)
	out := outcomesOf(checks)
	buffer := make([]byte, 0, len(reply))
	for name, step := range map[string]func(){
		"WriteRequest": func() { AppendGroups(buffer, checks, sizes) },
		"ReadRequest":  func() { _ = r.Decode(request) },
		"WriteReply":   func() { r.AppendReply(buffer, out) },
		"ReadReply":    func() { _ = DecodeGroups(reply, sizes, out) },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				step()
			}
		})
	}
}
