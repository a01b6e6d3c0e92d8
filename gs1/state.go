package gs1

import (
	"crypto/sha256"
	"errors"
	"sync"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/guard"
)

// A state is a SID's document at one moment. Each view of it is worked out
// once, when first needed, so a feed that only relays docs never parses them.
type state struct {
	value func() (glyph.Value, error)
	doc   func() ([]byte, error) // the wire form
	hash  func() ([sha256.Size]byte, error)

	// size is that of the last doc and of the patches since. That bounds the
	// wire form's, unless a peer wrote tables. A receiver does not use it.
	size int
	// appended is set if the patch that made the state appends to a string, and onlyAppended if it does nothing else.
	appended, onlyAppended bool
}

func (o *Options) stateOfValue(v glyph.Value) *state {
	value := func() (glyph.Value, error) { return v, nil }
	doc := sync.OnceValues(v.MarshalText)
	return o.newState(value, doc)
}

// stateOfDoc returns the state that payload spells. The caller must not change payload afterwards.
func (o *Options) stateOfDoc(payload []byte) *state {
	value := sync.OnceValues(func() (glyph.Value, error) {
		return glyph.Parse(payload, o.Glyph)
	})
	doc := func() ([]byte, error) { return payload, nil }
	s := o.newState(value, doc)
	s.size = len(payload)
	return s
}

func (o *Options) newState(value func() (glyph.Value, error), doc func() ([]byte, error)) *state {
	hash := sync.OnceValues(func() ([sha256.Size]byte, error) {
		v, err := value()
		if err != nil {
			return [sha256.Size]byte{}, err
		}
		return o.hash(v)
	})
	return &state{value: value, doc: doc, hash: hash}
}

// hash returns the SHA-256 of the canonical form of v, which is the base of a patch to v.
func (o *Options) hash(v glyph.Value) ([sha256.Size]byte, error) {
	if o.Canonical == nil {
		return v.Hash()
	}
	text, err := guard.Value("Options.Canonical", func() ([]byte, error) {
		return o.Canonical(v)
	})
	return sha256.Sum256(text), err
}

// docFrame returns the state as a doc, if there is one that can be sent.
func (o *Options) docFrame(s *state) (Frame, bool) {
	if s == nil {
		return Frame{}, false
	}
	doc, err := s.doc()
	if err != nil || len(doc) > o.MaxPayloadBytes {
		return Frame{}, false
	}
	return Frame{Kind: KindDoc, Payload: doc, HasCRC: o.CRC}, true
}

// stateAfter returns the state that f leaves, or nil if that is not known. current may be nil.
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

// applyPatch returns the state after the patch frame f.
func (o *Options) applyPatch(s *state, f *Frame) (*state, *StreamError) {
	v, err := s.value()
	if err != nil {
		return nil, badPayload(f, err)
	}

	if f.HasBase {
		hash, err := s.hash()
		if err != nil {
			return nil, ErrBase.about(f, "the patch has a base, and the state has no hash: %v", err)
		}
		if hash != f.Base && !o.isFingerprint(v, f.Base) {
			const shown = 8
			return nil, ErrBase.about(f, "the patch is for state %x, and the state here is %x", f.Base[:shown], hash[:shown])
		}
	}

	// Apply would check the patch's own base against the Loose form.
	keepOwnBase := !f.HasBase || o.Canonical == nil
	return o.applyPayload(s, f, keepOwnBase)
}

// applyUnchecked is applyPatch without a look at any base.
func (o *Options) applyUnchecked(s *state, f *Frame) (*state, *StreamError) {
	return o.applyPayload(s, f, false)
}

// applyPayload applies the patch in f, and checks a base in its text if keepOwnBase is set.
func (o *Options) applyPayload(s *state, f *Frame, keepOwnBase bool) (*state, *StreamError) {
	v, err := s.value()
	if err != nil {
		return nil, badPayload(f, err)
	}
	patch, err := glyph.ParsePatch(f.Payload, o.Glyph)
	if err != nil {
		return nil, badPayload(f, err)
	}
	if !keepOwnBase {
		patch.Base = ""
	}

	appends := patch.AppendsText(v)
	patched, err := patch.Apply(v)
	if err != nil {
		return nil, badPayload(f, err)
	}
	next := o.stateOfValue(patched)
	next.size = s.size + len(f.Payload)
	next.appended = appends
	next.onlyAppended = appends && patch.Len() == 1
	return next, nil
}

// isFingerprint reports whether base is the fingerprint of v. Senders that follow
// the specification's Python example give that in place of the hash.
func (o *Options) isFingerprint(v glyph.Value, base [32]byte) bool {
	if o.Canonical != nil {
		return false
	}
	fingerprint, err := v.Fingerprint()
	return err == nil && fingerprint == base
}

// badPayload returns the fault of a doc or patch that package glyph has refused with err.
func badPayload(f *Frame, err error) *StreamError {
	code := ErrPayload
	if errors.Is(err, glyph.ErrBase) {
		code = ErrBase
	}
	fault := code.about(f, "the %s is refused: %v", f.Kind, err)
	fault.cause = err
	return fault
}
