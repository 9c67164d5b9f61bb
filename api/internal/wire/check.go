package wire

import (
	"maps"
	"math/bits"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// fields is a set of a request object's fields.
type fields uint32

const (
	fieldKey fields = 1 << iota
	fieldRule
	fieldCost
	fieldPlan
	fieldAnchor
	fieldLimit
	fieldWindow
	fieldAlgorithm
	fieldBurst
	fieldCalendar
	fieldTimezone
	fieldConsistency
	fieldTTL
	fieldMaxWait
	fieldQueueFor
	fieldWaiter
	fieldHolder
	fieldLeave
	fieldTicket
	fieldAll
	fieldEach

	// Subtracting one field from a later one gives all from the first up to, but not including, the later.
	inlineFields = fieldTTL - fieldLimit
	checkFields  = fieldTTL - fieldKey
	// shapeFields hold other checks, and are no part of one.
	shapeFields = fieldAll | fieldEach
	queueFields = fieldQueueFor | fieldWaiter | fieldHolder | fieldLeave
)

// fieldsOf returns the fields that the elements of an operation's request may have.
func fieldsOf(op limiter.Op) fields {
	switch op {
	case limiter.OpSettle:
		return fieldTicket | fieldCost | fieldEach
	case limiter.OpRenew:
		return fieldTicket | fieldTTL | fieldEach
	case limiter.OpReserve:
		return checkFields | fieldTTL | fieldMaxWait | queueFields | shapeFields
	}
	return checkFields | fieldTTL | fieldMaxWait | shapeFields // the node refuses those that do not suit
}

var fieldNames = []string{
	"key", "rule", "cost", "plan", "anchor", "limit", "window", "algorithm", "burst", "calendar", "timezone", "consistency",
	"ttl", "max_wait", "queue_for", "waiter", "holder", "leave", "ticket", "all", "each",
}

// String names the first field of the set.
func (f fields) String() string { return fieldNames[bits.TrailingZeros32(uint32(f))] }

func (f fields) list() string {
	var names []string
	for ; f != 0; f &= f - 1 {
		names = append(names, f.String())
	}
	return strings.Join(names, ", ")
}

func fieldNamed(name string) fields {
	switch name {
	case "key":
		return fieldKey
	case "rule":
		return fieldRule
	case "cost":
		return fieldCost
	case "limit":
		return fieldLimit
	case "window":
		return fieldWindow
	}
	if i := slices.Index(fieldNames, name); i >= 0 {
		return 1 << i
	}
	return 0
}

// draft gathers the fields of one check. It refuses the mistakes that a limiter.Check would hide: there, a
// missing limit looks like a limit of 0. The node finds all other mistakes.
type draft struct {
	check *limiter.Check
	known fields // those that the operation has
	seen  fields // named at all
	given fields // named with a value other than null or ""
	err   *limiter.Error
}

// lastWindow saves parsing the same window for every check of a batch.
type lastWindow struct {
	text   string
	window time.Duration
}

// set keeps the first error, and does no more work after it.
func (d *draft) set(name string, v value, last *lastWindow) {
	f := fieldNamed(name)
	switch {
	case d.err != nil:
	case f == 0:
		d.err = badRequest("unknown field %.40q; this request has %s", name, (d.known &^ shapeFields).list())
	case f&queueFields&^d.known != 0:
		d.err = badRequest("%s belongs in a reserve of a concurrency limit", f)
	case f&d.known == 0:
		d.err = badRequest("%s has no meaning here; this request has %s", f, (d.known &^ shapeFields).list())
	case d.seen&f != 0:
		d.err = badRequest("%s is given twice; give it once", f)
	case v.kind == kindNull:
	case v.kind == kindString && v.text == "" && f&(fieldCost|fieldLimit|fieldBurst|fieldLeave|shapeFields) == 0:
		// Like null, an empty string leaves a field of text unset.
	default:
		d.given |= f
		d.assign(f, v, last)
	}
	d.seen |= f
}

func (d *draft) assign(f fields, v value, last *lastWindow) {
	switch c := d.check; f {
	case fieldKey:
		c.Key = d.key(v)
	case fieldRule:
		c.Rule = d.text(f, v)
	case fieldCost:
		c.Cost = d.units(f, v, 0)
		c.Peek = c.Cost == 0 && d.known&fieldTicket == 0
	case fieldPlan:
		c.Plan = d.text(f, v)
	case fieldAnchor:
		c.Anchor = d.text(f, v)
	case fieldLimit:
		c.Limit = d.units(f, v, 0)
	case fieldWindow:
		c.Window = d.window(v, last)
	case fieldAlgorithm:
		c.Algorithm = limiter.Algorithm(d.text(f, v))
	case fieldBurst:
		c.Burst = d.units(f, v, 1)
	case fieldCalendar:
		c.Calendar = limiter.Calendar(d.text(f, v))
	case fieldTimezone:
		c.Timezone = d.text(f, v)
	case fieldConsistency:
		c.Consistency = limiter.Consistency(d.text(f, v))
	case fieldTTL:
		c.TTL = d.duration(f, v)
		if c.TTL == 0 && d.err == nil {
			d.err = badRequest("ttl must be from 100ms to 24h, not 0")
		}
	case fieldMaxWait:
		c.MaxWait = d.duration(f, v)
	case fieldQueueFor:
		c.QueueFor = d.duration(f, v)
	case fieldWaiter:
		c.Waiter = d.text(f, v)
	case fieldHolder:
		c.Holder = d.text(f, v)
	case fieldLeave:
		c.Leave = d.flag(f, v)
	case fieldTicket:
		c.Ticket = d.text(f, v)
	case fieldEach:
		d.err = badRequest(`each must be an array and the whole request, as in {"each": [check, {"all": [check, ...]}, ...]}`)
	default:
		d.err = badRequest(`all must be an array of checks and the whole request, as in {"all": [check, ...]}`)
	}
}

func (d *draft) key(v value) string {
	key := v.text
	if v.kind == kindInt || v.kind == kindBigInt {
		key = v.digits()
	} else if v.kind != kindString {
		d.err = badRequest("key must be a string or an integer, not %s", v.describe())
		return ""
	}
	if len(key) > limiter.MaxKeyBytes {
		d.err = badRequest("key is %d bytes long and may be at most %d; hash a longer one", len(key), limiter.MaxKeyBytes)
	}
	return key
}

func (d *draft) text(f fields, v value) string {
	if v.kind != kindString {
		d.err = badRequest("%s must be a string, not %s", f, v.describe())
	}
	return v.text
}

func (d *draft) flag(f fields, v value) bool {
	if v.kind != kindBool {
		d.err = badRequest("%s must be true or false, not %s", f, v.describe())
	}
	return v.n == 1
}

func (d *draft) units(f fields, v value, least int64) int64 {
	if v.kind != kindInt || v.n < least {
		d.err = badRequest("%s must be a whole number from %d to 10^15, not %s", f, least, v.describe())
	}
	return v.n
}

func (d *draft) window(v value, last *lastWindow) time.Duration {
	if v.kind != kindString {
		d.err = badRequest(`window must be a duration with a unit, like "30s", "1m" or "7d", not %s`, v.describe())
		return 0
	}
	if v.text != last.text {
		window, err := limiter.ParseWindow(v.text)
		if err != nil {
			d.err = badRequest("%v", err)
			return 0
		}
		*last = lastWindow{text: v.text, window: window}
	}
	return last.window
}

// duration leaves the range to the node.
func (d *draft) duration(f fields, v value) time.Duration {
	if v.kind != kindString {
		d.err = badRequest(`%s must be a duration with a unit, like "500ms" or "1m", not %s`, f, v.describe())
		return 0
	}
	span, err := time.ParseDuration(v.text)
	if err != nil {
		span, err = limiter.ParseWindow(v.text) // which knows days
	}
	if err != nil {
		d.err = badRequest(`%s must be a duration with a unit, like "500ms" or "1m", not %.40q`, f, v.text)
	}
	return span
}

// finish returns what is wrong with the check, if anything.
func (d *draft) finish() *limiter.Error {
	switch {
	case d.err != nil:
		return d.err
	case d.known&fieldTicket != 0:
		return d.finishTicket()
	case d.given&fieldKey == 0:
		return badRequest("key is missing or empty; give 1 to %d bytes", limiter.MaxKeyBytes)
	case d.given&fieldRule != 0:
		if inline := d.given & inlineFields; inline != 0 {
			return badRequest("rule excludes %s; name a rule or state a limit inline, not both", inline)
		}
	case d.given&fieldLimit == 0:
		return badRequest("limit is missing; give a limit and a window, or name a rule")
	case d.given&(fieldWindow|fieldCalendar) == 0 && d.check.Algorithm != limiter.Concurrency:
		return badRequest(`window is missing; give one like "1m", or a calendar period`)
	}
	return nil
}

func (d *draft) finishTicket() *limiter.Error {
	if d.given&fieldTicket == 0 {
		return badRequest("ticket is missing or empty; give the one from the reply to reserve")
	}
	if omitted := d.known &^ d.given; omitted&fieldCost != 0 {
		d.check.Cost = limiter.AsReserved
	}
	return nil
}

// DecodeQuery reads a check whose fields are the parameters of a URL. It has no max_wait, since a
// proxy would not sit out the delay.
func DecodeQuery(query url.Values) (limiter.Check, *limiter.Error) {
	var (
		check limiter.Check
		last  lastWindow
	)
	d := draft{check: &check, known: checkFields}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		for _, text := range query[name] {
			d.set(name, parameter(name, text), &last)
		}
	}
	return check, d.finish()
}

func parameter(name, text string) value {
	if fieldNamed(name)&(fieldCost|fieldLimit|fieldBurst) != 0 {
		s := jsonScanner{in: text}
		if v := s.number(); s.finish() == nil {
			return v
		}
	}
	return value{kind: kindString, text: text}
}
