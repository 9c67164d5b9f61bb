package ticket

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"testing"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/membership"
)

var (
	plainToken = Token{Key: "user:\xff", Parts: []Part{
		{ID: 1 << 61, Issuer: membership.MaxID, Strict: true, Terms: frame.Terms{Scope: "\x01\x0aapi", Limit: 5, Flags: frame.Share}},
	}}
	planToken = Token{Key: "acme", Plan: "pro", Parts: []Part{
		{Issuer: 7, PerRequest: true, Terms: frame.Terms{Scope: "a", Limit: 5, Burst: 9}},
		{ID: 3, Issuer: 7, Terms: frame.Terms{Scope: "b", Limit: 1000, Flags: frame.KeepUsage}},
		{Name: "streams", Terms: frame.Terms{Scope: "c"}},
	}}
)

func TestATokenReadsAsItWasWritten(t *testing.T) {
	for _, token := range []Token{plainToken, planToken} {
		if got, ok := Parse(token.String()); !ok || !reflect.DeepEqual(got, token) {
			t.Errorf("got %+v, %t; want %+v", got, ok, token)
		}
	}
}

func TestATokenOfOneLimitIsWrittenAsEarlierReleasesReadIt(t *testing.T) {
	const released = "AYKAgICAgICAgCD______wcFAAUBCmFwaXVzZXI6_wXKEhM"
	if got := plainToken.String(); got != released {
		t.Errorf("got %s, want %s", got, released)
	}
}

func FuzzParse(f *testing.F) {
	for _, token := range []Token{plainToken, planToken} {
		data, _ := encoding.DecodeString(token.String())
		f.Add(data[:len(data)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		Parse(string(data))
		got, ok := Parse(encoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))))
		if !ok {
			return
		}
		if again, _ := Parse(got.String()); !reflect.DeepEqual(again, got) {
			t.Fatalf("read %+v, and then %+v", got, again)
		}
		if got.Key == "" || got.Parts[0].Terms.Limit < 0 {
			t.Fatalf("read %+v, which no node writes", got)
		}
	})
}
