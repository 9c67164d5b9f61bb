package testenv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/natslimit/natslimit/api/service"
	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/embedded"
	"github.com/natslimit/natslimit/limiter"
)

// patience bounds each start and stop. It is generous because test machines are often overloaded.
const patience = time.Minute

// Option changes a Cluster.
type Option func(*Cluster)

// WithConfig configures each node. Without a Name they are node-0, node-1 and so on; without a
// Logger they are silent.
func WithConfig(cfg limiter.Config) Option {
	return func(c *Cluster) { c.config = cfg }
}

// WithRules gives each node named rules, in place of any from WithConfig. Inline limits work too.
func WithRules(rules ...limiter.Rule) Option {
	return func(c *Cluster) { c.rules = rules }
}

// Cluster is real nodes that serve requests on an embedded NATS server with JetStream, on a free
// port of the loopback interface. It is safe for concurrent use.
type Cluster struct {
	config limiter.Config
	rules  []limiter.Rule
	server *embedded.Server
	conn   *nats.Conn

	mu      sync.Mutex
	members []*member
	started int
}

// Start returns a cluster whose nodes all serve and see each other. It fails the test if it
// cannot, and closes the cluster when the test ends.
func Start(tb testing.TB, nodes int, opts ...Option) *Cluster {
	tb.Helper()
	c, err := New(tb.Context(), nodes, opts...)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(c.Close)
	return c
}

// New is Start for use outside a test. ctx bounds only the starting; the caller must Close.
func New(ctx context.Context, nodes int, opts ...Option) (*Cluster, error) {
	c := &Cluster{}
	for _, opt := range opts {
		opt(c)
	}
	if err := c.start(ctx, nodes); err != nil {
		c.Close()
		return nil, fmt.Errorf("testenv: %w", err)
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context, nodes int) (err error) {
	if nodes < 0 {
		return fmt.Errorf("cannot start %d nodes", nodes)
	}
	if c.rules != nil {
		c.config.Rules, err = limiter.NewRules(c.rules, true)
		if err != nil {
			return err
		}
	}
	c.server, err = embedded.Start("127.0.0.1:0", "")
	if err != nil {
		return err
	}
	c.conn, err = nats.Connect(c.URL())
	if err != nil {
		return err
	}
	_, err = c.grow(ctx, nodes)
	return err
}

// URL returns the address of the NATS server.
func (c *Cluster) URL() string { return c.server.URL() }

// Conn returns a connection for clients, which no node uses. Close closes it.
func (c *Cluster) Conn() *nats.Conn { return c.conn }

// Nodes returns the running nodes, oldest first.
func (c *Cluster) Nodes() []*limiter.Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	nodes := make([]*limiter.Node, len(c.members))
	for i, m := range c.members {
		nodes[i] = m.node
	}
	return nodes
}

// Add starts one more node, and returns once it serves and all nodes see each other.
func (c *Cluster) Add(ctx context.Context) (*limiter.Node, error) {
	added, err := c.grow(ctx, 1)
	if err != nil {
		return nil, fmt.Errorf("testenv: %w", err)
	}
	return added[0].node, nil
}

func (c *Cluster) grow(ctx context.Context, nodes int) ([]*member, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	added := make([]*member, nodes)
	var group errgroup.Group
	for i := range added {
		cfg := c.nextConfig()
		added[i] = &member{}
		group.Go(func() error { return added[i].start(ctx, c.URL(), cfg) })
	}
	if err := group.Wait(); err != nil {
		stopAll(added)
		return nil, err
	}
	c.mu.Lock()
	c.members = append(c.members, added...)
	c.mu.Unlock()
	return added, c.await(ctx, "")
}

func (c *Cluster) nextConfig() limiter.Config {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.started++
	return nodeConfig(c.config, c.started-1)
}

// Stop stops a node as SIGTERM would, and returns once the others know that it has left.
func (c *Cluster) Stop(ctx context.Context, node *limiter.Node) error {
	m := c.remove(node)
	if m == nil {
		return errors.New("testenv: the node is not running in this cluster")
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	gone := node.Status().Members[0].ID
	if err := errors.Join(m.stop(ctx), c.await(ctx, gone)); err != nil {
		return fmt.Errorf("testenv: %w", err)
	}
	return nil
}

func (c *Cluster) remove(node *limiter.Node) *member {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, m := range c.members {
		if m.node == node {
			c.members = slices.Delete(c.members, i, i+1)
			return m
		}
	}
	return nil
}

// await returns once every node sees every other as ready, and none sees the node with id gone.
func (c *Cluster) await(ctx context.Context, gone string) error {
	for !agree(c.Nodes(), gone) {
		select {
		case <-ctx.Done():
			return fmt.Errorf("the nodes do not agree on who is a member: %w", ctx.Err())
		case <-time.After(5 * time.Millisecond):
		}
	}
	return nil
}

// agree reports whether the nodes all see each other as ready, and none sees the node with id gone. It ignores
// other members, since a test may join nodes of its own.
func agree(nodes []*limiter.Node, gone string) bool {
	seenReady := map[string]int{}
	var ids []string
	for _, node := range nodes {
		members := node.Status().Members
		ids = append(ids, members[0].ID)
		for _, m := range members {
			if m.ID == gone {
				return false
			}
			if m.State == "ready" {
				seenReady[m.ID]++
			}
		}
	}
	return !slices.ContainsFunc(ids, func(id string) bool { return seenReady[id] < len(nodes) })
}

// Close stops the nodes and the server, and removes JetStream's files. It may be called twice.
func (c *Cluster) Close() {
	c.mu.Lock()
	members := c.members
	c.members = nil
	c.mu.Unlock()
	stopAll(members)
	c.conn.Close()
	if c.server != nil {
		c.server.Close()
	}
}

// member is one node with its connection and service.
type member struct {
	conn    *nats.Conn
	node    *limiter.Node
	service *service.Service
}

func (m *member) start(ctx context.Context, url string, cfg limiter.Config) (err error) {
	m.conn, err = fabric.Connect(fabric.Dial{URLs: url, Name: cfg.Name}, cfg.Logger)
	if err != nil {
		return err
	}
	m.node, err = limiter.Join(ctx, m.conn, cfg)
	if err != nil {
		return err
	}
	m.service, err = service.Start(m.conn, m.node, service.Options{Version: cfg.Version, Logger: cfg.Logger})
	if err != nil {
		return err
	}
	return m.conn.FlushWithContext(ctx) // the server must know the subscriptions before a client asks
}

// stop undoes what start did, even if start failed halfway.
func (m *member) stop(ctx context.Context) (err error) {
	if m.service != nil {
		err = m.service.Stop(ctx)
	}
	if m.node != nil {
		err = errors.Join(err, m.node.Close(ctx))
	}
	m.conn.Close()
	return err
}

// stopServingSoon spares the wait for clients to turn to other nodes, for when none will be left.
func (m *member) stopServingSoon(ctx context.Context) {
	if m.service == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	_ = m.service.Stop(ctx) // fails only if requests are still in hand
	m.service = nil
}

// stopAll stops members at once. It is used when their counts no longer matter, so it ignores a failed handover.
func stopAll(members []*member) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	var group sync.WaitGroup
	for _, m := range members {
		group.Go(func() {
			m.stopServingSoon(ctx)
			_ = m.stop(ctx)
		})
	}
	group.Wait()
}
