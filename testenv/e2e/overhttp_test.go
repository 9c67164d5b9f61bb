//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// adminToken is for nodes that are started with --http-admin-token.
const adminToken = "an-admin-token-for-tests"

var routes = map[limiter.Op]string{
	limiter.OpAllow: "allow", limiter.OpAllowAll: "allow", limiter.OpReserve: "reserve", limiter.OpReserveAll: "reserve",
	limiter.OpCharge: "charge", limiter.OpSettle: "settle", limiter.OpRenew: "renew", limiter.OpRefund: "refund", limiter.OpReset: "admin/reset",
}

// wireCheck is a check under a named rule, or a ticket, as docs/reference/protocol.md gives it.
type wireCheck struct {
	Rule    string `json:"rule,omitempty"`
	Key     string `json:"key,omitempty"`
	Ticket  string `json:"ticket,omitempty"`
	Cost    *int64 `json:"cost,omitempty"`
	TTL     string `json:"ttl,omitempty"`
	MaxWait string `json:"max_wait,omitempty"`
}

// wireDuration leaves out a duration of zero.
func wireDuration(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return fmt.Sprint(d.Milliseconds(), "ms")
}

func wireCheckOf(op limiter.Op, c limiter.Check) wireCheck {
	out := wireCheck{Rule: c.Rule, Key: c.Key, Ticket: c.Ticket, TTL: wireDuration(c.TTL), MaxWait: wireDuration(c.MaxWait)}
	if c.Cost > 0 || c.Peek || (op == limiter.OpSettle && c.Cost == 0) {
		out.Cost = &c.Cost
	}
	return out
}

// wireReply has the fields whose names or units differ from those of a Result.
type wireReply struct {
	limiter.Result
	RetryAfterMS int64 `json:"retry_after_ms"`
	ResetAfterMS int64 `json:"reset_after_ms"`
	DelayMS      int64 `json:"delay_ms"`
	Error        *limiter.Error
	Results      []wireReply
}

func (r wireReply) outcome() limiter.Outcome {
	r.RetryAfter = time.Duration(r.RetryAfterMS) * time.Millisecond
	r.ResetAfter = time.Duration(r.ResetAfterMS) * time.Millisecond
	r.Delay = time.Duration(r.DelayMS) * time.Millisecond
	return limiter.Outcome{Result: r.Result, Err: r.Error}
}

// send has this node carry out an operation on one check, or on all or none of several. The error
// says that no answer came.
func (n *node) send(ctx context.Context, op limiter.Op, checks ...limiter.Check) ([]limiter.Outcome, error) {
	var all struct {
		Checks []wireCheck `json:"all"`
	}
	for _, check := range checks {
		all.Checks = append(all.Checks, wireCheckOf(op, check))
	}
	body, err := json.Marshal(all.Checks[0])
	if op == limiter.OpAllowAll || op == limiter.OpReserveAll {
		body, err = json.Marshal(all)
	}
	if err != nil {
		return nil, err
	}
	content, err := n.post(ctx, routes[op], body)
	if err != nil {
		return nil, err
	}
	var reply wireReply
	if err := json.Unmarshal(content, &reply); err != nil {
		return nil, fmt.Errorf("the reply %q: %w", content, err)
	}
	out := make([]limiter.Outcome, len(checks))
	for i := range out {
		out[i] = reply.outcome()
		if i < len(reply.Results) {
			out[i] = reply.Results[i].outcome()
		}
	}
	return out, nil
}

func (n *node) post(ctx context.Context, route string, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, n.base+"/v1/"+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+adminToken)
	response, err := httpClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	return io.ReadAll(response.Body)
}

// asking returns a decider that has this node carry out an operation.
func (n *node) asking(op limiter.Op) decider {
	return func(ctx context.Context, check limiter.Check) (limiter.Result, error) {
		out, err := n.send(ctx, op, check)
		if err != nil {
			return limiter.Result{}, err
		}
		if out[0].Err != nil {
			return limiter.Result{}, out[0].Err
		}
		return out[0].Result, nil
	}
}
