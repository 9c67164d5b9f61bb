package client

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

// maxStranded bounds the goroutines that still wait for the connection after their callers have gone.
// Beyond it, calls fail at once.
const maxStranded = 4096

var errStalled = errors.New("the NATS connection has stalled")

// link is the caller's connection, with calls that end when their context does. The NATS library holds
// the connection's lock while it dials, awaits a server's greeting or writes to a full socket. Every
// method of the connection waits for that lock, whatever its context says.
type link struct {
	nc       *nats.Conn
	stranded atomic.Int32
	// maxPayload is the server's, as of the latest request. It is zero while that is unknown.
	maxPayload atomic.Int64
}

func newLink(nc *nats.Conn) *link {
	l := &link{nc: nc}
	go func() { l.maxPayload.Store(nc.MaxPayload()) }()
	return l
}

// use runs call on another goroutine, and returns its result, or the error of ctx if that ends first.
// call may then still be running.
func use[T any](ctx context.Context, l *link, call func(*nats.Conn) (T, error)) (none T, _ error) {
	if l.stranded.Load() >= maxStranded {
		return none, errStalled
	}
	var state struct {
		result T
		err    error
		// left is set by the first of the two goroutines to be done.
		left atomic.Bool
	}
	done := make(chan struct{})
	go func() {
		growStack()
		state.result, state.err = call(l.nc)
		if callerLeft := state.left.Swap(true); callerLeft {
			l.stranded.Add(-1)
		}
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
		if callEnded := state.left.Swap(true); !callEnded {
			l.stranded.Add(1)
			return none, ctx.Err()
		}
	}
	return state.result, state.err
}

// growStack gives a new goroutine at once the stack that a request needs. The runtime would otherwise
// grow it in steps, deep inside the request, and copy every frame each time.
//
//go:noinline
func growStack() {
	var room [4 << 10]byte
	runtime.KeepAlive(&room)
}

// isFree reports whether the connection's lock can be had within a time.
func (l *link) isFree(ctx context.Context, within time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	_, err := use(ctx, l, func(nc *nats.Conn) (nats.Status, error) { return nc.Status(), nil })
	return err == nil
}

// request returns the reply. After an error, the connection may still be reading data.
func (l *link) request(ctx context.Context, subject string, header nats.Header, data []byte) (*nats.Msg, error) {
	return use(ctx, l, func(nc *nats.Conn) (*nats.Msg, error) {
		// A reconnecting connection would keep the request and send it later, to be charged when its
		// caller is long gone. Nor is one sent whose caller left while this waited for the lock.
		if nc.IsReconnecting() {
			return nil, nats.ErrConnectionReconnecting
		}
		l.maxPayload.Store(nc.MaxPayload())
		if header != nil && nc.HeadersSupported() {
			return nc.RequestMsgWithContext(ctx, &nats.Msg{Subject: subject, Header: header, Data: data})
		}
		return nc.RequestWithContext(ctx, subject, data)
	})
}

// lastError returns the connection's, or nil if ctx ends first.
func (l *link) lastError(ctx context.Context) error {
	last, _ := use(ctx, l, func(nc *nats.Conn) (error, error) { return nc.LastError(), nil })
	return last
}
