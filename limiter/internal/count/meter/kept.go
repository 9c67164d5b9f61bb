package meter

import (
	"time"

	"github.com/natslimit/natslimit/crdt"
)

// A calendar's counter that keeps usage has the slots of a finished period until the next period has ended. They
// count against no limit. Refunds and resets leave them alone, and only a settle can change them.

// ExportGrace is how much longer than that the slots stay, so that an export can end which began just before.
const ExportGrace = int64(5 * time.Minute)

// IsCalendar reports whether the scope's epochs are periods in a time zone. Only such a scope can keep usage.
func (s *Scope) IsCalendar() bool { return s.span == 0 }

// FirstKept returns the first epoch of which a calendar's counter that keeps usage has slots at a time.
func (s *Scope) FirstKept(now int64) int64 {
	p := s.periodAt(now)
	if now-p.start < ExportGrace {
		return p.epoch - 2
	}
	return p.epoch - 1
}

// KeptUntil returns until when a counter needs the slots of an epoch.
func (s *Scope) KeptUntil(epoch int64, keepsUsage bool) int64 {
	if keepsUsage {
		return s.Gone(epoch+1) + ExportGrace
	}
	return s.Gone(epoch)
}

// firstKept returns the first epoch whose slots must stay.
func (m *Meter) firstKept() int64 {
	if m.KeepsUsage {
		return m.Scope.FirstKept(m.now)
	}
	return m.oldest
}

// IsFinished reports whether an epoch is a period that has ended, and whose usage is still kept.
func (m *Meter) IsFinished(epoch int64) bool { return epoch >= m.firstKept() && epoch < m.oldest }

// ChargeFinished is Charge for an epoch that IsFinished.
func (m *Meter) ChargeFinished(epoch int64, writer uint64, units int64) bool {
	return m.Counter.Add(crdt.Slot{Epoch: epoch, Writer: writer, Value: units})
}

// clearedInLaterPeriod reports whether the counter was last cleared after the end of the period of a charge.
func (m *Meter) clearedInLaterPeriod(c Spending) bool {
	return m.IsFinished(c.Epoch) && m.Marks != nil && m.Marks.Cleared >= m.Scope.Start(c.Epoch+1)
}
