package fabric

import (
	"context"
	"log/slog"
	"time"

	"github.com/natslimit/natslimit/fabric/internal/feed"
	"github.com/natslimit/natslimit/fabric/internal/jsapi"
	"github.com/natslimit/natslimit/fabric/internal/survey"
	"github.com/natslimit/natslimit/fabric/internal/vault"
	"github.com/natslimit/natslimit/fabric/kv"
)

// Vault keeps values in JetStream key-value buckets, which it makes when they are first used. It
// uses none that could forget a value too soon, or that a peer finds elsewhere. It is safe for
// concurrent use.
type Vault struct{ vault *vault.Vault }

// NewVault makes a cluster's vault in the JetStream of the port's own server. It sends nothing yet,
// and does not compare its buckets with those of its peers.
func NewVault(port *Port, prefix string, log *slog.Logger) *Vault {
	client := jsapi.NewClient(port.end, kv.Store{}, log)
	return &Vault{vault.New(port.end, client, prefix, port.sendNotice)}
}

// Vault gives a port that is not yet open its vault. It sends nothing yet.
func (p *Port) Vault(prefix string, store Store, log *slog.Logger) *Vault {
	p.prefix = prefix
	p.storeLog = log
	p.client = jsapi.NewClient(p.end, store, log)
	p.vault = vault.New(p.end, p.client, prefix, p.sendNotice)
	return &Vault{p.vault}
}

// Update reads a value, which is empty if there is none, and stores what change returns, unless
// that is nil. The value must last for lifetime. After any error but ErrConflict and ErrTurnedAway,
// the write may or may not have happened; the error names the cause and the fix.
func (v *Vault) Update(ctx context.Context, lifetime time.Duration, scope, key string, change func([]byte) []byte) error {
	return v.vault.Update(ctx, lifetime, scope, key, change)
}

// Read returns a value that Update stored, which is empty if there is none. It makes no bucket.
func (v *Vault) Read(ctx context.Context, lifetime time.Duration, scope, key string) ([]byte, error) {
	return v.vault.Read(ctx, lifetime, scope, key)
}

// Each calls take, from several goroutines, with every value that Update stored for a lifetime, under any scope. It
// makes no bucket.
func (v *Vault) Each(ctx context.Context, lifetime time.Duration, take func(value []byte)) error {
	return v.vault.Each(ctx, lifetime, take)
}

// Feed is the key-value bucket of the overrides that are set at run time. Every node follows all of
// it. It is safe for concurrent use.
type Feed struct{ feed *feed.Feed }

// Feed gives a port that has a Vault, and is not yet open, its feed. It sends nothing yet.
func (p *Port) Feed() *Feed {
	p.feed = feed.New(p.end, p.client, p.prefix, p.storeLog)
	return &Feed{p.feed}
}

// Put writes records, and makes the bucket if there is none. It returns the position after them,
// and for each an error that names the cause and the fix, or nil. After an error, the write may or
// may not have happened.
func (f *Feed) Put(ctx context.Context, records []Record) (end Position, errs []error) {
	return f.feed.Put(ctx, records)
}

// Drop frees the room of a record that no longer matters. It can never remove a later one.
func (f *Feed) Drop(ctx context.Context, revision uint64) error { return f.feed.Drop(ctx, revision) }

// End returns how far the bucket has been written.
func (f *Feed) End(ctx context.Context) (Position, error) { return f.feed.End(ctx) }

// RoundTrip returns how long JetStream has lately taken to answer.
func (f *Feed) RoundTrip() time.Duration { return f.feed.RoundTrip() }

// Follow tells take of the whole bucket and then of every change, until ctx ends. After any break
// it reads the whole bucket again, so that it misses nothing that was dropped meanwhile.
func (f *Feed) Follow(ctx context.Context, take func(Update)) { f.feed.Follow(ctx, take) }

// Reread makes Follow read the whole bucket again, unless it is doing just that.
func (f *Feed) Reread() { f.feed.Reread() }

// Expect tells Follow that the bucket has reached a position. If it is waiting to try again it does so
// at once, and it soon gives up a consumer that does not send that far.
func (f *Feed) Expect(p Position) { f.feed.Expect(p) }

// About is what a node tells its peers of its rules.
type About = survey.About

// Survey puts an operator's question to other nodes, and answers theirs. It is safe for concurrent use.
type Survey struct{ survey *survey.Survey }

// Survey gives a port that has a Vault, and is not yet open, its survey. about must not block. Each
// call of answer has a goroutine of its own, and nil is no answer.
func (p *Port) Survey(about func() About, answer func(question []byte) []byte) *Survey {
	isStoreFull := func() bool { return p.client.IsFull() }
	p.survey = survey.New(p.end, about, isStoreFull, answer)
	return &Survey{p.survey}
}

// Peers returns what the other nodes have lately said, by id. Those of earlier releases say nothing.
func (s *Survey) Peers() map[string]About { return s.survey.Peers() }

// Ask returns the answers of some nodes by id, once it has all that can come, or ctx ends.
func (s *Survey) Ask(ctx context.Context, nodes []string, text []byte) map[string][]byte {
	return s.survey.Ask(ctx, nodes, text)
}
