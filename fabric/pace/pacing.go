// Package pace decides when, and to how many peers, a node gossips. The fuller and busier its keys are,
// the sooner and wider it sends. docs/internals/gossip.md gives the formulas.
//
// [Pacing] is the settings. Each key has [Signals], and a node's one [Controller] follows the highest.
//
// # Invariants
//
// Every signal lies between 0 and 1. Pacing sends nothing and decides no check: it only sets how soon
// counts travel. So a pressure that is lost, late or heard twice changes the pace and nothing else.
//
// # Locks
//
// There are none. Checks reach the controller through atomic values, and the caller guards each key's Signals.
package pace

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// Pacing sets when, and to how many peers, a node gossips. Both follow from two signals between
// 0 and 1: pressure, how full the fullest key is, and velocity, how fast the busiest one fills.
type Pacing struct {
	// BaseInterval is the time between rounds when both signals are zero; MinInterval is the least.
	BaseInterval, MinInterval time.Duration
	// PressureWeight and Beta say how strongly pressure and velocity shorten the interval.
	PressureWeight, Beta float64
	// FanOutMin and FanOutMax are the peers in a round at no pressure and at full pressure.
	FanOutMin, FanOutMax int
	// FanOutPhi shapes the curve between them: above 1, the fan-out rises late.
	FanOutPhi float64
	// AttackAlpha and ReleaseAlpha smooth a rising and a falling signal. A silent key's signals
	// also lose ReleaseAlpha of their value every BaseInterval.
	AttackAlpha, ReleaseAlpha float64
}

// DefaultPacing returns the default settings.
func DefaultPacing() Pacing {
	return Pacing{
		BaseInterval: time.Second, MinInterval: 50 * time.Millisecond,
		PressureWeight: 4, Beta: 1,
		FanOutMin: 3, FanOutMax: 9, FanOutPhi: 2,
		AttackAlpha: 0.5, ReleaseAlpha: 0.1,
	}
}

// Validate returns every problem with the settings, under their names in the config file.
func (p Pacing) Validate() error {
	var problems []error
	need := func(ok bool, name, rule string) {
		if !ok {
			problems = append(problems, fmt.Errorf("gossip.%s must be %s", name, rule))
		}
	}
	need(p.BaseInterval >= time.Millisecond && p.BaseInterval <= time.Minute, "base_interval", "from 1ms to 1m")
	need(p.MinInterval >= time.Millisecond && p.MinInterval <= max(p.BaseInterval, time.Millisecond),
		"min_interval", "from 1ms to gossip.base_interval")
	need(p.PressureWeight >= 0 && p.PressureWeight <= 1e6, "pressure_weight", "from 0 to 1000000")
	need(p.Beta >= 0 && p.Beta <= 1e6, "beta", "from 0 to 1000000")
	need(p.FanOutMin >= 1, "fan_out_min", "at least 1")
	need(p.FanOutMax >= p.FanOutMin && p.FanOutMax <= 4096, "fan_out_max", "from gossip.fan_out_min to 4096")
	need(p.FanOutPhi > 0 && p.FanOutPhi <= 100, "fan_out_phi", "above 0 and at most 100")
	need(p.AttackAlpha > 0 && p.AttackAlpha <= 1, "attack_alpha", "above 0 and at most 1")
	need(p.ReleaseAlpha > 0 && p.ReleaseAlpha < 1, "release_alpha", "above 0 and below 1")
	return errors.Join(problems...)
}

// Interval returns the time between rounds.
func (p Pacing) Interval(pressure, velocity float64) time.Duration {
	urgency := (1 + p.PressureWeight*pressure) * (1 + p.Beta*velocity)
	return max(p.MinInterval, time.Duration(float64(p.BaseInterval)/urgency))
}

// FanOut returns the number of peers in a round.
func (p Pacing) FanOut(pressure float64) int {
	return p.FanOutMin + int(float64(p.FanOutMax-p.FanOutMin)*math.Pow(pressure, p.FanOutPhi))
}
