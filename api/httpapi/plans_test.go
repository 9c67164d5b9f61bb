package httpapi_test

import (
	"testing"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

func TestPlansAndAnchorsOverHTTP(t *testing.T) {
	t.Parallel()
	const post = "POST /v1/allow"
	weekly := limiter.Rule{Name: "weekly", Limit: 1, Calendar: limiter.Week}
	h := attached(apitest.StartLone(t, apitest.PriceList(), apitest.Gateway(), weekly), httpapi.Options{Addr: loopback})
	runAll(t, h, []exchange{
		{request: post, body: `{"rule":"api","key":"k","cost":90}`, status: 200, shows: []string{
			`Ratelimit-Policy: "calls";q=3;`, `Ratelimit-Policy: "units";q=100;`, `Ratelimit: "calls";r=2;`, `Ratelimit: "units";r=10;`,
			`"limit_name":"units","limits":[{"name":"calls","allowed":true,"limit":3,"remaining":2,`,
		}},
		{request: post, body: `{"rule":"api","key":"k","cost":20}`, status: 429, shows: []string{`"calls";r=2;`, "Retry-After: "}},
		{request: post, body: `{"rule":"api","key":"k","cost":20,"plan":"pro"}`, status: 200, shows: []string{`"units";r=890;`}},
		{request: post, body: `{"rule":"api","key":"k","plan":"gold"}`, status: 404, shows: []string{"unknown_plan"}},
		{request: post, body: `{"rule":"llm","key":"k"}`, status: 400, shows: []string{"reserve"}},
		{request: "POST /v1/reserve", body: `{"rule":"llm","key":"k","cost":40}`, status: 200, shows: []string{
			`"streams";q=2;qu="concurrent-requests"`, `"streams";r=1`, `"tokens";r=60;`, `"ticket":"`,
		}},

		{request: "GET /v1/auth?rule=api&key=k&plan=pro", status: 200, shows: []string{`"units";r=889;`}},
		// What a proxy's own client sends chooses no plan.
		{request: "GET /v1/auth?rule=api&key=k", headers: []string{"X-RateLimit-Plan: pro"}, status: 429},
		{request: "GET /v1/auth/rule=api&key=k/shop?plan=pro", status: 429},
		{request: "GET /v1/auth/rule=api&key=k&plan=pro/shop?plan=gold", status: 200},
		{request: "GET /v1/auth?rule=api&key=k&plan=gold", status: 400, shows: []string{"unknown_plan"}},

		{request: "GET /v1/auth?rule=weekly&key=k&anchor=2026-01-04", status: 200},
		{request: post, body: `{"rule":"weekly","key":"k","anchor":"2026-01-11"}`, status: 429},
		{request: post, body: `{"rule":"weekly","key":"k","anchor":"2026-01-06"}`, status: 200},
		{request: post, body: `{"rule":"weekly","key":"k","anchor":"Sunday"}`, status: 400, shows: []string{"anchor must be a date"}},
		{request: post, body: `{"key":"k","limit":1,"calendar":"week","anchor":"2026-01-04"}`, status: 200, shows: []string{`"window_ms":604800000`}},
	})
}
