package wire

import (
	"encoding/json"

	"github.com/natslimit/natslimit/limiter"
)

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
	for i := range len(text) {
		if endsRun[text[i]] {
			quoted, _ := json.Marshal(text) // a string always marshals
			return append(b, quoted...)
		}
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

// DropLimits leaves only the decision of every outcome, without what it says of its rule's limits.
func DropLimits(out []limiter.Outcome) {
	for i := range out {
		out[i].CountsRequests = false
		out[i].LimitName = ""
		out[i].Limits = nil
	}
}
