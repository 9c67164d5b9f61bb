package client_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/client"
	"github.com/natslimit/natslimit/api/internal/apitest"
	"github.com/natslimit/natslimit/api/service"
	"github.com/natslimit/natslimit/limiter"
)

func TestRouting(t *testing.T) {
	t.Parallel()
	// These mostly wait, so they run all at once, and not only as many as there are processors.
	var all sync.WaitGroup
	defer all.Wait()
	for name, test := range map[string]func(*testing.T){
		"checks that need their owner go straight to it":                checksThatNeedTheirOwnerGoStraightToIt,
		"other checks keep to the usual subjects":                       otherChecksKeepToTheUsualSubjects,
		"a client without the right loses nothing":                      aClientWithoutTheRightLosesNothing,
		"another account routes under its own prefix":                   anotherAccountRoutesUnderItsOwnPrefix,
		"a direct subject takes no refund or reset":                     aDirectSubjectTakesNoRefundOrReset,
		"a rolling restart loses no routed request":                     aRollingRestartLosesNoRoutedRequest,
		"a request to a crashed node goes again by the usual subject":   aRequestToACrashedNodeGoesAgainByTheUsualSubject,
		"a frozen owner swallows less than its part of the queue group": aFrozenOwnerSwallowsLessThanItsPartOfTheQueueGroup,
	} {
		all.Go(func() { t.Run(name, test) })
	}
}

// site is a NATS server and some nodes, each of which a test can stop, crash or freeze.
type site struct {
	t       *testing.T
	server  *server.Server
	members []*member
}

type member struct {
	*limiter.Node
	conn    *nats.Conn
	service *service.Service
	// frozen keeps the node from reading its connection while it is locked.
	frozen sync.RWMutex
}

// Dial makes the member its connection's dialer.
func (m *member) Dial(network, address string) (net.Conn, error) {
	conn, err := net.Dial(network, address)
	return freezable{conn, &m.frozen}, err
}

type freezable struct {
	net.Conn
	frozen *sync.RWMutex
}

func (c freezable) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.frozen.RLock()
	defer c.frozen.RUnlock()
	return n, err
}

const anyoneMayDoAnything = `authorization {users: [{user: node, password: p}, {user: client, password: p}]}`

// startSite starts three nodes. The server's config must have the users node and client.
func startSite(t *testing.T, config string) *site {
	t.Helper()
	path := filepath.Join(t.TempDir(), "nats.conf")
	apitest.Must(t, os.WriteFile(path, []byte(config), 0o600))
	opts, err := server.ProcessConfigFile(path)
	apitest.Must(t, err)
	s := &site{t: t, server: apitest.Server(t, opts)}
	for range 3 {
		s.add()
	}
	return s
}

func (s *site) add() {
	m := &member{}
	m.conn = apitest.Connect(s.t, s.server, nats.UserInfo("node", "p"), nats.SetCustomDialer(m))
	m.Node = apitest.Join(s.t, m.conn, limiter.Config{OwnerTimeout: 400 * time.Millisecond, Logger: slog.New(slog.DiscardHandler)})
	m.service = apitest.Serve(s.t, m.conn, m.Node)
	s.members = append(s.members, m)
	apitest.Until(s.t, "all nodes see the new one", func() bool {
		return !slices.ContainsFunc(s.members, func(other *member) bool {
			return !slices.ContainsFunc(other.Status().Members, func(seen limiter.Member) bool { return seen.ID == m.id() && seen.State == "ready" })
		})
	})
}

func (m *member) id() string { return m.Status().Members[0].ID }

// caller is a client, and a count of the errors on its connection.
type caller struct {
	*client.Client
	conn       *nats.Conn
	connErrors atomic.Int64
}

func (s *site) caller(opts client.Options) *caller {
	c := &caller{conn: apitest.Connect(s.t, s.server, nats.UserInfo("client", "p"))}
	c.conn.SetErrorHandler(func(*nats.Conn, *nats.Subscription, error) { c.connErrors.Add(1) })
	opts.Fallback = client.ReturnError
	if opts.Timeout == 0 {
		opts.Timeout = apitest.Patience
	}
	c.Client = newClient(s.t, c.conn, opts)
	return c
}

func (s *site) routed() (checks uint64) {
	for _, m := range s.members {
		checks += m.service.Stats().Routed
	}
	return checks
}

// asked counts the checks that a node had to ask another about.
func (s *site) asked() (checks uint64) {
	for _, m := range s.members {
		for _, d := range m.Stats().Decisions {
			if d.Path != "local" {
				checks += d.Count
			}
		}
	}
	return checks
}

var lastKey atomic.Int64

