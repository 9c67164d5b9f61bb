package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

func envoyFolder(t *testing.T, dir string, limit int) string {
	writeFile(t, filepath.Join(dir, "edge.yaml"), fmt.Sprintf("domain: edge\ndescriptors: [{key: ip, rate_limit: {unit: year, requests_per_unit: %d}}]", limit))
	return dir
}

func (n *node) dialGRPC(security credentials.TransportCredentials) *grpc.ClientConn {
	conn := must(grpc.NewClient(n.await(`gRPC" addr=(\S+)\n`), grpc.WithTransportCredentials(security)))
	n.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// askAsEnvoy sends one descriptor with one entry.
func askAsEnvoy(ctx context.Context, conn *grpc.ClientConn, key, value string) (*rls.RateLimitResponse, error) {
	return rls.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, &rls.RateLimitRequest{
		Domain: "edge", Descriptors: []*common.RateLimitDescriptor{{Entries: []*common.RateLimitDescriptor_Entry{{Key: key, Value: value}}}},
	})
}

func TestAnEnvoyLimitIsEnforcedShownResetAndReloaded(t *testing.T) {
	t.Parallel()
	dir := envoyFolder(t, t.TempDir(), 2)
	n := startNode(t, "--grpc-addr", anyPort, "--envoy-config-dir", dir, "--inline-limits=false", "--envoy-response-headers")
	s := shell{t, n.embeddedURL()}
	conn := n.dialGRPC(insecure.NewCredentials())
	expect := func(code rls.RateLimitResponse_Code, remaining string) {
		t.Helper()
		reply := must(askAsEnvoy(t.Context(), conn, "ip", "10.0.0.1"))
		header := reply.ResponseHeadersToAdd[1]
		if reply.OverallCode != code || header.Key != "RateLimit-Remaining" || header.Value != remaining {
			t.Errorf("got %v, want %v with %s remaining", reply, code, remaining)
		}
	}
	expect(rls.RateLimitResponse_OK, "1")
	expect(rls.RateLimitResponse_OK, "0")
	expect(rls.RateLimitResponse_OVER_LIMIT, "0")
	s.expect("top", 0, `edge,ip=10\.0\.0\.1`)
	s.expect("inspect edge,ip=10.0.0.1", 0, "envoy:edge,ip")
	n.awaitMetric(`natslimit_decisions_total{path="local",result="denied",rule="envoy:edge,ip"} 1`)
	s.expect("reset edge,ip=10.0.0.1 --rule envoy:edge,ip", 0, "2 of 2 remaining")
	expect(rls.RateLimitResponse_OK, "1")

	writeFile(t, filepath.Join(dir, "edge.yaml"), "domain: edge\nlimits: []")
	n.await(`reload failed.*edge\.yaml:2:1: unknown field`)
	expect(rls.RateLimitResponse_OK, "0")
	envoyFolder(t, dir, 10)
	n.awaitMetric(`natslimit_rule_reloads_total{result="success"} 1`)
	expect(rls.RateLimitResponse_OK, "7")
}

func TestAtSIGTERMHealthFailsWhileCallsAreStillAnswered(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--grpc-addr", anyPort, "--envoy-config-dir", envoyFolder(t, t.TempDir(), 2), "--http-shutdown-delay", "1h").serving()
	conn := n.dialGRPC(insecure.NewCredentials())
	awaitHealth := func(want healthpb.HealthCheckResponse_ServingStatus) {
		eventually(t, fmt.Sprint("health is ", want), func() bool {
			return must(healthpb.NewHealthClient(conn).Check(t.Context(), &healthpb.HealthCheckRequest{Service: "ratelimit"})).Status == want
		})
	}
	awaitHealth(healthpb.HealthCheckResponse_SERVING)
	n.signal(syscall.SIGTERM)
	awaitHealth(healthpb.HealthCheckResponse_NOT_SERVING)
	if reply := must(askAsEnvoy(t.Context(), conn, "ip", "a")); reply.Statuses[0].LimitRemaining != 1 {
		t.Errorf("got %v", reply)
	}
}

