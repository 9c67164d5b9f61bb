package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/natslimit/natslimit/fabric/internal/jsapi"
	"github.com/natslimit/natslimit/fabric/internal/lifetime"
)

// A bucket is listed by the names in its stream's description, and each is then read. That takes only the permissions
// that strict checks have, which a consumer would not. Nor would it do to read the stream in order: an entry that is
// written moves to its end, so a busy one could always stay ahead.

const (
	// readers bounds the reads that a listing has under way.
	readers = 16
	// overlap is how many names a page of the list repeats of the one before, since entries expire meanwhile.
	overlap = 1000
	// listTime is how long JetStream may take for a page of names, and readTime for one entry.
	listTime = 30 * time.Second
	readTime = 10 * time.Second
)

var errShifted = errors.New("too many entries expired while they were listed; try again")

// Each calls take, from several goroutines, with the value of every entry in the bucket for need that is there
// throughout. It makes no bucket.
func (v *Vault) Each(ctx context.Context, need time.Duration, take func(value []byte)) error {
	if !v.end.Connected() {
		return jsapi.ErrDisconnected
	}
	bucket := v.buckets[lifetime.For(need)].name
	last := "" // the names up to this one have been read
	for offset := 0; ; {
		names, total, err := v.names(ctx, bucket, offset)
		switch {
		case offset == 0 && jsapi.HasCode(err, jetstream.JSErrCodeStreamNotFound):
			return nil
		case err != nil:
			return jsapi.Explain(err, bucket)
		case offset > 0 && (len(names) == 0 || names[0] > last):
			return errShifted
		}
		unread := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name <= last })
		if err := v.readAll(ctx, bucket, unread, take); err != nil {
			return jsapi.Explain(err, bucket)
		}
		if offset+len(names) >= total {
			return nil
		}
		if len(names) <= overlap {
			return fmt.Errorf("JetStream lists only %d of the %d entries of bucket %s; upgrade NATS", len(names), total, bucket)
		}
		last = max(last, names[len(names)-1])
		offset += len(names) - overlap
	}
}

// names returns a page of the names in a bucket, in order, and how many there are in all.
func (v *Vault) names(ctx context.Context, bucket string, offset int) (names []string, total int, err error) {
	ctx, cancel := context.WithTimeout(ctx, listTime)
	defer cancel()
	var info struct {
		State struct {
			Subjects    map[string]uint64
			NumSubjects int `json:"num_subjects"`
		}
	}
	prefix := "$KV." + bucket + "."
	if err := v.client.CallOnce(ctx, "INFO", bucket, fmt.Appendf(nil, `{"subjects_filter":"%s>","offset":%d}`, prefix, offset), &info); err != nil {
		return nil, 0, err
	}
	names = slices.Sorted(maps.Keys(info.State.Subjects))
	for i, subject := range names {
		names[i] = strings.TrimPrefix(subject, prefix)
	}
	return names, info.State.NumSubjects, nil
}

// readAll passes the values of some names to take, several at a time. It stops at the first error.
func (v *Vault) readAll(ctx context.Context, bucket string, names []string, take func(value []byte)) error {
	var errs [readers]error
	var reading sync.WaitGroup
	for first := range readers {
		reading.Go(func() {
			for i := first; i < len(names) && errs[first] == nil; i += readers {
				limited, cancel := context.WithTimeout(ctx, readTime)
				value, _, err := v.client.Read(limited, bucket, names[i])
				cancel()
				errs[first] = err
				if len(value) > 0 {
					take(value)
				}
			}
		})
	}
	reading.Wait()
	return cmp.Or(errs[:]...)
}
