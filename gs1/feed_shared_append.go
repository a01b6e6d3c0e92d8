package gs1

import (
	"cmp"
	"context"
	"fmt"
)

// appendShared appends the frame that stage makes to the shared log. It calls stage
// again whenever another feed's record, or a snapshot, has gone in first.
func (f *Feed) appendShared(ctx context.Context, stage stager) error {
	s := f.shared
	if s.queue != nil {
		return f.enqueueShared(ctx, stage)
	}
	ctx, release := s.bind(ctx)
	defer release()
	if err := f.turn.Lock(ctx); err != nil {
		return err
	}
	defer f.turn.Unlock()

	caughtUp := false
	for {
		record, after, err := f.nextRecord(stage)
		if err != nil && !caughtUp && f.closing.Err() == nil {
			// A refusal, or the finding that nothing has changed, may rest on what another feed has replaced.
			if err := f.catchUp(ctx); err != nil {
				return err
			}
			caughtUp = true
			continue
		}
		if err != nil {
			return err
		}

		number, err := s.log.Append(ctx, after, record.encode())
		if err != nil {
			return err
		}
		if number == 0 { // another feed came first
			if err := f.catchUp(ctx); err != nil {
				return err
			}
			continue
		}

		if err := f.apply(number, record); err != nil {
			return err
		}
		if record.kind == recordFrame {
			return nil
		}
	}
}

// nextRecord returns the record of the frame that stage makes, or a snapshot if
// that has to come first. The record is valid only right after record number after.
func (f *Feed) nextRecord(stage stager) (record sharedRecord, after uint64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	record, err = f.nextRecordLocked(stage)
	return record, f.shared.applied, err
}

// nextRecordLocked is nextRecord for a caller that holds f.mu. A nil stage asks for a snapshot.
func (f *Feed) nextRecordLocked(stage stager) (sharedRecord, error) {
	if f.closing.Err() != nil {
		return sharedRecord{}, cmp.Or(context.Cause(f.shared.ctx), errFeedClosed)
	}
	if f.shared.snapshot == 0 {
		// A record that rests on an old state would give the log a second history.
		return sharedRecord{}, errNoSnapshot()
	}
	if stage == nil {
		return f.snapshotRecordLocked(), nil
	}

	staged, err := stage()
	if err != nil {
		return sharedRecord{}, err
	}
	if f.log.isFull() {
		return f.snapshotRecordLocked(), nil
	}
	return frameRecord(f.log.head(), staged), nil
}

func frameRecord(at cursor, staged stagedFrame) sharedRecord {
	return sharedRecord{version: staged.version(), kind: recordFrame, at: at, frames: []Frame{staged.frame}, staged: &staged}
}

func (f *Feed) snapshotRecordLocked() sharedRecord {
	// Only a writer trims, and only what its own log has dropped.
	f.shared.requestTrim(f.log.oldest().number)
	frames := f.snapshotLocked()
	return sharedRecord{version: versionFor(frames...), kind: recordSnapshot, at: f.log.head(), frames: frames}
}

// decodeAndApply takes a record from [SharedLog.Follow].
func (f *Feed) decodeAndApply(number uint64, encoded []byte) error {
	if number <= f.lastApplied() {
		return nil // this feed wrote the record, and applied it then
	}
	record, err := decodeRecord(encoded)
	if err != nil {
		return fmt.Errorf("record %d: %w", number, err)
	}
	return f.apply(number, record)
}

// apply adds a record of the shared log to the feed, unless the feed has it already.
func (f *Feed) apply(number uint64, record sharedRecord) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.applyLocked(number, record)
}

func (f *Feed) applyLocked(number uint64, record sharedRecord) error {
	s := f.shared
	if number <= s.applied {
		return nil
	}
	head := f.log.head()
	if s.started && record.at.run != head.run {
		return errLogReplaced
	}

	resumesEarlier := record.kind == recordSnapshot && number > s.applied+1 && record.at.position < head.position
	if s.started && resumesEarlier {
		return errLogReplaced // the log has gone back, grown again, and been trimmed past what would show that
	}

	// A record does not follow if those before it were trimmed before they came. Frames
	// are then passed over until the next snapshot, and clients are told of the gap.
	follows := s.started && record.at == head
	switch {
	case record.kind == recordSnapshot:
		start := segmentStart{number: number, at: record.at, snapshot: record.frames}
		switch {
		case !follows:
			f.restartLocked(start)
		case f.log.isFull():
			f.log.begin(start)
		default:
			// A segment for each snapshot that only renews the last would take memory without bound.
			f.log.index.noteEndings(start.snapshot)
		}
		f.followIndexLocked()
		s.started = true
		s.snapshot = number
	case follows && record.staged != nil:
		f.commitLocked(record.staged)
	case follows:
		f.sids.replay(&record.frames[0])
		f.pushLocked(record.frames[0])
	case record.at.position > head.position:
		s.snapshot = 0
	}

	s.applied = number
	s.catchingUp.reach(number)
	return nil
}

// restartLocked has the feed go on from a snapshot that does not follow its log.
func (f *Feed) restartLocked(start segmentStart) {
	f.log.restart(start)
	f.sids = newFeedSender(f.opts)
	f.sids.restore(start.snapshot, nil)

	f.logGrew.Broadcast()
	for q := range f.views.clients {
		q.noteOvertaken()
	}
}
