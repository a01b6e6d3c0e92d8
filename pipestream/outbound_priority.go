package pipestream

import (
	"time"

	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// Entities go one after the other, so that the first can be handled the sooner. Some take
// turns instead, a packet each, and together get half of the link. A long payload does, or
// the entities behind it would wait for all of it. So does one whose header is stuck in the
// queue of a slow link, until that has arrived: the peer has its PENDING, and may not wait long.

// overdueAfter is how long a header may take before it goes ahead of the queue.
const overdueAfter = 250 * time.Millisecond

func (o *outbound) takeTurns(on bool) {
	o.stream.SetPriority(entityUrgency, on)
}

func (s *sender) overdueLocked(rec *ledger.Out) {
	s.outboundLocked(rec).takeTurns(true)
}

// arrivedLocked puts the rest of a payload back in its place. A small one has too little left for that to pay.
func (s *sender) arrivedLocked(rec *ledger.Out) {
	o := s.outboundLocked(rec)
	if size := o.plan.Size; size > smallPayload && size <= ledger.LongPayload {
		o.takeTurns(false)
	}
}
