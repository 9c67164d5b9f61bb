package model

import (
	"slices"
	"time"
)

// This file plays the steps that change the nodes and the network. It leaves out the two things after
// which the manual promises nothing: the loss of the last node, and a node that knows of no other because
// it started out of their reach, or because all that it met have said goodbye.

// meetingTime is how long a new node takes to be heard, and to hear its peers.
const meetingTime = 5 * time.Millisecond

// start starts a node that can reach what another can, and reports whether it did. It does not if the new
// node might meet no peer.
func (p *player) start(beside int) bool {
	mayNotAnswer := p.frozen[beside] || p.offline[beside] || p.garbled
	if mayNotAnswer || !p.Ready(beside) {
		return false
	}
	p.Start(beside)
	p.running = append(p.running, p.started)
	p.started++
	p.alone = false
	p.lastStart = p.Now()
	p.sleep(meetingTime)
	return true
}

func (p *player) othersServe(node int) bool {
	return slices.ContainsFunc(p.running, func(other int) bool { return other != node && p.Ready(other) })
}

func (p *player) remove(node int) {
	p.running = slices.DeleteFunc(p.running, func(other int) bool { return other == node })
}

// stop has a node say goodbye. That counts as a crash if faults may keep the others from hearing it.
func (p *player) stop(node int) {
	if p.networkInDoubt(p.Now()) {
		if !p.lastStart.Before(p.open(p.Now()).from) {
			return // it may be the only node that a new one has met
		}
		p.noteCrash(node, p.Now())
	}
	p.remove(node)
	p.leaving = append(p.leaving, node)
	p.Stop(node)
}

func (p *player) roll(step Step) {
	for range step.Times {
		old := p.running[0]
		if p.networkInDoubt(p.Now()) {
			return
		}
		if started := p.start(old); !started {
			return
		}
		fresh := p.started - 1
		p.Pass(patience, func() bool { return p.Ready(fresh) })
		if !p.Ready(fresh) {
			return
		}
		p.stop(old)
		p.Pass(patience, func() bool { return p.Gone(old) })
		p.call(Step{Do: Allow, Node: len(p.running) - 1, Rule: step.Rule, Cost: step.Cost, Plan: step.Plan, Anchor: step.Anchor})
	}
}

func (p *player) rollOut() {
	old := slices.Clone(p.running)
	allReady := func() bool { return !slices.ContainsFunc(p.running, func(node int) bool { return !p.Ready(node) }) }
	if p.networkInDoubt(p.Now()) || !allReady() {
		return
	}
	for _, node := range old {
		p.start(node)
	}
	for _, node := range old {
		p.stop(node)
	}
	p.Pass(patience, allReady)
}

func (p *player) fault(step Step, node int) {
	if step.Do == Kill {
		if p.othersServe(node) {
			p.noteCrash(node, p.Now())
			p.remove(node)
			p.Kill(node)
		}
		return
	}
	p.noteCut(p.Now())
	p.leaving = slices.DeleteFunc(p.leaving, p.Gone)
	for _, leaving := range p.leaving {
		p.noteCrash(leaving, p.Now())
	}
	all := slices.Concat(p.running, p.leaving)
	switch step.Do {
	case Freeze:
		p.frozen[node] = true
		p.Freeze(node)
	case Split:
		p.split(step, all)
	case Cut:
		p.Cut(node, p.running[step.Other%len(p.running)])
	case Disconnect:
		p.disconnect(node)
	case Outage:
		p.disconnect(all...)
	case Garble:
		p.garbled = true
		p.Garble()
	}
}

func (p *player) split(step Step, all []int) {
	var side []int
	for i := range step.Times {
		side = append(side, p.running[(step.Node+i)%len(p.running)])
	}
	for _, inside := range side {
		for _, outside := range all {
			if !slices.Contains(side, outside) {
				p.Cut(inside, outside)
				p.Cut(outside, inside)
			}
		}
	}
}

func (p *player) disconnect(nodes ...int) {
	for _, node := range nodes {
		p.offline[node] = true
		p.Disconnect(node)
	}
}

func (p *player) heal() {
	p.Heal()
	p.noteHeal(p.Now())
	clear(p.frozen)
	clear(p.offline)
	p.garbled = false
}
