package gs1

import "context"

// A stagedFrame is numbered, and has yet to be added to a feed.
type stagedFrame struct {
	frame  Frame
	next   *state // of its SID, after the frame
	counts bool   // the frame moves its SID on, as a relayed ack or duplicate does not
}

// version returns the version of a stored log that holds the frame.
func (s *stagedFrame) version() int {
	appendsText := s.frame.Kind == KindPatch && s.next != nil && s.next.appended
	if appendsText {
		return fullVersion
	}
	return versionFor(s.frame)
}

// A stager makes a feed's next frame, and changes nothing. It is called with the feed's mutex held.
type stager func() (stagedFrame, error)

// publish implements publisher.
func (f *Feed) publish(ctx context.Context, sid uint64, compose composer) error {
	final := false
	err := f.append(ctx, func() (stagedFrame, error) {
		// The log remembers an end for longer than the sender keeps the SID's last state.
		if t := f.log.index.tracks[sid]; t != nil && t.ended && f.sids.get(sid) == nil {
			return stagedFrame{}, errEnded(sid)
		}
		frame, next, err := f.sids.prepare(sid, compose)
		final = frame.Final
		return stagedFrame{frame: frame, next: next, counts: true}, err
	})
	if err == nil && final {
		f.storeEnding(ctx, sid)
	}
	return err
}

// Relay publishes a copy of a frame that was numbered elsewhere, unchanged. The
// feed follows the SID's state as a receiver would, and leaves faults for its
// clients to report.
func (f *Feed) Relay(ctx context.Context, frame Frame) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := f.opts.checkPayload(frame.SID, frame.Payload); err != nil {
		return err
	}

	frame = frame.Clone()
	err := f.append(ctx, func() (stagedFrame, error) {
		if err := f.sids.admit(frame.SID); err != nil {
			return stagedFrame{}, err
		}
		if f.log.index.isForgotten(frame.SID) {
			return stagedFrame{}, errEnded(frame.SID)
		}
		next, counts := f.sids.examine(&frame)
		return stagedFrame{frame: frame, next: next, counts: counts}, nil
	})
	if err == nil && frame.Final {
		f.storeEnding(ctx, frame.SID)
	}
	return err
}

// append adds the frame that stage makes to the log, and first to wherever that is stored.
func (f *Feed) append(ctx context.Context, stage stager) error {
	switch {
	case f.shared != nil:
		return f.appendShared(ctx, stage)
	case f.journal != nil:
		return f.appendOnDisk(ctx, stage)
	}
	return f.appendInMemory(stage)
}

// appendInMemory has nothing to wait for, and so needs no turn.
func (f *Feed) appendInMemory(stage stager) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	staged, start, err := f.stageLocked(stage)
	if err != nil {
		return err
	}
	if start != nil {
		f.log.begin(*start)
	}
	f.commitLocked(&staged)
	return nil
}

// appendOnDisk takes the steps of appendInMemory, and writes to the journal between
// them without f.mu. The turn keeps the log and the SIDs from changing meanwhile.
func (f *Feed) appendOnDisk(ctx context.Context, stage stager) error {
	if err := f.turn.Lock(ctx); err != nil {
		return err
	}
	defer f.turn.Unlock()

	staged, start, err := f.stage(stage)
	if err != nil {
		return err
	}

	if start != nil {
		if err := f.journal.begin(*start); err != nil {
			return err
		}
		f.mu.Lock()
		f.log.begin(*start)
		f.mu.Unlock()
	}

	if err := f.journal.append(staged.frame); err != nil {
		return err
	}
	f.mu.Lock()
	dropped := f.commitLocked(&staged)
	f.mu.Unlock()

	f.journal.remove(dropped)
	return nil
}

// stage is stageLocked for a caller that does not hold f.mu.
func (f *Feed) stage(stage stager) (stagedFrame, *segmentStart, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stageLocked(stage)
}

// stageLocked returns the next frame and, if that needs a new segment, the segment's start.
func (f *Feed) stageLocked(stage stager) (stagedFrame, *segmentStart, error) {
	staged, err := stage()
	if err != nil {
		return stagedFrame{}, nil, err
	}
	if f.closing.Err() != nil {
		return stagedFrame{}, nil, errFeedClosed
	}

	needsNewFile := f.journal != nil && (f.journal.beginFailed || staged.version() > f.log.last().version)
	if !f.log.isFull() && !needsNewFile {
		return staged, nil, nil
	}
	start := f.log.nextStart(f.snapshotLocked(), staged.version())
	return staged, &start, nil
}

// commitLocked adds a staged frame to the feed. It returns the numbers of the segments that the log has dropped.
func (f *Feed) commitLocked(staged *stagedFrame) (dropped []uint64) {
	switch {
	case staged.frame.SID == ControlSID:
		f.sids.replay(&staged.frame)
	case staged.counts:
		f.sids.commit(&staged.frame, staged.next)
	}
	return f.pushLocked(staged.frame)
}

// pushLocked adds a frame to the log, and wakes the clients that may see it. It
// returns the numbers of the segments that the log has dropped.
func (f *Feed) pushLocked(frame Frame) (dropped []uint64) {
	position := f.log.last().end()
	dropped = f.log.push(frame)

	f.logGrew.Broadcast()
	for q := range f.views.watchers[frame.SID] {
		q.noteFrame(frame.SID, position)
	}
	f.followIndexLocked()
	return dropped
}

// followIndexLocked acts on the SIDs that have ended, or that the log has let go of.
func (f *Feed) followIndexLocked() {
	index := f.log.index
	for _, sid := range index.ended {
		f.scheduleExpiryLocked(sid)
	}
	for _, sid := range index.dropped {
		f.views.removeEverywhere(sid)
	}
	index.ended = nil
	index.dropped = nil
}
