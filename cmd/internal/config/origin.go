package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/natslimit/natslimit/cmd/internal/document"
	"github.com/natslimit/natslimit/limiter"
)

// origin is where a rule, or a part of one, stands in the file.
type origin struct {
	at document.Position
	// label opens its messages, as in `rule "api": `.
	label string
	// fields has the fields that have a value.
	fields map[string]*document.Node
	// refused lists the fields that were reported already.
	refused []string
	// parts has its limits, plans and overrides under those words, in the order that limiter.NewRules gets them.
	parts map[string][]*origin
	// index is that of an override in the file, where one entry may stand for several.
	index int
}

func (o *origin) add(list string, part *origin) {
	if o.parts == nil {
		o.parts = map[string][]*origin{}
	}
	o.parts[list] = append(o.parts[list], part)
}

// labelOf returns the label of one of its parts.
func (o *origin) labelOf(kind string, index int, entry *document.Node, identifier string) string {
	return strings.TrimSuffix(o.label, ": ") + ", " + label(kind, index, entry, identifier)
}

// placeOf returns where a field stands, or where the whole does if it lacks the field.
func (o *origin) placeOf(field string) document.Position {
	if node := o.fields[field]; node != nil {
		return node.Position
	}
	return o.at
}

// firstOf returns the first of some fields that has a value, or nothing.
func (o *origin) firstOf(fields ...string) string {
	if i := slices.IndexFunc(fields, func(field string) bool { return o.fields[field] != nil }); i >= 0 {
		return fields[i]
	}
	return ""
}

// says reports whether a field is written out, with a truth value.
func (o *origin) says(field string, want bool) bool {
	var got bool
	node := o.fields[field]
	return node != nil && boolean(&got).set(node.Text) == nil && got == want
}

// refuse reports a problem with a field. The text follows the field's name.
func (f *fileReader) refuse(o *origin, field, text string) {
	f.report(o.placeOf(field), "%s%s %s", o.label, field, text)
	o.refused = append(o.refused, field)
}

// entries gives the maps in a list, and reports whatever else it finds.
func (f *fileReader) entries(what, identifier string, list *document.Node) []*document.Node {
	if list.Kind != document.List && list.Kind != document.Null {
		f.report(list.Position, "%s must be a list, such as \"- %s: ...\" in YAML", what, identifier)
	}
	var entries []*document.Node
	for _, item := range list.Items {
		if item.Kind == document.Map {
			entries = append(entries, item)
		} else {
			f.report(item.Position, "%s: each entry must have fields, such as %s and limit", what, identifier)
		}
	}
	return entries
}

func label(kind string, index int, entry *document.Node, identifier string) string {
	for _, field := range entry.Fields {
		if fold(field.Name) == identifier && field.Value.Text != "" {
			return fmt.Sprintf("%s %.60q: ", kind, field.Value.Text)
		}
	}
	return fmt.Sprintf("%s %d: ", kind, index+1)
}

// readEntry sets values from the fields of entry. A zero value marks a field that the caller reads.
func (f *fileReader) readEntry(entry *document.Node, label string, values map[string]value) *origin {
	o := &origin{at: entry.Position, label: label, fields: map[string]*document.Node{}}
	names := slices.Sorted(maps.Keys(values))
	seen := map[string]document.Position{}
	for _, field := range entry.Fields {
		name, node := findName(field.Name, names), field.Value
		if name == "" {
			allowed := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return values[name].refusal != "" })
			f.report(field.Position, "%s%s", label, unknownName("field", field.Name, allowed))
			o.refused = append(o.refused, nearest(field.Name, allowed))
			continue
		}
		first := f.noteName(seen, label, name, field)
		if !first || node.Kind == document.Null {
			continue
		}
		o.fields[name] = node
		if refusal := values[name].refusal; refusal != "" {
			f.refuse(o, name, refusal)
			continue
		}
		set := values[name].set
		if set == nil {
			continue
		}
		if accepted := f.setField(label+name, node, set); !accepted {
			o.refused = append(o.refused, name)
		}
	}
	return o
}

