//go:build e2e || oldnats

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/natslimit/natslimit/limiter"
)

// natslimit runs a command, and returns its exit status and all that it printed.
func natslimit(t *testing.T, args ...string) (int, string) {
	t.Helper()
	cmd := exec.Command(filepath.Join(binaries, "natslimit"), args...)
	cmd.Env = []string{}
	output, err := cmd.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		must(t, err)
	}
	return cmd.ProcessState.ExitCode(), string(output)
}

func wantPrinted(t *testing.T, args []string, code int, patterns ...string) {
	t.Helper()
	got, output := natslimit(t, args...)
	for _, pattern := range patterns {
		if got != code || !regexp.MustCompile("(?m)"+pattern).MatchString(output) {
			t.Fatalf("natslimit %s exited with %d, want %d and %s:\n%s", args[0], got, code, pattern, output)
		}
	}
}

func (s *server) configure(config string) {
	writeFile(s.t, filepath.Join(s.folder, "nats.conf"), fmt.Sprintf("listen: %q\n%s\n", s.addr, config))
}

func (s *server) reload(config string) {
	s.t.Helper()
	const done = "Reloaded server configuration"
	before := strings.Count(s.log(), done)
	s.configure(config)
	s.signal(syscall.SIGHUP)
	await(s.t, "the server reloads", func() bool { return strings.Count(s.log(), done) > before })
}

// users is a config in which the user "node" has some permissions, and whoever names no user has all.
func users(permissions string) string {
	return "jetstream {store_dir: store}\nno_auth_user: any\n" +
		"authorization {users: [{user: any, password: any}, {user: node, password: node, permissions: {" + permissions + "}}]}"
}

var asNode = []string{"--nats-user", "node", "--nats-password", "node"}

const unbound = `publish: ">", subscribe: ">"`

// wantUnready waits until /readyz, the log and natslimit status name a cause, and sees that they stick to it.
func (n *node) wantUnready(url, cause string) {
	n.t.Helper()
	named := func() bool {
		status, body := n.get("/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(body, cause)
	}
	await(n.t, "/readyz says "+cause, named)
	await(n.t, "the log says "+cause, func() bool { return strings.Contains(n.log(), cause) })
	await(n.t, "the status says "+cause, func() bool {
		_, output := natslimit(n.t, "status", "--nats-url", url)
		return regexp.MustCompile(`node-\d: not ready: .*` + regexp.QuoteMeta(cause)).MatchString(output)
	})
	for end := time.Now().Add(3 * time.Second); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		if !named() {
			n.t.Fatalf("/readyz has stopped saying %s", cause)
		}
	}
	exactly(n.t, "natslimit_ready", int64(n.metric("ready")), 0)
}

func TestANodeNamesAPermissionThatItLosesAndHealsOnceItIsBack(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		s := r.serve(t, users(unbound))
		c := startCluster(t, 1, []string{s.url()})
		n := c.add(s.url(), asNode...)
		ask := connect(t, s.url(), patience).Allow
		c.awaitMembers()
		for i, lost := range [][2]string{
			{"subscribe", "limiter.allow"}, {"subscribe", "limiter.heartbeat.*"}, {"subscribe", "limiter.node.*"},
			{"publish", "limiter.heartbeat.*"}, {"publish", "limiter.node.*"},
		} {
			s.reload(users(fmt.Sprintf("%s: {deny: %q}", lost[0], lost[1])))
			decide(t, n.allow, yearly(fmt.Sprint("news", i), 10))
			n.wantUnready(s.url(), "may not "+lost[0]+" to "+lost[1])
			before := n.metric("decisions_total")
			if lost[1] != "limiter.allow" {
				awaitSide(t, c.nodes[0])
			}
			race(ask, yearly(fmt.Sprint("during", i), 10), 4, 40).want(t, "while one node may not "+lost[0]+" to "+lost[1], 10, 10)
			exactly(t, "checks that it took", int64(n.metric("decisions_total")-before), 0)

			s.reload(users(unbound))
			t.Logf("%s to %s: healed after %v", lost[0], lost[1], c.awaitMembers())
			await(t, "it takes checks again", func() bool {
				decide(t, ask, yearly("after", 1e6))
				return n.metric("decisions_total") > before
			})
			c.awaitRemaining(yearly(fmt.Sprint("during", i), 10), 0)
			c.awaitRemaining(yearly(fmt.Sprint("news", i), 10), 9)
		}
		exactly(t, "connections", int64(n.connections()), 1)
	})
}