// small returns a check of a new key, under a limit that leaves no node a share.
func small() limiter.Check {
	return limiter.Check{Key: fmt.Sprint("k", lastKey.Add(1)), Limit: 5, Window: apitest.Year}
}

func (c *caller) mustAllow(t *testing.T, check limiter.Check) {
	t.Helper()
	if result, err := c.Allow(t.Context(), check); err != nil || !result.Allowed {
		t.Fatalf("got %+v, %v", result, err)
	}
}

// awaitRouting repeats a call of some checks until, ten times in a row, they were routed and no node asked another.
func (s *site) awaitRouting(checks uint64, call func()) {
	s.t.Helper()
	const row = 10
	apitest.Until(s.t, "the checks go to their owners", func() bool {
		routed, asked := s.routed(), s.asked()
		for range row {
			call()
		}
		return s.routed() == routed+row*checks && s.asked() == asked
	})
}

// keepCalling repeats a call for long enough to get a hint, probe, and probe again.
func keepCalling(call func()) {
	for range 60 {
		call()
		time.Sleep(20 * time.Millisecond)
	}
}

func checksThatNeedTheirOwnerGoStraightToIt(t *testing.T) {
	s := startSite(t, anyoneMayDoAnything)
	c, ctx := s.caller(client.Options{}), t.Context()
	s.awaitRouting(1, func() { c.mustAllow(t, small()) })
	s.awaitRouting(2, func() {
		check := small()
		all, err := c.AllowAll(ctx, []limiter.Check{check, check})
		if err != nil || !all.Allowed {
			t.Fatalf("got %+v, %v", all, err)
		}
	})
	seat := limiter.Check{Key: "pool", Limit: 1000, Algorithm: limiter.Concurrency}
	for _, next := range []func() limiter.Check{small, func() limiter.Check { return seat }} {
		s.awaitRouting(3, func() {
			reserved, err := c.Reserve(ctx, next())
			apitest.Must(t, err)
			renewed, err := c.Renew(ctx, reserved.Ticket, time.Minute)
			apitest.Must(t, err)
			settled, err := c.Settle(ctx, reserved.Ticket, limiter.AsReserved)
			apitest.Must(t, err)
			if !renewed.Renewed || !settled.Settled {
				t.Fatalf("got %+v and %+v", renewed, settled)
			}
		})
	}
}

func otherChecksKeepToTheUsualSubjects(t *testing.T) {
	s := startSite(t, anyoneMayDoAnything)
	usual, off := s.caller(client.Options{}), s.caller(client.Options{NoRouting: true})
	keepCalling(func() {
		usual.mustAllow(t, limiter.Check{Key: "roomy", Limit: 1e9, Window: apitest.Year})
		off.mustAllow(t, small())
		_, err := usual.Reserve(t.Context(), limiter.Check{Key: "pool", Limit: 1000, Algorithm: limiter.Concurrency, QueueFor: time.Second})
		apitest.Must(t, err)
	})
	if routed := s.routed(); routed != 0 {
		t.Errorf("%d checks were routed", routed)
	}
}

func aClientWithoutTheRightLosesNothing(t *testing.T) {
	const oldNode = `{user: node, password: p, permissions: {subscribe: ["limiter.*", "limiter.*.*", "$SRV.>", "_INBOX.>"]}}`
	const oldClient = `{user: client, password: p, permissions: {publish: "limiter.allow"}}`
	var all sync.WaitGroup
	defer all.Wait()
	for name, test := range map[string]struct {
		config     string
		connErrors int64
	}{
		"both lists are old":       {`authorization {users: [` + oldNode + `, ` + oldClient + `]}`, 0},
		"the client's list is old": {`authorization {users: [{user: node, password: p}, ` + oldClient + `]}`, 1},
		"it imports only allow": {`accounts {
			A {users: [{user: node, password: p}], exports: [{service: limiter.allow}]}
			B {users: [{user: client, password: p}], imports: [{service: {account: A, subject: limiter.allow}}]}}`, 0},
	} {
		run := func(t *testing.T) {
			s := startSite(t, test.config)
			c := s.caller(client.Options{})
			for range 2 {
				keepCalling(func() { c.mustAllow(t, small()) })
			}
			if got := c.connErrors.Load(); got != test.connErrors {
				t.Errorf("the connection had %d errors, want %d", got, test.connErrors)
			}
			if routed := s.routed(); routed != 0 {
				t.Errorf("%d checks were routed", routed)
			}
			if status := s.members[0].Status(); !status.Ready || strings.Contains(fmt.Sprint(status.Warnings), "limiter.to") {
				t.Errorf("the node's status is %+v", status)
			}
		}
		all.Go(func() { t.Run(name, run) })
	}
}

