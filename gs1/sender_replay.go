package gs1

// restore rebuilds the table from a snapshot and the frames that came after it.
func (s *sender) restore(snapshot, since []Frame) {
	for i := range snapshot {
		if f := &snapshot[i]; f.SID != ControlSID {
			next := s.opts.stateAfter(s.stateOf(f.SID), f)
			s.commit(f, next)
		}
	}
	for i := range since {
		s.replay(&since[i])
	}
}

// replay follows a frame that is in a log already.
func (s *sender) replay(f *Frame) {
	if f.SID == ControlSID {
		if sid, ok := sidOfEvent(f, typeRemoved); ok {
			s.drop(sid)
		}
		return
	}

	e := s.open[f.SID]
	isNext := e != nil && f.Seq > 0 && f.Seq-1 == e.seq && f.Kind != KindAck
	if isNext && e.state != nil && f.Kind != KindDoc && !f.Final {
		s.postpone(e, f)
		return
	}
	if next, counts := s.examine(f); counts {
		s.commit(f, next)
	}
}

// postpone counts a SID's next frame, and keeps a patch until the state is needed. To check
// a base costs as much as the state, so that is done once the patches weigh as much too.
func (s *sender) postpone(e *entry[sent], f *Frame) {
	e.seq = f.Seq
	if f.Kind != KindPatch {
		return
	}
	e.side.unapplied = append(e.side.unapplied, *f)
	e.side.unappliedWeight += weigh(*f)
	if e.side.unappliedWeight > e.state.size {
		s.applyPending(e)
	}
}

// applyPending applies the patches that were postponed. It checks only the last base,
// since a state with the right hash is right, however it came about.
func (s *sender) applyPending(e *entry[sent]) {
	patches := e.side.unapplied
	e.side.unapplied = nil
	e.side.unappliedWeight = 0

	lastBase := -1
	for i := range patches {
		if patches[i].HasBase {
			lastBase = i
		}
	}
	for i := 0; i < len(patches) && e.state != nil; i++ {
		if i < lastBase {
			e.state, _ = s.opts.applyUnchecked(e.state, &patches[i]) // receivers report the fault
		} else {
			e.state = s.opts.stateAfter(e.state, &patches[i])
		}
		e.side.noteAppend(&patches[i], e.state)
	}
}
