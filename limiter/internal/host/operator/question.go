package operator

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/match"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
	"github.com/natslimit/natslimit/limiter/internal/count/tally"
	"github.com/natslimit/natslimit/limiter/internal/host/usage"
)

// question and answer go between nodes as JSON, so their fields' names are fixed. A node ignores the
// fields that it does not know. Keys are bytes, since JSON's strings take only UTF-8.
type question struct {
	// Kind is one of the constants below.
	Kind string
	// Text is a key, or a pattern if Pattern is set.
	Text    []byte
	Pattern bool
	// Rule narrows the question to one rule, unless it is empty.
	Rule string
	// ReadsExtended is set by a node that can read the counters of anchors and of named limits.
	ReadsExtended bool `json:",omitempty"`
	// Count is the most counters or keys that the operator wants.
	Count int
	// Position is the one to await.
	Position kv.Position
	// Within is the time in which to answer, if only with an Error. Earlier releases leave it zero.
	Within time.Duration
	// Usage is set for askUsage.
	Usage *usage.Request `json:",omitempty"`
}

// The kinds of question.
const (
	askCounters = "counters" // the counters of some keys, and their denials
	askDenials  = "denials"  // the most denied keys, and the rates of decisions
	askRules    = "rules"    // the state of the rules and the overrides
	askAwait    = "await"    // the same, once the bucket of overrides is read up to Position
	askUsage    = "usage"    // the next counters that keep usage
)

type answer struct {
	// Error, if set, is all of the answer.
	Error string `json:",omitempty"`

	// Frames carry counters, and Strict names strict counters that may exist. More says that some were left out.
	Frames  [][]byte         `json:",omitempty"`
	Strict  []strictName     `json:",omitempty"`
	Denials []tally.KeyCount `json:",omitempty"`
	More    bool             `json:",omitempty"`

	Rates map[string]tally.Rate `json:",omitempty"`

	// These answer askRules and askAwait. Reached says that the node has read up to the question's Position.
	ReloadError, OverridesError string `json:",omitempty"`
	Overrides                   int    `json:",omitempty"`
	OverridesHash               uint64 `json:",omitempty"`
	Reached                     bool   `json:",omitempty"`

	Usage *usage.Answer `json:",omitempty"`

	// from is set by the node that asked.
	from Member
}

// newQuestion checks an operator's query, and fills in its defaults.
func newQuestion(kind string, q admin.Query) (*question, *Refusal) {
	switch {
	case q.Key != "" && q.Match != "":
		return nil, refuse(badRequest, "key and match exclude each other; keep one")
	case len(q.Key+q.Match) > policy.MaxKeyBytes || len(q.Rule) > policy.MaxRuleName:
		return nil, refuse(badRequest, "key and match may have at most %d bytes, and rule %d", policy.MaxKeyBytes, policy.MaxRuleName)
	case !validCount(q.Count):
		return nil, refuse(badRequest, "count must be from 1 to %d, not %d", admin.MaxCount, q.Count)
	}
	if q.Key == "" && q.Match == "" {
		q.Match = "*"
	}
	return &question{
		Kind:    kind,
		Text:    []byte(q.Key + q.Match),
		Pattern: strings.Contains(q.Match, "*"),
		Rule:    q.Rule,
		Count:   cmp.Or(q.Count, admin.DefaultCount),
	}, nil
}

func validCount(count int) bool { return count >= 0 && count <= admin.MaxCount }

// matcher returns a test for the keys that the question is about.
func (q *question) matcher() func(key string) bool {
	text := string(q.Text)
	if q.Pattern && strings.Contains(text, "*") {
		return match.Pattern(text)
	}
	return func(key string) bool { return key == text }
}

// covers reports whether the question is about a rule. The empty name stands for inline limits.
func (q *question) covers(rule string) bool { return q.Rule == "" || q.Rule == rule }

// patience is how long a node may take to answer.
func (c *Console) patience() time.Duration {
	return max(1500*time.Millisecond, 3*time.Duration(c.OwnerTimeout()))
}

