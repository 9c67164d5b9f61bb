package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/natslimit/natslimit/fabric/frame"
	"github.com/natslimit/natslimit/fabric/internal/connect"
	"github.com/natslimit/natslimit/fabric/internal/endpoint"
	"github.com/natslimit/natslimit/fabric/internal/notice"
	"github.com/natslimit/natslimit/fabric/internal/subscribe"
	"github.com/natslimit/natslimit/fabric/internal/survey"
	"github.com/natslimit/natslimit/fabric/internal/wait"
	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/membership"
)

// Exam describes a node that is to run on a connection.
type Exam struct {
	Prefix string
	Store  kv.Store
	// Strict says that a rule needs JetStream.
	Strict bool
	// Lifetimes has, for each such rule, how long its entries must last. If it is empty, any one bucket will do.
	Lifetimes []time.Duration
	// StrictTime is how long a strict check may take. Zero means as long as it needs.
	StrictTime time.Duration
	// Serves lists the subjects on which the node would answer.
	Serves []subscribe.Subscription
	// ClientInboxes are the inbox prefixes of its clients. If there are none, the usual ones are
	// tried, and a refusal is only a warning.
	ClientInboxes []string
}

// Grade is how a part of an Exam went.
type Grade string

// The grades.
const (
	Works Grade = "ok"
	Warns Grade = "warn" // a node would serve, but lack a feature
	Fails Grade = "fail"
)

// Finding is the outcome of a part of an Exam.
type Finding struct {
	Grade Grade  `json:"result"`
	What  string `json:"check"`
	// Detail holds the fix, unless the part works.
	Detail string `json:"detail,omitempty"`
}

// examiner is the id under which an exam talks. It only ever says goodbye, so no node takes it for a member.
const examiner membership.ID = 1

// Examine tries all that a node needs of NATS, on a connection that nothing else uses. It takes no
// request, joins no cluster and leaves nothing behind, and lasts a little longer than a heartbeat.
func Examine(ctx context.Context, nc *nats.Conn, exam Exam) []Finding {
	// Refusals are expected, and the library's default handler would print them.
	nc.SetErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
	x := &examination{Exam: exam, nc: nc, ctx: ctx}
	x.tryPayload()
	x.listen()
	x.trySubscriptions()
	x.tryPublishing()
	x.tryStore()
	return x.findings
}

// examination is an Exam under way.
type examination struct {
	Exam
	nc       *nats.Conn
	ctx      context.Context
	findings []Finding
	// nodes has the buckets of each running node. Those of a node that sends no notices are zero.
	nodes map[string]notice.Notice
	// full is set if one of them says that JetStream has no storage left.
	full bool
	// deaf is set if heartbeats cannot be heard. Nodes may then be running although none is known.
	deaf bool
}

// note records a finding. Without an error it works, and has the detail. With one it gets the grade otherwise.
func (x *examination) note(what, detail string, err error, otherwise Grade) {
	if err != nil {
		x.findings = append(x.findings, Finding{Grade: otherwise, What: what, Detail: err.Error()})
	} else {
		x.findings = append(x.findings, Finding{Grade: Works, What: what, Detail: detail})
	}
}

var errNotPermitted = errors.New("refused; add it to the NATS user's permissions")

// try returns what the server says to an action.
func (x *examination) try(action func() error) error {
	before := x.nc.LastError()
	ctx, cancel := context.WithTimeout(x.ctx, 5*subscribe.FlushTimeout)
	defer cancel()
	actionErr := action()
	flushErr := x.nc.FlushWithContext(ctx)
	if err := cmp.Or(actionErr, flushErr); err != nil {
		return err
	}
	switch err := x.nc.LastError(); {
	case err == nil || errors.Is(err, before):
		return nil
	case errors.Is(err, nats.ErrPermissionViolation):
		return errNotPermitted
	default:
		return connect.Conceal(err, &x.nc.Opts)
	}
}

func (x *examination) trySubscribe(subject, queue string) error {
	return x.try(func() error {
		sub, err := x.nc.QueueSubscribeSync(subject, queue)
		if err != nil {
			return err
		}
		return sub.Unsubscribe()
	})
}

func (x *examination) tryPayload() {
	err := x.try(func() error { return nil }) // an account's limit is known after a round trip
	size := int(x.nc.MaxPayload())
	if err == nil && size < endpoint.MinPayload {
		err = errors.New(endpoint.SmallPayload(size))
	}
	x.note("max_payload", fmt.Sprint(size, " bytes"), err, Fails)
}

