package gs1http

import (
	"io"

	"github.com/triwire/triwire/gs1"
)

// An encoder writes text frames, each to a destination of its own, without copying a large payload.
type encoder struct {
	limit  int
	dst    struct{ io.Writer } // lets one gs1.Writer change its destination
	frames *gs1.Writer
}

func newEncoder(limit int) *encoder {
	e := &encoder{limit: limit}
	e.frames = gs1.NewWriter(&e.dst, &gs1.WriterOptions{MaxPayloadBytes: limit})
	return e
}

// check refuses a payload above the limit, before anything has been sent.
func (e *encoder) check(frames []gs1.Frame) error {
	for _, f := range frames {
		if len(f.Payload) > e.limit {
			return e.frames.Write(f) // writes nothing, and words the error
		}
	}
	return nil
}

func (e *encoder) encode(dst io.Writer, f gs1.Frame) error {
	e.dst.Writer = dst
	return e.frames.Write(f)
}
