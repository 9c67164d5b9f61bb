//go:build manual

package manual

import (
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
)

const (
	installPage = "docs/start/install.md"
	pacingPage  = "docs/guides/pacing.md"

	// exampleURL stands in the page for the reader's git URL.
	exampleURL = "https://git.example.com/natslimit.git"

	// The commit that the test publishes has this date, which marks its version in the module cache.
	publishedAt      = "2000-01-01T00:00:00Z"
	publishedVersion = "v0.0.0-20000101000000-*"
)

// TestAReaderCanFollowEveryWalkthrough installs from a git URL as the manual says. Then it follows each page in a folder of
// its own, where the page's programs import the client from that URL.
func TestAReaderCanFollowEveryWalkthrough(t *testing.T) {
	environ := newReader(t)
	openTerminal(t, environ).follow(changedSteps(t, installPage, exampleURL, publish(t, environ)))

	// A walk mostly waits, so more of them run at once than t.Parallel would allow on a small machine.
	var walks errgroup.Group
	walks.SetLimit(4)
	walk := func(name string, through func(*terminal)) {
		walks.Go(func() error {
			t.Run(name, func(t *testing.T) { through(openTerminal(t, environ)) })
			return nil
		})
	}
	walk("pacing with the mistakes", paceBadly)
	for _, name := range walkthroughs() {
		steps := must(stepsOf(must(readPage(name))))
		if name != installPage && len(steps) > 0 {
			walk(path.Base(name), func(term *terminal) { term.follow(steps) })
		}
	}
	_ = walks.Wait() // each walk has reported for itself
}

// paceBadly makes the two mistakes that the pacing guide warns of. That the guide's trial finds no repeated call, and none over
// the limit, proves something only if it finds both here.
func paceBadly(term *terminal) {
	steps := changedSteps(term.t, pacingPage, "PullMaxMessages(1))", "PullMaxMessages(500))", "    burst: 1\n", "")
	trial := slices.IndexFunc(steps, func(s step) bool { return s.command == "bin/trial" })
	term.follow(steps[:trial])
	printed := term.succeed(steps[trial].command)
	term.t.Log(printed)
	if !regexp.MustCompile(`[1-9]\d* repeated, [1-9]\d* over the limit`).MatchString(printed) {
		term.t.Error("the trial missed a mistake")
	}
}

// changedSteps returns the steps of a page after changes, which are pairs of old and new text.
func changedSteps(t *testing.T, name string, changes ...string) []step {
	page := must(readPage(name))
	for pair := range slices.Chunk(changes, 2) {
		if !strings.Contains(page, pair[0]) {
			t.Fatalf("%s no longer has %q", name, pair[0])
		}
		page = strings.ReplaceAll(page, pair[0], pair[1])
	}
	return must(stepsOf(page))
}

func goEnv(name string) string {
	return strings.TrimSpace(string(must(exec.Command("go", "env", name).Output())))
}

// newReader returns the environment of somebody whose settings for git and Go are empty and their own. They share this
// machine's caches, since compiling the dependencies again would take minutes.
func newReader(t *testing.T) []string {
	home, modules := t.TempDir(), goEnv("GOMODCACHE")
	t.Cleanup(func() { forgetPublished(t, modules) })
	foreign := regexp.MustCompile(`^(NATS|OTEL_|GIT_|GOPRIVATE=|GONO|GOBIN=|GOFLAGS=)`)
	return append(slices.DeleteFunc(os.Environ(), foreign.MatchString),
		"PATH="+filepath.Join(home, "bin")+":"+os.Getenv("PATH"),
		"no_proxy=127.0.0.1,localhost",
		"GIT_CONFIG_GLOBAL="+filepath.Join(home, "gitconfig"),
		"GIT_CONFIG_NOSYSTEM=1",
		// If the page failed to redirect git, it must not go to the real host.
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=protocol.https.allow", "GIT_CONFIG_VALUE_0=never",
		"GOENV="+filepath.Join(home, "goenv"),
		"GOPATH="+home,
		"GOMODCACHE="+modules,
		"GOCACHE="+goEnv("GOCACHE"),
		"GOPROXY=file://"+filepath.Join(modules, "cache", "download")+","+strings.TrimSuffix(goEnv("GOPROXY"), ",direct"),
		"GOSUMDB=off",
		"GOTOOLCHAIN=local",
		"GOWORK=off",
	)
}

// publish commits the checkout's files, as they are now, to a new repository, and returns its URL.
func publish(t *testing.T, environ []string) string {
	repository := filepath.Join(t.TempDir(), "natslimit.git")
	term := openTerminal(t, environ)
	term.succeed("export GIT_DIR='" + repository + "' GIT_AUTHOR_DATE=" + publishedAt + " GIT_COMMITTER_DATE=" + publishedAt)
	term.succeed("git init --bare --initial-branch main")
	term.succeed("cd '" + must(filepath.Abs(root)) + "' && git --work-tree . add --all")
	term.succeed("git --work-tree . -c user.name=test -c user.email=test@example.com commit --quiet --message test")
	return "file://" + repository
}

// forgetPublished takes the published version out of the module cache, where Go has made its folders read-only.
func forgetPublished(t *testing.T, modules string) {
	const module = "github.com/natslimit/natslimit"
	unpacked := must(filepath.Glob(filepath.Join(modules, module+"@"+publishedVersion)))
	downloaded := must(filepath.Glob(filepath.Join(modules, "cache", "download", module, "@v", publishedVersion)))
	// Go writes the list of versions anew when it is missing.
	list := filepath.Join(modules, "cache", "download", module, "@v", "list")
	for _, name := range slices.Concat(unpacked, downloaded, []string{list}) {
		// RemoveAll reports whatever this could not open.
		_ = filepath.WalkDir(name, func(name string, _ fs.DirEntry, _ error) error { return os.Chmod(name, 0o700) })
		if err := os.RemoveAll(name); err != nil {
			t.Error(err)
		}
	}
}
