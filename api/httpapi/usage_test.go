package httpapi_test

import (
	"testing"

	"github.com/natslimit/natslimit/api/httpapi"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/limiter"
)

func TestUsageOverHTTP(t *testing.T) {
	t.Parallel()
	c := apitest.StartLone(t, limiter.Rule{Name: "api", Limit: 10, Calendar: limiter.Month, KeepUsage: true})
	for _, key := range []string{"=1", "b\xff", "c"} {
		_, err := c.Node.Allow(t.Context(), limiter.Check{Rule: "api", Key: key, Cost: 3})
		apitest.Must(t, err)
	}
	get := func(path string, status int, shows ...string) exchange {
		return exchange{request: "GET " + path, headers: asAdmin, status: status, shows: shows}
	}
	asProxy := []string{"Authorization: Bearer proxy"}
	runAll(t, attached(c, httpapi.Options{Addr: everywhere, Token: "proxy", AdminToken: "root"}), []exchange{
		get("/v1/admin/usage?rule=api&count=2&previous=false", 200, `{"usage":[{"rule":"api","name":"","key":"=1","start":"`, `"used":3,"key_base64":"Yv8="}],"next":"`),
		get("/v1/admin/usage?rule=api&previous=true", 200, `{"usage":[]`),
		get("/v1/admin/usage?rule=api&previous=yes", 400, "previous must be true or false"),
		{request: "POST /v1/admin/usage", body: "\x82\xa4rule\xa3api\xa3key\xa2b\xff", headers: asAdmin, status: 200, shows: []string{"\xa3key\xa2b\xff"}},
		get("/v1/admin/usage.csv?rule=api&count=1", 200, "text/csv", "attachment", "used\napi,,'=1,", ",3\napi,,b\\xff,", ",3\napi,,c,"),
		get("/v1/status/usage.csv?rule=api&key=c", 200, "used\napi,,c,"),
		get("/v1/admin/usage.csv?rule=absent", 404, "unknown_rule"),
		get("/v1/admin/usage.csv?rule=api&partial=1", 400, "partial must be true or false"),
		{request: "GET /v1/admin/usage.csv?rule=api", headers: asProxy, status: 401},
		{request: "GET /v1/status/usage.csv?rule=api", headers: asProxy, status: 403},
		{request: "GET /v1/status/usage?rule=api", headers: asProxy, status: 403},
	})
}
