package gs1

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"github.com/triwire/triwire/gs1/glyph"
)

// A state is a SID's document at one moment. Each view of it is worked out
// once, when first needed, so a feed that only relays docs never parses them.
type state struct {
	value func() (glyph.Value, error)
	doc   func() ([]byte, error) // the wire form
	hash  func() ([32]byte, error)
}

func (o *Options) stateOfValue(v glyph.Value) *state {
	return o.newState(func() (glyph.Value, error) { return v, nil }, sync.OnceValues(v.MarshalText))
}

// stateOfDoc keeps doc.
func (o *Options) stateOfDoc(doc []byte) *state {
	parse := sync.OnceValues(func() (glyph.Value, error) { return glyph.Parse(doc, o.Glyph) })
	return o.newState(parse, func() ([]byte, error) { return doc, nil })
}

func (o *Options) newState(value func() (glyph.Value, error), doc func() ([]byte, error)) *state {
	return &state{value: value, doc: doc, hash: sync.OnceValues(func() ([32]byte, error) {
		v, err := value()
		if err != nil {
			return [32]byte{}, err
		}
		if o.Canonical == nil {
			return v.Hash()
		}
		text, err := guard("Options.Canonical", func() ([]byte, error) { return o.Canonical(v) })
		return sha256.Sum256(text), err
	})}
}

// guard turns a panic in a user's callback into an error.
func guard[T any](name string, call func() (T, error)) (_ T, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("gs1: %s panicked: %v", name, p)
		}
	}()
	return call()
}

// docFrame returns the state as a doc, if there is one that can be sent.
func (o *Options) docFrame(s *state) (Frame, bool) {
	if s == nil {
		return Frame{}, false
	}
	doc, err := s.doc()
	return Frame{Kind: KindDoc, Payload: doc, HasCRC: o.CRC}, err == nil && len(doc) <= o.MaxPayloadBytes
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
			return nil, ErrBase.about(f, "the patch is for state %x, and the state here is %x", f.Base[:8], hash[:8])
		}
	}
	patch, err := glyph.ParsePatch(f.Payload, o.Glyph)
	if err == nil {
		if f.HasBase && o.Canonical != nil {
			patch.Base = "" // would be checked against the Loose form
		}
		v, err = patch.Apply(v)
	}
	if err != nil {
		return nil, badPayload(f, err)
	}
	return o.stateOfValue(v), nil
}

// isFingerprint allows for senders that follow the specification's Python example.
func (o *Options) isFingerprint(v glyph.Value, base [32]byte) bool {
	if o.Canonical != nil {
		return false
	}
	fingerprint, err := v.Fingerprint()
	return err == nil && fingerprint == base
}

func badPayload(f *Frame, err error) *StreamError {
	fault := ErrPayload.about(f, "the %s is refused: %v", f.Kind, err)
	if fault.cause = err; errors.Is(err, glyph.ErrBase) {
		fault.Code = ErrBase
	}
	return fault
}
