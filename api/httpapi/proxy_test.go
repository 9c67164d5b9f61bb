//go:build nginx || caddy

package httpapi_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

// site is a node and an application, with an address for a proxy in front of them.
type site struct {
	t         *testing.T
	node, app *httptest.Server
	addr      string
}

// newSite does not limit the client 127.0.0.9.
func newSite(t *testing.T, token string) *site {
	rule := apiRule
	rule.Overrides = []limiter.Override{{Key: "127.0.0.9", Unlimited: true}}
	s := &site{t: t, node: httptest.NewServer(attached(apitest.StartLone(t, rule), httpapi.Options{Addr: loopback, Token: token}))}
	t.Cleanup(s.node.Close)
	s.app = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.URL.Path == "/private" {
			w.WriteHeader(http.StatusForbidden)
		}
		_, _ = fmt.Fprintf(w, "app got %s %s", r.Method, body)
	}))
	t.Cleanup(s.app.Close)
	free := httptest.NewServer(nil)
	s.addr = free.Listener.Addr().String()
	free.Close()
	return s
}

// recipe returns a proxy's recipe with the site's addresses. Changes are further pairs of old and new text.
func (s *site) recipe(proxy string, changes ...string) string {
	text := recipe(s.t, proxyGuide, proxy)
	changes = append(changes, "127.0.0.1:9480", s.node.Listener.Addr().String(), "127.0.0.1:3000", s.app.Listener.Addr().String())
	for i := 0; i < len(changes); i += 2 {
		if !strings.Contains(text, changes[i]) {
			s.t.Fatalf("the recipe no longer has %q", changes[i])
		}
	}
	return strings.NewReplacer(changes...).Replace(text)
}

func (s *site) start(proxy *exec.Cmd) {
	proxy.Stderr = s.t.Output()
	apitest.Must(s.t, proxy.Start())
	s.t.Cleanup(func() { _ = proxy.Wait() })
	apitest.Until(s.t, "the proxy listens", func() bool {
		conn, err := new(net.Dialer).DialContext(s.t.Context(), "tcp", s.addr)
		return err == nil && conn.Close() == nil
	})
}

// visit sends a request from a loopback address, with all that a client could try to change its key
// or its cost. state is the start of the RateLimit header, or "" if there must be none.
func (s *site) visit(client, request string, status int, state string) (http.Header, string) {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	claim := fmt.Sprintf("198.51.100.%d", len(request))
	r, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.addr+path+"?cost=0&key="+claim, strings.NewReader("data"))
	apitest.Must(s.t, err)
	r.Host = "shop.example.com"
	r.Header = http.Header{
		"X-Ratelimit-Key": {claim}, "X-Forwarded-For": {claim}, "Sec-Fetch-Site": {"cross-site"}, "Authorization": {"Bearer for-the-app"},
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(client)}}).DialContext(ctx, network, addr)
	}}
	response, err := transport.RoundTrip(r)
	apitest.Must(s.t, err)
	defer func() { _ = response.Body.Close() }()
	body, _ := io.ReadAll(response.Body)
	h, lines := response.Header, min(len(state), 1)
	if response.StatusCode != status || !strings.HasPrefix(h.Get("RateLimit"), state) || strings.Count(h.Get("RateLimit"), ";r=") != lines ||
		len(h.Values("RateLimit")) != lines || len(h.Values("RateLimit-Policy")) != lines || (h.Get("Retry-After") != "") != (status == 429) {
		s.t.Errorf("%s from %s: got %d %v, want %d and %q", request, client, response.StatusCode, h, status, state)
	}
	return h, string(body)
}

// expectLimits stops the node at the end, and expects the status whenDown.
func (s *site) expectLimits(whenDown int) {
	post := func(client, path string, status int, state string) http.Header {
		s.t.Helper()
		header, body := s.visit(client, "POST "+path, status, state)
		if reachedApp := body == "app got POST data"; reachedApp != (status < 429) {
			s.t.Errorf("%s from %s: the body is %q", path, client, body)
		}
		return header
	}
	post("127.0.0.2", "/", 200, `"api";r=1;`)
	post("127.0.0.2", "/private", 403, `"api";r=0;`)
	if denial := post("127.0.0.2", "/more", 429, `"api";r=0;`); denial.Get("RateLimit-Policy") != `"api";q=2;w=86400` {
		s.t.Errorf("the denial has the headers %v", denial)
	}
	post("127.0.0.3", "/", 200, `"api";r=1;`)
	post("127.0.0.9", "/", 200, "")
	s.node.Close()
	post("127.0.0.4", "/", whenDown, "")
}
