package config

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/natslimit/natslimit/limiter"
)

var sameConfig = map[string]string{
	"plain.yaml": `# limits
max_keys: 5000
nats:
  url: nats://a:1
rules:
  - name: api
    algorithm: token_bucket
    limit: 1000
    window: 1d
    shadow: true
    overrides:
      - {key: 007, unlimited: true}
      - {key: "zoë:*", limit: 0}
`,
	"merged.yml": `---
x-base: &base {Limit: 5, window: 24h, algorithm: TokenBucket}
MaxKeys: "5_000"
nats.url: nats://a:1
http:
RULES:
  - <<: *base
    Name: api
    limit: 1e3
    burst: ~
    shadow: Yes
    overrides: [{key: "007", unlimited: on}, {key: "zoë:*", limit: "0"}]
---
`,
	"plain.json": `{
	"Max-Keys": 5e3, "NATS": {"URL": ["nats://a:1"]},
	"rules": [{"name": "api", "algorithm": "TOKEN_BUCKET", "limit": 1000.0, "window": " 1d ", "shadow": "true", "burst": null,
		"overrides": [{"key": "007", "unlimited": true}, {"key": "zo\u00eb:*", "limit": 0}]}]
}`,
	"tables.toml": `# limits
max_keys = 5_000
[nats]
url = 'nats://a:1'
[[rules]]
name = "api"
algorithm = "token-bucket"
limit = 1_000
window = "1d"
shadow = true
[[rules.overrides]]
key = "007"
unlimited = true
[[rules.overrides]]
key = "zoë:*"
limit = 0
`,
	"inline.toml": `max_keys = "5000"
nats.url = "nats://a:1"
rules = [{name = "api", algorithm = "Token Bucket", limit = +1000, window = "1d", shadow = true, overrides = [{key = "007", unlimited = true}, {key = "zoë:*", limit = 0}]}]`,
}

func TestFilesAreReadAsPeopleSaveThem(t *testing.T) {
	want := []limiter.Rule{{
		Name: "api", Algorithm: limiter.TokenBucket, Limit: 1000, Window: 24 * time.Hour, Shadow: true,
		Overrides: []limiter.Override{{Key: "007", Unlimited: true}, {Key: "zoë:*"}},
	}}
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	for name, text := range sameConfig {
		for _, file := range []string{name, strings.ToUpper(name), name + ".txt"} {
			for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
				for _, enc := range encodings {
					content, _ := enc.NewEncoder().Bytes([]byte(strings.ReplaceAll(text, "\n", lineEnd)))
					c, err := Sources{File: file}.Parse(content)
					if err != nil || !reflect.DeepEqual(c.Rules, want) || c.Node.MaxKeys != 5000 || c.NATS.URLs != "nats://a:1" {
						t.Fatalf("%s in %v with %q: %+v, %v", file, enc, lineEnd, c, err)
					}
				}
			}
		}
	}
}

