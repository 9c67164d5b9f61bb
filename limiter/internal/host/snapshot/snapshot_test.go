package snapshot_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/host/snapshot"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

const start = parttest.Start

// written returns a snapshot of some keys, with 3 of 10 spent on each.
func written(t *testing.T, keys int) []byte {
	n := parttest.Ready(t, 1, 1)
	for i := range keys {
		n.Spend(n.Check(policy.Spec{Limit: 10}, fmt.Sprintf("%0100d", i), 3), start)
	}
	var file bytes.Buffer
	if err := snapshot.Write(&file, n.Table, 1, &frame.Chunk{Heard: []frame.NodeTime{{Node: 2, Time: start}}}, start); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestEveryCounterComesBackAndACutSnapshotYieldsThoseBeforeTheCut(t *testing.T) {
	const keys = 1500
	file, n := written(t, keys), parttest.Ready(t, 3, 3)
	var last frame.Header
	take := func(f *frame.Frame) {
		for i := range f.Entries {
			n.Merge(0, &f.Entries[i], start)
		}
		last = f.Header
	}
	if _, err := snapshot.Read(bytes.NewReader(file[:len(file)-1]), take); err == nil || n.Table.Len() < keys/2 || n.Table.Len() == keys {
		t.Errorf("a cut snapshot gave %d counters, and %v", n.Table.Len(), err)
	}
	taken, err := snapshot.Read(bytes.NewReader(file), take)
	parttest.Equal(t, "error", err, nil)
	parttest.Equal(t, "taken", taken, start)
	parttest.Equal(t, "counters", n.Table.Len(), keys)
	all, _ := n.Table.Select(keys, start, func() {}, func(string) bool { return true }, func(*policy.Terms, string) bool { return true })
	parttest.Equal(t, "the most used, though some were read twice", all[0].Used, 3)
	parttest.Equal(t, "the least used", all[keys-1].Used, 3)
	parttest.Equal(t, "peer", parttest.Only(t, "peers", last.Chunk.Heard), frame.NodeTime{Node: 2, Time: start})
}

func TestALostFrameOrBytesAfterTheEndAreDamage(t *testing.T) {
	const head = 24
	file := written(t, 1000)
	second := head + 4 + binary.BigEndian.Uint32(file[head:])
	for want, content := range map[string][]byte{
		"frame 1 is missing":  slices.Concat(file[:head], file[second:]),
		"frame 2 is missing":  slices.Concat(file[:second], file[head:]),
		"ends early":          file[:second],
		"bytes after its end": slices.Concat(file, []byte{0}),
	} {
		if _, err := snapshot.Read(bytes.NewReader(content), func(*frame.Frame) {}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// fileOf returns a state file that has some content, and its folder.
func fileOf(t *testing.T, content string, cfg snapshot.Config) (*snapshot.File, string) {
	folder := t.TempDir()
	cfg.Path, cfg.Node, cfg.Interval = filepath.Join(folder, "state"), "n", time.Hour
	cfg.Keys, cfg.Log = func() int { return 0 }, slog.New(slog.DiscardHandler)
	file, err := snapshot.NewFile(cfg)
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(cfg.Path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return file, folder
}

// listing returns each file's name, up to any hyphen, and its content.
func listing(t *testing.T, folder string) string {
	names, _ := filepath.Glob(filepath.Join(folder, "*"))
	for i, path := range names {
		content, err := os.ReadFile(path)
		parttest.Equal(t, "error", err, nil)
		name, _, _ := strings.Cut(filepath.Base(path), "-")
		names[i] = name + "=" + string(content)
	}
	return strings.Join(names, " ")
}

func writeNew(result error) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, "new")
		return errors.Join(err, result)
	}
}

func TestLoadNeverLosesAFileThatItCouldNotRestore(t *testing.T) {
	_, damaged := snapshot.Read(strings.NewReader(""), nil)
	for _, c := range []struct {
		ahead time.Duration
		err   error
		stops bool
		want  string
	}{
		{time.Minute, nil, false, "state=old"},
		{time.Minute + 1, nil, false, "state=new state.ahead=old"},
		{0, damaged, false, "state=new state.damaged=old"},
		{0, os.ErrPermission, true, "state=old"},
	} {
		file, folder := fileOf(t, "old", snapshot.Config{Write: writeNew(nil), Restore: func(io.Reader) (time.Duration, error) { return c.ahead, c.err }})
		err := file.Load()
		parttest.Equal(t, fmt.Sprint("stops the start, with the error ", err), err != nil, c.stops)
		parttest.Equal(t, "files", listing(t, folder), c.want)
	}
}

func TestTheFileIsReplacedInFullOrNotAtAll(t *testing.T) {
	stopped := make(chan struct{})
	close(stopped)
	for result, want := range map[error]string{nil: "state=new, 0 failures", io.ErrShortWrite: "state=old, 1 failures"} {
		file, folder := fileOf(t, "old", snapshot.Config{Write: writeNew(result)})
		parttest.Equal(t, "the write's error is returned", errors.Is(file.Keep(stopped), result), true)
		parttest.Equal(t, "afterwards", fmt.Sprintf("%s, %d failures", listing(t, folder), file.Failures()), want)
	}
}
