package gs1

import (
	"context"

	"github.com/triwire/triwire/gs1/glyph"
)

// A Stream sends the frames of one SID, on a [Session] or a [Feed], and numbers
// them from 0. It is safe for concurrent use. A call that fails has sent nothing.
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
}

// baseHeaderLen is what a base adds to a text header.
const baseHeaderLen = len(" base=sha256:") + baseDigits

// Set makes value, converted by [glyph.ValueOf], the SID's state. It sends a
// patch with the old state's hash as its base, or a doc if that is smaller, or
// nothing if the state is the same.
func (s *Stream) Set(ctx context.Context, value any) error {
	v, err := glyph.ValueOf(value, s.opts.Glyph)
	if err != nil {
		return err
	}
	next := s.opts.stateOfValue(v)
	doc, err := next.doc()
	if err != nil {
		return err
	}
	// The doc has to fit even where a patch would do, since a late client needs the doc.
	if err := s.opts.checkPayload(s.sid, doc); err != nil {
		return err
	}
	if _, err := next.hash(); err != nil {
		return err
	}

	// The diff is made without the publisher's mutex. If another Set gets in first,
	// the patch is for the wrong state, but the doc is still right.
	old := s.to.current(s.sid)
	whole := Frame{Kind: KindDoc, Payload: doc}
	smallest, changed := smallestChange(old, v, whole)
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		switch {
		case current != old:
			return whole, next, nil
		case !changed:
			return Frame{}, nil, errUnchanged
		}
		return smallest, next, nil
	})
}

// smallestChange returns a patch from old to v if that is smaller than whole, the
// doc of v, and otherwise whole. It also reports whether v differs from old.
func smallestChange(old *state, v glyph.Value, whole Frame) (f Frame, changed bool) {
	if old == nil {
		return whole, true
	}
	base, err := old.hash()
	if err != nil {
		return whole, true
	}

	from, _ := old.value() // a state that has a hash has a value
	patch := glyph.Diff(from, v)
	changed = patch.Len() > 0
	text, err := patch.MarshalText()
	if err != nil || len(text)+baseHeaderLen >= len(whole.Payload) {
		return whole, changed
	}
	return Frame{Kind: KindPatch, Payload: text, Base: base, HasBase: true}, changed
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
	if err != nil {
		return err
	}
	return s.send(ctx, f)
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

// Send sends a copy of any frame but an ack, with its SID and Seq filled in. A
// doc or patch changes the state here as it does for receivers.
func (s *Stream) Send(ctx context.Context, f Frame) error {
	if f.Kind == KindAck {
		return ErrInvalid.errorf("sid %d: an ack has no seq of its own: use Session.Ack", s.sid)
	}
	return s.send(ctx, f.Clone())
}

// send publishes f, whose payload the caller gives up.
func (s *Stream) send(ctx context.Context, f Frame) error {
	if err := s.opts.checkPayload(s.sid, f.Payload); err != nil {
		return err
	}
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		next := s.opts.stateAfter(current, &f)
		return f, next, nil
	})
}

// End sends the final frame and frees the SID's state. That frame is the state
// as a doc, so a receiver that fell out of step still ends right, even with no
// way to ask. A SID without state ends with the event End{}.
func (s *Stream) End(ctx context.Context) error {
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		f, ok := s.opts.docFrame(current)
		if !ok {
			f = Frame{Kind: KindUI, Payload: []byte("End{}")}
		}
		f.Final = true
		return f, current, nil
	})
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
