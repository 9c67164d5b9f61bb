package manual

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// step is one thing that a page tells its reader to do: to save a file, or to type a command.
type step struct {
	file, content string

	command string
	// output is what the page shows under the command. It is nil in an sh block, whose commands must just succeed.
	output *string
}

var (
	codeBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	saveAs    = regexp.MustCompile("[Ss]ave\\s[^`]*\\sas\\s`([^`]+)`")
	skipMark  = regexp.MustCompile(`<!-- skip: .+ -->$`)
)

// stepsOf reads a page as its reader does. A block is a file if the paragraph before it says "save this as `NAME`".
// Any other block holds commands, is a picture of the kind "text", or follows a comment that says why it is skipped.
func stepsOf(page string) (steps []step, err error) {
	if strings.Contains(page, " ```") {
		return nil, errors.New("an indented code block would not be run")
	}
	for _, at := range codeBlock.FindAllStringSubmatchIndex(page, -1) {
		kind, body := page[at[2]:at[3]], page[at[4]:at[5]]
		paragraphs := strings.Split(strings.TrimSpace(page[:at[0]]), "\n\n")
		lead := paragraphs[len(paragraphs)-1]
		switch name := saveAs.FindStringSubmatch(lead); {
		case skipMark.MatchString(lead), kind == "text":
		case name != nil:
			steps = append(steps, step{file: name[1], content: body})
		case kind == "sh":
			for line := range strings.Lines(joinContinued(body)) {
				steps = append(steps, step{command: strings.TrimSpace(line)})
			}
		case kind == "console":
			for _, exchange := range strings.Split("\n"+joinContinued(body), "\n$ ")[1:] {
				command, output, _ := strings.Cut(exchange, "\n")
				steps = append(steps, step{command: command, output: &output})
			}
		default:
			return nil, fmt.Errorf("this block is neither saved, run nor marked with <!-- skip: REASON -->:\n%s", body)
		}
	}
	return steps, nil
}

func joinContinued(commands string) string { return strings.ReplaceAll(commands, "\\\n", "") }

// varying finds what differs from run to run.
var varying = regexp.MustCompile(strings.Join([]string{
	`\d{4}-\d\d-\d\dT[\d:]+(Z|[+-][\d:]+)`, // a time
	`-?\b(\d+[hm])*[\d.]+[mµ]?s\b`,         // a duration
	`(_after_ms":|;t=|Retry-After: )\d+`,   // a wait
	`\b[0-9a-f]{10}\b`,                     // a node's id
	`\bv\d+\.\d+\.\d+\S*`,                  // a version
}, "|"))

// steady leaves of some output what is the same in every run.
func steady(output string) string {
	// The star marks whichever node answered.
	output = strings.ReplaceAll(output, " * ", " ")
	return strings.Join(strings.Fields(varying.ReplaceAllString(output, "~")), " ")
}

// agrees reports whether a command printed what the page shows, where "..." stands for any text.
func agrees(shown, printed string) bool {
	parts := strings.Split(steady(shown), "...")
	for i, part := range parts {
		parts[i] = regexp.QuoteMeta(strings.TrimSpace(part))
	}
	return regexp.MustCompile("^" + strings.Join(parts, ".*") + "$").MatchString(steady(printed))
}

// walkthroughs returns the pages that a reader follows from top to bottom.
func walkthroughs() []string {
	files := os.DirFS(root)
	return slices.Concat(must(fs.Glob(files, "docs/start/*.md")), must(fs.Glob(files, "docs/guides/*.md")))
}

func TestEveryBlockOfAWalkthroughIsRunOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	for _, name := range walkthroughs() {
		if _, err := stepsOf(must(readPage(name))); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := stepsOf("Try this:\n\n```go\nf()\n```\n"); err == nil {
		t.Error("a block that nothing runs was accepted")
	}
}

func TestOutputMayDifferFromThePageOnlyInWhatVaries(t *testing.T) {
	t.Parallel()
	const shown = "denied: 0 of 5 remaining, retry after 59m58.2s\n...\nend"
	for printed, want := range map[string]bool{
		"denied: 0 of 5  remaining, retry after 1h0m0s\nmore\nend\n": true,
		"denied: 1 of 5 remaining, retry after 1h0m0s\nend":          false,
		"denied: 0 of 5 remaining, retry after 1h0m0s\nend, or not":  false,
		"": false,
	} {
		if got := agrees(shown, printed); got != want {
			t.Errorf("agrees with %q: got %v", printed, got)
		}
	}
}
