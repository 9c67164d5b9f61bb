package bench

import (
	"context"
	_ "embed"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
)

//go:embed sliding.lua
var slidingWindow string

var (
	script       = redis.NewScript(slidingWindow)
	redisReady   = regexp.MustCompile(`(?i)ready to accept connections`)
	redisVersion = regexp.MustCompile(`v=([\w.]+)`)
)

// findRedis describes the Redis that will run. It leaves s.Redis empty if there is none.
func (s *session) findRedis(ctx context.Context) (string, error) {
	if s.Redis == "" {
		s.Redis, _ = exec.LookPath("redis-server")
		if s.Redis == "" {
			s.say("redis-server is not on PATH, so the ratios to Redis are skipped")
			return "no redis-server", nil
		}
	}
	out, err := exec.CommandContext(ctx, s.Redis, "--version").Output()
	if err != nil {
		return "", fmt.Errorf("ask redis-server for its version: %w", err)
	}
	version := redisVersion.FindSubmatch(out)
	if version == nil {
		return "", fmt.Errorf("%s is not a redis-server: its version is %.80q", s.Redis, out)
	}
	return "Redis " + string(version[1]), nil
}

// startRedis returns one server as two systems, by the client that calls it. The script's cost does
// not depend on the limit, so unless the workload is of spent keys, it gets a limit too high to reach.
func startRedis(ctx context.Context, c *cluster, w workload) (systems []*system, err error) {
	if c.s.Redis == "" {
		return nil, nil
	}
	server, addr, err := c.s.startRedisServer(ctx)
	if err != nil {
		return nil, err
	}
	if !w.spent {
		w.limit = max(w.limit, 1_000_000)
		w.window = time.Minute
	}
	for _, connect := range []func(context.Context, string, workload) (*system, error){connectGoRedis, connectRueidis} {
		sys, err := connect(ctx, addr, w)
		if err != nil {
			return systems, err
		}
		sys.servers = []*process{server}
		systems = append(systems, sys)
	}
	return systems, systems[0].load.once(ctx)
}

// startRedisServer starts a server without persistence, that knows the scripts.
func (s *session) startRedisServer(ctx context.Context) (*process, string, error) {
	// Redis cannot pick a free port itself.
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, "", err
	}
	addr := listener.Addr().(*net.TCPAddr)
	if err := listener.Close(); err != nil {
		return nil, "", err
	}
	p, err := s.start("redis-server", s.Redis,
		"--bind", "127.0.0.1", "--port", strconv.Itoa(addr.Port), "--dir", s.dir, "--save", "", "--appendonly", "no")
	if err != nil {
		return nil, "", err
	}
	if _, err := p.await(ctx, redisReady); err != nil {
		return nil, "", err
	}
	client := redis.NewClient(&redis.Options{Addr: addr.String(), DisableIdentity: true})
	defer func() { _ = client.Close() }()
	for _, lua := range []*redis.Script{script, severalScript} {
		if err := lua.Load(ctx, client).Err(); err != nil {
			return nil, "", fmt.Errorf("load a script into Redis: %w", err)
		}
	}
	return p, addr.String(), nil
}

// scriptArgs returns the script's arguments for a cost of 1.
func (w workload) scriptArgs() (limit, window, cost string) {
	return strconv.FormatInt(w.limit, 10), strconv.FormatInt(w.window.Milliseconds(), 10), "1"
}

// connectGoRedis gives each caller a connection, and sends a batch as one pipeline.
func connectGoRedis(ctx context.Context, addr string, w workload) (*system, error) {
	// Under protocol 3 the client also looks for pushed messages, which would slow it.
	client := redis.NewClient(&redis.Options{
		Addr: addr, Protocol: 2, PoolSize: w.inFlight, MaxRetries: -1, ReadTimeout: requestTimeout, DisableIdentity: true,
	})
	limit, window, cost := w.scriptArgs()
	commands := make([][]any, w.keys)
	for i := range commands {
		commands[i] = []any{"evalsha", script.Hash(), "1", key(i), limit, window, cost}
	}
	ctx = context.WithoutCancel(ctx) // as for NATS, only the timeout ends a request
	send := func(i int) (admitted int, err error) {
		if w.batch == 1 {
			cmd := redis.NewIntSliceCmd(ctx, commands[i]...)
			if err := client.Process(ctx, cmd); err != nil {
				return 0, fmt.Errorf("request to Redis: %w", err)
			}
			return int(cmd.Val()[0]), nil
		}
		pipe := client.Pipeline()
		for _, args := range commands[i*w.batch:][:w.batch] {
			_ = pipe.Process(ctx, redis.NewIntSliceCmd(ctx, args...)) // only queues it
		}
		cmds, err := pipe.Exec(ctx)
		if err != nil {
			return 0, fmt.Errorf("pipeline to Redis: %w", err)
		}
		for _, cmd := range cmds {
			admitted += int(cmd.(*redis.IntSliceCmd).Val()[0])
		}
		return admitted, nil
	}
	return &system{name: "Redis, go-redis", load: w.load(send), close: func() { _ = client.Close() }}, nil
}

func dialRueidis(addr string) (rueidis.Client, error) {
	client, err := rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{addr}, ForceSingleClient: true, DisableCache: true, DisableRetry: true,
		PipelineMultiplex: -1, // one connection makes the longest pipelines
	})
	if err != nil {
		return nil, fmt.Errorf("connect rueidis: %w", err)
	}
	return client, nil
}

// connectRueidis leaves it to the client to pipeline concurrent calls.
func connectRueidis(ctx context.Context, addr string, w workload) (*system, error) {
	client, err := dialRueidis(addr)
	if err != nil {
		return nil, err
	}
	limit, window, cost := w.scriptArgs()
	commands := make([]rueidis.Completed, w.keys)
	for i := range commands {
		commands[i] = client.B().Evalsha().Sha1(script.Hash()).Numkeys(1).Key(key(i)).Arg(limit, window, cost).Build().Pin()
	}
	ctx = context.WithoutCancel(ctx)
	send := func(i int) (int, error) {
		if w.batch == 1 {
			return admissions(client.Do(ctx, commands[i]))
		}
		return admissions(client.DoMulti(ctx, commands[i*w.batch:][:w.batch]...)...)
	}
	return &system{name: "Redis, rueidis", load: w.load(send), close: client.Close}, nil
}

func admissions(replies ...rueidis.RedisResult) (admitted int, err error) {
	for _, reply := range replies {
		fields, err := reply.AsIntSlice()
		if err != nil {
			return 0, fmt.Errorf("request to Redis: %w", err)
		}
		admitted += int(fields[0])
	}
	return admitted, nil
}
