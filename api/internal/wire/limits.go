package wire

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"unicode/utf8"

	"github.com/natslimit/natslimit/limiter"
)

// LimitsBytes bounds what the rules with several limits add to ReplyBytes. limitNames returns the names of a
// rule's limits, or none if it has only its own.
func (r *Request) LimitsBytes(limitNames func(rule string) []string) (size int) {
	// Most checks have the rule of the one before.
	rule, each := "", 0
	for i := range r.Checks {
		if r.Checks[i].Rule != rule {
			rule = r.Checks[i].Rule
			each = limitsBytes(r.Op, rule, limitNames(rule))
		}
		size += each
	}
	return size
}

func limitsBytes(op limiter.Op, rule string, names []string) (size int) {
	// For each limit, a ticket spells out the names of the rule and the limit, and up to this many bytes more.
	const ticketTerms = 96
	if len(names) == 0 {
		return 0
	}
	longest := 0
	for _, name := range names {
		quoted := len(appendQuoted(make([]byte, 0, 128), name))
		longest = max(longest, quoted)
		size += len(`"name":,`) + quoted + MaxResultBytes
		if op == limiter.OpReserve {
			size += base64.RawURLEncoding.EncodedLen(len(rule) + len(name) + ticketTerms)
		}
	}
	return size + len(`,"limit_name":,"limits":[]`) + longest
}

// appendLimits adds the fields of a rule with several limits to a result in JSON.
func appendLimits(b []byte, r *limiter.Result) []byte {
	b = appendQuoted(append(b, `,"limit_name":`...), r.LimitName)
	b = append(b, `,"limits":[`...)
	for i := range *r.Limits {
		limit := &(*r.Limits)[i]
		if i > 0 {
			b = append(b, ',')
		}
		b = appendQuoted(append(b, `{"name":`...), limit.Name)
		// The name comes first, so the result's opening brace becomes the comma after it.
		brace := len(b)
		b = appendResult(b, limiter.OpAllow, &limit.Result, limit.Window > 0)
		b[brace] = ','
	}
	return append(b, ']')
}

// appendQuoted appends text as a JSON string.
func appendQuoted(b []byte, text string) []byte {
	needsEscapes := !utf8.ValidString(text) // a name may come from a forged ticket
	for i := range len(text) {
		needsEscapes = needsEscapes || endsRun[text[i]]
	}
	if needsEscapes {
		quoted, _ := json.Marshal(text) // a string always marshals
		return append(b, quoted...)
	}
	b = append(b, '"')
	b = append(b, text...)
	return append(b, '"')
}

// packLimits is appendLimits in MessagePack.
func packLimits(m *mapPacker, r *limiter.Result) {
	m.text("limit_name", r.LimitName)
	m.b = packArray(m.name("limits"), len(*r.Limits))
	for i := range *r.Limits {
		limit := &(*r.Limits)[i]
		inner := packResult(m.b, limiter.OpAllow, &limit.Result, limit.Window > 0)
		inner.text("name", limit.Name)
		inner.widen()
		m.b = inner.b
	}
}

// readLimits reads the "limits" of a result. It takes more than a rule can have for a broken reply.
func readLimits(s scanner, array value) *limiter.LimitResults {
	// A MessagePack array declares its length, which is believed only up to the bound.
	limits := make(limiter.LimitResults, 0, min(array.n, limiter.MaxLimits))
	for i := int64(0); s.element(i, array.n); i++ {
		object := s.value()
		if i == limiter.MaxLimits || object.kind != kindMap {
			s.fail("expected one result for each limit")
			return nil
		}
		limits = append(limits, limiter.LimitResult{})
		readLimit(s, object, &limits[i])
	}
	if len(limits) == 0 {
		return nil
	}
	return &limits
}

func readLimit(s scanner, object value, limit *limiter.LimitResult) {
	for i := int64(0); ; i++ {
		name, ok := s.field(i, object.n)
		if !ok {
			return
		}
		v := s.value()
		switch name {
		case "name":
			limit.Name = v.text
		case "allowed":
			limit.Allowed = v.n == 1
		default:
			setResultField(&limit.Result, name, v)
		}
		skip(s, v)
	}
}

// withUpgradeAdvice completes the refusal of a node that knows no plans or anchors, which cannot name the fix itself.
func withUpgradeAdvice(message string) string {
	for _, field := range []string{`unknown field "plan"`, `unknown field "anchor"`} {
		if strings.Contains(message, field) {
			return message + "; the node that answered is too old for plans and anchors, so finish the upgrade"
		}
	}
	return message
}

// DropLimits leaves only the decision of every outcome, without what it says of its rule's limits.
func DropLimits(out []limiter.Outcome) {
	for i := range out {
		out[i].CountsRequests = false
		out[i].LimitName = ""
		out[i].Limits = nil
	}
}
