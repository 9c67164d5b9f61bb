package export

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/natslimit/natslimit/limiter/admin"
)

const csvHeader = "rule,name,key,start,end,used\n"

// CSV writes usage as UTF-8 text, in which no cell is a formula and no two keys are written alike. Times are in UTC.
//
// Two things are done to a rule, a name or a key. A byte that is not UTF-8, and a control character other than a
// tab or a line end, is written as \xNN; so is a backslash that would be taken for the start of that. Then a
// cell that a spreadsheet would take for a formula gets a ' before it; so does one that looks as if it had got one.
type CSV struct {
	to        io.Writer
	hasHeader bool
	buffer    []byte
}

// NewCSV returns a writer that has written nothing yet.
func NewCSV(to io.Writer) *CSV { return &CSV{to: to} }

// Write writes a row for each total, in one call of the writer. The first call writes the header too.
func (c *CSV) Write(totals []admin.Used) error {
	b := c.start()
	for _, u := range totals {
		b = appendCells(b, u.Rule, u.Name, u.Key)
		b = append(u.Start.UTC().AppendFormat(b, time.RFC3339), ',')
		b = append(u.End.UTC().AppendFormat(b, time.RFC3339), ',')
		b = append(strconv.AppendInt(b, u.Used, 10), '\n')
	}
	return c.send(b)
}

// MarkIncomplete writes a last row that has INCOMPLETE for its rule and the cause for its key. It is the only kind
// of row whose column used is empty.
func (c *CSV) MarkIncomplete(cause string) error {
	b := appendCells(c.start(), "INCOMPLETE", "", cause)
	return c.send(append(b, ",,\n"...))
}

func (c *CSV) start() []byte {
	if c.hasHeader {
		return c.buffer[:0]
	}
	c.hasHeader = true
	return []byte(csvHeader)
}

func (c *CSV) send(rows []byte) error {
	c.buffer = rows
	_, err := c.to.Write(rows)
	return err
}

// appendCells appends texts as cells, with a comma after each.
func appendCells(b []byte, texts ...string) []byte {
	for _, text := range texts {
		text = spellOutBytes(text)
		// Without the trim, the keys =1 and '=1 would both become '=1.
		if isFormula(strings.TrimLeft(text, "'")) {
			text = "'" + text
		}
		// Spreadsheets may also split at a semicolon or a tab, and drop blanks that are not quoted.
		if strings.ContainsAny(text, "\",;\t\r\n ") {
			text = `"` + strings.ReplaceAll(text, `"`, `""`) + `"`
		}
		b = append(append(b, text...), ',')
	}
	return b
}

// formulaSigns start a formula. Spreadsheets in East Asia take the wide forms too.
const formulaSigns = "=+-@＝＋－＠"

func isFormula(text string) bool {
	if strings.IndexAny(text, "\t\r\n") == 0 {
		return true
	}
	isBlank := func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }
	return strings.IndexAny(strings.TrimLeftFunc(text, isBlank), formulaSigns) == 0
}

// spellOutBytes writes as \xNN what is not text.
func spellOutBytes(text string) string {
	var spelled []byte
	copied := 0 // so much of text is in spelled
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRuneInString(text[i:])
		isInvalid := r == utf8.RuneError && size == 1
		isControl := unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r)
		if isInvalid || isControl || startsSpelledByte(text[i:]) {
			spelled = append(spelled, text[copied:i]...)
			for _, b := range []byte(text[i : i+size]) {
				spelled = fmt.Appendf(spelled, `\x%02x`, b)
			}
			copied = i + size
		}
		i += size
	}
	if copied == 0 {
		return text
	}
	return string(spelled) + text[copied:]
}

func startsSpelledByte(text string) bool {
	return len(text) >= 4 && text[:2] == `\x` && strings.Trim(text[2:4], "0123456789abcdef") == ""
}
