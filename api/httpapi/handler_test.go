package httpapi_test

import (
	"encoding/base64"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

var (
	loopback   = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}
	everywhere = &net.TCPAddr{IP: net.IPv6unspecified}
	apiRule    = limiter.Rule{Name: "api", Limit: 2, Window: 24 * time.Hour}
)

func attached(c apitest.Lone, opts httpapi.Options) *httpapi.Handler {
	h := httpapi.New(opts)
	h.Attach(c.Node, c.Service)
	return h
}

// exchange is a request, and what its response must show.
type exchange struct {
	request string // method and path
	body    string
	headers []string
	status  int
	shows   []string // parts of the response's headers or body
}

func (e exchange) run(t *testing.T, h http.Handler) {
	t.Helper()
	method, path, _ := strings.Cut(e.request, " ")
	r := httptest.NewRequestWithContext(t.Context(), method, "http://localhost:9480"+path, strings.NewReader(e.body))
	for _, header := range e.headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			r.Host = value
		} else {
			r.Header.Add(name, value)
		}
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	var got strings.Builder
	apitest.Must(t, w.Header().Write(&got))
	got.Write(w.Body.Bytes())
	if w.Code != e.status {
		t.Errorf("%s %.60q %v: status %d, want %d\n%.400s", e.request, e.body, e.headers, w.Code, e.status, got.String())
	}
	for _, part := range e.shows {
		if !strings.Contains(got.String(), part) {
			t.Errorf("%s %.60q: no %q in\n%.1000s", e.request, e.body, part, got.String())
		}
	}
}

func runAll(t *testing.T, h http.Handler, exchanges []exchange) {
	t.Helper()
	for _, e := range exchanges {
		e.run(t, h)
	}
}

func TestProbesFollowTheNodesLife(t *testing.T) {
	t.Parallel()
	h := httpapi.New(httpapi.Options{Addr: loopback})
	runAll(t, h, []exchange{
		{request: "GET /healthz", status: 200},
		{request: "GET /metrics", status: 200, shows: []string{"natslimit_ready 0"}},
		{request: "GET /readyz", status: 503},
		{request: "POST /v1/allow", status: 503},
		{request: "GET /v1/status", status: 503},
		{request: "GET /", status: 200, shows: []string{"text/html", "Content-Security-Policy: default-src 'none'"}},
		{request: "GET /status.js", status: 200, shows: []string{"text/javascript"}},
		{request: "GET /v1/allow", status: 405},
		{request: "GET /other", status: 404},
	})
	c := apitest.StartLone(t)
	h.Attach(c.Node, c.Service)
	exchange{request: "GET /readyz", status: 200}.run(t, h)
	apitest.Must(t, c.Service.Stop(t.Context()))
	runAll(t, h, []exchange{{request: "GET /readyz", status: 503}, {request: "GET /healthz", status: 200}})
}

func TestAllowTakesTheBodiesOfTheNATSSubject(t *testing.T) {
	t.Parallel()
	const post, check = "POST /v1/allow", `{"rule":"api","key":"k"}`
	runAll(t, attached(apitest.StartLone(t, apiRule), httpapi.Options{Addr: loopback}), []exchange{
		{request: post, body: check, status: 200, shows: []string{`"remaining":1`, `Policy: "api";q=2;w=86400`, `Ratelimit: "api";r=1;t=`, "application/json"}},
		{request: post, body: `{"rule":"api","key":"k","cost":-1}`, status: 400, shows: []string{`"code":"bad_request"`}},
		{request: post, body: "\x82\xa4rule\xa3api\xa3key\xa1k", status: 200, shows: []string{"\xa9remaining\x00", "application/msgpack"}},
		{request: post, body: check, status: 429, shows: []string{`"reason":"over_limit"`, "Retry-After: "}},
		{request: post, body: "[" + check + ",1]", status: 200, shows: []string{"over_limit", "bad_request"}},
		{request: post, body: `{"all":[{"key":"o","limit":9,"window":"1h"},` + check + "]}", status: 429, shows: []string{"Retry-After: ", `"default";q=9`, `"api";q=2`}},
		{request: post, body: `{"rule":"none","key":"k"}`, status: 404, shows: []string{"unknown_rule"}},
		{request: post, body: check + strings.Repeat(" ", 1<<20), status: 413, shows: []string{"too_large"}},
		{request: "GET /metrics", status: 200, shows: []string{`errors_total{code="bad_request"} 2`, "request_duration_seconds_count 8"}},
		{request: "GET /v1/status?fullest=1", status: 200, shows: []string{`"name":"alpha"`, `"fullest":[{"rule":"api","key":"k","used":2,"limit":2}]`}},
		{request: "GET /v1/status?fullest=-1", status: 400},
	})
}

func TestEachAnswersItsRequestsInPlace(t *testing.T) {
	t.Parallel()
	const all = `{"all":[{"key":"o","limit":9,"window":"366d"},{"rule":"api","key":"k","cost":2}]}`
	runAll(t, attached(apitest.StartLone(t, apiRule), httpapi.Options{Addr: loopback}), []exchange{
		{request: "POST /v1/reserve", body: `{"each":[` + all + `,` + all + `,{"rule":"none","key":"k"}]}`, status: 200, shows: []string{
			`[{"allowed":true,"retry_after_ms":0,"results":[{"allowed":true,"limit":9,"remaining":8`, `"ticket":"`,
			`]},{"allowed":false,"retry_after_ms":`, `]},{"allowed":false,"error":{"code":"unknown_rule"`,
		}},
		{request: "POST /v1/allow", body: `{"each":[{"key":"o","limit":9,"window":"366d"}]}`, status: 200, shows: []string{`"remaining":7`}},
		{request: "POST /v1/allow", body: `{"each":[]}`, status: 200, shows: []string{"[]"}},
	})
}

