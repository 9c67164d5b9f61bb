package wire

import (
	"reflect"
	"testing"
	"time"

	"github.com/natslimit/natslimit/limiter/admin"
)

// FuzzAdminRequest checks that whatever is read can be written, and is then read the same.
func FuzzAdminRequest(f *testing.F) {
	for _, seed := range []string{
		"", `{"match":"a*","count":5,"rule":null}`, `{"key":7,"after":"00"}`, `{"key":"k","key":"j"}`,
		`{"rule":"r","name":"n","match":"*","previous":true,"count":3,"after":"00"}`,
		`[{"key":"k","rule":"r","limit":0,"for":"7d","note":"n"},{"key":"k","delete":true},{"unlimited":true,"burst":1},[]]`,
		`[{"key":"k","rule":"r","plan":"pro"},{"key":"k","name":"n","limit":0},{"key":"k","name":"n","delete":true},{"plan":"p","limit":0}]`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, verb := range Verbs {
			first, err := DecodeAdmin(verb, data)
			if err != nil {
				continue
			}
			written := EncodeQuery(first.Query)
			switch verb {
			case Override:
				written = EncodeChanges(first.Shape, first.Changes)
			case Usage:
				written = EncodeUsageQuery(first.Usage)
			}
			if again, err := DecodeAdmin(verb, written); err != nil || again.Query != first.Query || again.Usage != first.Usage || !reflect.DeepEqual(again.Changes, first.Changes) {
				t.Errorf("%s: %+v became %+v, %v", verb, first, again, err)
			}
		}
	})
}

func FuzzAnswer(f *testing.F) {
	o := &admin.Override{Rule: "r", Key: "\xff", Expires: time.Unix(1e9, 0)}
	sent := admin.Inspection{Counters: []admin.Counter{{Key: "\xff", Terms: admin.Terms{Limit: 5}, Override: o}}, Coverage: admin.Coverage{Truncated: true}}
	data := EncodeAnswer(MessagePack, &sent)
	if got, err := DecodeAnswer[admin.Inspection](data); err != nil || !reflect.DeepEqual(got, sent) {
		f.Errorf("%+v became %+v, %v", sent, got, err)
	}
	f.Add(data)
	f.Add([]byte("\x81\xa8counters\xdd\x7f\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, _ := DecodeAnswer[admin.Inspection](data); cap(got.Counters) > 2*len(data) {
			t.Errorf("%d bytes made room for %d counters", len(data), cap(got.Counters))
		}
	})
}
