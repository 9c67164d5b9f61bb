package httpapi

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/natslimit/natslimit/api/export"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// pageWriteTime is how long a client may take to read one page. A server's own bound is on a whole response.
const pageWriteTime = 30 * time.Second

// download is the response that has all pages of a query as one CSV file.
//
// A file that is not whole must not look so. While nothing is sent, that is an error's status. Later the status
// cannot be changed, so the file gets a last row that says INCOMPLETE, and the response is broken off.
type download struct {
	w   http.ResponseWriter
	csv *export.CSV
	// partial is set if the client takes incomplete totals. It gets them all and the last row, in a whole response.
	partial bool
	begun   bool
}

func serveUsageCSV(w http.ResponseWriter, r *http.Request, source export.Source) {
	q, partial, refusal := readDownload(r)
	if refusal != nil {
		writeError(w, http.StatusBadRequest, wire.JSON, refusal)
		return
	}
	d := &download{w: w, csv: export.NewCSV(w), partial: partial}
	summary, err := export.Usage(r.Context(), source, q, d.send)
	switch {
	case err != nil:
		d.fail(err)
	case summary.Incomplete:
		_ = d.csv.MarkIncomplete(strings.Join(summary.Warnings, "; "))
	}
}

func readDownload(r *http.Request) (q admin.UsageQuery, partial bool, refusal *limiter.Error) {
	if !r.ProtoAtLeast(1, 1) {
		return q, false, badRequest("under HTTP/1.0 a download that breaks off looks whole; use HTTP/1.1, in nginx with proxy_http_version 1.1")
	}
	fields, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return q, false, badRequest("the query is malformed; escape %% and ; in its values")
	}
	given := cmp.Or(strings.Join(fields["partial"], ","), "false")
	if given != "true" && given != "false" {
		return q, false, badRequest("partial must be true or false")
	}
	fields.Del("partial")
	request, refusal := wire.DecodeAdminQuery(wire.Usage, fields)
	return request.Usage, given == "true", refusal
}

func (d *download) send(page admin.Usage) error {
	if page.Incomplete && !d.partial {
		return errors.New("the usage is incomplete: " + strings.Join(page.Warnings, "; ") + "; add partial=true to get what there is")
	}
	if len(page.Usage) == 0 && page.Next != "" {
		return nil // busy nodes send such a page, and until there is a row the status can still tell of a fault
	}
	if !d.begun {
		d.begun = true
		d.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		d.w.Header().Set("Content-Disposition", `attachment; filename="usage.csv"`)
	}
	d.extendDeadline()
	return d.csv.Write(page.Usage)
}

func (d *download) fail(err error) {
	d.extendDeadline()
	if d.begun {
		_ = d.csv.MarkIncomplete(err.Error())
		_ = http.NewResponseController(d.w).Flush()
		panic(http.ErrAbortHandler) // this is how net/http is told to break a response off
	}
	refusal, refused := errors.AsType[*limiter.Error](err)
	if !refused {
		refusal = &limiter.Error{Code: limiter.StoreUnavailable, Message: err.Error()}
	}
	writeError(d.w, wire.AdminStatusCode(refusal.Code), wire.JSON, refusal)
}

func (d *download) extendDeadline() {
	// A writer that has no deadlines needs none extended.
	_ = http.NewResponseController(d.w).SetWriteDeadline(time.Now().Add(pageWriteTime))
}
