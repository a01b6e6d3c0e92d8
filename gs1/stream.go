package gs1

import (
	"context"

	"github.com/triwire/triwire/gs1/glyph"
)

// A Stream sends the frames of one SID, on a [Session] or a [Feed], and numbers
// them from 0. It is safe for concurrent use. A call that fails has sent nothing.
//
// Text that is not UTF-8 is mended, as encoding/json mends it.
type Stream struct {
	sid  uint64
	opts *Options
	to   publisher
}

// A publisher is the Session or Feed that a Stream sends on.
type publisher interface {
	// current returns the SID's state, or nil.
	current(sid uint64) *state
	// publish sends the frame that compose makes. It calls compose with the
	// publisher's mutex held, and may do so more than once.
	publish(ctx context.Context, sid uint64, compose composer) error
	// withSender calls use with the publisher's mutex held.
	withSender(use func(*sender))
	// isStored reports whether others will work out the states from the frames alone.
	isStored() bool
}

// State returns the SID's state, if it has one. After [OpenFeed], that is where
// the last run left off. A Feed also has the last states of SIDs that ended lately.
func (s *Stream) State() (_ glyph.Value, ok bool) {
	st := s.to.current(s.sid)
	if st == nil {
		return glyph.Value{}, false
	}
	v, err := st.value()
	return v, err == nil
}

// Emit sends an event.
func (s *Stream) Emit(ctx context.Context, e Event) error {
	f, err := eventFrame(e)
	if err == nil {
		err = s.send(ctx, f)
	}

	switch e.(type) {
	case ErrorEvent, *ErrorEvent:
		s.noteOutcome(lostError, err)
	}
	return err
}

// Row sends a value, converted by [glyph.ValueOf], as a row.
func (s *Stream) Row(ctx context.Context, value any) error {
	v, err := glyph.ValueOf(value, s.opts.Glyph)
	if err != nil {
		return err
	}
	payload, err := v.MarshalText()
	if err != nil {
		return err
	}
	return s.send(ctx, Frame{Kind: KindRow, Payload: payload})
}

// Send sends a copy of any frame but an ack, with its SID and Seq filled in. A doc
// or patch changes the state here as it does for receivers, so a malformed doc, or
// a patch that does not apply, leaves it as it is.
func (s *Stream) Send(ctx context.Context, f Frame) error {
	if f.Kind == KindAck {
		return ErrInvalid.errorf("sid %d: an ack has no seq of its own: use Session.Ack", s.sid)
	}
	err := s.send(ctx, f.Clone())

	switch f.Kind {
	case KindDoc:
		s.noteOutcome(lostState, err)
	case KindPatch:
		s.noteOutcome(lostPart, err)
	case KindErr:
		s.noteOutcome(lostError, err)
	}
	return err
}

// send publishes f, whose payload the caller gives up.
func (s *Stream) send(ctx context.Context, f Frame) error {
	if err := s.opts.checkPayload(s.sid, f.Payload); err != nil {
		return err
	}

	isMalformed := f.Kind == KindDoc && s.wouldSpoilState(f.Payload)
	var kept *state // is set if receivers will refuse f
	err := s.publish(ctx, func(current *state) (Frame, *state, error) {
		kept = nil
		if next := s.opts.stateAfter(current, &f); next != nil && !isMalformed {
			return f, next, nil
		}
		kept = current
		return f, current, nil
	})
	if err != nil || kept == nil || f.Final || !s.to.isStored() {
		return err
	}

	// To a reader of the log, the frame is like a relayed one, after which the state is not known.
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		if !isReadable(current) {
			current = kept // this feed has read its own frame from the log
		}
		doc, ok := s.opts.docFrame(current)
		if !ok {
			return Frame{}, nil, errUnchanged
		}
		return doc, current, nil
	})
}

// wouldSpoilState reports whether a doc is malformed, and would take the place of a good state.
func (s *Stream) wouldSpoilState(doc []byte) bool {
	current := s.to.current(s.sid)
	if current == nil {
		return false
	}
	if _, err := glyph.Parse(doc, s.opts.Glyph); err == nil {
		return false
	}
	return isReadable(current)
}

// isReadable reports whether there is a state, and it is not a doc that nobody can read.
func isReadable(s *state) bool {
	if s == nil {
		return false
	}
	_, err := s.value()
	return err == nil
}

// publish sends the frame that compose makes, or nothing if the state is unchanged.
func (s *Stream) publish(ctx context.Context, compose composer) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	err := s.to.publish(ctx, s.sid, compose)
	if err == errUnchanged {
		return nil
	}
	return err
}
