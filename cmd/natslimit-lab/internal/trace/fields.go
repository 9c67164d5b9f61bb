package trace

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The names, best first, that servers and applications give to fields. Spelling is folded.
var (
	// serverClients are the client's address in the logs of Caddy, Envoy and Traefik.
	serverClients = []string{"request.client_ip", "request.remote_ip", "request.remote_addr", "downstream_remote_address", "ClientHost"}
	otherClients  = []string{"client", "client_ip", "remote_addr", "remote_address", "remote_ip", "ip", "source.ip", "httpRequest.remoteIp", "req.remoteAddress"}
	accounts      = []string{"user", "user_id", "client_id"}
	logTimes      = []string{
		"offset_ms", "offset_s", "start_time", "StartUTC", "timestamp", "ts", "datetime", "msec", "time", "timestamp_ms", "time_ms",
		"time_iso8601", "time_local", "asctime", prefixTime,
	}

	// roles are the names that --key and --cost take in every format of log.
	roles = map[string][]string{
		"client":    slices.Concat(serverClients, otherClients),
		"forwarded": {"forwarded", "x_forwarded_for", "http_x_forwarded_for", "forwarded_for", "xff", "request.headers.X-Forwarded-For", "req.headers.x-forwarded-for", "request_X-Forwarded-For"},
		"user":      {"user", "user_id", "remote_user", "ClientUsername"},
		"path":      {"path", "request.uri", "x-envoy-origin-path", "uri", "request_uri", "RequestPath"},
		"agent":     {"agent", "user_agent", "http_user_agent", "request.headers.User-Agent", "request_User-Agent"},
		"bytes":     {"bytes", "bytes_sent", "body_bytes_sent", "size", "DownstreamContentSize"},
	}
)

// shownFields is the most field names that an error lists.
const shownFields = 40

// survey is what a first pass learns about a log.
type survey struct {
	// fixed is set if the format, and not the log's author, has named the fields.
	fixed   bool
	records int
	caddy   bool
	// filled tells for each field whether any line gives it a value.
	filled map[string]bool
	// clients and rivals are the distinct values of two addresses that stand side by side.
	clients, rivals map[string]bool
}

func newSurvey(fixed bool) *survey {
	return &survey{fixed: fixed, filled: map[string]bool{}, clients: map[string]bool{}, rivals: map[string]bool{}}
}

func (s *survey) add(r record) {
	s.records++
	s.caddy = s.caddy || r.isCaddyAccess()
	for name, value := range r {
		s.filled[name] = s.filled[name] || (value != "" && value != absent)
	}
	if rival := r[rivalClient]; rival != "" {
		s.clients[r["client"]], s.rivals[rival] = true, true
	}
}

// choice names the fields to take from each record. Any but time and key may be empty.
type choice struct {
	time, key, cost, plan string
	// role is the folded name by which the user asked for the key.
	role              string
	client, forwarded string
	// unusedCost is a field that may be a cost, but is not called so.
	unusedCost string
	// caddy is set for Caddy's log, in which its own messages stand between the requests.
	caddy bool
}

func (s *survey) choose(opts Options) (c choice, err error) {
	c = choice{
		time: s.first(logTimes...), cost: s.first("cost"), unusedCost: s.first(costNames...), role: fold(opts.Key),
		client: s.first(roles["client"]...), forwarded: s.first(roles["forwarded"]...), caddy: s.caddy,
	}
	if opts.Time != "" {
		c.time, err = s.named("--time", opts.Time)
	} else if c.time == "" {
		err = fmt.Errorf("no field is known as a time; name one with --time: %s", s)
	}
	if err == nil && opts.Cost != "" {
		c.cost, err = s.named("--cost", opts.Cost)
	}
	if err == nil && opts.Plan != "" {
		c.plan, err = s.named("--plan-field", opts.Plan)
	}
	if err == nil {
		c.key, err = s.key(opts, c)
	}
	// Two addresses may begin each line. If the first has fewer distinct values than the second, it is a host or
	// a balancer. Otherwise either may be the client.
	clientInDoubt := len(s.rivals) > 1 && len(s.rivals) >= len(s.clients)
	if err == nil && c.key == c.client && clientInDoubt {
		err = errors.New(`two addresses begin the lines; say what stands before the client with --prefix, such as '\S+ ' or, for nothing, '^'`)
	}
	return c, err
}

func (s *survey) key(opts Options, c choice) (string, error) {
	switch {
	case c.role == "forwarded" || (opts.Key == "" && len(opts.TrustedProxies) > 0):
		if c.forwarded == "" {
			return "", fmt.Errorf("no line has a forwarded address; name the field that holds it with --key: %s", s)
		}
		return c.forwarded, nil
	case opts.Key != "":
		return s.named("--key", opts.Key)
	}
	if s.fixed && c.client != "" {
		return c.client, nil
	}
	if name := cmp.Or(s.first("key"), s.first(serverClients...)); name != "" {
		return name, nil
	}
	var candidates []string
	for _, usual := range slices.Concat(otherClients, accounts) {
		if name := s.first(usual); name != "" {
			candidates = append(candidates, name)
		}
	}
	switch {
	case len(candidates) > 1:
		return "", fmt.Errorf("any of %q may be the key; choose with --key", candidates)
	case len(candidates) == 1:
		return candidates[0], nil
	case c.forwarded != "":
		return c.forwarded, nil
	}
	return "", fmt.Errorf("no field that is known as a key has a value; name one with --key: %s", s)
}

// named finds the field that a flag asks for by its name or its role.
func (s *survey) named(flag, name string) (string, error) {
	if s.filled[name] {
		return name, nil
	}
	if found := s.first(append([]string{name}, roles[fold(name)]...)...); found != "" {
		return found, nil
	}
	// A log of nothing but "-" for a user or a size is still a log of them.
	if _, known := s.filled[fold(name)]; known && s.fixed {
		return fold(name), nil
	}
	return "", fmt.Errorf("%s: no line has a value for %q; the fields are %s", flag, name, s)
}

// first returns the field that has the earliest of some names and a value, or "".
func (s *survey) first(names ...string) string {
	fields := s.fields()
	for _, name := range names {
		if i := column(fields, name, nil); i >= 0 {
			return fields[i]
		}
	}
	return ""
}

// fields returns the names of the fields that have a value.
func (s *survey) fields() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.filled)), func(name string) bool {
		return !s.filled[name] || name == rivalClient || fold(name) == ""
	})
}

func (s *survey) String() string {
	fields := s.fields()
	list := strings.Trim(fmt.Sprintf("%.60q", fields[:min(len(fields), shownFields)]), "[]")
	if len(fields) > shownFields {
		list += fmt.Sprintf(" and %d more", len(fields)-shownFields)
	}
	return list
}
