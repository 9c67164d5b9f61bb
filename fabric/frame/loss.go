package frame

import "math"

// Loss says that kept usage may have been lost. Nodes pass it on in heartbeats and state files, so that a report
// can say so for as long as the period can be asked for.
type Loss struct {
	Cause Cause
	// Subject is a node's id or the hash of a name, as the cause says. Zero stands for any.
	Subject uint64
	// The usage was that of some time from From to Until.
	From, Until int64
	// Seen is when a node that vanished was last heard, on its own clock. Mended says that it was heard then, with
	// nothing lost, and takes back a loss that was Seen earlier. Until is then when that became known.
	Seen   int64
	Mended bool
}

// Cause is why usage may have been lost.
type Cause uint8

// The causes. One that is unknown counts as a loss too.
const (
	Vanished     Cause = iota + 1 // the node Subject went, and may have taken spending that it had not sent
	Evicted                       // counters of the limit Subject were evicted
	ReplicasLost                  // some keys went with all their replicas
	StateLost                     // a node started without the counts that it should have had
	NotKept                       // the limit Subject has kept usage only since Until
	LeftStrict                    // the limit Subject counted on JetStream until Until, and no longer does
	Shadowed                      // the shadow limit Subject let checks go ahead that it did not count
	Uncounted                     // the limit Subject has counted its unlimited keys only since Until
	LeftCalendar                  // the strict limit Subject had another calendar until Until
)

// LossBytes is the most bytes that a Loss takes in a frame.
const LossBytes = 40

func (o *output) losses(losses []Loss) {
	o.array(len(losses))
	for _, l := range losses {
		o.ints(int64(l.Cause), int64(l.Subject), l.From, l.Until, l.Seen, number(l.Mended))
	}
}

func (f *fields) losses() (losses []Loss) {
	for list := f.array(); list.more(); {
		l := list.array()
		losses = append(losses, Loss{
			Cause: Cause(l.int(1, math.MaxUint8)), Subject: l.count(), From: l.time(), Until: l.time(), Seen: l.time(), Mended: l.flag(),
		})
		l.close()
	}
	return losses
}
