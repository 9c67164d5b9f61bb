package wire

import (
	"encoding/json"
	"math"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

type status struct {
	Ready    bool     `json:"ready"`
	Causes   []string `json:"causes,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Prefix   string   `json:"prefix"`
	Members  []member `json:"members"`
	Missing  int      `json:"missing"`
	Replicas int      `json:"replicas,omitempty"`
	Pressure float64  `json:"pressure"`
	Velocity float64  `json:"velocity"`
	Fullest  []keyUse `json:"fullest,omitempty"`
}

type member struct {
	ID           string  `json:"id"`
	Name         string  `json:"name"`
	Version      string  `json:"version"`
	State        string  `json:"state"`
	Keys         int     `json:"keys"`
	Replicas     int     `json:"replicas,omitempty"`
	Lacking      int     `json:"keys_lacking_copies,omitempty"`
	Decisions    uint64  `json:"decisions"`
	IntervalMS   float64 `json:"interval_ms"`
	FanOut       int     `json:"fan_out"`
	SkewMS       float64 `json:"skew_ms"`
	RulesDiffer  bool    `json:"rules_differ"`
	ReloadFailed bool    `json:"reload_failed,omitempty"`
}

type keyUse struct {
	Rule  string `json:"rule"`
	Name  string `json:"name,omitempty"`
	Key   string `json:"key"`
	Used  int64  `json:"used"`
	Limit int64  `json:"limit"`
}

// EncodeStatus writes a node's status as JSON.
func EncodeStatus(prefix string, st limiter.Status, fullest []limiter.KeyUse) ([]byte, error) {
	out := status{
		Ready: st.Ready, Causes: st.Causes, Warnings: st.Warnings, Prefix: prefix, Members: make([]member, len(st.Members)),
		Missing: st.Missing, Replicas: st.Replicas, Pressure: st.Pressure, Velocity: st.Velocity,
	}
	for i, m := range st.Members {
		out.Members[i] = member{
			ID: m.ID, Name: m.Name, Version: m.Version, State: m.State, Keys: m.Keys, Replicas: m.Replicas, Lacking: m.LackingCopies, Decisions: m.Decisions,
			IntervalMS: toMillis(m.Interval), FanOut: m.FanOut, SkewMS: toMillis(m.Skew), RulesDiffer: m.RulesDiffer, ReloadFailed: m.ReloadFailed,
		}
	}
	for _, k := range fullest {
		out.Fullest = append(out.Fullest, keyUse{Rule: k.Rule, Name: k.Name, Key: k.Key, Used: k.Used, Limit: k.Limit})
	}
	return json.Marshal(out)
}

// DecodeStatus reads what EncodeStatus wrote. Its error is ErrBadReply.
func DecodeStatus(data []byte) (limiter.Status, error) {
	var in status
	if json.Unmarshal(data, &in) != nil || in.Members == nil {
		return limiter.Status{}, ErrBadReply
	}
	st := limiter.Status{
		Ready: in.Ready, Causes: in.Causes, Warnings: in.Warnings, Missing: in.Missing, Replicas: in.Replicas, Pressure: in.Pressure, Velocity: in.Velocity,
	}
	for _, m := range in.Members {
		st.Members = append(st.Members, limiter.Member{
			ID: m.ID, Name: m.Name, Version: m.Version, State: m.State, Keys: m.Keys, Replicas: m.Replicas, LackingCopies: m.Lacking, Decisions: m.Decisions,
			Interval: fromMillis(m.IntervalMS), FanOut: m.FanOut, Skew: fromMillis(m.SkewMS), RulesDiffer: m.RulesDiffer, ReloadFailed: m.ReloadFailed,
		})
	}
	return st, nil
}

func toMillis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func fromMillis(ms float64) time.Duration {
	return time.Duration(math.Round(ms*1000)) * time.Microsecond
}
