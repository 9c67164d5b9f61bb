package frame

// The lengths at which a heartbeat's array may end. It ends after its last field that is set.
const (
	beatToOrphans  = 14
	beatToEchoes   = 16
	beatToPlacing  = 17
	beatToStanding = 18
	beatToLosses   = 19
)

// sections writes each section of a header as an array, which is empty if the section is absent.
func (o *output) sections(h *Header) {
	o.span(h.Span, h.Time)
	o.beat(h.Beat)
	o.pull(h.Pull)
	o.chunk(h.Chunk)
}

func (o *output) span(s *Span, now int64) {
	if s == nil {
		o.array(0)
		return
	}
	o.array(3)
	o.uint(s.After)
	o.uint(s.Through)
	o.int(ago(s.AsOf, now))
}

// ago turns a recent time into one more than its age, which is far shorter to write. Zero stays zero.
func ago(t, now int64) int64 {
	if t == 0 {
		return 0
	}
	return 1 + max(0, now-t)
}

func (o *output) beat(b *Beat) {
	if b == nil {
		o.array(0)
		return
	}
	length := beatLength(b)
	o.array(length)
	o.int(protocol)
	o.flag(b.Hello)
	o.uint(b.Spread)
	o.flag(b.Clean)
	o.text(b.Name)
	o.text(b.Version)
	o.uint(b.Rules)
	o.int(int64(b.Keys))
	o.uint(b.Decisions)
	o.int(b.Interval)
	o.int(int64(b.FanOut))
	o.int(int64(b.Present))
	o.int(int64(b.Whole))
	o.nodeTimes(b.Orphans)
	if length >= beatToEchoes {
		o.int(int64(b.Abilities))
		o.nodeTimes(b.Echoes)
	}
	if length >= beatToPlacing {
		o.ints(int64(b.Replicas), int64(b.Placement), int64(b.Number), b.Since, int64(b.Lacking), b.LostUntil, number(b.Asks),
			b.Copied, int64(b.CopiedUnder))
	}
	if length >= beatToStanding {
		o.ints(int64(b.Owners), int64(b.OwnersDigest), int64(b.Returns), number(b.Outnumbered))
	}
	if length >= beatToLosses {
		o.losses(b.Losses)
	}
}

func beatLength(b *Beat) int {
	switch {
	case len(b.Losses) > 0:
		return beatToLosses
	case b.Standing != Standing{}:
		return beatToStanding
	case b.Placing != Placing{}:
		return beatToPlacing
	case b.Abilities != 0 || len(b.Echoes) > 0:
		return beatToEchoes
	}
	return beatToOrphans
}

func (o *output) pull(p *Pull) {
	switch {
	case p == nil:
		o.array(0)
	case p.Segments == "":
		o.ints(int64(p.ID), p.Since, int64(p.Cursor), int64(p.End))
	default:
		o.array(6)
		o.uint(p.ID)
		o.int(p.Since)
		o.uint(p.Cursor)
		o.uint(p.End)
		o.bits(p.Segments)
		o.flag(p.Fill)
	}
}

func (o *output) chunk(c *Chunk) {
	if c == nil {
		o.array(0)
		return
	}
	length := chunkLength(c)
	o.array(length)
	o.uint(c.ID)
	o.uint(c.Cursor)
	o.uint(c.Next)
	o.nodeTimes(c.Have)
	o.nodeTimes(c.Heard)
	if length >= chunkToSound {
		o.bits(c.Sound)
	}
	if length >= chunkToLosses {
		o.losses(c.Losses)
	}
}

// The lengths at which a chunk's array may end.
const (
	chunkToHeard  = 5
	chunkToSound  = 6
	chunkToLosses = 7
)

func chunkLength(c *Chunk) int {
	switch {
	case len(c.Losses) > 0:
		return chunkToLosses
	case c.Sound != "":
		return chunkToSound
	}
	return chunkToHeard
}
