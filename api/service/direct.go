package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

const (
	// noNode is an id that no node has.
	noNode = "0000000000"
	// lastRequestTime is how long a request that was sent at the very end of a wire.RouteTerm may take to arrive.
	lastRequestTime = 100 * time.Millisecond
)

// direct serves the node's own subjects, on which clients send it the checks that it would be asked about anyway.
type direct struct {
	service *Service
	id      string
	// subs is a set of its own, because it outlasts the others when the service stops.
	subs *limiter.Subscriptions
	// endpoints has the usual endpoint of each direct subject.
	endpoints map[string]*endpoint

	checks atomic.Uint64
	// vouchedUntil is the time, since the service started, until which a client's request may still arrive.
	vouchedUntil atomic.Int64
}

func newDirect(s *Service) *direct {
	d := &direct{service: s, id: s.node.Status().Members[0].ID, subs: s.node.Subscriptions(s.nc), endpoints: map[string]*endpoint{}}
	prefix := s.node.Prefix()
	for _, e := range s.endpoints {
		if usual := strings.TrimPrefix(e.subject, prefix); slices.Contains(wire.RoutedSubjects[:], usual) {
			d.endpoints[prefix+wire.DirectSubject(d.id, usual)] = e
		}
	}
	return d
}

// directSubscription covers all of a node's direct subjects, so that they take one place under max_subscriptions.
func directSubscription(prefix, id string) limiter.Subscription {
	return limiter.Subscription{
		Subject: prefix + wire.DirectSubject(id, ".*"), Grant: prefix + wire.DirectSubject("*", ".*"), Queue: name,
		Feature: "routing", Shortcut: true, NeedsPeers: true, Messages: decisionQueue, Bytes: decisionQueueBytes,
	}
}

func (d *direct) listen() error {
	sub := directSubscription(d.service.node.Prefix(), d.id)
	sub.Handler = d.service.guarded(d.answer)
	return d.subs.Add(context.Background(), sub)
}

func (d *direct) answer(m *nats.Msg) {
	s := d.service
	// This is noted before the reply looks whether the service is stopping. So either withdraw sees the time,
	// or the reply says that the subject is closed.
	d.vouchedUntil.Store(int64(time.Since(s.started) + wire.RouteTerm + lastRequestTime))
	e := d.endpoints[m.Subject]
	switch {
	case e == nil:
		refusal := &limiter.Error{Code: limiter.Forbidden, Message: "a node's own subject takes only allow, reserve, settle and renew; use the usual subject"}
		d.reply(m, errorHeader(refusal), wire.AppendError(nil, wire.JSON, refusal))
	case len(m.Data) == 0:
		// The client is finding out whether it can reach this subject, with a request that it can afford to lose.
		d.reply(m, nil, nil)
	default:
		s.answer(e, m)
	}
}

// reply answers a request that has no checks.
func (d *direct) reply(m *nats.Msg, header nats.Header, data []byte) {
	if m.Reply == "" {
		return
	}
	s, advice := d.service, ""
	if s.Stopping() {
		advice = wire.RouteClosed
	}
	if err := s.publishAdvising(&nats.Msg{Subject: m.Reply, Header: header, Data: data}, advice); err != nil {
		s.drop("the reply could not be sent", "error", err.Error())
	}
}

// isOffered reports whether clients should be told of the direct subjects.
func (d *direct) isOffered() bool { return !d.service.Stopping() && d.subs.Granted() }

// subjectOf returns the direct form of an endpoint's subject, or "" if none is on offer.
func (d *direct) subjectOf(e *endpoint) string {
	for subject, usual := range d.endpoints {
		if usual == e && d.isOffered() {
			return subject
		}
	}
	return ""
}

// hint answers a request's wire.RouteHeader, or returns "". A node that may not have direct subjects gives no
// hint. Its clients' permissions are likely to be as old as its own, and they would be refused if they tried.
func (d *direct) hint(header string, request *wire.Request, out []limiter.Outcome) string {
	index, err := strconv.Atoi(header)
	// An element that is no check shifts the indexes of those after it.
	namesCheck := err == nil && index >= 0 && index < len(request.Checks) && len(request.Faults) == 0
	if !namesCheck || !d.isOffered() {
		return ""
	}
	hint := d.service.node.Hint(&request.Checks[index], request.Checks, out)
	return hint.String()
}

// withdraw gives up the direct subjects once no client may use them any more. The service must be stopping.
//
// Mostly NATS would tell a later sender that nobody is subscribed. But it does not while the news is on its
// way between servers, nor while anyone watches with a wildcard, and the request would then be lost.
func (d *direct) withdraw(ctx context.Context) {
	defer d.subs.Drain()
	wait := time.Duration(d.vouchedUntil.Load()) - time.Since(d.service.started)
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2) // the requests in hand need time too
	}
	if wait <= 0 {
		return
	}
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
}

// publishAdvising sends a reply with some advice, if there is any, as its wire.RouteHeader. The reply matters
// more, and goes without the advice if it must.
func (s *Service) publishAdvising(reply *nats.Msg, advice string) error {
	if advice == "" {
		return s.nc.PublishMsg(reply)
	}
	header := nats.Header{wire.RouteHeader: {advice}}
	maps.Copy(header, reply.Header)
	err := s.nc.PublishMsg(&nats.Msg{Subject: reply.Subject, Reply: reply.Reply, Header: header, Data: reply.Data})
	if errors.Is(err, nats.ErrMaxPayload) || errors.Is(err, nats.ErrHeadersNotSupported) {
		return s.nc.PublishMsg(reply)
	}
	return err
}
