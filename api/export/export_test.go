package export_test

import (
	"context"
	"errors"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/api/export"
	"github.com/natslimit/natslimit/limiter"
	"github.com/natslimit/natslimit/limiter/admin"
)

// fault spoils the pages of some keys, from when the first of them is asked for.
type fault struct {
	keys  map[string]bool
	lasts time.Duration
	// err is nil if the pages are incomplete.
	err error
}

// source has one page for each of the keys a, b and c.
func (f fault) source() export.Source {
	var began time.Time
	return func(_ context.Context, q admin.UsageQuery) (admin.Usage, error) {
		key := map[string]string{"": "a", "a": "b", "b": "c"}[q.After]
		page := admin.Usage{Usage: []admin.Used{{Key: key}}}
		if key != "c" {
			page.Next = key
		}
		if f.keys[key] && began.IsZero() {
			began = time.Now()
		}
		if !f.keys[key] || time.Since(began) >= f.lasts {
			return page, nil
		}
		page.Incomplete, page.Warnings = true, []string{"a node is silent"}
		return page, f.err
	}
}

func TestAnExportThatMakesNoProgressEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		stuck := func(context.Context, admin.UsageQuery) (admin.Usage, error) { return admin.Usage{Next: "a"}, nil }
		_, err := export.Usage(t.Context(), stuck, admin.UsageQuery{}, func(admin.Usage) error { return nil })
		if took := time.Since(began); err == nil || took != 30*time.Second {
			t.Errorf("after %v: %v", took, err)
		}
	})
}

func TestAnExportOutlastsARestartAndAdmitsWhatItLacks(t *testing.T) {
	first, later := map[string]bool{"a": true}, map[string]bool{"b": true, "c": true}
	unknown := &limiter.Error{Code: limiter.UnknownRule}
	for name, c := range map[string]struct {
		fault
		visited string
		summary export.Summary
		fails   bool
		takes   time.Duration
	}{
		"no fault":                  {visited: "abc"},
		"all nodes restart":         {fault: fault{later, 20 * time.Second, nats.ErrNoResponders}, visited: "abc", takes: 20 * time.Second},
		"the first request is lost": {fault: fault{first, time.Second, nats.ErrTimeout}, visited: "abc", takes: time.Second},
		"a node is late":            {fault: fault{later, time.Second, nil}, visited: "abc", takes: time.Second},
		"a node stays silent": {
			fault: fault{later, time.Hour, nil}, visited: "abc", takes: 5 * time.Second,
			summary: export.Summary{Incomplete: true, Warnings: []string{"a node is silent"}},
		},
		"the cluster stays away": {fault: fault{later, time.Hour, nats.ErrTimeout}, visited: "a", fails: true, takes: 30 * time.Second},
		"there is no cluster":    {fault: fault{first, time.Hour, nats.ErrNoResponders}, fails: true},
		"the rule is removed":    {fault: fault{later, time.Hour, unknown}, visited: "a", fails: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				began, visited := time.Now(), ""
				summary, err := export.Usage(t.Context(), c.source(), admin.UsageQuery{}, func(page admin.Usage) error {
					visited += page.Usage[0].Key
					return nil
				})
				if visited != c.visited {
					t.Errorf("visited %q, want %q", visited, c.visited)
				}
				if !reflect.DeepEqual(summary, c.summary) {
					t.Errorf("the summary is %+v, want %+v", summary, c.summary)
				}
				if failed := err != nil; failed != c.fails || (failed && !errors.Is(err, c.err)) {
					t.Errorf("the error is %v", err)
				}
				if took := time.Since(began); took != c.takes {
					t.Errorf("it took %v, want %v", took, c.takes)
				}
			})
		})
	}
}
