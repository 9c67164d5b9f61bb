//go:build caddy

package httpapi_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/natslimit/natslimit/api/internal/apitest"
)

// startCaddy runs the recipe of docs/guides/proxies.md on the site's addresses.
func startCaddy(s *site, changes ...string) {
	dir := s.t.TempDir()
	host, port, _ := strings.Cut(s.addr, ":")
	config := "{\nadmin off\nauto_https off\n}\n" + s.recipe("Caddy", append(changes, ":8080 {", ":"+port+" {\nbind "+host)...)
	apitest.Must(s.t, os.WriteFile(filepath.Join(dir, "Caddyfile"), []byte(config), 0o600))
	caddy := exec.CommandContext(s.t.Context(), "caddy", "run", "--config", "Caddyfile")
	caddy.Dir, caddy.Env = dir, []string{"HOME=" + dir}
	s.start(caddy)
}

func TestTheDocumentedCaddyRecipe(t *testing.T) {
	s := newSite(t, "")
	startCaddy(s)
	s.expectLimits(502)
}

func TestTheCaddyRecipeWithAToken(t *testing.T) {
	s := newSite(t, "TOKEN")
	startCaddy(s, "# header_up", "header_up")
	s.expectLimits(502)
}
