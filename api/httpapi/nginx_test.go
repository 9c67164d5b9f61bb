//go:build nginx

package httpapi_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/natslimit/natslimit/api/internal/apitest"
)

// startNginx runs the recipe of docs/guides/proxies.md on the site's addresses.
func startNginx(s *site, changes ...string) {
	dir := s.t.TempDir()
	config := "daemon off; master_process off; pid nginx.pid; error_log stderr warn; events {}\nhttp { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += fmt.Sprintf("%s_temp_path %[1]s;\n", kind)
	}
	config += s.recipe("nginx", append(changes, "listen 8080", "listen "+s.addr)...) + "}"
	apitest.Must(s.t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))
	s.start(exec.CommandContext(s.t.Context(), "nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr"))
}

func TestTheDocumentedNginxRecipe(t *testing.T) {
	s := newSite(t, "")
	startNginx(s)
	s.expectLimits(500)
}

func TestTheNginxRecipeWithAToken(t *testing.T) {
	s := newSite(t, "TOKEN")
	startNginx(s, "# proxy_set_header", "proxy_set_header")
	s.expectLimits(500)
}

func TestTheNginxRecipeChargesOnceAcrossInternalRedirects(t *testing.T) {
	s, root := newSite(t, ""), t.TempDir()
	apitest.Must(t, os.WriteFile(filepath.Join(root, "index.html"), []byte("home"), 0o600))
	apitest.Must(t, os.Mkdir(filepath.Join(root, "empty"), 0o700))
	startNginx(s, "proxy_pass http://127.0.0.1:3000;", "root "+root+"; try_files $uri $uri/ /index.html;")

	for client, path := range map[string]string{"127.0.0.2": "/no/such/file", "127.0.0.3": "/"} {
		if _, body := s.visit(client, "GET "+path, 200, `"api";r=1;`); body != "home" {
			t.Errorf("%s gives %q", path, body)
		}
		s.visit(client, "GET "+path, 200, `"api";r=0;`)
		s.visit(client, "GET "+path, 429, `"api";r=0;`)
	}
	s.visit("127.0.0.4", "GET /empty/", 403, `"api";r=1;`) // nginx's own refusal is no denial
}

func TestTheNginxRecipeLimitsAnIPv6NetworkAsOneClient(t *testing.T) {
	s := newSite(t, "")
	// Loopback has only one IPv6 address, so nginx is told to take these from the path.
	startNginx(s, "upstream natslimit", `map $request_uri $client { ~^/([^?]+) $1; } upstream natslimit`, "$remote_addr", "$client")
	s.visit("127.0.0.1", "GET /2001:db8::1", 200, `"api";r=1;`)
	s.visit("127.0.0.1", "GET /2001:db8::2", 200, `"api";r=0;`)
	s.visit("127.0.0.1", "GET /2001:db8::3", 429, `"api";r=0;`)
	s.visit("127.0.0.1", "GET /2001:db8:1::3", 200, `"api";r=1;`)
}
