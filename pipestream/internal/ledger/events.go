package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// An EventKind says what the caller has to do.
type EventKind uint8

const (
	// Started means that In's payload may be read.
	Started EventKind = iota
	// Ended means that In is final: stop its streams and its handler.
	Ended
	// Withdrawn means that Out's stream is to be reset.
	Withdrawn
	// Resolved means that Out is over, with its children and its results.
	Resolved
	// Gathered means that the parent In has passed its policy, and waits for Done or Fail.
	Gathered
	// Changed means that In or Out has the event's Stat. Results are left out.
	Changed
	// Synced means that Sync is Done. Out is the parent whose children it covered, or nil.
	Synced
	// Overdue means that Out's header may be stuck behind other payloads, and should go ahead of them.
	Overdue
	// Arrived means that the header of an Out that was Overdue has reached the peer.
	Arrived
)

// An Event is about In, Out or Sync.
type Event struct {
	Kind EventKind
	In   *In
	Out  *Out
	Sync *Sync
	// Stat and, with YIELDED, Yield are set for Changed.
	Stat  wire.Stat
	Yield *wire.Yield
	// Cause is why an attempt failed, if Stat is RETRYING and that is known.
	Cause *wire.Error
}

// TakeEvents returns the events since the last call, and reuses spare.
func (l *Ledger) TakeEvents(spare []Event) []Event {
	clear(spare)
	events := l.events
	l.events = spare[:0]
	return events
}

func (l *Ledger) emit(e Event) {
	l.events = append(l.events, e)
}

// emitOutChanged gives a Changed event for o, if the caller is to hear of that status.
func (l *Ledger) emitOutChanged(o *Out, status wire.Status) {
	wanted := l.cfg.ReportAll || status.Stat.Pauses()
	if wanted && o.answers == nil {
		l.emit(Event{Kind: Changed, Out: o, Stat: status.Stat, Yield: status.Yield})
	}
}
