package policy

import (
	"strings"

	"github.com/natslimit/natslimit/limiter/address"
	"github.com/natslimit/natslimit/limiter/internal/count/match"
)

// keyTable finds the value of the override that matches a key best. The zero value is empty.
type keyTable[V any] struct {
	// These are in the order in which find tries them. Each is nil if there are none of its sort.
	exact     map[string]V
	networks  *match.Networks[V]
	patterns  *match.Patterns
	patterned []V // by the index of the pattern
}

// keyed is a value under the key of an override.
type keyed[V any] struct {
	key   string
	value V
}

func isPattern(key string) bool { return strings.Contains(key, "*") }

func newKeyTable[V any](entries []keyed[V]) (t keyTable[V]) {
	var patterns []string
	for _, e := range entries {
		if isPattern(e.key) {
			patterns = append(patterns, e.key)
			t.patterned = append(t.patterned, e.value)
			continue
		}
		if t.exact == nil {
			t.exact = map[string]V{}
		}
		t.exact[e.key] = e.value
		t.addNetwork(e.key, e.value)
	}
	if patterns != nil {
		t.patterns = match.NewPatterns(patterns)
	}
	return t
}

// addNetwork lets an override whose key is a network or an address match the clients in it.
func (t *keyTable[V]) addNetwork(key string, value V) {
	n, ok := address.ParseNetwork(key)
	if !ok {
		return
	}
	// An override that names the clients' key itself comes first.
	if client, narrow := match.ClientKey(n); narrow {
		if _, taken := t.exact[client]; !taken {
			t.exact[client] = value
		}
	}
	if strings.Contains(key, "/") {
		if t.networks == nil {
			t.networks = new(match.Networks[V])
		}
		t.networks.Add(n, value)
	}
}

func (t *keyTable[V]) isEmpty() bool { return t.exact == nil && t.patterns == nil }

// find sets value to that of the key itself, or else of the narrowest network, or else of the longest pattern.
// It reports false, and leaves value alone, if nothing matches.
func (t *keyTable[V]) find(key string, value *V) bool {
	if exact, ok := t.exact[key]; ok {
		*value = exact
		return true
	}
	if t.networks != nil && t.networks.Match(key, value) {
		return true
	}
	if t.patterns != nil {
		if i := t.patterns.Match(key); i >= 0 {
			*value = t.patterned[i]
			return true
		}
	}
	return false
}