func TestEachProblemIsReportedOnceWithCauseAndPlace(t *testing.T) {
	rule := func(fields string) string {
		return "rules:\n- name: a\n  " + strings.ReplaceAll(fields, "; ", "\n  ") + "\n"
	}
	for _, c := range []struct{ file, text, place, cause string }{
		{"f.yaml", rule("limit: 5; window: 60"), "4:11", `rule "a": window "60" is not a duration with a unit`},
		{"f.yaml", rule("limit: 1.5; window: 1m"), "3:10", "is a fraction"},
		{"f.yaml", rule("limit: 1.000; window: 1m"), "3:10", "two ways"},
		{"f.yaml", rule("limit: 010; window: 1m"), "3:10", "two ways"},
		{"f.yaml", rule("limit: 1,000; window: 1m"), "3:10", "not a whole number"},
		{"f.yaml", rule("limit: -1; window: 1m"), "3:10", "from 0 to 1000000000000000"},
		{"f.yaml", rule("limit: 1e30; window: 1m"), "3:10", "from 0 to 1000000000000000"},
		{"f.yaml", rule("limit: [1]; window: 1m"), "3:10", "single value"},
		{"f.yaml", rule("window: 1m"), "2:3", "limit is missing"},
		{"f.yaml", rule("limit: 5"), "2:3", "window"},
		{"f.yaml", rule("limit: 0; unlimited: true"), "3:10", "exclude each other"},
		{"f.yaml", rule("limt: 5; window: 1m"), "3:3", `unknown field "limt"; did you mean limit?`},
		{"f.yaml", rule("limit: 5; Limit: 6; window: 1m"), "4:3", "limit is given twice, first on line 3"},
		{"f.yaml", rule("limit: 5; window: 1m; algorithm: leaky; burst: 9"), "5:14", "not one of sliding_window"},
		{"f.yaml", rule("limit: 5; window: 1m; burst: 9"), "5:10", "token_bucket"},
		{"f.yaml", rule("limit: 5; window: 1m; algorithm: token_bucket; burst: 0"), "6:10", "from 1 to"},
		{"f.yaml", rule("limit: 5; calendar: day; timezone: Mars/Olympus"), "5:13", "Mars/Olympus"},
		{"f.yaml", rule("limit: 5; calendar: year; timezone: UTC"), "4:13", "not one of day, week, month"},
		{"f.yaml", rule("limit: 5; window: 1m; overrides:; - key: k"), "6:5", `rule "a", override "k": limit is missing`},
		{"f.yaml", rule("limit: 5; window: 1m; overrides:; - {key: k, limit: 1}; - {key: k, limit: 2}"), "7:11", `override "k"`},
		{"f.yaml", rule("limit: 5; window: 1m; overrides:; - key: *.example"), "6", "put it in quotes"},
		{"f.yaml", rule("unlimited: true") + "- name: a\n  unlimited: true", "4:9", `rule "a"`},
		{"f.yaml", rule("limit: 5; window: 1m") + " shadow: true", "5", "not valid YAML"},
		{"f.yaml", "rules:\n  api: {limit: 1}", "2:3", "rules must be a list"},
		{"f.yaml", "- name: a", "1:1", "the file is a list"},
		{"f.yaml", "gossip:\n\tbeta: 1", "2", "use spaces"},
		{"f.yaml", "gossip:\n  betta: 1", "2:3", "did you mean gossip.beta?"},
		{"f.yaml", "base_interval: 1s", "1:1", "did you mean gossip.base_interval?"},
		{"f.yaml", "gossip:\n  release_alpha: 7", "2:18", "release_alpha"},
		{"f.yaml", "gossip:\n  beta: .nan", "2:9", "not a number"},
		{"f.yaml", "max_keys: 0", "1:11", "from 1 to"},
		{"f.yaml", "owner_timeout: 0s", "1:16", "above zero"},
		{"f.yaml", "prefix: a\n---\nprefix: b", "3:1", "second YAML document"},
		{"f.yaml", "x-a: &a {<<: *a}", "1:6", "contains itself"},
		{"f.yaml", "prefix: a\nnode_name: caf\xe9", "2:15", "save the file as UTF-8"},
		{"f.yaml", "nats:\n  password:hunter2", "1:1", "is a section"},
		{"f.yaml", "nats: {password:hunter2}", "1:8", "put a space after"},
		{"f.yaml", "nats:\n  token: *hunter2", "2", "put it in quotes"},
		{"f.yaml", "http:\n  token: !hunter2", "2:10", "put it in quotes"},
		{"f.yaml", "http:\n  token: ${TOKEN}", "2:10", "set NATSLIMIT_HTTP_TOKEN"},
		{"f.yaml", "nats:\n  url: nats://u:hunter2%@h", "2:8", "percent-encode"},
		{"f.yaml", "# nothing\nrules:\n", "", "the file is empty"},
		{"f.yaml", "prefix:\u00a0a\nmax_keys: 5", "1:8", "no-break space"},
		{"f.toml", "prefix =\u00a0'a'", "1:9", "no-break space"},
		{"f.json", "", "", "the file is empty"},
		{"f.json", "{\"prefix\": \"a\",\n \"prefix\": \"b\"}", "2:2", "given twice"},
		{"f.json", "{\"prefix\": \"a\",\n}", "2:1", "remove the comma"},
		{"f.json", "{\n// note\n}", "2:1", "no comments"},
		{"f.json", "{\"rules\": [\n{\"name\": \"a\", \"limit\": 1, \"window\": 60}]}", "2:37", "with a unit"},
		{"f.toml", "[[rules]]\nname = 'a'\nlimit = 1\nwindow = 60", "4:10", "with a unit"},
		{"f.toml", "[[rules]]\nname = 'a'\nunlimited = true\n[[rules]]\nname = 'b'\nwindow = '1m'", "4:3", `rule "b": limit is missing`},
		{"f.toml", "prefix = 'a'\nprefix = 'b'", "2:1", "already defined"},
		{"f.toml", "[rules]\nname = 'a'", "1:2", "rules must be a list"},
	} {
		_, err := Sources{File: c.file}.Parse([]byte(c.text))
		opening := strings.TrimSuffix(c.file+":"+c.place, ":") + ": "
		if err == nil || !strings.HasPrefix(err.Error(), opening) || !strings.Contains(err.Error(), c.cause) ||
			strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q:\n got %v\nwant one line: %s...%s", c.text, err, opening, c.cause)
		}
	}
}

func TestAllProblemsComeTogetherInTheOrderOfTheFile(t *testing.T) {
	_, err := Sources{File: "f"}.Parse([]byte("rules:\n- {name: a, limit: 1}\n- {name: b, limit: x, window: 1}\ncolour: red\nmax_keys: many\n"))
	if err == nil {
		t.Fatal("accepted")
	}
	var places []string
	for line := range strings.Lines(err.Error()) {
		places = append(places, strings.Fields(line)[0])
	}
	if want := []string{"f:2:3:", "f:3:20:", "f:3:31:", "f:4:1:", "f:5:11:"}; !reflect.DeepEqual(places, want) {
		t.Errorf("error:\n%v\nwant places %v", err, want)
	}
}

func FuzzAnyFileGivesAConfigOrAnError(f *testing.F) {
	for name, text := range samePlans {
		f.Add(name, []byte(text))
	}
	for name, text := range sameConfig {
		f.Add(name, []byte(text))
	}
	f.Fuzz(func(t *testing.T, name string, content []byte) {
		if c, err := (Sources{File: "f" + name}).Parse(content); (c == nil) == (err == nil) {
			t.Errorf("config %v with error %v", c, err)
		}
	})
}
