package jsapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/natslimit/natslimit/fabric/internal/wait"
	"github.com/natslimit/natslimit/fabric/kv"
)

// APIPrefix returns what starts the subjects of JetStream's API.
func APIPrefix(s kv.Store) string {
	if s.Domain != "" {
		return "$JS." + s.Domain + ".API."
	}
	return cmp.Or(strings.TrimSuffix(s.APIPrefix, "."), "$JS.API") + "."
}

// writePrefix returns what precedes a bucket's own subjects in a write. Without a prefix, those
// subjects would not reach another domain or account.
func writePrefix(s kv.Store) string {
	if api := APIPrefix(s); api != jetstream.DefaultAPIPrefix {
		return api
	}
	return ""
}

// Call makes a request about a bucket's stream. It may send it several times, so it must be safe to repeat.
func (c *Client) Call(ctx context.Context, verb, bucket string, body []byte, answer any) error {
	subject := c.streamSubject(verb, bucket)
	return c.insist(ctx, &nats.Msg{Subject: subject, Data: body}, subject, answer)
}

// CallOnce is Call for a request that is slow by nature, and would only be slower for being repeated.
func (c *Client) CallOnce(ctx context.Context, verb, bucket string, body []byte, answer any) error {
	subject := c.streamSubject(verb, bucket)
	return c.Request(ctx, &nats.Msg{Subject: subject, Data: body}, subject, answer)
}

func (c *Client) streamSubject(verb, bucket string) string {
	return APIPrefix(c.Store) + "STREAM." + verb + ".KV_" + bucket
}

// Info returns the settings and the state of a bucket's stream.
func (c *Client) Info(ctx context.Context, bucket string) (*jetstream.StreamInfo, error) {
	info := new(jetstream.StreamInfo)
	return info, c.Call(ctx, "INFO", bucket, nil, info)
}

// Create asks for a bucket's stream with exactly these settings.
func (c *Client) Create(ctx context.Context, bucket string, config jetstream.StreamConfig) (*jetstream.StreamInfo, error) {
	body, err := json.Marshal(config)
	if err != nil {
		return nil, err
	}
	info := new(jetstream.StreamInfo)
	return info, c.Call(ctx, "CREATE", bucket, body, info)
}

// Read returns a key's value and revision, which are empty if there is none. Only the leader
// answers: a follower's stale value would deny what a refund has freed.
func (c *Client) Read(ctx context.Context, bucket, key string) (value []byte, revision uint64, err error) {
	var answer struct {
		Message struct {
			Seq  uint64
			Data []byte
		}
	}
	err = c.Call(ctx, "MSG.GET", bucket, fmt.Appendf(nil, `{"last_by_subj":"$KV.%s.%s"}`, bucket, key), &answer)
	if HasCode(err, jetstream.JSErrCodeMessageNotFound) {
		err = nil
	}
	return answer.Message.Data, answer.Message.Seq, err
}

// Write stores a value if the key is still at a revision.
func (c *Client) Write(ctx context.Context, bucket, key string, value []byte, revision uint64) error {
	_, err := c.Publish(ctx, bucket, key, value, OnlyAt(revision))
	return err
}

// OnlyAt returns the header with which a write fails with kv.ErrConflict unless its key is at a revision.
func OnlyAt(revision uint64) nats.Header {
	return nats.Header{jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(revision, 10)}}
}

// Publish stores a value, and returns its revision.
func (c *Client) Publish(ctx context.Context, bucket, key string, value []byte, header nats.Header) (uint64, error) {
	subjects := writePrefix(c.Store) + "$KV." + bucket + "."
	msg := &nats.Msg{Subject: subjects + key, Data: value, Header: header}
	var ack jetstream.PubAck
	err := c.Request(ctx, msg, subjects+"*", &ack)
	// Nobody listens for a moment while a stream changes its leader. Nothing was written then, so it is safe
	// to send the write again.
	for range 2 {
		if !errors.Is(err, nats.ErrNoResponders) {
			break
		}
		if alive := wait.Pause(ctx, 250*time.Millisecond); !alive {
			break
		}
		err = c.Request(ctx, msg, subjects+"*", &ack)
	}
	if HasCode(err, codeAccountFull, codeServerFull) {
		c.fullAt.Store(new(time.Now()))
	} else if err == nil {
		c.fullAt.Store(nil)
	}
	if HasCode(err, jetstream.JSErrCodeStreamWrongLastSequence, jetstream.JSErrCodeStreamWrongLastSequenceConstant) {
		return 0, kv.ErrConflict
	}
	// Any subscriber of the subject could answer, and its answer would not mean that the value is stored.
	if err == nil && ack.Stream != "KV_"+bucket {
		return 0, fmt.Errorf("a write to %s* was answered by something other than the bucket", subjects)
	}
	return ack.Sequence, err
}

// IsFull reports whether the latest write was refused for lack of storage, not long ago.
func (c *Client) IsFull() bool {
	at := c.fullAt.Load()
	return at != nil && time.Since(*at) < failureShown
}

// BucketName returns the name of one of a cluster's buckets. A bucket's name may have no dots.
func BucketName(prefix, ending string) string {
	return "natslimit_" + strings.ReplaceAll(prefix, ".", "_") + "_" + ending
}

// DropsOld reports whether a bucket makes room for new entries by dropping old ones.
func DropsOld(c *jetstream.StreamConfig) bool {
	isBounded := c.MaxBytes > 0 || c.MaxMsgs > 0
	return isBounded && c.Discard == jetstream.DiscardOld
}
