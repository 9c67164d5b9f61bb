package model

import (
	"math"
	"time"
)

// The costs that docs/reference/performance.md gives. Those of a check are for single checks on 25 nodes.
const (
	// MeasuredReplicas is the setting at which the costs of a check were measured.
	MeasuredReplicas = 3

	checkCPU   = 283_000 * time.Nanosecond
	allCPU     = 391_000 * time.Nanosecond
	checkBytes = 285
	keyBytes   = 406
)

// Use is the fraction of a node's cores and memory that a plan fills. The rest is for peaks, uneven
// placement, and the work of lost nodes.
const Use = 0.6

// Costs are what a cluster spends.
type Costs struct {
	// CheckCPU is the nodes' time for a check, and NATSCPU that of NATS and the caller.
	CheckCPU, NATSCPU time.Duration
	// CheckBytes pass between nodes for each check, and KeyBytes are resident for each copy of a key.
	CheckBytes, KeyBytes int64
}

// MeasuredCosts returns the costs that the bench has measured.
func MeasuredCosts() Costs {
	return Costs{CheckCPU: checkCPU, NATSCPU: allCPU - checkCPU, CheckBytes: checkBytes, KeyBytes: keyBytes}
}

// Demand is a load, and the nodes that are to carry it.
type Demand struct {
	// Rate is in checks a second.
	Rate           float64
	Keys, Replicas int64
	// NodeCores and NodeBytes are what each node has.
	NodeCores, NodeBytes float64
}

// Size is what a whole cluster needs.
type Size struct {
	Nodes, Cores, NATSCores float64
	// Memory is in bytes, and Traffic in bytes a second between nodes.
	Memory, Traffic float64
	// KeysEach is the copies that each node has if they are spread evenly.
	KeysEach float64
}

// Size returns what a demand needs. Beyond MeasuredReplicas, it takes the whole cost of a check to
// grow with the copies, which errs on the high side, since asking the owner does not.
func (c Costs) Size(d Demand) Size {
	replicas := float64(d.Replicas)
	work := d.Rate * max(1, replicas/MeasuredReplicas)
	copies := float64(d.Keys) * replicas
	s := Size{
		Cores: work * c.CheckCPU.Seconds(), NATSCores: work * c.NATSCPU.Seconds(),
		Memory: copies * float64(c.KeyBytes), Traffic: work * float64(c.CheckBytes),
	}
	s.Nodes = math.Ceil(max(replicas, s.Cores/(Use*d.NodeCores), s.Memory/(Use*d.NodeBytes)))
	s.KeysEach = copies / s.Nodes
	return s
}
