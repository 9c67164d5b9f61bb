// Package route tells a client which node to send a check to, so that the check need not be passed on.
//
// A node describes its cluster and one kind of check in a [Hint]. From that a client works out the owner of
// any key, with no knowledge of rules. It is only a hint: every node answers every check rightly.
//
// The text of a hint and the arithmetic here are part of the client protocol, and must not change.
package route

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/natslimit/natslimit/limiter/internal/count/place"
	"github.com/natslimit/natslimit/membership"
)

// maxNodes bounds the nodes of a hint that Parse accepts.
const maxNodes = 4096

// Node is the id of a node. Zero is no node.
type Node = membership.ID

// Map says which node owns a key.
type Map struct {
	// Nodes lists the nodes that own keys.
	Nodes []Node
	// Segments is the number of groups in which keys are given to nodes. It is zero if each key goes by itself.
	Segments uint64
}

// Hint is what a node says about one kind of check: those of a rule, of an inline limit, or on tickets.
type Hint struct {
	Map
	// Direct says that such checks would at present be passed on to another node, and so are better sent there.
	Direct bool
	// Seed is what their keys are hashed with.
	Seed uint64
}

// Owners returns the owner of a key under a hint's seed, and the node that is next in line.
func (m *Map) Owners(seed uint64, key string) (owner, next Node) {
	hash := xxh3.HashStringSeed(key, seed)
	if m.Segments != 0 {
		hash = place.Segment(hash % m.Segments).Hash()
	}
	return membership.Owners(m.Nodes, hash)
}

// Issuer returns the node that gave out a ticket. For a seat, that was its pool's owner. It reads only the
// ticket's start, so text that is no ticket may give any node, or zero.
func Issuer(ticket string) Node {
	// A ticket starts with two bytes, its own id and its issuer's. These characters hold the longest of each.
	const headChars, skipped = 24, 2
	if len(ticket) < headChars {
		ticket = ticket[:len(ticket)/4*4]
	}
	var text [headChars]byte
	var head [headChars / 4 * 3]byte
	size, err := base64.RawURLEncoding.Decode(head[:], text[:copy(text[:], ticket)])
	if err != nil || size < skipped {
		return 0
	}
	_, idBytes := binary.Uvarint(head[skipped:size])
	if idBytes <= 0 {
		return 0
	}
	issuer, _ := binary.Uvarint(head[skipped+idBytes : size])
	return Node(issuer)
}

// String writes the hint as a reply's header carries it.
func (h *Hint) String() string {
	direct := 0
	if h.Direct {
		direct = 1
	}
	ids := make([]string, len(h.Nodes))
	for i, id := range h.Nodes {
		ids[i] = id.String()
	}
	return fmt.Sprintf("direct=%d seed=%016x segments=%d nodes=%s", direct, h.Seed, h.Segments, strings.Join(ids, ","))
}

// Parse reads what String wrote, and skips the fields of later versions. It reports false for anything else.
func Parse(text string) (h Hint, ok bool) {
	for field := range strings.FieldsSeq(text) {
		var err error
		switch name, value, _ := strings.Cut(field, "="); name {
		case "direct":
			h.Direct = value == "1"
		case "seed":
			h.Seed, err = strconv.ParseUint(value, 16, 64)
		case "segments":
			h.Segments, err = strconv.ParseUint(value, 10, 16)
		case "nodes":
			h.Nodes = parseNodes(value)
		}
		if err != nil {
			return Hint{}, false
		}
	}
	return h, h.Nodes != nil
}

// parseNodes returns nil unless all of a list is ids.
func parseNodes(list string) (nodes []Node) {
	for text := range strings.SplitSeq(list, ",") {
		id, err := strconv.ParseUint(text, 16, 64)
		if err != nil || id == 0 || len(nodes) == maxNodes {
			return nil
		}
		nodes = append(nodes, Node(id))
	}
	return nodes
}