func TestServeRefusesAnUnguardedOrBrokenGRPCSetup(t *testing.T) {
	t.Parallel()
	s := shell{t: t}
	serve := "serve --http-addr= --nats-url " + freeAddr(t)
	s.expect(serve+" --grpc-addr :0", 2, "beyond loopback.*grpc.token.*grpc.tls_ca.*grpc.open")
	s.expect(serve+" --grpc-addr 0.0.0.0:0 --grpc-tls-cert c.pem --grpc-tls-key k.pem", 2, "beyond loopback")
	s.expect(serve+" --grpc-addr 127.0.0.1:0 --grpc-tls-ca ca.pem", 2, "grpc.tls_ca needs TLS")
	s.expect(serve+" --grpc-addr 127.0.0.1:0 --grpc-tls-cert c.pem", 2, "go together")
	s.expect(serve+" --grpc-addr 127.0.0.1:0 --grpc-tls-cert c.pem --grpc-tls-key k.pem", 2, "grpc.tls_cert: open c.pem")
	s.expect(serve+" --envoy-config-dir "+filepath.Join(t.TempDir(), "absent"), 2, "envoy.config_dir: .*no such file")
}

// selfSigned writes a certificate that is its own authority, for a server on loopback or for a client.
func selfSigned(t *testing.T, certPath, keyPath string) (tls.Certificate, *x509.CertPool) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	writeFile(t, certPath, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	writeFile(t, keyPath, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})))
	pair := must(tls.LoadX509KeyPair(certPath, keyPath))
	pool := x509.NewCertPool()
	pool.AddCert(pair.Leaf)
	return pair, pool
}

func TestGRPCNeedsTheTokenAndAClientCertificateAndFollowsARenewal(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	_, trusted := selfSigned(t, in("server.pem"), in("server.key"))
	friend, _ := selfSigned(t, in("friend.pem"), in("friend.key"))
	stranger, _ := selfSigned(t, in("stranger.pem"), in("stranger.key"))
	n := startNode(t, "--grpc-addr", anyPort, "--grpc-token", "open-sesame",
		"--grpc-tls-cert", in("server.pem"), "--grpc-tls-key", in("server.key"), "--grpc-tls-ca", in("friend.pem")).serving()
	ask := func(token string, shown ...tls.Certificate) codes.Code {
		conn := n.dialGRPC(credentials.NewTLS(&tls.Config{RootCAs: trusted, Certificates: shown}))
		_, err := askAsEnvoy(metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+token), conn, "ip", "a")
		return status.Code(err)
	}
	for what, c := range map[string]struct{ got, want codes.Code }{
		"both":                     {ask("open-sesame", friend), codes.OK},
		"a wrong token":            {ask("open-barley", friend), codes.Unauthenticated},
		"no certificate":           {ask("open-sesame"), codes.Unavailable},
		"a stranger's certificate": {ask("open-sesame", stranger), codes.Unavailable},
	} {
		if c.got != c.want {
			t.Errorf("with %s: %v, want %v", what, c.got, c.want)
		}
	}
	_, trusted = selfSigned(t, in("server.pem"), in("server.key"))
	eventually(t, "the node shows its new certificate", func() bool { return ask("open-sesame", friend) == codes.OK })
	n.stop(syscall.SIGTERM)
	if strings.Contains(n.printed(), "open-") {
		t.Error("the log shows a token")
	}
}

func TestValidateTakesAFolderOfEnvoyFiles(t *testing.T) {
	t.Parallel()
	s := shell{t: t}
	dir := envoyFolder(t, t.TempDir(), 2)
	s.expect("validate "+dir, 0, "is valid: 1 domain, 1 limit\n")
	writeFile(t, filepath.Join(dir, "more.yaml"), "domain: edge\ndescriptors: [{key: user, detailed_metric: true}]")
	s.expect("validate "+dir, 2, `^\S+more\.yaml:1:9: domain "edge" is already that of \S+edge\.yaml`)
	s.expect("validate --envoy-merge-domains "+dir, 0, `^warning: \S+more\.yaml:2:44: detailed_metric has no effect.*\n.*is valid`)
}

func TestTheFileInTheEnvoyGuideIsValid(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "edge.yaml"), configBlock.FindStringSubmatch(page("docs/guides/envoy.md"))[2])
	shell{t: t}.expect("validate "+dir, 0, "^\\S+ is valid: 1 domain, 2 limits\n$")
}

func TestTheLibrariesAndTheRulesFileCompileInNoGRPC(t *testing.T) {
	t.Parallel()
	imports := string(must(exec.Command("go", "list", "-deps", "../../api/client", "../../api/middleware", "../../limiter", "../rulesfile").Output()))
	if !strings.Contains(imports, "nats.go") || strings.Contains(imports, "google.golang.org/grpc") {
		t.Errorf("they import:\n%s", imports)
	}
}
