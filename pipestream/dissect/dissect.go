package dissect

import (
	"errors"
	"io"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

const (
	// extensionVersion is the version of the private frames that can be decoded.
	extensionVersion = 1
	// entityBufferSize is how much of an entity stream is read at a time, at first.
	entityBufferSize = 4 << 10
)

// Control writes a JSON line to w for each frame of a control stream, as a
// connection with the Layer and MaxDepth of limits would read it. Layer may be 2.
// A bad frame gives a [*pipestream.Error], after the lines of those before it.
//
// This package's private frames are decoded once the stream has offered them.
// Like any other unknown frame, they are skipped until then.
func Control(w io.Writer, r io.Reader, limits pipestream.Limits) error {
	frames := wire.NewControlReader(r, wireLimits(limits))
	for {
		f, err := frames.Next()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return exportError(err)
		}
		if c, ok := f.(wire.Capabilities); ok {
			frames.Limits.Extension = c.Offer.GetExtension() == extensionVersion
		}
		if err := writeLine(w, describe(f)); err != nil {
			return err
		}
	}
}

// Entity writes the header of an entity stream to w as a JSON line, and then
// verifies the payload. One chunk of several cannot be verified, and is not.
// A bad header or payload gives a [*pipestream.Error].
func Entity(w io.Writer, r io.Reader, limits pipestream.Limits) error {
	in := framing.NewReader(r, entityBufferSize)
	defer in.Release()
	h, err := wire.ReadHeader(in, wire.DefaultMaxHeader, wireLimits(limits))
	if err != nil {
		return exportError(err)
	}
	if err := writeLine(w, messageFields(h.Whole().ProtoReflect())); err != nil {
		return err
	}

	chunk := h.GetChunkInfo()
	if chunk.GetTotalChunks() > 1 {
		return nil // the checksum covers all of the chunks
	}
	if offset := chunk.GetChunkOffset(); offset != 0 {
		return exportError(wire.Errorf(wire.EntityInvalid, "the only chunk starts at byte %d", offset))
	}
	payload := wire.NewPayload(in, h, 0)
	return exportError(payload.Verify())
}

func wireLimits(limits pipestream.Limits) wire.Limits {
	return wire.Limits{Layer: limits.Layer, Depth: limits.MaxDepth}
}

func writeLine(w io.Writer, o object) error {
	line := append(o.encode(), '\n')
	_, err := w.Write(line)
	return err
}

// exportError turns an error of the decoders into a [*pipestream.Error], and returns any other as it is.
func exportError(err error) error {
	if fault, ok := errors.AsType[*wire.Error](err); ok {
		return &pipestream.Error{Code: pipestream.Code(fault.Code), Reason: fault.Reason, Err: fault.Cause}
	}
	return err
}
