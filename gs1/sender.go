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
}

type sent struct {
	// A session counts frames from 0 up to the last that the peer is to
	// acknowledge, and up to the last that it has.
	owed, acked uint64
	ending      []Frame // if keepEndings is set
}

func newSender(opts *Options) *sender {
	return &sender{table: newTable[sent](opts.MaxSIDs), opts: opts}
}

func newFeedSender(opts *Options) *sender {
	return &sender{table: newTable[sent](opts.EndedBytes), opts: opts, keepEndings: true}
}

// A composer makes a SID's next frame from its current state, which may be nil,
// and returns the state after that frame.
type composer func(current *state) (Frame, *state, error)

// errUnchanged is a composer's way to say that there is nothing to send.
var errUnchanged = errors.New("unchanged")

func (s *sender) stateOf(sid uint64) *state {
	if e := s.open[sid]; e != nil {
		return e.state
	}
	return nil
}

// admit refuses a SID that cannot be opened.
func (s *sender) admit(sid uint64) error {
	switch {
	case sid == ControlSID:
		return ErrInvalid.errorf("sid %d is reserved for control frames", sid)
	case len(s.open) >= s.opts.MaxSIDs && s.open[sid] == nil:
		return ErrLimit.errorf("sid %d: %d SIDs are open already", sid, len(s.open)).naming(optionMaxSIDs)
	}
	return nil
}

// prepare numbers the frame that compose makes.
func (s *sender) prepare(sid uint64, compose composer) (Frame, *state, error) {
	var seq uint64
	switch e := s.get(sid); {
	case e == nil:
		if err := s.admit(sid); err != nil {
			return Frame{}, nil, err
		}
	case e.ended:
		return Frame{}, nil, ErrFinal.errorf("sid %d has ended", sid)
	case e.seq == math.MaxUint64:
		return Frame{}, nil, ErrLimit.errorf("sid %d has used every seq", sid)
	default:
		seq = e.seq + 1
	}
	f, next, err := compose(s.stateOf(sid))
	f.SID, f.Seq, f.HasCRC = sid, seq, f.HasCRC || s.opts.CRC && len(f.Payload) > 0
	return f, next, err
}

// examine returns the state after a frame that someone else numbered, and
// whether receivers would count the frame. A SID that goes back to 0 has started anew.
func (s *sender) examine(f *Frame) (next *state, counts bool) {
	var current *state
	switch e := s.get(f.SID); {
	case f.Kind == KindAck:
		return nil, false
	case e == nil || f.Seq == 0 && e.seq > 0:
	case e.ended || f.Seq <= e.seq:
		return nil, false
	case f.Seq == e.seq+1:
		current = e.state
	}
	return s.opts.stateAfter(current, f), true
}

// stateAfter returns nil if the frame leaves no state that is known.
func (o *Options) stateAfter(current *state, f *Frame) *state {
	switch {
	case f.Kind == KindDoc:
		return o.stateOfDoc(f.Payload)
	case f.Kind == KindPatch && current != nil:
		next, _ := o.applyPatch(current, f) // receivers report the fault
		return next
	}
	return current
}

func (s *sender) commit(f *Frame, next *state) *entry[sent] {
	e := s.opened(f.SID)
	e.seq, e.state = f.Seq, next
	switch {
	case f.Final && s.keepEndings:
		e.side.ending = s.ending(f, next)
		s.end(f.SID, weigh(e.side.ending...))
	case f.Final:
		s.end(f.SID, 1)
	}
	return e
}

// ending returns the frames that bring a late client to the end of a SID.
func (s *sender) ending(final *Frame, last *state) []Frame {
	summary := s.summary(final.SID, final.Seq, last)
	if summary.Kind == KindDoc && (final.Kind == KindDoc || final.Kind == KindPatch) {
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
	f.SID, f.Seq = sid, seq
	return f
}

// summarize returns the frames that stand for one SID so far.
func (s *sender) summarize(sid uint64) []Frame {
	switch e := s.get(sid); {
	case e == nil:
		return nil
	case e.ended:
		return e.side.ending
	default:
		return []Frame{s.summary(sid, e.seq, e.state)}
	}
}

// snapshot returns the frames that stand for everything so far.
func (s *sender) snapshot() (frames []Frame) {
	for _, end := range s.endings {
		if s.ended[end.sid] == end.entry {
			frames = append(frames, end.entry.side.ending...)
		}
	}
	for _, sid := range s.openSIDs() {
		frames = append(frames, s.summarize(sid)...)
	}
	return frames
}

// restore rebuilds the table from a snapshot and the frames that came after it.
func (s *sender) restore(snapshot, since []Frame) {
	for i := range snapshot {
		f := &snapshot[i]
		s.commit(f, s.opts.stateAfter(s.stateOf(f.SID), f))
	}
	for i := range since {
		if next, counts := s.examine(&since[i]); counts {
			s.commit(&since[i], next)
		}
	}
}
