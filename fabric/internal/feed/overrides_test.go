package feed_test

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/internal/rig"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

func importing(t *testing.T, accounts string) *rig.Site {
	url := rig.RunConfigured(t, "jetstream {STORE}\nNODE_PASSWORD: p\n"+accounts).ClientURL()
	s := rig.NewSite(t, fabric.Dial{URLs: url, User: "node", Password: "p"})
	s.Config.Store.APIPrefix = "shared"
	return s
}

func importRecipe() string {
	_, section, _ := strings.Cut(string(rig.Must(os.ReadFile("../../../docs/operating/permissions.md"))), "### JetStream in another account")
	return regexp.MustCompile("(?s)```conf\n(.*?)```").FindStringSubmatch(section)[1]
}

// wantBothFeatures has overrides reach a node that is running, and one that starts later.
func wantBothFeatures(s *rig.Site) {
	s.T.Helper()
	first := s.Join("first")
	first.WantExact("k")
	for i := range 3 {
		first.MustSet(fmt.Sprint("k", i), 7)
	}
	second := s.Join("second", first)
	for i := range 3 {
		second.WantLimit(fmt.Sprint("k", i), 7)
	}
	second.MustSet("k0", 8)
	first.WantLimit("k0", 8)
	rig.WantNone(s.T, "the status", first.Warnings()+second.Warnings())
}

func TestTheRecipeForAnImportedJetStream(t *testing.T) {
	t.Parallel()
	s := importing(t, importRecipe())
	s.WantHealthy()
	wantBothFeatures(s)
	s.WantHealthy()
}

func TestAnImportThatBringsOneReplyServesAndIsNamed(t *testing.T) {
	t.Parallel()
	s := importing(t, strings.Replace(importRecipe(), "response_type: stream, ", "", 1))
	s.WantHealthy()
	wantBothFeatures(s)
	found := s.Doctor()
	rig.WantText(t, "doctor", found, "response_type: stream")
	if strings.Contains(found, "fail ") {
		t.Errorf("doctor finds:\n%s", found)
	}
}

func TestDoctorAgreesWithNodesThatImportOnlyTheirBuckets(t *testing.T) {
	t.Parallel()
	var imports strings.Builder
	for _, subject := range []string{
		"$KV." + rig.YearBucket + ".*", "$JS.API.STREAM.*.KV_" + rig.YearBucket, "$JS.API.STREAM.MSG.GET.KV_" + rig.YearBucket,
		"$KV." + rig.OverridesBucket + ".*", "$JS.API.STREAM.*." + rig.OverridesStream, "$JS.API.CONSUMER.CREATE." + rig.OverridesStream,
		"$JS.API.CONSUMER.MSG.NEXT." + rig.OverridesStream + ".*",
	} {
		fmt.Fprintf(&imports, "{service: {account: JS, subject: %q}, to: %q}\n", subject, "shared."+strings.TrimPrefix(subject, "$JS.API."))
	}
	s := importing(t, regexp.MustCompile(`(?s)imports: \[.*\]`).ReplaceAllLiteralString(importRecipe(), "imports: ["+imports.String()+"]"))
	before := s.Doctor()
	wantBothFeatures(s)
	for _, found := range []string{before, s.Doctor()} {
		if regexp.MustCompile("fail |" + rig.YearBucket + "|override is off").MatchString(found) {
			t.Errorf("doctor finds:\n%s", found)
		}
	}
	s.Config.Rules = rig.Must(limiter.NewRules([]limiter.Rule{{Name: "pay", Limit: 2, Window: time.Hour, Consistency: limiter.Strict}}, true))
	rig.WantText(t, "doctor, with a rule that needs another bucket", s.Doctor(), "fail bucket natslimit_limiter_3d")
}

// farSite has its nodes on a leaf, 600 ms from the JetStream of its hub. It also returns a site on the hub.
func farSite(t *testing.T) (far, near *rig.Site) {
	hub := rig.RunConfigured(t, "server_name: hub\njetstream {STORE, domain: hub}\nleafnodes {listen: \"127.0.0.1:-1\", compression: off}")
	link := rig.FarLink(t, fmt.Sprint("127.0.0.1:", rig.Must(hub.Varz(nil)).LeafNode.Port), 600*time.Millisecond)
	leaf := rig.RunConfigured(t, fmt.Sprintf("server_name: leaf\nleafnodes {remotes: [{url: \"nats://%s\", compression: off, first_info_timeout: 5s}]}", link))
	far = rig.NewSite(t, fabric.Dial{URLs: leaf.ClientURL()})
	far.Config.Store.Domain = "hub"
	nc, _ := rig.Connect(t, far.Dial)
	rig.Await(t, "the hub answers", func() bool {
		_, err := nc.Request("$JS.hub.API.INFO", nil, 5*time.Second)
		return err == nil
	})
	return far, rig.NewSite(t, fabric.Dial{URLs: hub.ClientURL()})
}

