package gs1

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/triwire/triwire/gs1/glyph"
)

// Text returns a writer that appends to a string in the state, such as an answer that
// a model gives token by token. path is as for [Stream.SetAt], and a string that is
// missing or null starts empty. ctx governs each Write.
//
// Each Write sends a patch, whose cost follows what is written and not the state. It may
// end inside a character. Such a patch has no base, so Close sends one that has, and
// receivers check their states then. Like [Stream.End], it works after ctx has ended.
//
// Other implementations refuse these patches. A receiver that asks for a doc then still
// ends with the right state.
func (s *Stream) Text(ctx context.Context, path ...string) io.WriteCloser {
	return &textWriter{ctx: ctx, stream: s, path: slices.Clone(path)}
}

// A textWriter appends to a string in a Stream's state.
type textWriter struct {
	ctx    context.Context
	stream *Stream
	path   []string

	mu      sync.Mutex
	partial []byte // the start of a character that the last Write ended in
	wrote   bool
	failed  bool // the last append did
	closed  bool
}

var errTextClosed = fmt.Errorf("gs1: the text's writer is closed: %w", fs.ErrClosed)

func (w *textWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return 0, errTextClosed
	}

	text := p
	if len(w.partial) > 0 {
		text = slices.Concat(w.partial, p)
	}
	whole := wholeCharacters(text)
	if whole > 0 {
		if err := w.appendLocked(w.ctx, text[:whole]); err != nil {
			return 0, err
		}
	}
	w.partial = append(w.partial[:0], text[whole:]...)
	return len(p), nil
}

// wholeCharacters returns the length of text without a last character that more bytes could complete.
func wholeCharacters(text []byte) int {
	for start := len(text) - 1; start >= 0 && start > len(text)-utf8.UTFMax; start-- {
		if !utf8.RuneStart(text[start]) {
			continue
		}
		if utf8.FullRune(text[start:]) {
			break
		}
		return start
	}
	return len(text)
}

func (w *textWriter) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil
	}
	w.closed = true

	ctx, release := w.stream.outlast(w.ctx)
	defer release()
	var err error
	if len(w.partial) > 0 || !w.wrote {
		w.failed = false // this makes up for no Write
		err = w.appendLocked(ctx, w.partial)
	}
	if err == nil {
		err = w.stream.sendBase(ctx)
	}

	if errors.Is(err, ErrFinal) && len(w.partial) == 0 {
		return nil // the final doc had all the text
	}
	return err
}

// appendLocked sends text, in which package glyph mends each byte that is not UTF-8.
func (w *textWriter) appendLocked(ctx context.Context, text []byte) error {
	s := w.stream
	err := s.publish(ctx, func(current *state) (Frame, *state, error) {
		return s.composeAppend(current, string(text), w.path)
	})
	if err != nil || w.failed {
		s.noteOutcome(lostPart, err)
	}
	w.failed = err != nil
	if err != nil {
		return err
	}
	w.wrote = true
	return nil
}

// composeAppend is a composer that appends text to the string at path.
func (s *Stream) composeAppend(current *state, text string, path []string) (Frame, *state, error) {
	old := valueOf(current)
	patch, err := glyph.AppendText(old, text, path...)
	if err != nil {
		return Frame{}, nil, err
	}
	v, err := patch.Apply(old)
	if err != nil {
		return Frame{}, nil, err
	}
	if patch.Len() == 0 {
		return Frame{}, nil, errUnchanged
	}
	if !patch.AppendsText(old) {
		return s.composeChange(current, v) // the string is new
	}

	payload, err := patch.MarshalText()
	if err != nil {
		return Frame{}, nil, err
	}
	next := s.opts.stateOfValue(v)
	next.appended = true
	next.size = current.size + len(payload)
	if next.size > s.opts.MaxPayloadBytes {
		// The size is only a bound, and the doc itself may still fit.
		if err := s.measure(next); err != nil {
			return Frame{}, nil, err
		}
	}
	return Frame{Kind: KindPatch, Payload: payload}, next, s.opts.checkPayload(s.sid, payload)
}

// sendBase sends a patch that changes nothing, so that receivers compare their states with its base.
func (s *Stream) sendBase(ctx context.Context) error {
	if st := s.to.current(s.sid); st != nil {
		_, _ = st.hash() // the state keeps it, so it is seldom worked out with the publisher's mutex held
	}

	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		if current == nil {
			return Frame{}, nil, errUnchanged
		}
		base, err := current.hash()
		if err != nil {
			return Frame{}, nil, err
		}
		payload, err := glyph.Patch{}.MarshalText()
		return Frame{Kind: KindPatch, Payload: payload, Base: base, HasBase: true}, current, err
	})
}
