package manual

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

const (
	root  = "../.."
	index = "docs/README.md"
)

var (
	fencedCode = regexp.MustCompile("(?ms)^ *```.*?^ *```$")
	inlineCode = regexp.MustCompile("`[^`\n]*`")
	heading    = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug  = regexp.MustCompile(`[^\pL\pN_ -]`)
	pageLink   = regexp.MustCompile(`\]\(([^)\s]+)\)`)

	// mention finds a page that code, a message or a deployment file names, by its path or within a URL.
	mention = regexp.MustCompile(`\bdocs/[\w/-]+\.(?:md|png|svg)(?:#[\w-]+)?`)
)

// anchors returns the names by which a link can lead to the headings of a page, as GitHub makes them.
func anchors(page string) (names []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(fencedCode.ReplaceAllString(page, ""), -1) {
		slug := strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		name := slug
		if seen[slug] > 0 {
			name = fmt.Sprint(slug, "-", seen[slug])
		}
		seen[slug]++
		names = append(names, name)
	}
	return names
}

// targets returns where the links of a file lead, as paths from the root of the repository.
func targets(name, text string) []string {
	found := mention.FindAllString(text, -1)
	if path.Ext(name) != ".md" {
		return found
	}
	prose := inlineCode.ReplaceAllString(fencedCode.ReplaceAllString(text, ""), "")
	for _, match := range pageLink.FindAllStringSubmatch(prose, -1) {
		switch link := match[1]; {
		case strings.Contains(link, "://"):
			// Other sites are out of a test's reach.
		case strings.HasPrefix(link, "#"):
			found = append(found, name+link)
		default:
			found = append(found, path.Join(path.Dir(name), link))
		}
	}
	return found
}

func leadsSomewhere(files fs.FS, target string) bool {
	name, anchor, hasAnchor := strings.Cut(target, "#")
	if !hasAnchor {
		_, err := fs.Stat(files, name)
		return err == nil
	}
	page, err := fs.ReadFile(files, name)
	return err == nil && slices.Contains(anchors(string(page)), anchor)
}

// brokenLinks returns a line for each link in any text file that leads nowhere.
func brokenLinks(files fs.FS) (broken []string, err error) {
	err = fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if name == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		// This file has broken links on purpose.
		if !entry.Type().IsRegular() || name == "testenv/manual/links_test.go" {
			return nil
		}
		text, err := fs.ReadFile(files, name)
		if err != nil {
			return err
		}
		if isBinary := bytes.IndexByte(text, 0) >= 0; isBinary {
			return nil
		}
		for _, target := range targets(name, string(text)) {
			if !leadsSomewhere(files, target) {
				broken = append(broken, name+" links to "+target)
			}
		}
		return nil
	})
	return broken, err
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	t.Parallel()
	broken, err := brokenLinks(os.DirFS(root))
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range broken {
		t.Errorf("%s, which does not exist", line)
	}
}

func TestBrokenLinksAreFoundInEveryKindOfFile(t *testing.T) {
	t.Parallel()
	files := fstest.MapFS{}
	for name, text := range map[string]string{
		"docs/a/one.md": "# One\n## Why `x`?\n## Twice\n## Twice\n```sh\n# comment\nf[0](x)\n```\n[ok](#why-x) [ok](#twice-1) [bad](#comment) `g[0](x)`",
		"docs/two.md":   "[ok](a/one.md#one) [ok](../alerts.yml) [ok](https://nats.io) [bad](one.md)",
		"alerts.yml":    "description: See docs/a/one.md#twice, and docs/a/one.md#thrice.",
		"error.go":      `errors.New("see docs/gone.md")`,
		"index.html":    `<a href="https://example.com/blob/main/docs/a/two.md">`,
	} {
		files[name] = &fstest.MapFile{Data: []byte(text)}
	}
	want := []string{
		"alerts.yml links to docs/a/one.md#thrice",
		"docs/a/one.md links to docs/a/one.md#comment",
		"docs/two.md links to docs/one.md",
		"error.go links to docs/gone.md",
		"index.html links to docs/a/two.md",
	}
	if got, err := brokenLinks(files); err != nil || !slices.Equal(got, want) {
		t.Errorf("found %q, %v; want %q", got, err, want)
	}
}

func TestTheIndexListsEveryPage(t *testing.T) {
	t.Parallel()
	listed := targets(index, must(readPage(index)))
	pages := must(fs.Glob(os.DirFS(root), "docs/*/*.md"))
	if len(pages) == 0 {
		t.Fatal("the manual has no pages")
	}
	for _, name := range pages {
		if !slices.Contains(listed, name) {
			t.Errorf("%s does not list %s", index, name)
		}
	}
}

func readPage(name string) (string, error) {
	text, err := os.ReadFile(path.Join(root, name))
	return string(text), err
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
