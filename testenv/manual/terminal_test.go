//go:build manual

package manual

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/natslimit/natslimit/testenv/loopback"
)

// patience allows for a build with nothing cached, on a busy machine.
const patience = 10 * time.Minute

var (
	// pagePort finds the ports that the pages listen on, each of which a terminal replaces by a free one.
	pagePort = regexp.MustCompile(`\b(3000|4222|808\d|948\d|50051)\b`)

	// started finds what a reader waits for after starting a node or a program in the background.
	started = regexp.MustCompile(`msg=serving|listening on`)
)

// terminal is a reader's shell, in an empty folder outside the checkout.
type terminal struct {
	t        *testing.T
	keyboard io.Writer
	// statuses has a line from the shell after each command, with its exit status.
	statuses *bufio.Reader
	logs     string
	typed    int
	ports    map[string]string
}

func openTerminal(t *testing.T, environ []string) *terminal {
	term := &terminal{t: t, logs: t.TempDir(), ports: map[string]string{}}
	shell := exec.Command("bash", "--norc")
	shell.Dir = t.TempDir()
	// The pages leave these two addresses at their defaults.
	shell.Env = slices.Concat(environ, []string{
		"TMPDIR=" + t.TempDir(),
		term.withFreePorts("NATSLIMIT_EMBEDDED_ADDR=127.0.0.1:4222"),
		term.withFreePorts("NATSLIMIT_HTTP_ADDR=127.0.0.1:9480"),
	})
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	term.keyboard = must(shell.StdinPipe())
	term.statuses = bufio.NewReader(must(shell.StdoutPipe()))
	if err := shell.Start(); err != nil {
		t.Fatal(err)
	}
	killAll := func() { _ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) }
	watchdog := time.AfterFunc(patience, killAll)
	t.Cleanup(func() {
		watchdog.Stop()
		killAll()
		_ = shell.Wait()
	})
	return term
}

func (term *terminal) withFreePorts(text string) string {
	return pagePort.ReplaceAllStringFunc(text, func(port string) string {
		if term.ports[port] == "" {
			term.ports[port] = strconv.Itoa(loopback.Reserve(term.t).Port)
		}
		return term.ports[port]
	})
}

// follow takes the steps in turn, and fails the test at the first that does not go as the page says.
func (term *terminal) follow(steps []step) {
	term.t.Helper()
	for _, s := range steps {
		command := term.withFreePorts(s.command)
		switch {
		case s.file != "":
			term.save(s.file, term.withFreePorts(s.content))
		case strings.HasSuffix(command, " &"):
			term.start(strings.TrimSuffix(command, " &"))
		case s.output == nil:
			term.succeed(command)
		default:
			shown := term.withFreePorts(*s.output)
			if printed, _ := term.run(command); !agrees(shown, printed) {
				term.t.Fatalf("$ %s\n%s\nThe page shows:\n%s", command, printed, shown)
			}
		}
	}
}

func (term *terminal) save(name, content string) {
	path := filepath.Join(strings.TrimSpace(term.succeed("pwd")), name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		term.t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		term.t.Fatal(err)
	}
}

// start runs a command in the background, and waits until it says that it is ready.
func (term *terminal) start(command string) {
	term.t.Helper()
	log, _ := term.enter(command + " &")
	term.t.Cleanup(func() {
		if term.t.Failed() {
			term.t.Logf("%s printed:\n%s", command, must(os.ReadFile(log)))
		}
	})
	for !started.Match(must(os.ReadFile(log))) {
		if _, status := term.run("sleep 0.05; kill -0 $!"); status != "0" {
			term.t.Fatalf("%s ended before it was ready", command)
		}
	}
}

func (term *terminal) succeed(command string) (output string) {
	term.t.Helper()
	output, status := term.run(command)
	if status != "0" {
		term.t.Fatalf("$ %s\n%sexit status %s", command, output, status)
	}
	return output
}

func (term *terminal) run(command string) (output, status string) {
	term.t.Helper()
	log, status := term.enter(command)
	return string(must(os.ReadFile(log))), status
}

// enter types a command, with a file of its own for what it prints, now or later.
func (term *terminal) enter(command string) (log, status string) {
	term.t.Helper()
	term.typed++
	log = filepath.Join(term.logs, strconv.Itoa(term.typed))
	// A write fails only if the shell is gone, which the read then reports.
	_, _ = fmt.Fprintf(term.keyboard, "{ %s\n} </dev/null >'%s' 2>&1; echo $?\n", command, log)
	line, err := term.statuses.ReadString('\n')
	if err != nil {
		term.t.Fatalf("the shell ended, or took too long, at %s", command)
	}
	return log, strings.TrimSpace(line)
}
