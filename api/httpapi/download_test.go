package httpapi

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

func TestADownloadThatIsNotWholeNeverLooksSo(t *testing.T) {
	for name, c := range map[string]struct {
		query, proto string
		// The page after this cursor is incomplete, or else fails.
		faultAfter string
		fails      bool
		status     int
		ending     string
		brokenOff  bool
	}{
		"whole":                                {faultAfter: "none", status: 200, ending: ",2\n"},
		"incomplete at once":                   {status: 503, ending: "incomplete: b is silent; add partial=true to get what there is\"}}\n"},
		"incomplete after a page without rows": {query: "after=busy", status: 503, ending: "what there is\"}}\n"},
		"incomplete later":                     {faultAfter: "a", status: 200, ending: "what there is\",,,\n", brokenOff: true},
		"partial":                              {query: "partial=true", status: 200, ending: ",2\nINCOMPLETE,,\"b is silent\",,,\n"},
		"partial, and it fails":                {query: "partial=true", faultAfter: "a", fails: true, status: 200, ending: "gone\",,,\n", brokenOff: true},
		"HTTP/1.0":                             {proto: "1.0", faultAfter: "none", status: 400, ending: "proxy_http_version 1.1\"}}\n"},
	} {
		source := func(_ context.Context, q admin.UsageQuery) (admin.Usage, error) {
			if q.After == "busy" {
				return admin.Usage{Next: "first"}, nil
			}
			q.After = strings.TrimPrefix(q.After, "first")
			page := admin.Usage{Usage: []admin.Used{{Key: "a", Used: 1}}, Next: "a"}
			if q.After == "a" {
				page = admin.Usage{Usage: []admin.Used{{Key: "b", Used: 2}}}
			}
			if q.After == c.faultAfter && c.fails {
				return admin.Usage{}, &limiter.Error{Code: limiter.UnknownRule, Message: "it is gone"}
			}
			if q.After == c.faultAfter {
				page.Incomplete, page.Warnings = true, []string{"b is silent"}
			}
			return page, nil
		}
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := httptest.NewRecorder()
				r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/?rule=api&"+c.query, nil)
				if c.proto == "1.0" {
					r.ProtoMinor = 0
				}
				defer func() {
					if brokenOff := recover() != nil; brokenOff != c.brokenOff {
						t.Errorf("broken off: %v", brokenOff)
					}
					body, _ := io.ReadAll(w.Body)
					if w.Code != c.status || !strings.HasSuffix(string(body), c.ending) {
						t.Errorf("got %d with %q, want %d with %q at the end", w.Code, body, c.status, c.ending)
					}
				}()
				serveUsageCSV(w, r, source)
			})
		})
	}
}
