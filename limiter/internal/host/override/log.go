package override

import (
	"cmp"
	"errors"
	"log/slog"
	"strconv"
	"time"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
)

// logOutage says when the bucket goes out of reach or comes back. err is that of the update that follows
// the state s. A cluster without overrides needs no JetStream, so a node that has none is silent unless
// there is a bucket that it cannot read.
func (b *Book) logOutage(s *State, err error) {
	if s.Count == 0 {
		newlyUnread := errors.Is(err, kv.ErrUnread) && !errors.Is(s.Err, kv.ErrUnread)
		if newlyUnread {
			b.log.Warn("serving without the overrides", "cause", err)
		}
		return
	}
	switch {
	case err != nil && s.Err == nil:
		b.log.Warn("keeping the last overrides seen", "overrides", s.Count, "cause", err)
	case err == nil && s.Err != nil:
		b.log.Info("following the overrides again")
	}
}

// logWrites logs changes that came from the bucket.
func (b *Book) logWrites(changes []change) {
	for _, c := range changes {
		if c.after == nil {
			b.logChange("deleted an override", c)
		} else {
			b.logChange("set an override", c)
		}
	}
}

func (b *Book) logChange(message string, c change) {
	o := c.subject()
	b.log.Info(message, "rule", o.Rule, "key", o.Key, "before", describe(c.before), "after", describe(c.after), "note", o.Note)
}

// LogEdit logs who asked for an edit that Write has tried. The bucket does not keep the caller, so only this
// node can say. Every node logs the change itself when it reads it.
func (b *Book) LogEdit(e Edit, caller *admin.Caller) {
	note := cmp.Or(e.After, e.Before, &admin.Override{}).Note
	log := b.log.With("rule", e.Rule, "key", e.Key, "before", describe(e.Before), "after", describe(e.After), "note", note)
	if e.Err != nil {
		log.Warn("may or may not have changed an override", "cause", e.Err, slog.Any("", caller))
		return
	}
	log.Info("changed an override", slog.Any("", caller))
}

// describe puts an override, which may be nil, into words for the log.
func describe(o *admin.Override) string {
	if o == nil {
		return "none"
	}
	text := "limit " + strconv.FormatInt(o.Limit, 10)
	switch {
	case o.Plan != "":
		text = "plan " + o.Plan
	case o.Unlimited:
		text = "unlimited"
	case o.Burst != 0:
		text += " burst " + strconv.FormatInt(o.Burst, 10)
	}
	if o.Name != "" {
		text = o.Name + ": " + text
	}
	if !o.Expires.IsZero() {
		text += " until " + o.Expires.Format(time.RFC3339)
	}
	if o.Standing != nil {
		text += ", then " + describe(o.Standing)
	}
	return text
}
