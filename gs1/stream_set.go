package gs1

import (
	"context"

	"github.com/triwire/triwire/gs1/glyph"
)

// baseHeaderLen is what a base adds to a text header.
const baseHeaderLen = len(" base=sha256:") + baseDigits

// Set makes value, converted by [glyph.ValueOf], the SID's whole state. It sends a
// patch with the old state's hash as its base, or a doc if that is smaller, or
// nothing if the state is the same.
func (s *Stream) Set(ctx context.Context, value any) error {
	err := s.set(ctx, value)
	s.noteOutcome(lostState, err)
	return err
}

func (s *Stream) set(ctx context.Context, value any) error {
	next, err := s.newState(value)
	if err != nil {
		return err
	}

	// The diff is made without the publisher's mutex. If another frame gets in
	// first, the patch is for the wrong state, but the doc is still right.
	old := s.to.current(s.sid)
	smallest, unchanged := s.change(old, next)
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		if current != old {
			return docOf(next), next, nil
		}
		return smallest, next, unchanged
	})
}

// SetAt is Set for one part of the state, and leaves the rest as it is, such as what
// [Stream.Text] has written. Each step of path is a key or, in a list, a decimal index.
// Maps that are missing on the way are made.
func (s *Stream) SetAt(ctx context.Context, value any, path ...string) error {
	err := s.setAt(ctx, value, path)
	s.noteOutcome(lostPart, err)
	return err
}

func (s *Stream) setAt(ctx context.Context, value any, path []string) error {
	part, err := glyph.ValueOf(value, s.opts.Glyph)
	if err != nil {
		return err
	}
	compose := func(current *state) (Frame, *state, error) {
		whole, err := valueOf(current).With(part, path...)
		if err != nil {
			return Frame{}, nil, err
		}
		return s.composeChange(current, whole)
	}

	// The work is done without the publisher's mutex, and again with it only if another frame gets in first.
	old := s.to.current(s.sid)
	f, next, composeErr := compose(old)
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		if current != old {
			return compose(current)
		}
		return f, next, composeErr
	})
}

// valueOf returns the value of a state, or null if there is none or it is a doc that nobody can read.
func valueOf(s *state) glyph.Value {
	if s == nil {
		return glyph.Value{}
	}
	v, _ := s.value()
	return v
}

// composeChange is a composer that makes v the state.
func (s *Stream) composeChange(current *state, v glyph.Value) (Frame, *state, error) {
	next, err := s.newState(v)
	if err != nil {
		return Frame{}, nil, err
	}
	f, err := s.change(current, next)
	return f, next, err
}

// newState returns value as a state, if a receiver with the same options could take that.
func (s *Stream) newState(value any) (*state, error) {
	v, err := glyph.ValueOf(value, s.opts.Glyph)
	if err != nil {
		return nil, err
	}
	next := s.opts.stateOfValue(v)
	if err := s.measure(next); err != nil {
		return nil, err
	}
	if _, err := next.hash(); err != nil {
		return nil, err
	}
	return next, nil
}

// measure sets the size of a new state. The doc has to fit even where a patch
// would do, since a late client needs the doc.
func (s *Stream) measure(next *state) error {
	doc, err := next.doc()
	if err != nil {
		return err
	}
	next.size = len(doc)
	return s.opts.checkPayload(s.sid, doc)
}

// docOf returns the doc of a state that has been measured.
func docOf(s *state) Frame {
	doc, _ := s.doc()
	return Frame{Kind: KindDoc, Payload: doc}
}

// change returns a patch from old, which may be nil, to a state from newState, or
// the doc of that if it is smaller. The only error is errUnchanged.
func (s *Stream) change(old, next *state) (Frame, error) {
	whole := docOf(next)
	base, ok := baseOf(old)
	if !ok {
		return whole, nil
	}

	diff := glyph.Diff
	if s.opts.CompactPatches {
		diff = glyph.CompactDiff
	}
	from := valueOf(old)
	patch := diff(from, valueOf(next))
	if patch.Len() == 0 {
		return Frame{}, errUnchanged
	}
	text, ok := s.spell(patch, len(whole.Payload)-baseHeaderLen)
	if !ok {
		return whole, nil
	}

	next.appended = s.opts.CompactPatches && patch.AppendsText(from)
	return Frame{Kind: KindPatch, Payload: text, Base: base, HasBase: true}, nil
}

// baseOf returns the hash of a state, if there is one that has a hash.
func baseOf(s *state) (base [32]byte, ok bool) {
	if s == nil {
		return base, false
	}
	base, err := s.hash()
	return base, err == nil
}

// spell returns the text of a patch, if that is shorter than limit and a receiver could read it.
func (s *Stream) spell(patch glyph.Patch, limit int) (text []byte, ok bool) {
	text, err := patch.MarshalText()
	if err != nil || len(text) >= limit {
		return nil, false
	}
	// The steps of paths count as values, so a patch can be past a limit that its doc is within.
	_, err = glyph.ParsePatch(text, s.opts.Glyph)
	return text, err == nil
}
