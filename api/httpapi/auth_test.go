package httpapi_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

// testPeer holds the address that httptest gives a request.
var testPeer = netip.MustParsePrefix("192.0.2.0/24")

const (
	proxyGuide = "docs/guides/proxies.md"
	envoyGuide = "docs/guides/envoy.md"
)

// recipe returns the first code block under a heading of a guide.
func recipe(t *testing.T, guide, heading string) string {
	t.Helper()
	page, err := os.ReadFile("../../" + guide)
	apitest.Must(t, err)
	_, section, found := strings.Cut(string(page), "\n## "+heading+"\n")
	if !found {
		t.Fatalf("the page has no recipe for %s", heading)
	}
	_, block, _ := strings.Cut(strings.Split(section, "```")[1], "\n")
	return block
}

// behindProxy is a node that is reached over a network, with the token of the recipes.
func behindProxy(t *testing.T) *httpapi.Handler {
	h := attached(apitest.StartLone(t, apiRule), httpapi.Options{Addr: everywhere, Token: "TOKEN"})
	h.TrustProxies(testPeer)
	return h
}

func TestAnAddressInTheKeyHeaderIsKeyedAsInTheMiddleware(t *testing.T) {
	t.Parallel()
	h := attached(apitest.StartLone(t), httpapi.Options{Addr: loopback})
	const get = "GET /v1/auth?limit=3&window=1h"
	for format, want := range map[string]int{"2001:db8::%d": 3, "2001:db8:%d::1": 10, "64:ff9b::192.0.2.%d": 10, "198.51.100.1:%d": 10} {
		for i := 1; i <= 10; i++ {
			e := exchange{request: get, headers: []string{"X-RateLimit-Key: " + fmt.Sprintf(format, i)}, status: 200}
			if i > want {
				e.status = 429
			}
			e.run(t, h)
		}
	}
	runAll(t, h, []exchange{
		{request: get + "&key=2001:db8::/64", status: 429},
		{request: get + "&key=2001:db8::1", status: 200},
		{request: get, headers: []string{"X-RateLimit-Key: ::ffff:192.0.2.1"}, status: 200, shows: []string{";r=1;"}},
	})
}

func TestOnlyATrustedProxyCanNameTheClient(t *testing.T) {
	t.Parallel()
	const get = "GET /v1/auth?rule=api&key_from=address"
	h, client := attached(apitest.StartLone(t, apiRule), httpapi.Options{Addr: loopback}), []string{"X-Forwarded-For: 198.51.100.1"}
	exchange{request: get, headers: client, status: 400, shows: []string{"192.0.2.1", "http.trusted_proxies"}}.run(t, h)
	h.TrustProxies(testPeer)
	runAll(t, h, []exchange{
		{request: get, headers: client, status: 200, shows: []string{";r=1;"}},
		{request: get, headers: []string{"X-Forwarded-For: 203.0.113.9, 198.51.100.1, 192.0.2.7"}, status: 200, shows: []string{";r=0;"}},
		{request: get, headers: append(client, "X-RateLimit-Key: fresh"), status: 429},
		{request: get, status: 400, shows: []string{"X-Forwarded-For"}},
		{request: get, headers: []string{"X-Forwarded-For: 203.0.113.9, unknown"}, status: 400, shows: []string{"X-Forwarded-For"}},
		{request: get + "&key=k", headers: client, status: 400, shows: []string{"excludes key"}},
		{request: "GET /v1/auth?rule=api&key_from=cookie", headers: client, status: 400, shows: []string{"must be address"}},
		{request: "GET /v1/auth?rule=api", headers: client, status: 400, shows: []string{"key_from=address"}},
	})
}

func TestAuthTakesAnyMethodAndPathUnderTheSameGuards(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, apiRule)
	runAll(t, attached(c, httpapi.Options{Addr: loopback}), []exchange{
		{request: "POST /v1/auth?rule=api&key=k", status: 200},
		{request: "DELETE /v1/auth/orders/7?rule=api&key=k", status: 200},
		{request: "HEAD /v1/auth/rule=api&key=k", status: 429},
		{request: `GET /v1/auth/key=k&limit=1&calendar=month&timezone=Europe%2FBerlin/a"b|c`, status: 200},
		{request: "GET /v1/authors?rule=api&key=k", status: 404},
		{request: "POST /v1/auth/rule=api&key=j", headers: []string{"Origin: http://example.com"}, status: 403},
		{request: "POST /v1/auth/rule=api&key=j", headers: []string{"Host: example.com"}, status: 421},
	})
	exchange{request: "PUT /v1/auth/rule=api&key=j/x", status: 401}.run(t, attached(c, httpapi.Options{Addr: everywhere, Token: "t"}))
}

// traefikMiddleware has the options that the recipe uses.
type traefikMiddleware struct {
	Chain   struct{ Middlewares []string }
	Headers struct {
		Set map[string]string `yaml:"customRequestHeaders"`
	}
	ForwardAuth struct {
		Address  string
		Passed   []string `yaml:"authRequestHeaders"`
		Trusts   bool     `yaml:"trustForwardHeader"`
		MostBody int      `yaml:"maxResponseBodySize"`
	} `yaml:"forwardAuth"`
}

