package route

import (
	"reflect"
	"strings"
	"testing"

	"github.com/natslimit/natslimit/limiter/internal/count/ticket"
	"github.com/natslimit/natslimit/membership"
)

const example = "direct=1 seed=0123456789abcdef segments=0 nodes=00000000a1,12c4f09b7e,3fffffffff"

// The manual prints these vectors. They were worked out from its description, with the C library of xxHash.
func TestOwnersAreThoseOfThePublishedVectors(t *testing.T) {
	const a, b, c = 0x00000000a1, 0x12c4f09b7e, 0x3fffffffff
	whole, _ := Parse(example)
	segmented, _ := Parse(strings.Replace(example, "segments=0", "segments=4096", 1))
	for key, want := range map[string][4]Node{
		"user:42":                {b, c, b, c},
		"acme":                   {b, a, a, c},
		"größe":                  {a, c, c, a},
		"10.0.0.7":               {a, b, c, a},
		strings.Repeat("k", 300): {b, a, b, c},
	} {
		var got [4]Node
		got[0], got[1] = whole.Owners(whole.Seed, key)
		got[2], got[3] = segmented.Owners(segmented.Seed, key)
		if got != want {
			t.Errorf("%.20s: owner and next, then with segments: got %v, want %v", key, got, want)
		}
	}
	if got := Issuer("AQD__________3_-tsKnrAIKAAQB4NQDaw"); got != b {
		t.Errorf("the ticket's issuer is %v, want %v", got, Node(b))
	}
}

func TestAHintOfALaterVersionIsRead(t *testing.T) {
	hint, ok := Parse("weights=1,2,3 " + example + " more")
	if !ok || hint.String() != example {
		t.Errorf("got %v, %v", &hint, ok)
	}
}

func TestAHintThatCouldSteerASubjectIsRefused(t *testing.T) {
	for _, text := range []string{"", "closed", "nodes=", "nodes=a1,>", "nodes=a1.admin", "nodes=0", "seed=x nodes=a1", "segments=65536 nodes=a1"} {
		if _, ok := Parse(text); ok {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(example)
	f.Fuzz(func(t *testing.T, text string) {
		hint, ok := Parse(text)
		if !ok {
			return
		}
		if again, _ := Parse(hint.String()); !reflect.DeepEqual(again, hint) {
			t.Errorf("%v came back as %v", &hint, &again)
		}
		if owner, _ := hint.Owners(hint.Seed, text); owner == 0 {
			t.Error("the key has no owner")
		}
	})
}

func FuzzIssuer(f *testing.F) {
	f.Add(uint64(1), uint64(1), "k")
	f.Add(uint64(1<<63-1), uint64(membership.MaxID), "user:42")
	f.Fuzz(func(t *testing.T, id, issuer uint64, key string) {
		Issuer(key) // any text must be safe
		first := ticket.Part{ID: id % (1 << 63), Issuer: Node(issuer & membership.MaxID)}
		for _, parts := range [][]ticket.Part{{first}, {first, {ID: 1, Issuer: 1}}} {
			token := ticket.Token{Key: key, Parts: parts}
			if got := Issuer(token.String()); got != first.Issuer {
				t.Errorf("got %v from %d parts, want %v", got, len(parts), first.Issuer)
			}
		}
	})
}
