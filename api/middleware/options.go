package middleware

import (
	"context"
	"net/http"

	"github.com/natslimit/natslimit/api/internal/gate"
	"github.com/natslimit/natslimit/limiter"
)

// FullLimiter is what [New] needs. Both *client.Client and *limiter.Node are one.
type FullLimiter interface {
	Limiter
	AllowAll(ctx context.Context, checks []limiter.Check) (limiter.AllResult, error)
	Refund(ctx context.Context, check limiter.Check) (limiter.Result, error)
}

// Options are the settings of [New]. Only Limits is required.
type Options struct {
	// Limits are charged all or none. There may be up to limiter.MaxAll, and a strict one must be
	// the only one.
	Limits []Limit
	// Key returns a request's key for the limits that have no Key of their own. Nil means
	// ClientAddress().
	Key func(*http.Request) string
	// Skip picks requests that pass unchecked and get no headers, such as CORS preflights.
	Skip func(*http.Request) bool
	// Denied answers a denied request in place of the plain 429. The headers are set by then, and
	// the status is its to write.
	Denied http.Handler
	// NoHeaders leaves out every rate-limit header but Retry-After, for a site that does not show its limits.
	NoHeaders bool
}

// Limit is one of the limits that a request must pass.
type Limit struct {
	// Check names a rule or states a limit inline. Its Key, if any, goes in front of the request's.
	Check limiter.Check
	// Name is the limit's name in the headers. Empty means the rule's name, or one such as
	// "100-per-1h". An inline limit's keys start with its name and a colon, so inline limits share
	// counts only if they share a name. The several limits of a rule appear under their own names.
	Name string
	// Key replaces Options.Key for this limit.
	Key func(*http.Request) string
	// Cost replaces Check.Cost. A cost of zero is a peek, and a negative one is answered with 400.
	Cost func(*http.Request) int64
	// Counts picks, by their status, the responses that count, such as failed logins. Every request
	// is charged first, so that parallel ones cannot slip past the limit, and is refunded before a
	// response that does not count is sent. A panic, or a hang-up before any response, counts.
	// Under a named rule the charge is a reservation, if the limiter may reserve and settle, so that
	// requests in flight start no block. A rule that has a concurrency limit gets its cost back only when
	// the handler returns.
	Counts func(status int) bool
	// For returns the check for one request, such as the plan that its token names. If that check has
	// neither a rule nor an inline limit, those of Check apply. Its other empty fields are taken from
	// Check too. Its Key goes in front of the request's, as that of Check does.
	For func(*http.Request) limiter.Check
	// Clears picks, by their status, the responses that clear the key's count and end its block, as a
	// good login does. The limiter must have a Reset method, and the permission to use it. If a reset
	// fails, the response is still sent, and Counts applies. A rule that has a concurrency limit is never
	// cleared. Of any other rule, every limit is.
	Clears func(status int) bool
}

// New returns middleware that answers like [HTTP], for several limits and with options.
func New(l FullLimiter, opts Options) func(http.Handler) http.Handler {
	if opts.Key == nil {
		opts.Key = ClientAddress()
	}
	list := make([]gate.Limit[*http.Request, int], len(opts.Limits))
	for i, limit := range opts.Limits {
		list[i] = gate.Limit[*http.Request, int](limit)
	}
	return func(next http.Handler) http.Handler {
		return &handler{limits: gate.NewLimits(l, list, opts.Key, opts.NoHeaders), skip: opts.Skip, denied: opts.Denied, next: next}
	}
}
