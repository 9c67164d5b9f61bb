package operator

import (
	"fmt"

	"github.com/natslimit/natslimit/limiter/admin"
)

// The codes of a Refusal. They are those of package limiter, which this package cannot import.
const (
	badRequest  = "bad_request"
	unknownRule = "unknown_rule"
	unknownPlan = "unknown_plan"
	forbidden   = "forbidden"
	tooLarge    = "too_large"
	unavailable = "unavailable"
)

// Refusal is the error for a request that is wrong, or that JetStream did not take.
type Refusal admin.Fault

func (r *Refusal) Error() string { return r.Code + ": " + r.Message }

func refuse(code, format string, args ...any) *Refusal {
	return &Refusal{Code: code, Message: fmt.Sprintf(format, args...)}
}

func noSuchRule(name string) *Refusal {
	return refuse(unknownRule, "rule %.128q is not in this node's configuration", name)
}

func needsStore(err error) *Refusal { return refuse(unavailable, "overrides need JetStream: %v", err) }