func TestNodesThatMayNotPublishHeartbeatsGrantNothing(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		s := r.serve(t, users(`publish: {deny: "limiter.heartbeat.*"}`))
		c := &cluster{t: t, flags: asNode}
		for _, n := range []*node{c.add(s.url()), c.add(s.url())} {
			n.wantUnready(s.url(), "may not publish to limiter.heartbeat.*")
			if status, _ := n.get("/readyz/http"); status != http.StatusServiceUnavailable {
				t.Errorf("a node that never worked gives %d at /readyz/http", status)
			}
		}
		wantPrinted(t, []string{"status", "--nats-url", s.url()}, 0, ` unready `, `^node-0, node-1: not ready`)
		wantPrinted(t, []string{"status", "--json", "--nats-url", s.url()}, 0, `"ready":false,"causes":\["the NATS user may not publish`)
		ask := connect(t, s.url(), patience).Allow
		if _, err := ask(t.Context(), yearly("k", 10)); !errors.Is(err, nats.ErrNoResponders) {
			t.Errorf("a check: %v", err)
		}
		s.reload(users(unbound))
		c.awaitMembers()
		race(ask, yearly("k", 10), 4, 40).want(t, "once they are heard", 10, 10)
	})
}

func TestANodeShortOfSubscriptionsIsNotReadyUntilItHasThem(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		s := r.serve(t, "max_subscriptions: 14")
		c := &cluster{t: t}
		n := c.add(s.url())
		n.wantUnready(s.url(), "raise max_subscriptions")
		wantPrinted(t, []string{"doctor", "--nats-url", s.url()}, 1, `^fail  hold \d+ subscriptions: .*raise max_subscriptions`)
		s.kill()
		s.configure("max_subscriptions: 100")
		s.start()
		c.awaitMembers()
		race(connect(t, s.url(), patience).Allow, yearly("k", 10), 4, 40).want(t, "with room", 10, 10)
	})
}

func TestStrictHealsWhenItsInboxIsPermittedAgain(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		s := r.serve(t, users(unbound))
		c := startCluster(t, 1, []string{s.url()}, asNode...)
		c.awaitJetStream(time.Hour)
		s.reload(users(`subscribe: {deny: "_INBOX.>"}`))
		c.nodes[0].awaitLog("strict is off: the NATS user may not subscribe to _INBOX.>")
		s.reload(users(unbound))
		c.awaitJetStream(time.Hour)
	})
}

func TestFramesFitAnAccountsMaxPayloadAfterARestart(t *testing.T) {
	t.Parallel()
	s := current.serve(t, "no_auth_user: a\naccounts {A {limits {max_payload: 8192}, users: [{user: a, password: a}]}}")
	c := startCluster(t, 2, []string{s.url()})
	s.kill()
	s.start()
	awaitAll(t, "the nodes are back", c.nodes, func(n *node) bool { return n.connections() == 2 })
	c.awaitMembers()
	const keys = 300
	check := func(i int64) limiter.Check { return yearly(fmt.Sprint(strings.Repeat("k", 900), i), 1000) }
	raceEach(c.nodes[0].allow, 16, keys, check).want(t, "long keys", keys, keys)
	c.add(s.url())
	awaitAll(t, "every node has every key", c.nodes, func(n *node) bool { return n.metric("keys") == keys })
	exactly(t, "frames refused", c.metric("dropped_messages_total"), 0)
}

func TestANodeServesUnderTheFirstPermissionList(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		config, err := os.ReadFile("testdata/first-permissions.conf")
		must(t, err)
		// Taking a subject off the list makes it one that a later release has added.
		f := &fence{server: r.prepare(t, strings.Replace(string(config), `"limiter.refund", `, "", 1))}
		f.ca = writeCertificate(t, f.folder)
		f.start("NODE_PASSWORD=node", "CLIENT_PASSWORD=client", "OPERATOR_PASSWORD=operator")
		c := startCluster(t, 2, []string{"tls://" + f.addr}, f.flags("node")...)
		ask := connect(t, f.url(), patience, f.options("client")...).Allow
		race(ask, yearly("k", 10), 8, 30).want(t, "bounded", 10, 10)
		race(ask, strictKey(0), 8, 100).want(t, "strict", strictLimit, strictLimit)
		await(t, "both nodes have tried the subject twice more", func() bool { return strings.Count(f.log(), `"limiter.refund"`) >= 6 })
		for _, n := range c.nodes {
			if log := n.log(); !n.ready() || strings.Count(log, "limiter.refund") != 1 || !strings.Contains(log, "refund is off") || strings.Contains(log, "ERROR") {
				t.Errorf("ready: %v, with the log:\n%s", n.ready(), log)
			}
		}
		url := []string{"--nats-url", "tls://" + f.addr}
		wantPrinted(t, append(append([]string{"status"}, url...), f.flags("operator")...), 0, `^node-0, node-1: refund is off`)
		wantPrinted(t, append(append([]string{"doctor", "--client-inbox", "_INBOX_client"}, url...), f.flags("node")...), 0,
			`^warn  subscribe to limiter.refund: refund is off`, `^ok    reply to _INBOX_client`, `^ok    bucket natslimit_limiter_800d: replicas 1`)
	})
}

