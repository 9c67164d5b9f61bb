package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/natslimit/natslimit/cmd/internal/config"
)

func page(name string) string {
	return string(must(os.ReadFile(filepath.Join("..", "..", name))))
}

var configBlock = regexp.MustCompile("(?s)```(yaml|json|toml)\n(.*?)```")

func TestEveryConfigInTheDocsLoads(t *testing.T) {
	for _, name := range []string{"docs/reference/rules.md", "docs/reference/settings.md"} {
		blocks := configBlock.FindAllStringSubmatch(page(name), -1)
		if len(blocks) == 0 {
			t.Errorf("%s has no examples", name)
		}
		for _, block := range blocks {
			if c, err := (config.Sources{File: "example." + block[1]}).Parse([]byte(block[2])); err != nil || len(c.Rules) == 0 {
				t.Errorf("%s:\n%s%v", name, block[2], err)
			}
		}
	}
}

func TestTheOverrideExampleMeansWhatItsPageSays(t *testing.T) {
	t.Parallel()
	_, section, _ := strings.Cut(page("docs/reference/rules.md"), "## Overrides")
	s := shell{t, startNode(t, "--config", configFile(t, configBlock.FindStringSubmatch(section)[2])).embeddedURL()}
	s.expect("allow plain --rule api", 0, "99 of 100 ")
	s.expect("allow gold:1 --rule api", 0, "999 of 1000 ")
	s.expect("allow gold:2 --rule api", 0, "999 of 1000 ")
	s.expect("allow gold:trial:1 --rule api", 0, "1999 of 2000 ")
	s.expect("allow gold:banned --rule api", 1, "0 of 0 ")
	s.expect("allow healthcheck --rule api", 0, "unlimited")
}

func TestTheKubernetesConfigMapLoads(t *testing.T) {
	var configMap struct{ Data map[string]string }
	if err := yaml.Unmarshal(must(os.ReadFile("deploy/kubernetes.yaml")), &configMap); err != nil {
		t.Fatal(err)
	}
	shell{t: t}.expect("validate "+configFile(t, configMap.Data["natslimit.yaml"]), 0, "1 rule")
}

func TestEverySettingIsDocumentedWithItsDefault(t *testing.T) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	config.AddServeFlags(flags)
	text := page("docs/reference/settings.md")
	flags.VisitAll(func(flag *pflag.Flag) {
		row := "(?m)^\\|.*`" + strings.ReplaceAll(flag.Name, "-", "[._]") + "`"
		if flag.DefValue != "" && flag.Name != "node-name" {
			row += " \\| `" + regexp.QuoteMeta(strings.Replace(flag.DefValue, "m0s", "m", 1)) + "`"
		}
		if flag.Name != "config" && !regexp.MustCompile(row).MatchString(text) {
			t.Errorf("the settings page has no row for --%s with the default %q", flag.Name, flag.DefValue)
		}
	})
}

func TestEveryMetricAndAlertIsDocumented(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	shell{t, n.embeddedURL()}.expect("allow k --limit 1 --window 1m", 0, "allowed")
	_, metrics := fetch("http://"+n.httpAddr()+"/metrics", "")
	text := page("docs/reference/metrics.md") + page("docs/operating/monitoring.md")
	names := regexp.MustCompile(`(?:# TYPE|alert:) ([Nn]atslimit\w+)`).FindAllStringSubmatch(metrics+string(must(os.ReadFile("deploy/alerts.yml"))), -1)
	for _, name := range names {
		if !regexp.MustCompile("`" + name[1] + "[`{]").MatchString(text) {
			t.Errorf("the manual lacks %s", name[1])
		}
	}
	for _, name := range regexp.MustCompile(`natslimit_\w+`).FindAllString(text, -1) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("the manual has %s, which the node does not export", name)
		}
	}
}
