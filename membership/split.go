package membership

import "slices"

// View returns the membership as a node in the given state sees it now. Its split is the one that
// this node sees, lowered to the smallest fraction that a member reports.
func (t *Table[T]) View(self State, now int64) View {
	v := View{Members: make([]ID, 0, len(t.all)+1), Owners: make([]ID, 0, len(t.all)+1)}
	for _, p := range t.all {
		if p.live {
			v.Members = append(v.Members, p.ID)
			if p.State == Ready {
				v.Owners = append(v.Owners, p.ID)
			}
		}
	}
	v.Members = insertSorted(v.Members, t.self)
	if self == Ready {
		v.Owners = insertSorted(v.Owners, t.self)
	}
	own := t.Split(now)
	v.Split = t.lowerToReported(own, v.Members)
	switch {
	case v.Split == nil:
		t.lateJoinerUntil = 0
	case own == nil:
		t.lateJoinerUntil = now + t.patience
	case v.Split.Whole == 0:
		v.Split.Whole = 1 // this side has no fraction, and 0/1 says so in a form that callers can divide by
	}
	return v
}

func insertSorted(ids []ID, id ID) []ID {
	i, _ := slices.BinarySearch(ids, id)
	return slices.Insert(ids, i, id)
}

// Split returns the split that this node sees for itself, or nil if no peer is missing.
//
// Each side may use its fraction of a limit, so the fractions must add up to one at most, though the
// sides cannot talk. If five nodes split into three and two, the sides get 3/5 and 2/5. Present counts this
// side's nodes, and Whole adds the missing ones. Three cases need care:
//
//   - Nodes that came and vanished in turn, as in a crash loop under new names, count as one. Otherwise
//     each crash would shrink the fraction further. So Whole adds the most missing nodes that were members at
//     one time. The nodes beyond a real split were all members when it happened, and so they all count.
//   - Nodes that joined after the split began are not counted in Present, since the other side does not
//     know of them and has not lowered its own fraction for them.
//   - Such late joiners get no fraction if they are later cut off in a minority. The rest may count several
//     of them as one, by the first rule, and so leave no room for each to take a fraction. Present and Whole
//     are then zero.
func (t *Table[T]) Split(now int64) *Split {
	var missing []*Peer[T]
	var missingIDs []ID
	firstSilence := now
	for _, p := range t.all {
		if t.Missing(p, now) {
			missing = append(missing, p)
			missingIDs = append(missingIDs, p.ID)
			firstSilence = min(firstSilence, p.heard)
		}
	}
	if len(missing) == 0 {
		t.splitSince = 0
		return nil
	}
	if t.splitSince == 0 {
		t.splitSince = now
	}
	// When the first missing nodes no longer count, the split dates from the first that still does.
	t.splitSince = max(t.splitSince, firstSilence)

	s := &Split{Present: 1, Side: []ID{t.self}, Missing: missingIDs}
	liveOnSide := 1
	for _, p := range t.all {
		neverHeard := p.met == 0
		departedBefore := !p.live && p.heard < t.splitSince
		if neverHeard || departedBefore || slices.Contains(missingIDs, p.ID) {
			continue
		}
		// A node that departed during the split stays in Side, since what it spent counts against this side.
		s.Side = append(s.Side, p.ID)
		if p.live {
			liveOnSide++
		}
		if p.live && p.met <= t.splitSince {
			s.Present++
		}
	}
	slices.Sort(s.Side)

	beyond := mostAtOnce(missing)
	lateJoiner := now < t.lateJoinerUntil
	if lateJoiner && liveOnSide < beyond {
		s.Present = 0
	} else {
		s.Whole = s.Present + beyond
	}
	return s
}

// mostAtOnce returns the largest number of the peers that were members at one time. It tries each time
// at which one of them was last heard.
func mostAtOnce[T any](peers []*Peer[T]) (most int) {
	for _, last := range peers {
		members := 0
		for _, p := range peers {
			joined := p.met <= last.heard
			timedOut := last.heard-p.heard > int64(Timeout)
			if joined && !timedOut {
				members++
			}
		}
		most = max(most, members)
	}
	return most
}

// Missing reports whether a peer has fallen silent without a goodbye, and may be running out of sight.
//
// A member is missing as soon as it is suspect or a heartbeat is overdue. That is well before it times out,
// because each side of a split may use the whole limit until it notices. A peer stops being missing when
// it is heard again, when a new node takes its name, or when it has timed out and the table's patience has passed.
func (t *Table[T]) Missing(p *Peer[T], now int64) bool {
	if p.met == 0 || p.State == Left {
		return false
	}
	silence := now - p.heard
	if !p.Suspect && silence <= int64(overdue) {
		return false
	}
	if !p.live && silence > t.patience {
		return false
	}
	// Only a node that was met after the peer fell silent can be its restart. One of the same name
	// that ran beside it is another node.
	restarted := slices.ContainsFunc(t.all, func(other *Peer[T]) bool { return other.Name == p.Name && other.met > p.heard })
	return !restarted
}

// Lost counts the nodes that timed out and still count as missing.
func (t *Table[T]) Lost(now int64) (n int) {
	for _, p := range t.all {
		if !p.live && t.Missing(p, now) {
			n++
		}
	}
	return n
}

// lowerToReported lowers this node's own split, which may be nil, to the smallest fraction that a member
// reports. A node that joins during a split has never met the missing nodes, and without the reports it
// would use the whole limit. A node that has no fraction of its own takes a reported one.
func (t *Table[T]) lowerToReported(s *Split, members []ID) *Split {
	for _, p := range t.all {
		if !p.live || p.Whole == 0 {
			continue
		}
		if s == nil {
			s = &Split{Present: p.Present, Whole: p.Whole, Side: members}
			continue
		}
		reportIsSmaller := p.Present*s.Whole < s.Present*p.Whole
		if s.Whole == 0 || reportIsSmaller {
			s.Present, s.Whole = p.Present, p.Whole
		}
	}
	return s
}
