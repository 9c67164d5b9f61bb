package bench

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime/pprof"
	"time"

	"golang.org/x/sync/errgroup"
)

// profileTag is the build tag with which natslimit serves its profiles, and says where.
const profileTag = "pprof"

var profilesServed = regexp.MustCompile(`profiles on (\S+)\n`)

// profile gives a system one more run, and writes the CPU profiles of this process and of the nodes.
// Profiling slows them, so the run is not measured.
func (s *session) profile(ctx context.Context, scenario string, sys *system) error {
	if s.Profiles == "" {
		return nil
	}
	if err := os.MkdirAll(s.Profiles, 0o750); err != nil {
		return err
	}
	path := func(of string) string { return filepath.Join(s.Profiles, scenario+"-"+of+".pprof") }
	seconds := int(math.Ceil(s.Duration.Seconds())) // a node profiles for whole seconds
	if err := sys.warm(ctx, s.Duration/5); err != nil {
		return err
	}
	got, err := sys.load.during(ctx, func(ctx context.Context) error {
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() error { return profileSelf(ctx, seconds, path("client")) })
		for i, n := range sys.cluster.nodes {
			group.Go(func() error { return n.profile(ctx, seconds, path(fmt.Sprint("node", i+1))) })
		}
		return group.Wait()
	})
	if err != nil {
		return fmt.Errorf("take profiles: %w", err)
	}
	s.say("  wrote %s, which cover about %s calls", path("*"), whole(float64(got.admitted+got.refused)))
	return nil
}

func profileSelf(ctx context.Context, seconds int, path string) error {
	var profile bytes.Buffer
	if err := pprof.StartCPUProfile(&profile); err != nil {
		return err
	}
	err := sleep(ctx, time.Duration(seconds)*time.Second)
	pprof.StopCPUProfile()
	if err != nil {
		return err
	}
	return os.WriteFile(path, profile.Bytes(), 0o600)
}

func (n node) profile(ctx context.Context, seconds int, path string) error {
	log, err := os.ReadFile(n.log)
	if err != nil {
		return err
	}
	served := profilesServed.FindSubmatch(log)
	if served == nil {
		return fmt.Errorf("%s serves no profiles; build natslimit with -tags %s, or leave out --natslimit", n.name, profileTag)
	}
	url := fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", served[1], seconds)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	profile, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s gave no profile: %.200q", n.name, profile)
	}
	return os.WriteFile(path, profile, 0o600)
}
