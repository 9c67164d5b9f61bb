package service

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/nats-io/nuid"

	"github.com/natslimit/natslimit/api/internal/tally"
	"github.com/natslimit/natslimit/api/internal/wire"
	"github.com/natslimit/natslimit/limiter"
)

func (s *Service) identity(version string) micro.ServiceIdentity {
	self := s.node.Status().Members[0]
	return micro.ServiceIdentity{
		Name: name, ID: nuid.Next(), Version: semVer(version),
		Metadata: map[string]string{"prefix": s.node.Prefix(), "node_id": self.ID, "node_name": self.Name},
	}
}

// discovery answers the requests of the NATS service API. micro.AddService would do that too, but
// it expects each reply before the handler returns, hides the subscriptions that Stop must wait
// for, and replies to any subject.
func (s *Service) discovery(id micro.ServiceIdentity) []limiter.Subscription {
	return slices.Concat(
		s.answerVerb(micro.PingVerb, id, func() ([]byte, error) {
			return json.Marshal(micro.Ping{ServiceIdentity: id, Type: micro.PingResponseType})
		}),
		s.answerVerb(micro.InfoVerb, id, func() ([]byte, error) { return json.Marshal(s.info(id)) }),
		s.answerVerb(micro.StatsVerb, id, func() ([]byte, error) { return json.Marshal(s.endpointStats(id)) }),
	)
}

func (s *Service) answerVerb(verb micro.Verb, id micro.ServiceIdentity, encode func() ([]byte, error)) (subs []limiter.Subscription) {
	handle := s.guarded(func(m *nats.Msg) {
		reply, err := encode()
		if err == nil {
			err = m.Respond(reply)
		}
		if err != nil {
			s.drop("the reply could not be sent", "error", err.Error())
		}
	})
	subject := micro.APIPrefix
	for _, token := range []string{verb.String(), id.Name, id.ID} {
		subject += "." + token
		subs = append(subs, limiter.Subscription{
			Subject: subject, Feature: "service discovery", Handler: handle, Messages: otherQueue, Bytes: otherQueueBytes,
		})
	}
	return subs
}

func (s *Service) info(id micro.ServiceIdentity) micro.Info {
	info := micro.Info{ServiceIdentity: id, Type: micro.InfoResponseType, Description: "Distributed rate limiter"}
	for _, e := range s.endpoints {
		described := micro.EndpointInfo{Name: e.name, Subject: e.subject, QueueGroup: name}
		if subject := s.direct.subjectOf(e); subject != "" {
			described.Metadata = map[string]string{"direct_subject": subject}
		}
		info.Endpoints = append(info.Endpoints, described)
	}
	return info
}

func (s *Service) endpointStats(id micro.ServiceIdentity) micro.Stats {
	stats := micro.Stats{ServiceIdentity: id, Type: micro.StatsResponseType, Started: s.started.UTC()}
	for _, e := range s.endpoints {
		var totals tally.Totals
		e.requests.AddTo(&totals)
		es := &micro.EndpointStats{
			Name: e.name, Subject: e.subject, QueueGroup: name,
			NumRequests: int(totals.Duration.Count), NumErrors: int(e.refusals.Load()),
			ProcessingTime: time.Duration(totals.Duration.Sum * float64(time.Second)),
		}
		es.AverageProcessingTime = es.ProcessingTime / time.Duration(max(es.NumRequests, 1))
		if err := e.lastError.Load(); err != nil {
			es.LastError = err.Error()
		}
		stats.Endpoints = append(stats.Endpoints, es)
	}
	// Every node answers here, and so one that its peers cannot hear can still say why.
	stats.Endpoints[0].Data = wire.EncodeHealth(s.Causes(), s.node.Status().Warnings)
	return stats
}

// SemVer allows no empty identifier, and no leading zero in a number outside the build metadata.
const (
	number     = `(0|[1-9]\d*)`
	preRelease = `(` + number + `|\d*[A-Za-z-][0-9A-Za-z-]*)`
	build      = `[0-9A-Za-z-]+`
)

var (
	semVerShape = regexp.MustCompile(`^` + number + `\.` + number + `\.` + number +
		`(-` + preRelease + `(\.` + preRelease + `)*)?(\+` + build + `(\.` + build + `)*)?$`)
	notIdentifier = regexp.MustCompile(`[^0-9A-Za-z]+`)
)

// semVer fits any version text to the format that the service API demands.
func semVer(version string) string {
	if v := strings.TrimPrefix(version, "v"); semVerShape.MatchString(v) {
		return v
	}
	if text := strings.Trim(notIdentifier.ReplaceAllString(version, "-"), "-"); text != "" {
		return "0.0.0+" + text
	}
	return "0.0.0"
}