// longestQuestion bounds the time that a peer can ask this node to spend.
const longestQuestion = 5 * time.Minute

// Answer answers the question of a peer. It returns nil, and nothing is to be sent, for one that it cannot read.
func (c *Console) Answer(text []byte) []byte {
	var q question
	if err := json.Unmarshal(text, &q); err != nil || !validCount(q.Count) {
		return nil
	}
	within := min(cmp.Or(q.Within, c.patience()), longestQuestion)
	ctx, cancel := context.WithTimeout(context.Background(), within)
	defer cancel()
	a := c.answer(ctx, &q)
	// An earlier release would take an Error for an empty answer. Silence at least has it name this node.
	fromEarlierRelease := q.Within == 0
	if a.Error != "" && fromEarlierRelease {
		return nil
	}
	reply, _ := json.Marshal(a) // its types always encode
	return reply
}

// answer returns this node's own answer, to itself or to a peer.
func (c *Console) answer(ctx context.Context, q *question) *answer {
	switch q.Kind {
	case askCounters:
		return c.ownCounters(ctx, q)
	case askDenials:
		a := &answer{Rates: c.rates.Read(c.Tallies, c.Now())}
		a.Denials, a.More = c.ownDenials(q)
		return a
	case askUsage:
		return c.ownUsage(ctx, q)
	case askRules:
		return c.ownRules(c.Overrides.State())
	case askAwait:
		state, reached := c.Overrides.Await(ctx, q.Position)
		a := c.ownRules(state)
		a.Reached = reached
		return a
	}
	return &answer{Error: "its release does not know the question"}
}

// ask puts a question to every member. It returns the answers that come in time, this node's first, and
// says which are missing. Its error is that of ctx.
func (c *Console) ask(ctx context.Context, q *question) (answers []*answer, coverage admin.Coverage, err error) {
	members, vanished := c.Members()
	for i, a := range c.collect(ctx, q, members) {
		m := members[i]
		switch {
		case a == nil:
			coverage.Unanswered = append(coverage.Unanswered, m.label())
		case a.Error != "":
			addFailure(&coverage, m, "could not answer: "+a.Error)
		default:
			a.from = m
			answers = append(answers, a)
			coverage.Truncated = coverage.Truncated || a.More
		}
	}
	if vanished > 0 {
		coverage.Warnings = append(coverage.Warnings, fmt.Sprintf("nodes that vanished without a goodbye could not be asked: %d", vanished))
	}
	return answers, coverage, ctx.Err()
}

// collect returns the answer of each member, or nil where there was none. The first member is this node,
// which works on its own answer while it waits for the others.
func (c *Console) collect(ctx context.Context, q *question, members []Member) []*answer {
	// A node that gives up says why, and that needs time to get here.
	travel := c.patience() / 3
	q.Within = cmp.Or(q.Within, c.patience()-travel)
	own := make(chan *answer, 1)
	go func() {
		limited, cancel := context.WithTimeout(ctx, q.Within)
		defer cancel()
		own <- c.answer(limited, q)
	}()

	var peers []string
	for _, m := range members[1:] {
		peers = append(peers, m.ID)
	}
	limited, cancel := context.WithTimeout(ctx, q.Within+travel)
	defer cancel()
	text, _ := json.Marshal(q) // its types always encode
	replies := c.Survey.Ask(limited, peers, text)

	answers := []*answer{<-own}
	for _, id := range peers {
		answers = append(answers, readAnswer(replies[id]))
	}
	return answers
}

// readAnswer returns nil if a peer sent nothing.
func readAnswer(text []byte) *answer {
	if text == nil {
		return nil
	}
	a := new(answer)
	if err := json.Unmarshal(text, a); err != nil {
		return &answer{Error: "what it sent is unreadable: " + err.Error()}
	}
	return a
}

// addFailure names a node that answered with an error. See admin.Coverage.Silent for the warning's form.
func addFailure(coverage *admin.Coverage, m Member, what string) {
	coverage.Unanswered = append(coverage.Unanswered, m.label())
	coverage.Warnings = append(coverage.Warnings, m.label()+" "+what)
}
