package gs1

import (
	"errors"
	"math"
)

// A sender numbers outgoing frames and follows the state that they leave. It does no I/O.
//
// Sending has two steps, so that nothing changes if the frame cannot be stored
// in between: prepare or examine, and then commit.
type sender struct {
	table[sent]
	opts *Options
	// keepEndings keeps each ended SID's last state and frame, for a feed's late clients.
	keepEndings bool
	// unsent has what the receivers of each SID lack because a call failed, for End to tell them.
	unsent map[uint64]loss
}

// sent is the sender's part of an entry.
type sent struct {
	// owed is how many frames, from seq 0 on, a session's peer is to acknowledge.
	owed uint64
	// acked is how many of those the peer has acknowledged.
	acked uint64
	// ending brings a late client to the end of the SID, if keepEndings is set.
	ending []Frame
	// lastAppend is the seq of the last patch that appended to a string, or 0.
	lastAppend uint64
	// unapplied are the patches of a stored log that have yet to be applied to the state.
	unapplied       []Frame
	unappliedWeight int
}

// noteAppend takes a frame that has led to a new state, which may be nil.
func (s *sent) noteAppend(f *Frame, next *state) {
	if f.Kind == KindPatch && next != nil && next.appended {
		s.lastAppend = f.Seq
	}
}

// newSender returns a sender for a session, which remembers MaxSIDs ended SIDs.
func newSender(opts *Options) *sender {
	return &sender{table: newTable[sent](opts.MaxSIDs), opts: opts, unsent: map[uint64]loss{}}
}

// newFeedSender returns a sender that keeps EndedBytes of the last states of ended SIDs.
func newFeedSender(opts *Options) *sender {
	s := newSender(opts)
	s.maxWeight = opts.EndedBytes
	s.keepEndings = true
	return s
}

// A composer makes a SID's next frame from its current state, which may be nil,
// and returns the state after that frame.
type composer func(current *state) (Frame, *state, error)

// errUnchanged is a composer's way to say that there is nothing to send.
var errUnchanged = errors.New("unchanged")

// stateOf returns the state of an open SID, or nil.
func (s *sender) stateOf(sid uint64) *state {
	e := s.open[sid]
	if e == nil {
		return nil
	}
	s.applyPending(e)
	return e.state
}

// admit refuses a SID that is not open and cannot be opened.
func (s *sender) admit(sid uint64) error {
	if sid == ControlSID {
		return ErrInvalid.errorf("sid %d is reserved for control frames", sid)
	}
	if len(s.open) >= s.opts.MaxSIDs && s.open[sid] == nil {
		return ErrLimit.errorf("sid %d: %d SIDs are open already", sid, len(s.open)).naming(optionMaxSIDs)
	}
	return nil
}

// nextSeq returns the seq of the SID's next frame, or why it can have none.
func (s *sender) nextSeq(sid uint64) (uint64, error) {
	e := s.get(sid)
	switch {
	case e == nil:
		return 0, s.admit(sid)
	case e.ended:
		return 0, errEnded(sid)
	case e.seq == math.MaxUint64:
		return 0, ErrLimit.errorf("sid %d has used every seq", sid)
	}
	return e.seq + 1, nil
}

func errEnded(sid uint64) error {
	return ErrFinal.errorf("sid %d has ended", sid)
}

// prepare numbers the frame that compose makes, and returns it with the state after it.
func (s *sender) prepare(sid uint64, compose composer) (Frame, *state, error) {
	seq, err := s.nextSeq(sid)
	if err != nil {
		return Frame{}, nil, err
	}
	f, next, err := compose(s.stateOf(sid))
	if err != nil {
		return Frame{}, nil, err
	}

	f.SID = sid
	f.Seq = seq
	if s.opts.CRC && len(f.Payload) > 0 {
		f.HasCRC = true
	}
	return f, next, nil
}

// examine returns the state after a frame that someone else numbered, and
// whether receivers would count the frame. A SID that goes back to 0 has started anew.
func (s *sender) examine(f *Frame) (next *state, counts bool) {
	if f.Kind == KindAck {
		return nil, false
	}

	e := s.get(f.SID)
	startsAnew := e == nil || (f.Seq == 0 && e.seq > 0)
	if startsAnew {
		return s.opts.stateAfter(nil, f), true
	}
	if e.ended || f.Seq <= e.seq {
		return nil, false
	}
	if f.Seq > e.seq+1 {
		// Any of the missing frames may have changed the state.
		return s.opts.stateAfter(nil, f), true
	}
	return s.opts.stateAfter(s.stateOf(f.SID), f), true
}

// commit records that f has been sent and leaves the state next. It returns the SID's entry.
func (s *sender) commit(f *Frame, next *state) *entry[sent] {
	e := s.ensureOpen(f.SID)
	e.seq = f.Seq
	if next != e.state {
		e.side.noteAppend(f, next)
	}
	e.state = next
	e.side.unapplied = nil
	e.side.unappliedWeight = 0
	if !f.Final {
		return e
	}
	delete(s.unsent, f.SID)

	weight := 1 // a session's limit is on the number of ended SIDs
	if s.keepEndings {
		e.side.ending = s.ending(f, next)
		weight = weigh(e.side.ending...)
	}
	s.end(f.SID, weight)
	return e
}

// ending returns the frames that bring a late client to the end of a SID.
func (s *sender) ending(final *Frame, last *state) []Frame {
	summary := s.summary(final.SID, final.Seq, last)
	changesState := final.Kind == KindDoc || final.Kind == KindPatch
	if changesState && summary.Kind == KindDoc {
		// The doc says all that the final frame does.
		summary.Final = true
		return []Frame{summary}
	}

	if final.Seq == 0 {
		return []Frame{*final}
	}
	summary.Seq--
	return []Frame{summary, *final}
}

// summary returns the frame that stands for all of a SID up to seq. That is its
// state as a doc or, if it has none, an ack that only holds the place.
func (s *sender) summary(sid, seq uint64, st *state) Frame {
	f, ok := s.opts.docFrame(st)
	if !ok {
		f = Frame{Kind: KindAck}
	}
	f.SID = sid
	f.Seq = seq
	return f
}

// summarize returns the frames that stand for one SID so far.
func (s *sender) summarize(sid uint64) []Frame {
	e := s.get(sid)
	if e == nil {
		return nil
	}
	if e.ended {
		return e.side.ending
	}
	return []Frame{s.summary(sid, e.seq, s.stateOf(sid))}
}

// snapshot returns the frames that stand for everything so far.
func (s *sender) snapshot() []Frame {
	frames := make([]Frame, 0, len(s.ended)+len(s.open))
	for sid := range s.endedSIDs() {
		frames = append(frames, s.summarize(sid)...)
	}
	for _, sid := range s.openSIDs() {
		frames = append(frames, s.summarize(sid)...)
	}
	return frames
}

// drop forgets all that is known of a SID.
func (s *sender) drop(sid uint64) {
	if e := s.ended[sid]; e != nil && s.keepEndings {
		e.side.ending = nil
		s.lighten(e, 0)
	}
	s.forget(sid)
	delete(s.unsent, sid)
}
