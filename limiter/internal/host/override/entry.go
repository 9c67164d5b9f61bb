package override

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/count/policy"
)

// The versions of an entry. One is added only for a change that an earlier release would misread, since unknown
// fields are ignored. An entry has the lowest version that can state it.
const (
	firstVersion = 1
	// planVersion has a plan, or the name of a limit.
	planVersion = 2
)

func versionOf(o *admin.Override) int {
	standingHasPlan := o.Standing != nil && o.Standing.Plan != ""
	if o.Plan != "" || o.Name != "" || standingHasPlan {
		return planVersion
	}
	return firstVersion
}

// ID tells overrides apart. The bucket has one entry for each.
type ID struct {
	Rule, Key string
	// Name is that of the limit, if the override is for one of several.
	Name string
}

// IDOf returns the ID of an override.
func IDOf(o *admin.Override) ID { return ID{Rule: o.Rule, Key: o.Key, Name: o.Name} }

// entryName returns the name of the override's entry in the bucket of the cluster with a prefix.
func (id ID) entryName(prefix string) string {
	if id.Name == "" {
		return kv.EntryName(prefix, id.Rule, id.Key)
	}
	return kv.EntryName(prefix, id.Rule+"\x00"+id.Name, id.Key) // no rule's name has a zero byte
}

// entry is an override as it is stored.
type entry struct {
	Version int    `json:"version"`
	Rule    string `json:"rule"`
	Key     string `json:"key,omitempty"`
	// KeyBytes stands for a key that is not UTF-8.
	KeyBytes  []byte    `json:"key_base64,omitempty"`
	Name      string    `json:"name,omitempty"`
	Plan      string    `json:"plan,omitempty"`
	Limit     *int64    `json:"limit,omitempty"`
	Unlimited bool      `json:"unlimited,omitempty"`
	Burst     int64     `json:"burst,omitempty"`
	Note      string    `json:"note,omitempty"`
	Set       time.Time `json:"set,omitzero"`
	Expires   time.Time `json:"expires,omitzero"`
	// Standing is what a timed override gives way to. Releases that do not know the field ignore it.
	Standing *standingEntry `json:"standing,omitempty"`
}

// standingEntry is a standing override inside the entry of a timed one, whose ID it shares.
type standingEntry struct {
	Plan      string    `json:"plan,omitempty"`
	Limit     *int64    `json:"limit,omitempty"`
	Unlimited bool      `json:"unlimited,omitempty"`
	Burst     int64     `json:"burst,omitempty"`
	Note      string    `json:"note,omitempty"`
	Set       time.Time `json:"set,omitzero"`
}

// encode returns the value under which an override is stored.
func encode(o *admin.Override) []byte {
	e := entry{
		Version:   versionOf(o),
		Rule:      o.Rule,
		Name:      o.Name,
		Plan:      o.Plan,
		Limit:     storedLimit(o),
		Unlimited: o.Unlimited,
		Burst:     o.Burst,
		Note:      o.Note,
		Set:       o.Set,
		Expires:   o.Expires,
	}
	if utf8.ValidString(o.Key) {
		e.Key = o.Key
	} else {
		e.KeyBytes = []byte(o.Key)
	}
	if s := o.Standing; s != nil {
		e.Standing = &standingEntry{Plan: s.Plan, Limit: storedLimit(s), Unlimited: s.Unlimited, Burst: s.Burst, Note: s.Note, Set: s.Set}
	}
	value, _ := json.Marshal(e) // fails only for a year above 9999
	return value
}

func storedLimit(o *admin.Override) *int64 {
	if o.Unlimited || o.Plan != "" {
		return nil
	}
	return &o.Limit
}

// decode reads a stored value. Anyone who may write to the bucket can have put it there, so it is checked in full.
func decode(value []byte) (*admin.Override, error) {
	var e entry
	if err := json.Unmarshal(value, &e); err != nil {
		return nil, err
	}
	switch e.Version {
	case firstVersion:
		e.dropPlanFields()
	case planVersion:
	default:
		return nil, fmt.Errorf("it has version %d, and this release reads up to %d", e.Version, planVersion)
	}
	o, err := e.override()
	if err != nil {
		return nil, err
	}
	if s := e.Standing; s != nil && !e.Expires.IsZero() {
		standing := entry{
			Rule: o.Rule, Key: o.Key, Name: o.Name,
			Plan: s.Plan, Limit: s.Limit, Unlimited: s.Unlimited, Burst: s.Burst, Note: s.Note, Set: s.Set,
		}
		o.Standing, err = standing.override()
		if err != nil {
			return nil, fmt.Errorf("its standing override is faulty: %w", err)
		}
	}
	// Earlier releases ignore this entry, and nothing would have warned its writer of that.
	if versionOf(o) != e.Version {
		return nil, fmt.Errorf("it has version %d, but no plan and no name", e.Version)
	}
	return o, nil
}

// dropPlanFields makes an entry of the first version mean what it does to the releases that know no other.
func (e *entry) dropPlanFields() {
	e.Name, e.Plan = "", ""
	if e.Standing != nil {
		e.Standing.Plan = ""
	}
}

// override checks an entry and returns its override, without the standing one.
func (e *entry) override() (*admin.Override, error) {
	o := &admin.Override{
		Rule:      e.Rule,
		Key:       e.Key + string(e.KeyBytes),
		Name:      e.Name,
		Plan:      e.Plan,
		Unlimited: e.Unlimited,
		Burst:     e.Burst,
		Note:      e.Note,
		Set:       e.Set.UTC(),
		Expires:   e.Expires.UTC(),
	}
	hasLimit := e.Limit != nil
	if hasLimit {
		o.Limit = *e.Limit
	}
	missing := o.Rule == "" || o.Key == ""
	tooLong := len(o.Key) > policy.MaxKeyBytes || len(o.Note) > admin.MaxNoteBytes
	limitOrUnlimited := hasLimit != e.Unlimited
	hasNumbers := hasLimit || e.Unlimited || e.Burst != 0
	unitsValid := validUnits(o.Limit) && validUnits(o.Burst)
	switch {
	case missing || tooLong:
		return nil, errors.New("its rule, key or note is missing or too long")
	case !validName(o.Name) || !validName(o.Plan):
		return nil, errors.New("its name or plan is too long, or not printable")
	case o.Plan != "" && (hasNumbers || o.Name != ""):
		return nil, errors.New("it has both a plan and a limit")
	case o.Plan == "" && (!limitOrUnlimited || !unitsValid):
		return nil, errors.New("it has no valid limit")
	case !validTime(o.Set) || !validTime(o.Expires):
		return nil, errors.New("it has a time out of range")
	}
	return o, nil
}

func validName(name string) bool { return len(name) <= policy.MaxName && policy.Printable(name) }

func validUnits(n int64) bool { return n >= 0 && n <= policy.MaxUnits }

// validTime reports whether encode can write a time again. A zone's offset can push one that was read
// past the last year that JSON takes.
func validTime(t time.Time) bool {
	year := t.Year()
	return year >= 1 && year <= 9999
}