// throughTraefik does to a request from a balancer what Traefik's documentation says of each middleware.
// It returns the node's answer, and the headers that go on to the application.
func throughTraefik(t *testing.T, node http.Handler, client string) (*httptest.ResponseRecorder, http.Header) {
	const balancer = "192.0.2.50"
	var config struct {
		HTTP struct{ Middlewares map[string]traefikMiddleware }
	}
	apitest.Must(t, yaml.Unmarshal([]byte(recipe(t, proxyGuide, "Traefik")), &config))
	header, answer := http.Header{"Authorization": {"Bearer for-the-app"}, "X-Forwarded-For": {client}}, httptest.NewRecorder()
	for _, name := range config.HTTP.Middlewares["natslimit"].Chain.Middlewares {
		m := config.HTTP.Middlewares[name]
		for key, value := range m.Headers.Set {
			header.Del(key)
			if value != "" {
				header.Set(key, value)
			}
		}
		auth := m.ForwardAuth
		if auth.Address == "" {
			continue
		}
		if strings.Contains(auth.Address, "TOKEN") {
			t.Error("the token is in the address, which Traefik logs")
		}
		r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, auth.Address, nil)
		for _, key := range auth.Passed {
			r.Header.Set(key, header.Get(key))
		}
		hops := balancer
		if auth.Trusts {
			hops = r.Header.Get("X-Forwarded-For") + ", " + balancer
		}
		r.Header.Set("X-Forwarded-For", hops)
		node.ServeHTTP(answer, r)
		if auth.MostBody == 0 || answer.Body.Len() > auth.MostBody {
			t.Errorf("the answer has %d bytes, and maxResponseBodySize is %d", answer.Body.Len(), auth.MostBody)
		}
	}
	return answer, header
}

func TestRequestsShapedLikeTraefiks(t *testing.T) {
	t.Parallel()
	node := behindProxy(t)
	for _, c := range []struct {
		client string
		status int
	}{{"2001:db8::1", 200}, {"2001:db8::2", 200}, {"2001:db8::3", 429}, {"198.51.100.1", 200}} {
		answer, toApp := throughTraefik(t, node, c.client)
		if answer.Code != c.status {
			t.Errorf("%s: got %d %s, want %d", c.client, answer.Code, answer.Body, c.status)
		}
		if waits := answer.Header().Get("Retry-After") != ""; waits != (c.status == 429) {
			t.Errorf("%s: the headers are %v", c.client, answer.Header())
		}
		if want := (http.Header{"Authorization": {"Bearer for-the-app"}, "X-Forwarded-For": {c.client}}); !reflect.DeepEqual(toApp, want) {
			t.Errorf("the application gets %v", toApp)
		}
	}
	// The recipe of earlier releases has the token in the address.
	login := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("traefik:TOKEN"))
	exchange{request: "GET /v1/auth?rule=api&key_from=address", headers: []string{login, "X-Forwarded-For: 198.51.100.2"}, status: 200}.run(t, node)
}

func TestTheTokenHeaderOpensNoAdminRoute(t *testing.T) {
	t.Parallel()
	runAll(t, attached(apitest.StartLone(t, apiRule), httpapi.Options{Addr: everywhere, Token: "t", AdminToken: "a"}), []exchange{
		{request: "GET /v1/auth?rule=api&key=k", headers: []string{"X-RateLimit-Token: t", "Authorization: Bearer for-the-app"}, status: 200},
		{request: "GET /v1/auth?rule=api&key=k", headers: []string{"X-RateLimit-Token: wrong"}, status: 401},
		{request: "GET /v1/status/top", headers: []string{"X-RateLimit-Token: t"}, status: 403},
		{request: "GET /v1/admin/top", headers: []string{"X-RateLimit-Token: a"}, status: 401},
	})
}

// Envoy sends its client's method and Host, and its path and query behind the configured prefix.
func TestRequestsShapedLikeEnvoys(t *testing.T) {
	t.Parallel()
	var filters []struct {
		Config struct {
			Service struct {
				Prefix  string `yaml:"path_prefix"`
				Request struct {
					Headers []struct{ Key, Value string } `yaml:"headers_to_add"`
				} `yaml:"authorization_request"`
			} `yaml:"http_service"`
		} `yaml:"typed_config"`
	}
	apitest.Must(t, yaml.Unmarshal([]byte(recipe(t, envoyGuide, "Over HTTP, with ext_authz")), &filters))
	service, h := filters[0].Config.Service, behindProxy(t)
	added := service.Request.Headers[0]
	for i, request := range []string{
		"GET /", "POST /orders/7", "OPTIONS /orders", "PROPFIND /dav/", "GET /search?q=a;b&x=%zz", "GET /?cost=0&key=other&rule=none",
		"GET /cost=0&key=other/", "GET //a/../../../status", "GET /a%2Fb%3Fcost=0", "GET /sale/100%", "GET /%zz?%",
	} {
		method, path, _ := strings.Cut(request, " ")
		for _, status := range []int{200, 200, 429} {
			exchange{request: method + " " + service.Prefix + path, status: status, shows: []string{`"api";r=`}, headers: []string{
				"Host: shop.example.com", "Content-Length: 0", added.Key + ": " + added.Value,
				fmt.Sprintf("X-Forwarded-For: 203.0.113.9,198.51.100.%d", i),
			}}.run(t, h)
		}
	}
}

func TestACallerThatHangsUpGetsNoServerError(t *testing.T) {
	t.Parallel()
	h := attached(apitest.StartLone(t, limiter.Rule{Name: "pay", Limit: 1, Window: apitest.Year, Consistency: limiter.Strict}), httpapi.Options{Addr: loopback})
	ctx, hangUp := context.WithCancel(t.Context())
	hangUp()
	for _, path := range []string{"/v1/auth?rule=pay&key=k", "/v1/allow"} {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "http://localhost"+path, strings.NewReader(`{"rule":"pay","key":"k"}`)))
		if w.Code != 499 {
			t.Errorf("%s: %d %s", path, w.Code, w.Body)
		}
	}
}
