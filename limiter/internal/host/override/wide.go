package override

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/natslimit/natslimit/limiter/address"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/match"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// byKey has overrides of one rule under their keys.
type byKey = map[string]*admin.Override

// wideIndex has the wide overrides of a rule: those that match more than their own text. It never
// changes once it is made.
type wideIndex struct {
	// clients has the addresses, and the networks within one client's, under that client's key.
	clients  byKey
	networks *match.Networks[*admin.Override] // nil if there are none
	patterns *match.Patterns                  // nil if there are none
	// ofPattern has the override of each of patterns.
	ofPattern []*admin.Override
	// standing is what is left once every timed override has ended. It is nil if that is nothing,
	// or if none is timed.
	standing *wideIndex
}

// isWide reports whether an override's key is a pattern, a network or an IPv6 address.
func isWide(key string) bool {
	if strings.Contains(key, "*") {
		return true
	}
	// A failed parse is slow, so ordinary keys are turned away first.
	const addressBytes = "0123456789abcdefABCDEF.:/"
	if strings.TrimLeft(key, addressBytes) != "" || !strings.ContainsAny(key, "/:") {
		return false
	}
	_, isNetwork := address.ParseNetwork(key)
	return isNetwork
}

// newWideIndex returns nil if there are no overrides.
func newWideIndex(overrides byKey) *wideIndex {
	if len(overrides) == 0 {
		return nil
	}
	w := &wideIndex{clients: byKey{}}
	var patterns []string
	// The keys are taken in order, so that every node breaks a tie alike.
	for _, key := range slices.Sorted(maps.Keys(overrides)) {
		if strings.Contains(key, "*") {
			patterns = append(patterns, key)
			w.ofPattern = append(w.ofPattern, overrides[key])
		} else {
			w.addNetwork(key, overrides[key])
		}
	}
	if patterns != nil {
		w.patterns = match.NewPatterns(patterns)
	}
	if standing, anyTimed := onlyStanding(overrides); anyTimed {
		w.standing = newWideIndex(standing)
	}
	return w
}

// addNetwork adds an override whose key is a network or an address.
func (w *wideIndex) addNetwork(key string, o *admin.Override) {
	network, _ := address.ParseNetwork(key) // isWide has parsed it
	if client, narrow := match.ClientKey(network); narrow && w.clients[client] == nil {
		w.clients[client] = o
	}
	if !strings.Contains(key, "/") {
		return
	}
	if w.networks == nil {
		w.networks = new(match.Networks[*admin.Override])
	}
	w.networks.Add(network, o)
}

// onlyStanding returns what is left of some overrides once the timed ones have ended, and whether any is timed.
func onlyStanding(overrides byKey) (standing byKey, anyTimed bool) {
	standing = byKey{}
	for key, o := range overrides {
		if endOf(o) != 0 {
			anyTimed = true
		}
		if left := standingOf(o); left != nil {
			standing[key] = left
		}
	}
	return standing, anyTimed
}

// find returns the override of the key's client, or else of its narrowest network, or else of the best
// pattern that it matches. It returns nil if there is none.
func (w *wideIndex) find(key string) *admin.Override {
	if o := w.clients[key]; o != nil {
		return o
	}
	if w.networks != nil {
		var o *admin.Override
		if found := w.networks.Match(key, &o); found {
			return o
		}
	}
	if w.patterns != nil {
		if i := w.patterns.Match(key); i >= 0 {
			return w.ofPattern[i]
		}
	}
	return nil
}

// isNarrower reports whether, of two overrides that match a key, the one with the key a comes before the one with
// the key b. This is the order of group.find.
func isNarrower(a, b, key string) bool {
	return cmp.Or(cmp.Compare(narrowness(b, key), narrowness(a, key)), strings.Compare(a, b)) < 0
}

// narrowness is highest for the key itself, and lower for every pattern than for any network.
func narrowness(written, key string) int {
	switch {
	case written == key:
		return math.MaxInt
	case strings.Contains(written, "*"):
		return len(written) - policy.MaxKeyBytes - 1
	}
	network, _ := address.ParseNetwork(written)
	return network.Bits()
}