func TestAWaitUnderASecondIsRetryAfterOne(t *testing.T) {
	t.Parallel()
	h := attached(apitest.StartLone(t), httpapi.Options{Addr: loopback})
	var w *httptest.ResponseRecorder
	apitest.Until(t, "a request is denied", func() bool {
		w = httptest.NewRecorder()
		body := strings.NewReader(`{"key":"k","algorithm":"token_bucket","limit":1,"window":"400ms"}`)
		h.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "http://localhost/v1/allow", body))
		return w.Code == http.StatusTooManyRequests
	})
	if got := w.Header().Get("Retry-After"); got != "1" {
		t.Errorf("Retry-After is %q for %s", got, w.Body)
	}
}

func TestAuthDeniesWithTheChosenStatus(t *testing.T) {
	t.Parallel()
	const get = "GET /v1/auth?rule=api"
	c := apitest.StartLone(t, apiRule)
	h, header := attached(c, httpapi.Options{Addr: loopback}), []string{"X-RateLimit-Key: a&b"}
	runAll(t, h, []exchange{
		{request: get, headers: header, status: 200, shows: []string{`"api";r=1`}},
		{request: get + "&key=a%26b", status: 200, shows: []string{`"api";r=0`}},
		{request: get, headers: header, status: 429, shows: []string{"Retry-After: "}},
		{request: get + "&deny_status=403", headers: header, status: 403, shows: []string{"Retry-After: "}},
		{request: get + "&key=a%26b", headers: []string{"X-RateLimit-Key: fresh"}, status: 429},
		{request: "GET /v1/auth?key=k&limit=5&window=1h&cost=2", status: 200, shows: []string{`"default";r=3`}},
		{request: get, status: 400, shows: []string{"key is missing"}},
		{request: get + "&key=a&key=b", status: 400, shows: []string{"given twice"}},
		{request: get + "&key=%zz", status: 400},
		{request: get + "&key=k&deny_status=200", status: 400, shows: []string{"deny_status"}},
		{request: "GET /v1/auth?rule=none&key=k", status: 400, shows: []string{"unknown_rule"}},
	})
	namedOnly, err := limiter.NewRules([]limiter.Rule{apiRule}, false)
	apitest.Must(t, err)
	c.Node.SetRules(namedOnly)
	runAll(t, h, []exchange{
		{request: "GET /v1/auth?key=k&limit=5&window=1h&deny_status=403", status: 400, shows: []string{"forbidden"}},
		{request: "POST /v1/allow", body: `{"key":"k","limit":5,"window":"1h"}`, status: 403, shows: []string{"forbidden"}},
	})
}

func TestWhoMayUseThePrivateRoutes(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, apiRule)
	basic := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:s3cret"))
	open, locked := httpapi.Options{Addr: loopback}, httpapi.Options{Addr: everywhere, Token: "s3cret\n"}
	for name, g := range map[string]struct {
		opts        httpapi.Options
		headers     []string
		read, spend int
	}{
		"loopback":                  {open, nil, 200, 200},
		"loopback by address":       {open, []string{"Host: [::1]:9480"}, 200, 200},
		"loopback by upstream name": {open, []string{"Host: natslimit"}, 200, 200},
		"rebound name":              {open, []string{"Host: localhost.example.com:9480"}, 421, 421},
		"other site":                {open, []string{"Sec-Fetch-Site: cross-site"}, 200, 403},
		"other port":                {open, []string{"Origin: http://localhost:3000"}, 200, 403},
		"own page":                  {open, []string{"Origin: http://localhost:9480"}, 200, 200},
		"browser behind a proxy":    {open, []string{"Sec-Fetch-Site: cross-site", "X-Forwarded-For: 192.0.2.1"}, 200, 200},
		"loopback with a token":     {httpapi.Options{Addr: loopback, Token: "s3cret"}, nil, 401, 401},
		"exposed with no token":     {httpapi.Options{Addr: everywhere}, []string{"Authorization: Bearer "}, 401, 401},
		"unknown listener":          {httpapi.Options{}, nil, 401, 401},
		"no credentials":            {locked, nil, 401, 401},
		"wrong token":               {locked, []string{"Authorization: Bearer s3cre"}, 401, 401},
		"bearer":                    {locked, []string{"Authorization: bearer s3cret", "Host: limits.example.com"}, 200, 200},
		"basic":                     {locked, []string{basic}, 200, 200},
		"basic from another site":   {locked, []string{basic, "Sec-Fetch-Site: cross-site"}, 200, 403},
	} {
		t.Run(name, func(t *testing.T) {
			runAll(t, attached(c, g.opts), []exchange{
				{request: "GET /", headers: g.headers, status: g.read},
				{request: "GET /v1/status", headers: g.headers, status: g.read},
				{request: "GET /v1/auth?rule=api&key=k&cost=0", headers: g.headers, status: g.spend},
				{request: "POST /v1/allow", body: "[]", headers: g.headers, status: g.spend},
				{request: "GET /readyz", headers: g.headers, status: 200},
				{request: "GET /metrics", headers: g.headers, status: 200},
			})
		})
	}
}
