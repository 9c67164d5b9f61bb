package config

import (
	"regexp"
	"slices"
	"strings"

	"github.com/natslimit/natslimit/cmd/internal/document"
	"github.com/natslimit/natslimit/limiter"
)

// fileReader takes the settings and rules out of a config file.
type fileReader struct {
	path      string
	skipRules bool
	// names lists what may stand at the top of the file.
	names []string
	// seen has the place of each name met so far.
	seen map[string]document.Position

	// given maps a setting's name to a given, in the form that koanf takes.
	given    map[string]any
	rules    []limiter.Rule
	origins  []*origin
	problems problems
}

func newFileReader(from Sources, settings []setting) *fileReader {
	f := &fileReader{
		path: from.File, skipRules: from.SkipRules,
		names: []string{"rules"}, seen: map[string]document.Position{}, given: map[string]any{},
	}
	for _, s := range settings {
		f.names = append(f.names, s.name)
	}
	return f
}

func (f *fileReader) report(at document.Position, format string, args ...any) {
	f.problems.add(place{f.path, at}, format, args...)
}

func (f *fileReader) read(content []byte) {
	root, err := document.Parse(f.path, content)
	switch {
	case err != nil:
		f.report(err.Position, "%s", err.Message)
	case root.Kind == document.List:
		f.report(root.Position, "the file is a list; put rules under the name \"rules\"")
	case root.Kind == document.Scalar:
		f.report(root.Position, "the file must hold names with values, such as \"max_keys: 1000\"")
	case !slices.ContainsFunc(root.Fields, func(field document.Field) bool { return field.Value.Kind != document.Null }):
		// An editor or a failed template leaves such a file, and taking it would drop every rule.
		f.report(document.Position{}, "the file is empty; to have no rules, give \"rules\" an empty list")
	default:
		f.readSection("", root)
	}
}

func (f *fileReader) readSection(prefix string, section *document.Node) {
	var secret string // the setting before, if it holds a secret
	for _, field := range section.Fields {
		path := prefix + field.Name
		switch name := findName(path, f.names); {
		case prefix == "" && strings.HasPrefix(strings.ToLower(path), "x-"): // a home for YAML anchors
		case name != "":
			f.readSetting(name, field)
			secret = ""
			if secretName.MatchString(name) {
				secret = name
			}
		case secret != "" && field.Value.Kind == document.Null && !f.isSection(path):
			// Between braces, a comma in a secret makes a name of the rest of it.
			f.report(field.Position, "a name without a value follows %s; if it is part of that value, put the value in quotes", secret)
		case !f.isSection(path):
			f.report(field.Position, "%s", unknownName("setting", path, f.names))
		case field.Value.Kind == document.Map:
			f.readSection(path+".", field.Value)
		case field.Value.Kind != document.Null:
			f.report(field.Position, "%q is a section; put its settings under it, each with its name", path)
		}
	}
}

func findName(spelling string, names []string) string {
	spelling = fold(spelling)
	if i := slices.IndexFunc(names, func(name string) bool { return fold(name) == spelling }); i >= 0 {
		return names[i]
	}
	return ""
}

// isSection is true of nats, and also of state, so that state_file may be written as state.file.
func (f *fileReader) isSection(path string) bool {
	return slices.ContainsFunc(f.names, func(name string) bool {
		end := strings.IndexAny(name, "._")
		return end > 0 && name[:end] == fold(path)
	})
}

var templateHole = regexp.MustCompile(`\$\{\w+(:?-.*)?\}`)

func (f *fileReader) readSetting(name string, field document.Field) {
	if first := f.noteName(f.seen, "", name, field); !first {
		return
	}
	node := field.Value
	if name == "rules" {
		if !f.skipRules {
			f.readRules(node)
		}
		return
	}
	if (name == "nats.url" || name == "http.trusted_proxies") && node.Kind == document.List {
		node = joinList(node)
	}
	switch {
	case !f.isScalar(name, node):
	case templateHole.MatchString(node.Text):
		f.report(node.Position, "%s holds ${...}, but the file is not expanded; set %s instead", name, setting{name: name}.variable())
	default:
		f.given[name] = given{node.Text, place{f.path, node.Position}}
	}
}

// joinList makes one comma-separated value of a list of plain ones.
func joinList(list *document.Node) *document.Node {
	texts := make([]string, len(list.Items))
	for i, item := range list.Items {
		if item.Kind != document.Scalar {
			return list
		}
		texts[i] = item.Text
	}
	return &document.Node{Position: list.Position, Kind: document.Scalar, Text: strings.Join(texts, ",")}
}

// noteName puts the field in seen. If its name is there already, that is a problem.
func (f *fileReader) noteName(seen map[string]document.Position, context, name string, field document.Field) (isFirst bool) {
	first, repeated := seen[name]
	if !repeated {
		seen[name] = field.Position
	} else if !field.Inherited {
		f.report(field.Position, "%s%s is given twice, first on line %d", context, name, first.Line)
	}
	return !repeated
}

// isScalar reports a list or map. Null stands for an absent value and is no problem.
func (f *fileReader) isScalar(what string, node *document.Node) bool {
	if node.Kind == document.List || node.Kind == document.Map {
		f.report(node.Position, "%s must be a single value", what)
	}
	return node.Kind == document.Scalar
}
