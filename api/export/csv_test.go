package export_test

import (
	"encoding/csv"
	"encoding/hex"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/natslimit/natslimit/api/export"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter/admin"
)

const header = "rule,name,key,start,end,used\n"

var (
	paris   = time.FixedZone("Paris", 3600)
	january = admin.Used{Rule: "api", Name: "monthly", Start: time.Date(2026, 1, 1, 0, 0, 0, 0, paris), End: time.Date(2026, 2, 1, 0, 0, 0, 0, paris), Used: 7}
)

var cells = map[string]string{
	"acme":        "acme",
	"00123":       "00123",
	"ключ:鍵":      "ключ:鍵",
	"a=b":         "a=b",
	"'tis":        "'tis",
	`corp\xavier`: `corp\xavier`,
	"=1+1":        "'=1+1",
	"'=1+1":       "''=1+1",
	"+4930":       "'+4930",
	"-1":          "'-1",
	"@me":         "'@me",
	"＝1":          "'＝1",
	"  =1":        `"'  =1"`,
	"\ufeff=1":    "'\ufeff=1",
	"\tx":         "\"'\tx\"",
	"\r=1":        "\"'\r=1\"",
	"a,\"b\"\n=c": "\"a,\"\"b\"\"\n=c\"",
	"a;=1":        `"a;=1"`,
	"caf\xe9":     `caf\xe9`,
	`caf\xe9`:     `caf\x5cxe9`,
	"\x00=\x1b":   `\x00=\x1b`,
	"\u009b":      `\xc2\x9b`,
}

func TestAKeyBecomesACellOfText(t *testing.T) {
	for key, cell := range cells {
		total := january
		total.Key = key
		var out strings.Builder
		apitest.Must(t, export.NewCSV(&out).Write([]admin.Used{total}))
		if want := header + "api,monthly," + cell + ",2025-12-31T23:00:00Z,2026-01-31T23:00:00Z,7\n"; out.String() != want {
			t.Errorf("%q gives %q, want %q", key, out.String(), want)
		}
	}
}

func TestTheHeaderIsWrittenOnceEvenWithoutRows(t *testing.T) {
	var out strings.Builder
	w := export.NewCSV(&out)
	apitest.Must(t, w.Write(nil))
	apitest.Must(t, w.Write(nil))
	apitest.Must(t, w.MarkIncomplete("=gone"))
	if want := header + "INCOMPLETE,,'=gone,,,\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

// These are written from the manual's description of a cell.
const formula = `([\t\r\n]|[\s\p{Z}\p{Cf}]*[-=+@＝＋－＠])`

var (
	isFormula   = regexp.MustCompile(`^` + formula)
	isMarked    = regexp.MustCompile(`^'+` + formula)
	spelledByte = regexp.MustCompile(`\\x[0-9a-f]{2}`)
)

func original(cell string) string {
	if isMarked.MatchString(cell) {
		cell = cell[1:]
	}
	return spelledByte.ReplaceAllStringFunc(cell, func(spelled string) string {
		b, _ := hex.DecodeString(spelled[2:])
		return string(b)
	})
}

// FuzzCSV checks that any text is one cell, is no formula, and can be had back, so that no two are written alike.
func FuzzCSV(f *testing.F) {
	for key := range cells {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var out strings.Builder
		apitest.Must(t, export.NewCSV(&out).Write([]admin.Used{{Rule: text, Name: text, Key: text}}))
		if !utf8.ValidString(out.String()) {
			t.Fatalf("%q is not UTF-8", out.String())
		}
		// Go's reader drops one CR before each LF, even between quotes.
		rows, err := csv.NewReader(strings.NewReader(strings.ReplaceAll(out.String(), "\r\n", "\r\r\n"))).ReadAll()
		if err != nil || len(rows) != 2 {
			t.Fatalf("%q is read as %q, %v", out.String(), rows, err)
		}
		for _, cell := range rows[1][:3] {
			if isFormula.MatchString(cell) {
				t.Errorf("%q is a formula", cell)
			}
			if got := original(cell); got != text {
				t.Errorf("%q became %q, which stands for %q", text, cell, got)
			}
		}
	})
}
