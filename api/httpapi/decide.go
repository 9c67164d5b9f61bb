package httpapi

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/natslimit/natslimit/api/internal/dispatch"
	"github.com/natslimit/natslimit/api/internal/quota"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/api/tracing"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// serveOp returns a handler that answers what the subject of op does.
func (h *Handler) serveOp(op limiter.Op) http.HandlerFunc {
	return h.withNode(func(w http.ResponseWriter, r *http.Request, node *limiter.Node) { h.serveChecks(w, r, node, op) })
}

func (h *Handler) serveChecks(w http.ResponseWriter, r *http.Request, node *limiter.Node, op limiter.Op) {
	span := h.tracer.Start(tracing.HTTP, op, r.Header)
	defer span.End()
	request := wire.Request{Op: op}
	body, err := io.ReadAll(io.LimitReader(r.Body, wire.MaxRequestBytes+1))
	began := time.Now()
	refusal := request.Decode(body)
	if err != nil {
		refusal = &limiter.Error{Code: limiter.BadRequest, Message: "the request body could not be read to its end"}
	}
	var out []limiter.Outcome
	if refusal == nil {
		if request.LongestWait() > 0 {
			out, err = submitWaiting(w, r, node, &request, span)
			began = time.Now() // a wait in a queue is no slowness of the node's
		} else {
			var caller *admin.Caller
			if op == limiter.OpReset || op == limiter.OpRefund {
				caller = h.callerOf(r)
			}
			out, err = submit(r.Context(), node.For(caller), &request, span)
		}
		if err != nil {
			span.Fail(tracing.Abandoned)
			writeUndecided(w, r)
			return
		}
		refusal = request.Refusal(out)
	}
	if refusal != nil {
		span.Fail(refusal.Code)
		h.metrics.RecordRequest(time.Since(began), refusal.Code)
		writeError(w, wire.StatusCode(refusal.Code), request.Format, refusal)
		return
	}
	var codes []limiter.Code
	request.EachError(out, func(err *limiter.Error) {
		codes = append(codes, err.Code)
		span.Fail(err.Code)
	})
	h.metrics.RecordRequest(time.Since(began), codes...)
	writeBody(w, describe(w.Header(), &request, out), request.Format, request.AppendReply(nil, out))
}

// submit waits for the outcomes of a request's checks, and adds them to span. The error is that of ctx.
func submit(ctx context.Context, node limiter.OnBehalf, request *wire.Request, span *tracing.Span) ([]limiter.Outcome, error) {
	out := make([]limiter.Outcome, len(request.Checks))
	done := make(chan struct{})
	decided := dispatch.Submit(node, request, out, func() { close(done) })
	if !decided {
		span.Waited()
		select {
		case <-done:
		case <-ctx.Done():
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	span.Add(request.Checks, out)
	return out, nil
}

// describe adds the headers of a reply and returns its status. A batch has no one answer, so it is
// always 200.
func describe(header http.Header, request *wire.Request, out []limiter.Outcome) int {
	if request.Shape.IsList() {
		return http.StatusOK
	}
	if request.Op != limiter.OpAllow && request.Op != limiter.OpReserve {
		// The request is carried out whatever the peek says, and a 429 would have callers send it again.
		if out[0].Reason == limiter.Unavailable {
			return http.StatusServiceUnavailable
		}
		return http.StatusOK
	}
	rules := make([]string, len(out))
	for i := range rules {
		rules[i] = request.Checks[i].Rule
	}
	all, _ := limiter.Combine(out)
	quota.AddAll(header.Add, quota.Distinct(rules), all)
	return quota.Status(all.Results...)
}

func writeUndecided(w http.ResponseWriter, r *http.Request) {
	writeText(w, quota.UndecidedStatus(r.Context()), "the request ended before it was decided")
}

func (h *Handler) routeChecks(g *guard) {
	for name, op := range map[string]limiter.Op{
		"allow": limiter.OpAllow, "charge": limiter.OpCharge, "reserve": limiter.OpReserve, "settle": limiter.OpSettle, "renew": limiter.OpRenew,
	} {
		h.mux.Handle("POST /v1/"+name, g.private(ownSiteOnly(h.serveOp(op))))
	}
}
