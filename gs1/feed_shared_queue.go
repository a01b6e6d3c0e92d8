package gs1

import (
	"container/list"
	"context"
	"slices"

	"github.com/triwire/triwire/internal/wake"
)

// A round trip to a shared log takes at most maxRoundFrames, and no more once they weigh maxRoundWeight.
const (
	maxRoundFrames = 256
	maxRoundWeight = 256 << 10
)

// A sharedQueue has the calls that wait to publish to a brokerLog. One goroutine stores
// their frames, many in each round trip, so that no caller's context ends another's write.
type sharedQueue struct {
	log  brokerLog
	wake wake.Signal

	calls list.List // of *sharedCall, oldest first; the Feed's mutex guards it
}

// A sharedCall is one caller's place in a sharedQueue.
type sharedCall struct {
	stage stager     // nil asks for a snapshot
	done  chan error // has room for the outcome

	// The Feed's mutex guards these.
	place    *list.Element
	caughtUp bool // the feed has caught up with the log since the call began
}

// A sharedRound is records that are valid only in their order, right after record number after.
type sharedRound struct {
	after   uint64
	records []sharedRecord
	calls   []*sharedCall // for each record, the call that it was made for
}

// enqueueShared is appendShared for a brokerLog.
func (f *Feed) enqueueShared(ctx context.Context, stage stager) error {
	s := f.shared
	call := &sharedCall{stage: stage, done: make(chan error, 1)}
	f.mu.Lock()
	call.place = s.queue.calls.PushBack(call)
	f.mu.Unlock()
	s.queue.wake.Send()

	var cause error
	select {
	case err := <-call.done:
		return err
	case <-ctx.Done():
		cause = context.Cause(ctx)
	case <-s.ctx.Done():
		cause = context.Cause(s.ctx)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	s.queue.calls.Remove(call.place)
	return cause
}

// finishLocked gives a call its outcome. The caller may have left already.
func (q *sharedQueue) finishLocked(call *sharedCall, err error) {
	q.calls.Remove(call.place)
	call.done <- err
}

// writeShared serves the queue until the log is given up.
func (f *Feed) writeShared() {
	s := f.shared
	for s.ctx.Err() == nil {
		round, doubted := f.nextRound()
		switch {
		case doubted:
			f.catchUpForQueue()
		case len(round.records) > 0:
			f.storeRound(round)
		default:
			select {
			case <-s.queue.wake:
			case <-s.ctx.Done():
			}
		}
	}
}

// nextRound makes records for the first calls in the queue, and finishes those that are refused. A refusal, or
// the finding that nothing has changed, is doubted until the feed has caught up: it may rest on what another has replaced.
func (f *Feed) nextRound() (round sharedRound, doubted bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	q := f.shared.queue
	for q.calls.Len() > 0 {
		call := q.calls.Front().Value.(*sharedCall)
		record, err := f.nextRecordLocked(call.stage)
		if err == nil {
			round = sharedRound{after: f.shared.applied, records: []sharedRecord{record}, calls: []*sharedCall{call}}
			f.extendRoundLocked(&round)
			return round, false
		}
		if !call.caughtUp && f.closing.Err() == nil {
			return sharedRound{}, true
		}
		q.finishLocked(call, err)
	}
	return sharedRound{}, false
}

// extendRoundLocked adds the frames of further calls to a round of one record. Each has to be staged
// as if those before it were stored, so their SIDs are moved on meanwhile, and then put back.
func (f *Feed) extendRoundLocked(round *sharedRound) {
	type savedEntry struct {
		live *entry[sent]
		was  entry[sent]
	}
	var saved []savedEntry
	defer func() {
		for _, s := range slices.Backward(saved) {
			*s.live = s.was
		}
	}()

	room := min(f.log.room(), maxRoundWeight)
	for next := round.calls[0].place.Next(); next != nil && len(round.records) < maxRoundFrames; next = next.Next() {
		call := next.Value.(*sharedCall)
		last := round.records[len(round.records)-1]
		if last.staged == nil || call.stage == nil {
			return
		}
		frame := &last.staged.frame
		room -= weigh(*frame)

		// A frame that begins, ends or forgets a SID changes more than can be put back.
		e := f.sids.open[frame.SID]
		if e == nil || frame.Final || !last.staged.counts || room < 0 {
			return
		}
		saved = append(saved, savedEntry{live: e, was: *e})
		f.sids.commit(frame, last.staged.next)

		staged, err := call.stage()
		if err != nil {
			return // the call is judged in a later round, by what has really been stored
		}
		at := cursor{run: last.at.run, position: last.at.position + 1}
		round.records = append(round.records, frameRecord(at, staged))
		round.calls = append(round.calls, call)
	}
}

// storeRound appends a round to the log. The calls whose records another feed came before stay in the queue.
func (f *Feed) storeRound(round sharedRound) {
	s := f.shared
	encoded := make([][]byte, len(round.records))
	for i, record := range round.records {
		encoded[i] = record.encode()
	}
	numbers, err := s.queue.log.AppendAll(s.ctx, round.after, encoded)

	f.mu.Lock()
	for i, call := range round.calls {
		if i >= len(numbers) {
			if err != nil {
				s.queue.finishLocked(call, err)
			}
			continue
		}
		applyErr := f.applyLocked(numbers[i], round.records[i])
		isWhatWasAsked := round.records[i].kind == recordFrame || call.stage == nil
		if isWhatWasAsked || applyErr != nil {
			s.queue.finishLocked(call, applyErr)
		}
	}
	f.mu.Unlock()

	if err == nil && len(numbers) < len(encoded) {
		f.catchUpForQueue()
	}
}

// catchUpForQueue catches up for the first calls in the queue, and fails them if it cannot.
func (f *Feed) catchUpForQueue() {
	q := f.shared.queue
	var calls []*sharedCall
	f.mu.Lock()
	for e := q.calls.Front(); e != nil && len(calls) < maxRoundFrames; e = e.Next() {
		calls = append(calls, e.Value.(*sharedCall))
	}
	f.mu.Unlock()

	err := f.catchUp(f.shared.ctx)

	f.mu.Lock()
	defer f.mu.Unlock()
	for _, call := range calls {
		call.caughtUp = true
		if err != nil {
			q.finishLocked(call, err)
		}
	}
}