func TestOverridesApplyWithJetStreamFarAway(t *testing.T) {
	t.Parallel()
	far, near := farSite(t)
	far.Config.OwnerTimeout = 0
	first := far.Join("first")
	second := far.Join("second", first)
	first.MustSet("k", 7)
	second.WantLimit("k", 7)
	if got := near.Stream().CachedInfo().State.Consumers; got != 2 {
		t.Errorf("two nodes have %d consumers", got)
	}
}

func TestStrictLimitsHoldWithJetStreamFarAway(t *testing.T) {
	t.Parallel()
	far, _ := farSite(t)
	far.Config.OwnerTimeout = 3 * time.Second
	far.Join("node").WantExact("k")
}

func TestAnOwnerTimeoutThatIsTooShortForJetStreamIsNamed(t *testing.T) {
	t.Parallel()
	far, near := farSite(t)
	far.Config.OwnerTimeout = 0
	node := far.Join("node")
	found := make(chan string)
	go func() { found <- far.Doctor() }()
	rig.Await(t, "the status has the fix", func() bool {
		node.Spend("k", rig.Year)
		return strings.Contains(node.Warnings(), "set owner_timeout to")
	})
	if got := rig.Must(rig.JetStreamOf(t, near.Dial).Stream(t.Context(), "KV_"+rig.YearBucket)).CachedInfo().State.Msgs; got != 0 {
		t.Errorf("denied checks have stored %d entries", got)
	}
	rig.WantText(t, "doctor", <-found, "fail JetStream, for strict limits: a round trip to JetStream takes")
}

func TestNodesFollowWhatIsRemovedFromTheStreamOfOverrides(t *testing.T) {
	t.Parallel()
	subject := "$KV." + rig.OverridesBucket + "." + fabric.EntryName("limiter", "api", "gone")
	for name, c := range map[string]struct {
		purge []jetstream.StreamPurgeOpt
		other int64
	}{"all": {nil, rig.FileLimit}, "one key": {[]jetstream.StreamPurgeOpt{jetstream.WithPurgeSubject(subject)}, 6}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := rig.PlainSite(t)
			node := s.Join("node")
			node.MustSet("other", 6)
			node.MustSet("gone", 7)
			rig.Must(node.Override(t.Context(), admin.Change{Rule: "api", Key: "deleted", Delete: true}))
			if err := s.Stream().Purge(t.Context(), c.purge...); err != nil {
				t.Fatal(err)
			}
			node.MustSet("later", 8)
			rig.Await(t, "the override has ended", func() bool { return node.LimitOf("gone") == rig.FileLimit })
			node.WantLimit("other", c.other)
			node.WantLimit("later", 8)
		})
	}
}

// backUp does what `nats stream backup` does, and returns a function that deletes the stream and restores it.
func backUp(t *testing.T, nc *nats.Conn, stream string) (restore func()) {
	call := func(subject string, body []byte) (answer map[string]json.RawMessage) {
		t.Helper()
		reply := rig.Must(nc.Request(subject, body, 20*time.Second))
		if err := json.Unmarshal(reply.Data, &answer); err != nil || answer["error"] != nil {
			t.Fatalf("%s: %s", subject, reply.Data)
		}
		return answer
	}
	inbox := rig.Must(nc.SubscribeSync(nc.NewInbox()))
	backup := call("$JS.API.STREAM.SNAPSHOT."+stream, fmt.Appendf(nil, `{"deliver_subject":%q}`, inbox.Subject))
	var chunks [][]byte
	for chunk := rig.Must(inbox.NextMsg(20 * time.Second)); len(chunk.Data) > 0; chunk = rig.Must(inbox.NextMsg(20 * time.Second)) {
		chunks = append(chunks, chunk.Data)
		_ = chunk.Respond(nil) // only some chunks ask for an answer
	}
	return func() {
		call("$JS.API.STREAM.DELETE."+stream, nil)
		opened := call("$JS.API.STREAM.RESTORE."+stream, fmt.Appendf(nil, `{"config":%s,"state":%s}`, backup["config"], backup["state"]))
		subject := strings.Trim(string(opened["deliver_subject"]), `"`)
		for _, chunk := range chunks {
			rig.Must(nc.Request(subject, chunk, 20*time.Second))
		}
		call(subject, nil)
	}
}

func TestARestoredBackupRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	t.Run("one server", func(t *testing.T) {
		t.Parallel()
		wantQuietRestore(rig.PlainSite(t))
	})
	t.Run("three servers", func(t *testing.T) {
		t.Parallel()
		wantQuietRestore(rig.NewSite(t, fabric.Dial{URLs: rig.RunCluster(t, "jetstream {STORE}", func(*server.Options) {})}))
	})
}

func wantQuietRestore(s *rig.Site) {
	t := s.T
	first := s.Join("first")
	second := s.Join("second", first)
	nc, _ := rig.Connect(t, s.Dial)
	first.MustSet("k", 7)
	first.WantExact("k")
	restoreOverrides, restoreCounts := backUp(t, nc, rig.OverridesStream), backUp(t, nc, "KV_"+rig.YearBucket)
	first.MustSet("k", 8)
	restoreOverrides()
	restoreCounts()
	for _, n := range []rig.Node{first, second} {
		rig.Await(t, "the restored override is in force", func() bool {
			rig.WantNone(t, "the status", first.Warnings()+second.Warnings())
			return n.LimitOf("k") == 7
		})
	}
	second.MustSet("k", 9)
	first.WantLimit("k", 9)
	rig.Await(t, "doctor finds nothing", func() bool { return s.Doctor() == "" })
	if got := second.Spend("k", rig.Year); got.Reason != limiter.OverLimit {
		t.Errorf("the restored counter: %+v", got)
	}
}

func TestAKeyWithADotIsIgnoredWithAWarning(t *testing.T) {
	t.Parallel()
	s := rig.PlainSite(t)
	node := s.Join("node")
	node.MustSet("k", 7)
	bucket := rig.Must(rig.JetStreamOf(t, s.Dial).KeyValue(t.Context(), rig.OverridesBucket))
	name := fabric.EntryName("limiter", "api", "k")
	rig.Must(bucket.PutString(t.Context(), "copy."+name, `{"version":1,"rule":"api","key":"k","limit":99}`))
	if err := bucket.Delete(t.Context(), "other."+name); err != nil {
		t.Fatal(err)
	}
	node.MustSet("later", 8)
	node.WantLimit("k", 7)
	rig.WantText(t, "the status", node.Warnings(), "unreadable and ignored: 1")
	rig.WantText(t, "the log", node.Log.String(), "entry=copy."+name)
}

func TestDoctorAsksOfTheOverridesWhatANodeNeedsAndNoMore(t *testing.T) {
	t.Parallel()
	t.Run("no import for consumers, before the first override", func(t *testing.T) {
		t.Parallel()
		s := importing(t, strings.Replace(importRecipe(), `"$JS.API.>"}, to: "shared.>"`, `"$JS.API.STREAM.>"}, to: "shared.STREAM.>"`, 1))
		rig.WantText(t, "doctor", s.Doctor(), "shared.CONSUMER.CREATE")
		rig.WantText(t, "a change", s.Join("node").Set("k", 7), "shared.CONSUMER.CREATE")
	})
	t.Run("no permission to make a bucket that is there", func(t *testing.T) {
		t.Parallel()
		url := rig.RunConfigured(t, `jetstream {STORE}
authorization {users: [{user: any, password: p}, {user: u, password: p, permissions: {publish: {deny: "$JS.API.STREAM.CREATE.`+rig.OverridesStream+`"}}}]}`).ClientURL()
		rig.Must(rig.JetStreamOf(t, fabric.Dial{URLs: url, User: "any", Password: "p"}).CreateKeyValue(t.Context(), jetstream.KeyValueConfig{Bucket: rig.OverridesBucket}))
		s := rig.NewSite(t, fabric.Dial{URLs: url, User: "u", Password: "p"})
		s.WantHealthy()
		s.Join("node").MustSet("k", 7)
	})
}