// listen hears the running nodes' heartbeats.
func (x *examination) listen() {
	subject := x.Prefix + ".heartbeat.*"
	beats := make(chan *nats.Msg, notice.MaxPeers)
	var sub *nats.Subscription
	err := x.try(func() (err error) {
		sub, err = x.nc.ChanSubscribe(subject, beats)
		return err
	})
	x.deaf = err != nil
	if !x.deaf {
		wait.Pause(x.ctx, membership.Beat+membership.Beat/4)
	}
	_ = sub.Unsubscribe() // fails only when there is none
	x.nodes = map[string]notice.Notice{}
	for len(beats) > 0 {
		beat := <-beats
		id := strings.TrimPrefix(beat.Subject, x.Prefix+".heartbeat.")
		if id != examiner.String() { // another examination may be running
			x.nodes[id], _ = notice.Read(beat.Header.Get(notice.Header))
			about, _ := survey.ReadAbout(beat.Header.Get(survey.AboutHeader))
			x.full = x.full || about.StoreFull
		}
	}
	x.note("subscribe to "+subject, fmt.Sprint("running nodes heard: ", len(x.nodes)), err, Fails)
}

func (x *examination) trySubscriptions() {
	inbox := x.Prefix + ".node." + examiner.String()
	inboxErr := x.trySubscribe(inbox, "")
	x.note("subscribe to "+x.Prefix+".node.*", "", inboxErr, Fails)
	for _, s := range x.Serves {
		grade := Fails
		if s.Feature != "" {
			grade = Warns
		}
		// In the queue group, the exam would take requests from the nodes. So it joins the group only if it
		// has to, and if surely no node runs.
		err := x.trySubscribe(s.Subject, "")
		switch {
		case err == nil:
		case s.Queue != "" && !x.deaf && len(x.nodes) == 0:
			err = x.trySubscribe(s.Subject, s.Queue)
		case s.Queue != "":
			err = fmt.Errorf("%w (one for the queue group %s alone would do, but cannot be tried beside running nodes)", err, s.Queue)
		}
		if err != nil && s.Feature != "" {
			err = fmt.Errorf("%s is off: %w", s.Feature, err)
		}
		what := "subscribe to " + cmp.Or(s.Grant, s.Subject)
		// A permission list that was written before the subject existed is no cause for a warning.
		if s.Shortcut && err != nil {
			x.note(what, err.Error()+"; this costs only speed", nil, grade)
			continue
		}
		x.note(what, "", err, grade)
	}
	if inboxErr == nil {
		x.tryRoom(inbox)
	}
}

// tryRoom makes as many subscriptions at once as a node has.
func (x *examination) tryRoom(subject string) {
	needed := 3 + len(x.Serves) // with its inbox, heartbeats and JetStream's replies
	var subs []*nats.Subscription
	err := x.try(func() error {
		for range needed {
			sub, err := x.nc.SubscribeSync(subject)
			if err != nil {
				return err
			}
			subs = append(subs, sub)
		}
		return nil
	})
	for _, sub := range subs {
		_ = sub.Unsubscribe() // fails only on a closed connection
	}
	if errors.Is(err, nats.ErrMaxSubscriptionsExceeded) {
		err = fmt.Errorf("too few are allowed; raise max_subscriptions of the server, account or user to %d or more", needed)
	}
	x.note(fmt.Sprint("hold ", needed, " subscriptions"), "", err, Fails)
}

// tryPublishing sends to each kind of subject that a node sends to, in ways that no node or client acts on.
func (x *examination) tryPublishing() {
	publish := func(subject string, data []byte) error {
		return x.try(func() error { return x.nc.Publish(subject, data) })
	}
	farewell := new(frame.Packer).Seal(nil, &frame.Header{From: examiner, State: membership.Left, Time: time.Now().UnixNano()})
	x.note("publish to "+x.Prefix+".heartbeat.*", "", publish(x.Prefix+".heartbeat."+examiner.String(), farewell), Fails)
	x.note("publish to "+x.Prefix+".node.*", "", publish(x.Prefix+".node."+endpoint.NoNode, nil), Fails)
	for _, inbox := range x.ClientInboxes {
		x.note("reply to "+inbox+".>", "", publish(inbox+"."+endpoint.NoNode+"."+endpoint.NoNode, nil), Fails)
	}
	if len(x.ClientInboxes) > 0 {
		return
	}
	usualInboxes := []struct{ prefix, clients string }{{"_INBOX", "with the default inbox"}, {"_R_", "in other accounts"}}
	for _, usual := range usualInboxes {
		err := publish(usual.prefix+"."+endpoint.NoNode+"."+endpoint.NoNode, nil)
		if err != nil {
			err = fmt.Errorf("%w if there are clients %s, unless it has allow_responses", err, usual.clients)
		}
		x.note("reply to "+usual.prefix+".>", "", err, Warns)
	}
}