func TestAClientInAnotherAccountIsAnswered(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		page, err := os.ReadFile("../../docs/operating/permissions.md")
		must(t, err)
		blocks := regexp.MustCompile("(?s)```conf\n(.*?)```").FindAllStringSubmatch(string(page), -1)
		rights, _, _ := strings.Cut(blocks[0][1], "authorization {")
		f := &fence{server: r.prepare(t, rights+blocks[1][1])}
		f.ca = writeCertificate(t, f.folder)
		f.start("NODE_PASSWORD=node", "CLIENT_PASSWORD=client", "OPERATOR_PASSWORD=operator")
		startCluster(t, 2, []string{"tls://" + f.addr}, f.flags("node")...).awaitJetStream(time.Hour)
		race(connect(t, f.url(), patience, f.options("client")...).Allow, yearly("k", 10), 8, 30).want(t, "from another account", 10, 10)
		if strings.Contains(f.log(), "Violation") {
			t.Error("a permission was broken")
		}
	})
}

func TestDoctorDisturbsNoClusterAndNamesEachFault(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		s := r.serve(t, users(unbound))
		c := startCluster(t, 2, []string{s.url()})
		c.awaitJetStream(time.Hour)
		js, err := jetstream.New(dial(t, s.url()))
		must(t, err)
		stored := func() string {
			account, err := js.AccountInfo(t.Context())
			must(t, err)
			return fmt.Sprint(account.Streams, " streams of ", account.Store, " bytes, and the logs:\n", c.nodes[0].log(), c.nodes[1].log())
		}
		ask := connect(t, s.url(), patience).Allow
		before := stored()
		load := new(score)
		stop := keepBusy(t, 4, time.Millisecond, func() { load.try(ask, yearly("k", 1e9)) })
		rules := writeFile(t, filepath.Join(t.TempDir(), "natslimit.yaml"), "rules: [{name: a, limit: 1, window: 1h, consistency: strict}]")
		doctor := append([]string{"doctor", "--nats-url", s.url(), "--config", rules}, asNode...)
		wantPrinted(t, doctor, 0, `\A(ok .*\n)+\z`, "running nodes heard: 2", "natslimit_limiter_3d: replicas 1, entries 1,", "natslimit_limiter_1m: will be made")
		stop()
		load.want(t, "beside the doctor", load.sent, load.sent)
		c.awaitMembers()
		exactly(t, "missing or dropped", c.metric("members_missing")+c.metric("dropped_messages_total"), 0)
		if after := stored(); after != before {
			t.Errorf("before: %s\nafter: %s", before, after)
		}

		_, err = js.CreateKeyValue(t.Context(), jetstream.KeyValueConfig{Bucket: "natslimit_limiter_1h", TTL: 2 * time.Second})
		must(t, err)
		s.reload(users(`subscribe: {deny: [limiter.allow, "limiter.node.*"]},
			publish: {deny: ["limiter.heartbeat.*", "_R_.>", "$KV.natslimit_limiter_1m.*", "$JS.API.STREAM.CREATE.KV_natslimit_limiter_70d"]}`))
		wantPrinted(t, doctor, 1, `^fail  subscribe to limiter.allow: refused`, `^fail  subscribe to limiter.node.\*`, `^fail  publish to limiter.heartbeat.\*`,
			`^ok    publish to limiter.node`, `^warn  reply to _R_`, `^warn .*publish to \$KV.natslimit_limiter_1m.\*`,
			`^warn .*STREAM.CREATE.KV_natslimit_limiter_70d`, `^fail .*forgets entries after 2s.*--max-age 1h`)
		wantPrinted(t, append(doctor, "--nats-js-domain", "absent", "--json"), 1, `^\{"ok":false,.*"fail","check":"JetStream.*nats.js_domain`)
		wantPrinted(t, append(doctor, "--nats-password", "wrong"), 1, `^fail  connect: .*check nats.creds`)
		wantPrinted(t, []string{"doctor", "--nats-url", r.serve(t, "max_payload: 1024").url()}, 1, `^fail  max_payload: .*raise`, `^warn  JetStream`)
		full := r.serve(t, "jetstream {store_dir: store}\nno_auth_user: a\naccounts {A {jetstream {max_file: 1000}, users: [{user: a, password: a}]}}")
		wantPrinted(t, []string{"doctor", "--nats-url", full.url(), "--config", rules}, 1, `^fail  bucket .*storage is full`)
	})
}
