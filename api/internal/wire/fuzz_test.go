package wire

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/natslimit/natslimit/limiter"
)

func addSeeds(f *testing.F) {
	f.Helper()
	for text := range goodChecks(f) {
		f.Add([]byte(text))
	}
	for text := range badRequests(f) {
		f.Add([]byte(text))
	}
	f.Add([]byte(`{"key":"k","rule":"r","plan":"pro","anchor":"2026-01-31"}`))
	f.Add([]byte(`{"all":[` + ruleCheck + `,{"key":1,"limit":2,"window":"3s"}]}`))
	f.Add([]byte(each(someParts...)))
	f.Add(AppendGroups(nil, []limiter.Check{{Key: "a", Rule: "r"}, {Key: "b", Rule: "r"}, {Rule: "r"}}, []int{2, 1}))
	f.Add([]byte(`[` + ruleCheck + `,false,{"key":-1.25e+2,"rule":"\b\f\r\t"}]`))
	f.Add([]byte(pack(f, []any{object{"all": []any{object{"key": int8(-100), "rule": true}}}, uint32(7), int32(-7)})))
}

// tokens lists what a scanner reads, in a form that the standard decoders can be compared in.
func tokens(s scanner, list []string, depth int) []string {
	if depth > maxDepth {
		s.fail("it is nested too deeply")
	}
	switch v := s.value(); v.kind {
	case kindString:
		return append(list, "string "+v.text)
	case kindInt, kindBigInt:
		return append(list, "whole "+v.digits())
	case kindBool:
		return append(list, strconv.FormatBool(v.n == 1))
	case kindArray:
		list = append(list, "[")
		for i := int64(0); s.element(i, v.n); i++ {
			list = tokens(s, list, depth+1)
		}
		return append(list, "]")
	case kindMap:
		list = append(list, "{")
		for i := int64(0); ; i++ {
			name, ok := s.field(i, v.n)
			if !ok {
				return append(list, "}")
			}
			list = tokens(s, append(list, "string "+name), depth+1)
		}
	default:
		return append(list, v.kind.String())
	}
}

func standardJSONTokens(data []byte) (list []string) {
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	for {
		token, err := d.Token()
		if err != nil {
			return list
		}
		switch v := token.(type) {
		case nil:
			list = append(list, "null")
		case string:
			list = append(list, "string "+v)
		case json.Number:
			if r, _ := new(big.Rat).SetString(string(v)); r.IsInt() && len(strings.TrimPrefix(r.Num().String(), "-")) <= limiter.MaxKeyBytes {
				list = append(list, "whole "+r.Num().String())
			} else {
				list = append(list, "a number")
			}
		default:
			list = append(list, fmt.Sprint(v))
		}
	}
}

// hugeExponent matches the numbers that math/big is too slow to serve as a reference for.
var hugeExponent = regexp.MustCompile(`[eE][-+]?\d{5}`)

func FuzzJSONAgreesWithTheStandardDecoder(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		s := &jsonScanner{in: string(data)}
		got := tokens(s, nil, 0)
		err := s.finish()
		if err != nil && bytes.Count(data, []byte("["))+bytes.Count(data, []byte("{")) > maxDepth {
			return
		}
		if valid := json.Valid(data); valid != (err == nil) {
			t.Fatalf("valid is %v, but the scanner says %v", valid, err)
		}
		if err != nil || hugeExponent.Match(data) {
			return
		}
		want := standardJSONTokens(data)
		if len(got) != len(want) {
			t.Fatalf("got %q, want %q", got, want)
		}
		for i := range got {
			// The one intended difference: we keep the bytes that the standard decoder replaces.
			// The standard decoder replaces what is not UTF-8, and ours keeps it.
			allValid := utf8.ValidString(got[i]) && utf8.Valid(data)
			wasReplaced := strings.ContainsRune(want[i], utf8.RuneError) && !allValid
			if got[i] != want[i] && !wasReplaced {
				t.Fatalf("got %q, want %q", got[i], want[i])
			}
		}
	})
}

