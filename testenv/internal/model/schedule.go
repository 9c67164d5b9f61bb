package model

import (
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// Schedule is a cluster and what happens to it.
type Schedule struct {
	// Seed decides what is random in a simulated cluster.
	Seed            uint64
	Nodes, Replicas int
	Routing         Routing
	// Rules are named by their indexes: r0, r1 and so on. Each has one key.
	Rules []limiter.Rule
	Steps []Step
}

// Start returns the time at which a simulated cluster starts. A day, a week and a month end soon after it, in UTC
// or in Berlin.
func (s Schedule) Start() time.Time {
	return time.Date(2030, time.March, 31, 21+2*int(s.Seed/4%2), 59, 45, 0, time.UTC)
}

// Action is what a step does.
type Action string

// The calls.
const (
	Allow      Action = "Allow"
	Peek       Action = "Peek"
	AllowAll   Action = "AllowAll" // one check under Rule and one under Other
	Charge     Action = "Charge"
	Reserve    Action = "Reserve" // with a ttl of For
	ReserveAll Action = "ReserveAll"
	Settle     Action = "Settle"
	Renew      Action = "Renew"
	Refund     Action = "Refund"
	Reset      Action = "Reset"
)

// The planned changes.
const (
	Pass     Action = "Pass"     // the time For goes by
	Relimit  Action = "Relimit"  // the rule gets Limit and Burst
	Override Action = "Override" // the rule's key gets Limit and Burst for the time For, or for good if that is zero
	Start    Action = "Start"    // a node joins, and can reach just what Node can
	Stop     Action = "Stop"     // Node says goodbye
	Roll     Action = "Roll"     // the oldest node is replaced and the new one spends Cost; this is done Times times
	Rollout  Action = "Rollout"  // all nodes say goodbye while their replacements are joining
)

// The faults. All but Kill last until Heal.
const (
	Kill       Action = "Kill"
	Freeze     Action = "Freeze"
	Split      Action = "Split"      // Times nodes, from Node on, are cut off from the rest but keep their connections
	Cut        Action = "Cut"        // what Node sends to Other is lost
	Disconnect Action = "Disconnect" // Node loses its connection
	Outage     Action = "Outage"     // every node loses its connection
	Garble     Action = "Garble"     // frames are lost, repeated and reordered
	Heal       Action = "Heal"
)

// Step is one thing that happens. Its indexes are taken modulo the number of nodes, rules or tickets
// that exist, so a schedule stays valid when any step is left out.
type Step struct {
	Do Action
	// Node counts the running nodes from the oldest, and Ticket the tickets from the newest.
	Node, Rule, Other, Ticket int
	Cost, Limit, Burst        int64
	For, MaxWait              time.Duration
	Times                     int
	// Plan and Anchor are those of a call under Rule. An Override may have a Plan in place of a Limit.
	Plan, Anchor string
	// Name says which of several limits gets Limit and Burst.
	Name string
	// Overlap goes on to the next step without waiting for the answer.
	Overlap bool
	// Retry has a denied caller try once too early, and again after the wait that it was told.
	Retry bool
}

func ruleName(index int) string { return fmt.Sprint("r", index) }

// String writes the schedule as Go, to be kept as a test.
func (s Schedule) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "Schedule{Seed: %d, Nodes: %d, Replicas: %d, Routing: %q, Rules: []limiter.Rule{\n", s.Seed, s.Nodes, s.Replicas, s.Routing)
	for _, rule := range s.Rules {
		fmt.Fprintf(&b, "\t%s,\n", literal(reflect.ValueOf(rule)))
	}
	b.WriteString("}, Steps: []Step{\n")
	for _, step := range s.Steps {
		fmt.Fprintf(&b, "\t%s,\n", literal(reflect.ValueOf(step)))
	}
	return b.String() + "}}"
}

// literal writes the fields of a struct that are not zero.
func literal(v reflect.Value) string {
	var fields []string
	for field, value := range v.Fields() {
		if value.IsZero() {
			continue
		}
		text := fmt.Sprintf("%#v", value.Interface())
		switch typed := value.Interface().(type) {
		case Action:
			text = string(typed)
		case time.Duration:
			text = fmt.Sprint(typed.Milliseconds(), " * ms")
		}
		if value.Kind() == reflect.Slice {
			text = fmt.Sprintf("%T{", value.Interface())
			for i := range value.Len() {
				text += literal(value.Index(i)) + ", "
			}
			text = strings.TrimSuffix(text, ", ") + "}"
		}
		fields = append(fields, field.Name+": "+text)
	}
	return "{" + strings.Join(fields, ", ") + "}"
}