func (f *fileReader) setField(what string, node *document.Node, set func(string) error) bool {
	if !f.isScalar(what, node) {
		return false
	}
	err := set(node.Text)
	if err != nil {
		f.report(node.Position, "%s %v", what, err)
	}
	return err == nil
}

// followsFrom lists, for a field, the others whose refusal makes it look wrong.
var followsFrom = map[string][]string{
	"limit":      {"unlimited", "limits"},
	"window":     {"algorithm", "calendar", "unlimited", "limits"},
	"timezone":   {"calendar"},
	"anchor":     {"calendar"},
	"keep_usage": {"calendar"},
	"burst":      {"algorithm", "limit"},
}

// explains is true if a problem with the field would only echo one that was reported.
func (o *origin) explains(field string) bool {
	return slices.ContainsFunc(o.refused, func(refused string) bool {
		return refused == field || slices.Contains(followsFrom[field], refused)
	})
}

// explainsInParts is true if a problem with a field of one of a rule's plans or overrides may only echo one that was
// reported of the rule or its limits.
func (o *origin) explainsInParts(field string) bool {
	wasRefused := func(field string) func(*origin) bool {
		return func(part *origin) bool { return slices.Contains(part.refused, field) }
	}
	switch field {
	case "burst":
		return slices.Contains(o.refused, "algorithm") || slices.ContainsFunc(o.parts["limits"], wasRefused("algorithm"))
	case "name":
		return slices.Contains(o.refused, "limits") || slices.ContainsFunc(o.parts["limits"], wasRefused("name"))
	case "plan":
		return slices.Contains(o.refused, "plans") || slices.ContainsFunc(o.parts["plans"], wasRefused("name"))
	}
	return false
}

var (
	// pathStep matches the first step of a field's path, such as limits[1] in limits[1].window.
	pathStep = regexp.MustCompile(`^(\w+)\[(\d+)\]\.`)
	// otherOverride matches the end of a message that names an earlier override.
	otherOverride = regexp.MustCompile(`overrides\[(\d+)\]$`)
)

// follow returns the part that a field's path leads to, and the field's name there.
func (o *origin) follow(path string) (part *origin, field string) {
	step := pathStep.FindStringSubmatch(path)
	if step == nil {
		return o, path
	}
	index, _ := strconv.Atoi(step[2])
	return o.parts[step[1]][index].follow(path[len(step[0]):])
}

// renumber makes a message about a rule count its overrides as the file does.
func (o *origin) renumber(message string) string {
	found := otherOverride.FindStringSubmatch(message)
	if found == nil {
		return message
	}
	index, _ := strconv.Atoi(found[1])
	return fmt.Sprintf("%soverrides[%d]", strings.TrimSuffix(message, found[0]), o.parts["overrides"][index].index)
}

// locate gives each error of limiter.NewRules its place in the file.
func (f *fileReader) locate(err error) problems {
	var found problems
	for _, cause := range causes(err) {
		e, ok := errors.AsType[*limiter.RuleError](cause)
		if !ok {
			found.add(place{Source: f.path}, "%v", cause)
			continue
		}
		rule := f.origins[e.Rule]
		o, field := rule.follow(e.Field)
		message := e.Message
		if e.Override >= 0 {
			o = rule.parts["overrides"][e.Override]
		}
		if field == "key" {
			message = rule.renumber(message)
		}
		inPlanOrOverride := e.Override >= 0 || strings.HasPrefix(e.Field, "plans[")
		isEcho := o.explains(field) || (inPlanOrOverride && rule.explainsInParts(field))
		if !isEcho {
			found.add(place{f.path, o.placeOf(field)}, "%s%s %s", o.label, field, message)
		}
	}
	return found
}