// libraryTokens is tokens by way of the msgpack library. It never lets a declared length allocate.
func libraryTokens(d *msgpack.Decoder, size int, list []string) ([]string, error) {
	code, err := d.PeekCode()
	var n int
	var brackets string
	switch {
	case err != nil:
		return nil, err
	case msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32:
		n, err = d.DecodeArrayLen()
		brackets = "[]"
	case msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32:
		n, err = d.DecodeMapLen()
		n, brackets = 2*n, "{}"
	default:
		token, err := libraryScalar(d, size, code)
		return append(list, token), err
	}
	list = append(list, brackets[:1])
	for i := 0; i < n && err == nil; i++ {
		list, err = libraryTokens(d, size, list)
	}
	return append(list, brackets[1:]), err
}

func libraryScalar(d *msgpack.Decoder, size int, code byte) (string, error) {
	content := func(n int, err error) (string, error) {
		if err != nil {
			return "", err
		}
		b := make([]byte, min(n, size+1))
		err = d.ReadFull(b)
		return string(b), err
	}
	switch {
	case msgpcode.IsString(code) || msgpcode.IsBin(code):
		text, err := content(d.DecodeBytesLen())
		return "string " + text, err
	case msgpcode.IsExt(code):
		_, n, err := d.DecodeExtHeader()
		_, err = content(n, err)
		return kindExtension.String(), err
	}
	scalar, err := d.DecodeInterfaceLoose()
	switch v := scalar.(type) {
	case nil:
		return "null", err
	case bool:
		return strconv.FormatBool(v), err
	case float64:
		if _, fraction := math.Modf(v); fraction != 0 {
			return "a number", err
		}
		r, _ := new(big.Rat).SetString(strconv.FormatFloat(v, 'e', -1, 64))
		return "whole " + r.Num().String(), err
	}
	return fmt.Sprint("whole ", scalar), err
}

func FuzzMessagePackAgreesWithTheLibrary(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		s := &msgpackScanner{in: string(data)}
		got := tokens(s, nil, 0)
		err := s.finish()
		if err != nil && (strings.Contains(err.Message, "too deeply") || strings.Contains(err.Message, "field name")) {
			return
		}
		rest := bytes.NewReader(data)
		want, wantErr := libraryTokens(msgpack.NewDecoder(rest), len(data), nil)
		if valid := wantErr == nil && rest.Len() == 0; valid != (err == nil) {
			t.Fatalf("the library says %v with %d bytes left, but the scanner says %v", wantErr, rest.Len(), err)
		}
		if err == nil && len(got) != len(want) {
			t.Fatalf("got %q, want %q", got, want)
		}
		for i := 0; err == nil && i < len(got); i++ {
			// A field name of another type is read as a string that describes it.
			describedName := strings.HasPrefix(got[i], "string ") && !strings.HasPrefix(want[i], "string ")
			if got[i] != want[i] && !describedName {
				t.Fatalf("got %q, want %q", got[i], want[i])
			}
		}
	})
}

func FuzzEveryRequestGetsAReadableReply(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		var r, again Request
		if err := r.Decode(data); err != nil {
			if strings.ContainsAny(err.Message, "\r\n") || len(err.Message) > 600 {
				t.Fatalf("the message %q cannot go in a header", err.Message)
			}
			canonical(t, r.Format, AppendError(nil, r.Format, err))
			return
		}
		if r.Format == JSON && !json.Valid([]byte(withoutBOM(string(data)))) {
			t.Fatal("accepted what is not JSON")
		}
		reply := r.AppendReply(nil, make([]limiter.Outcome, len(r.Checks)))
		canonical(t, r.Format, reply)
		replies := r.Len()
		if r.Shape == Each {
			replies = len(r.Parts) + len(r.Faults)
		}
		if err := DecodeReply(reply, r.Shape, make([]limiter.Outcome, replies)); err != nil {
			t.Fatalf("reply %q: %v", reply, err)
		}
		encoded, _ := AppendRequest(nil, r.Shape, r.Checks)
		if err := again.Decode(encoded); err != nil || (len(r.Checks) > 0 && !reflect.DeepEqual(again.Checks, r.Checks)) {
			t.Fatalf("checks %+v came back as %+v, %v", r.Checks, again.Checks, err)
		}
	})
}
