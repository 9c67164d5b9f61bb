package snapshot

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/natslimit/natslimit/limiter/internal/count/due"
)

const (
	// A snapshot is first written to a scratch file: the state file's path, scratchMark and the node's id.
	scratchMark = ".tmp-"
	// scratchAge is how long a scratch file lies untouched before it counts as left by a crash.
	scratchAge = 10 * time.Minute
	// FutureSlack is how far ahead of this node's clock a state file may have been written.
	FutureSlack = time.Minute
	// maxLinks ends a loop of symbolic links.
	maxLinks = 32
)

// Config says what a File keeps, and where.
type Config struct {
	Path     string
	Interval time.Duration
	// Node is the id of the node, which tells its scratch files from others'.
	Node string
	// Write writes a snapshot. Restore reads one, and returns how far ahead of now it was taken.
	Write   func(io.Writer) error
	Restore func(io.Reader) (ahead time.Duration, err error)
	// Keys returns the number of counters, for the log.
	Keys func() int
	Log  *slog.Logger
}

// File keeps a node's snapshots on disk.
type File struct {
	cfg  Config
	path string // with a final symbolic link followed, so that a rename does not replace the link
	// scratch is this node's alone, since an old and a new node may overlap on one volume.
	scratch  string
	failures atomic.Uint64
}

// Failures returns the number of writes that failed. It is safe for concurrent use.
func (f *File) Failures() uint64 { return f.failures.Load() }

// NewFile makes sure that the configured file can be written. It does not read it yet.
func NewFile(cfg Config) (*File, error) {
	path, err := followLinks(cfg.Path)
	if err != nil {
		return nil, fmt.Errorf("state file %s: %w", cfg.Path, err)
	}
	f := &File{cfg: cfg, path: path, scratch: path + scratchMark + cfg.Node}
	if err := f.tryFolder(); err != nil {
		return nil, fmt.Errorf("state file %s: %w", cfg.Path, err)
	}
	return f, nil
}

// tryFolder makes the file's folder, and finds out whether a file can be made in it.
func (f *File) tryFolder() error {
	if err := os.MkdirAll(filepath.Dir(f.path), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(f.scratch, nil, 0o600); err != nil {
		return err
	}
	return os.Remove(f.scratch)
}

var errNotRegular = errors.New("it is not a regular file; give the path of one, which need not exist yet")

// followLinks returns the regular file that a path leads to. Unlike filepath.EvalSymlinks, it takes a link
// to a file that does not exist yet.
func followLinks(path string) (string, error) {
	for range maxLinks {
		if _, name := filepath.Split(path); name == "" {
			return "", errNotRegular
		}
		info, err := os.Lstat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return path, nil
		case err != nil:
			return "", err
		case info.Mode().IsRegular():
			return path, nil
		case info.Mode()&fs.ModeSymlink == 0:
			return "", errNotRegular
		}
		path, err = linkTarget(path)
		if err != nil {
			return "", err
		}
	}
	return "", errors.New("it leads through too many links")
}

// linkTarget returns the path that a symbolic link names.
func linkTarget(link string) (string, error) {
	target, err := os.Readlink(link)
	if err != nil || filepath.IsAbs(target) {
		return target, err
	}
	// A ".." in the target starts from the folder in which the link really lies.
	folder, _ := filepath.Split(link)
	folder, err = filepath.EvalSymlinks(folder + ".")
	if err != nil {
		return "", err
	}
	return filepath.Join(folder, target), nil
}

// Load restores the file, if there is one. A file that cannot be read, or that a later release
// wrote, stops the start, since the next write would replace it.
func (f *File) Load() error {
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return f.save(nil)
	}
	if err != nil {
		return fmt.Errorf("state file: %w", err)
	}
	ahead, err := f.cfg.Restore(file)
	_ = file.Close() // only read
	switch {
	case errors.Is(err, errDamaged):
		return f.setAside("damaged", err)
	case err != nil:
		return fmt.Errorf("state file %s: %w", f.path, err)
	case ahead > FutureSlack:
		// Counts of epochs that have not begun were left out, and the next write would lose them.
		return f.setAside("ahead", fmt.Errorf("it was written %v ahead of this machine's clock", ahead.Round(time.Second)))
	}
	f.cfg.Log.Info("restored the state file", "file", f.path, "keys", f.cfg.Keys())
	return nil
}

// setAside keeps a file that could not be restored in full, and starts a new one.
func (f *File) setAside(label string, cause error) error {
	aside := f.path + "." + label + "-" + time.Now().UTC().Format("20060102T150405Z") + "-" + f.cfg.Node
	if err := os.Rename(f.path, aside); err != nil {
		return fmt.Errorf("state file %s: %w, and it cannot be set aside: %w", f.path, cause, err)
	}
	f.cfg.Log.Error("set the state file aside; going on with what could be read of it and with the peers' counts",
		"error", cause, "file", f.path, "moved_to", aside, "keys_read", f.cfg.Keys())
	return f.save(nil)
}

// Keep writes the file at intervals, and once more when stopped is closed.
func (f *File) Keep(stopped <-chan struct{}) error {
	ticker := time.NewTicker(f.cfg.Interval)
	defer ticker.Stop()
	for {
		select {
		case <-stopped:
			return f.save(nil)
		case <-ticker.C:
			if err := f.save(stopped); err != nil {
				f.cfg.Log.Error("could not write the state file; the previous one stays", "error", err)
			}
		}
	}
}

// save replaces the file in one step. It rests between writes until hurry is closed, and not at all if
// hurry is nil.
func (f *File) save(hurry <-chan struct{}) error {
	f.sweep()
	err := f.write(hurry)
	if err == nil {
		err = os.Rename(f.scratch, f.path)
	}
	if err != nil {
		_ = os.Remove(f.scratch)
		f.failures.Add(1)
		return fmt.Errorf("write the state file %s: %w", f.path, err)
	}
	// Not every system can sync a folder. Without it, a power cut may bring back the previous file.
	if folder, err := os.Open(filepath.Dir(f.path)); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
	return nil
}

// write fills the scratch file, and returns once that is on the disk.
func (f *File) write(hurry <-chan struct{}) error {
	file, err := os.OpenFile(f.scratch, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	w := bufio.NewWriterSize(file, 1<<16)
	writeErr := f.cfg.Write(pacedWriter{w: w, hurry: hurry})
	flushErr := w.Flush()
	syncErr := file.Sync()
	closeErr := file.Close()
	return errors.Join(writeErr, flushErr, syncErr, closeErr)
}

// sweep removes the scratch files that crashes left behind. A failure only leaves them lying.
func (f *File) sweep() {
	folder := filepath.Dir(f.path)
	entries, _ := os.ReadDir(folder)
	for _, entry := range entries {
		id, found := strings.CutPrefix(entry.Name(), filepath.Base(f.path)+scratchMark)
		if !found || len(id) != len(f.cfg.Node) {
			continue
		}
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > scratchAge {
			_ = os.Remove(filepath.Join(folder, entry.Name()))
		}
	}
}

// pacedWriter rests before each write, which leaves the processor to checks.
type pacedWriter struct {
	w     io.Writer
	hurry <-chan struct{}
}

func (p pacedWriter) Write(b []byte) (int, error) {
	if p.hurry != nil {
		select {
		case <-p.hurry:
		case <-time.After(time.Duration(due.Pause)):
		}
	}
	return p.w.Write(b)
}
