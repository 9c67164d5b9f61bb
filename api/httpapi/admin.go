package httpapi

import (
	"io"
	"math"
	"net/http"
	"net/url"

	"github.com/natslimit/natslimit/api/internal/operate"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// routeAdmin gives every admin subject a route under /v1/admin/. What the status page only reads is
// also under /v1/status/, which needs no token on loopback while http.token is not set.
func (h *Handler) routeAdmin(g *guard) {
	h.mux.Handle("POST /v1/refund", g.admin(h.serveOp(limiter.OpRefund)))
	routes := http.NewServeMux()
	routes.Handle("POST /v1/admin/reset", h.serveOp(limiter.OpReset))
	routes.Handle("GET /v1/admin/status", h.withNode(h.serveStatus))
	for _, verb := range wire.Verbs {
		serve := h.withNode(func(w http.ResponseWriter, r *http.Request, node *limiter.Node) { h.serveOperator(w, r, node, verb) })
		routes.Handle("POST /v1/admin/"+string(verb), serve)
		if verb != wire.Override {
			routes.Handle("GET /v1/admin/"+string(verb), serve)
			h.mux.Handle("GET /v1/status/"+string(verb), g.confidential(ownSiteOnly(serve)))
		}
	}
	download := h.withNode(func(w http.ResponseWriter, r *http.Request, node *limiter.Node) { serveUsageCSV(w, r, node.Usage) })
	routes.Handle("GET /v1/admin/usage.csv", download)
	h.mux.Handle("GET /v1/status/usage.csv", g.confidential(ownSiteOnly(download)))
	h.mux.Handle("/v1/admin/", g.admin(routes.ServeHTTP))
	h.mux.Handle("GET /v1/status/rates", g.private(ownSiteOnly(h.withNode(serveRates))))
}

// serveRates answers as top does, but names no key. The rest can be read from /metrics too.
func serveRates(w http.ResponseWriter, r *http.Request, node *limiter.Node) {
	top, err := node.Top(r.Context(), admin.Query{Count: 1})
	if err != nil {
		writeText(w, http.StatusServiceUnavailable, err.Error())
		return
	}
	top.Keys, top.Truncated = []admin.Denials{}, false
	writeBody(w, http.StatusOK, wire.JSON, wire.EncodeAnswer(wire.JSON, &top))
}

func (h *Handler) serveOperator(w http.ResponseWriter, r *http.Request, node *limiter.Node, verb wire.Verb) {
	request, refusal := readOperator(r, verb)
	var reply []byte
	if refusal == nil {
		reply, refusal = operate.Do(r.Context(), node, h.callerOf(r), verb, &request, math.MaxInt)
	}
	if refusal != nil {
		writeError(w, wire.AdminStatusCode(refusal.Code), request.Format, refusal)
		return
	}
	writeBody(w, http.StatusOK, request.Format, reply)
}

func readOperator(r *http.Request, verb wire.Verb) (wire.AdminRequest, *limiter.Error) {
	refuse := func(message string) (wire.AdminRequest, *limiter.Error) {
		return wire.AdminRequest{}, &limiter.Error{Code: limiter.BadRequest, Message: message}
	}
	if r.Method != http.MethodPost {
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return refuse("the query is malformed; escape % and ; in its values")
		}
		return wire.DecodeAdminQuery(verb, query)
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, wire.MaxRequestBytes+1))
	switch {
	case err != nil:
		return refuse("the request body could not be read to its end")
	case r.URL.RawQuery != "":
		return refuse("a POST takes its fields in the body, not in the query")
	}
	return wire.DecodeAdmin(verb, body)
}