func anotherAccountRoutesUnderItsOwnPrefix(t *testing.T) {
	s := startSite(t, `accounts {
		A {users: [{user: node, password: p}], exports: [{service: limiter.allow}, {service: "limiter.to.*.allow"}]}
		B {users: [{user: client, password: p}], imports: [
			{service: {account: A, subject: limiter.allow}, to: shared.allow}
			{service: {account: A, subject: "limiter.to.*.allow"}, to: "shared.to.*.allow"}]}}`)
	c := s.caller(client.Options{Prefix: "shared"})
	s.awaitRouting(1, func() { c.mustAllow(t, small()) })
}

func aDirectSubjectTakesNoRefundOrReset(t *testing.T) {
	lone := apitest.StartLone(t)
	check := limiter.Check{Key: "k", Limit: 5, Window: apitest.Year}
	_, err := lone.Node.Allow(t.Context(), check)
	apitest.Must(t, err)
	for _, op := range []string{"refund", "reset", "admin.reset", "charge", "status"} {
		subject := "limiter.to." + lone.Node.Status().Members[0].ID + "." + op
		reply, err := lone.Conn.Request(subject, []byte(`{"key": "k", "limit": 5, "window": "366d"}`), apitest.Patience)
		if !errors.Is(err, nats.ErrNoResponders) && (err != nil || !strings.Contains(string(reply.Data), `"forbidden"`)) {
			t.Errorf("%s: got %v, %v", op, reply, err)
		}
	}
	check.Peek = true
	if peek, err := lone.Node.Allow(t.Context(), check); err != nil || peek.Remaining != 4 {
		t.Errorf("got %+v, %v", peek, err)
	}
}

func aRollingRestartLosesNoRoutedRequest(t *testing.T) {
	s := startSite(t, anyoneMayDoAnything)
	// With a watcher, NATS does not say that a subject has no responders. Only the node's own word saves a request.
	_, err := s.caller(client.Options{}).conn.Subscribe("limiter.to.>", func(*nats.Msg) {})
	apitest.Must(t, err)
	busy, idle := s.caller(client.Options{Timeout: 5 * time.Second}), s.caller(client.Options{Timeout: 5 * time.Second})
	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	for range 8 {
		load.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
				if result, err := busy.Allow(context.Background(), small()); err != nil || !result.Allowed {
					t.Errorf("got %+v, %v", result, err)
				}
			}
		})
	}
	for range 3 {
		old := s.members[0]
		apitest.Until(t, "the node gets routed checks", func() bool { return old.service.Stats().Routed > 0 })
		for range 50 {
			idle.mustAllow(t, small())
		}
		// The idle client sends nothing meanwhile, and so is not told.
		apitest.Must(t, old.service.Stop(t.Context()))
		for range 20 {
			idle.mustAllow(t, small())
		}
		apitest.Must(t, old.Close(t.Context()))
		old.conn.Close()
		s.members = s.members[1:]
		s.add()
	}
}

// hotKey returns a reservation that is being routed, and the node that owns its key.
func (s *site) hotKey(c *caller) (limiter.Check, *member) {
	check := limiter.Check{Key: "hot", Limit: 60_000, Algorithm: limiter.Concurrency}
	s.awaitRouting(1, func() {
		_, err := c.Reserve(s.t.Context(), check)
		apitest.Must(s.t, err)
	})
	return check, s.members[slices.IndexFunc(s.members, func(m *member) bool { return m.Stats().SeatsHeld > 0 })]
}

func aRequestToACrashedNodeGoesAgainByTheUsualSubject(t *testing.T) {
	s := startSite(t, anyoneMayDoAnything)
	c := s.caller(client.Options{})
	check, owner := s.hotKey(c)
	clients := s.server.NumClients()
	owner.conn.Close()
	apitest.Until(t, "the server has seen the crash", func() bool { return s.server.NumClients() < clients })
	_, err := c.Reserve(t.Context(), check)
	apitest.Must(t, err)
}

func aFrozenOwnerSwallowsLessThanItsPartOfTheQueueGroup(t *testing.T) {
	s := startSite(t, anyoneMayDoAnything)
	c := s.caller(client.Options{Timeout: 2 * time.Second})
	check, owner := s.hotKey(c)
	owner.frozen.Lock()
	defer owner.frozen.Unlock()
	const calls = 150
	var lost atomic.Int64
	var load sync.WaitGroup
	for range calls {
		load.Go(func() {
			if _, err := c.Reserve(t.Context(), check); err != nil {
				lost.Add(1)
			}
		})
		time.Sleep(4 * time.Millisecond)
	}
	load.Wait()
	t.Logf("%d of %d calls were lost", lost.Load(), calls)
	if lost.Load() == 0 || lost.Load() > calls/5 {
		t.Errorf("%d of %d calls were lost; the queue group would lose a third", lost.Load(), calls)
	}
}
