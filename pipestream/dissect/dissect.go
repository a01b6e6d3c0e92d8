package dissect

import (
	"encoding/hex"
	"errors"
	"io"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Control writes a JSON line to w for each frame of a control stream, as a
// connection with the Layer and MaxDepth of limits would read it. Layer may be 2.
// A bad frame gives a [*pipestream.Error], after the lines of those before it.
//
// This package's private frames are decoded once the stream has offered them.
// Like any other unknown frame, they are skipped until then.
func Control(w io.Writer, r io.Reader, limits pipestream.Limits) error {
	frames := wire.NewControlReader(r, wire.Limits{Layer: limits.Layer, Depth: limits.MaxDepth})
	for {
		f, err := frames.Next()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return export(err)
		}
		if c, ok := f.(wire.Capabilities); ok {
			frames.Limits.Extension = c.Offer.GetExtension() == 1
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
	in := framing.NewReader(r, 4<<10)
	defer in.Release()
	h, err := wire.ReadHeader(in, wire.DefaultMaxHeader, wire.Limits{Layer: limits.Layer, Depth: limits.MaxDepth})
	if err != nil {
		return export(err)
	}
	if err := writeLine(w, fields(h.Whole().ProtoReflect())); err != nil || h.GetChunkInfo().GetTotalChunks() > 1 {
		return err
	}
	if offset := h.GetChunkInfo().GetChunkOffset(); offset != 0 {
		return export(wire.Errorf(wire.EntityInvalid, "the only chunk starts at byte %d", offset))
	}
	return export(new(wire.NewPayload(in, h, 0)).Verify())
}

func describe(f wire.Frame) object {
	switch f := f.(type) {
	case wire.Status:
		return describeStatus(f)
	case wire.Digest:
		return typed("scope_digest", object{
			number("scope_id", f.Scope), decimal("processed", f.Processed), decimal("succeeded", f.Succeeded),
			decimal("failed", f.Failed), decimal("deferred", f.Deferred), text("root", hex.EncodeToString(f.Root[:])),
		})
	case wire.Barrier:
		return typed("barrier", object{boolean("released", f.Released), number("barrier_id", f.ID), number("parent_id", f.Parent)})
	case wire.Capabilities:
		return typed("capabilities", fields(f.ProtoReflect()))
	case wire.Checkpoint:
		return typed("checkpoint", fields(f.ProtoReflect()))
	case wire.Detail:
		return typed("detail", object{number("scope_id", f.Scope), number("entity_id", f.ID), number("code", f.Code), text("message", f.Reason)})
	case wire.Resume:
		return typed("resume", fields(f.ProtoReflect()))
	case wire.ClaimQuery:
		return typed("claim_query", fields(f.ProtoReflect()))
	case wire.Reply:
		return typed("reply", fields(f.ProtoReflect()))
	case wire.Drain:
		return typed("drain", nil)
	case wire.Skipped:
		return typed("skipped", object{number("code", f.Type), number("length", f.Length)})
	}
	return typed("unknown", nil)
}

func describeStatus(s wire.Status) object {
	o := object{number("status", s.Stat), number("entity_id", s.ID), number("scope_id", s.Scope), number("depth", s.Depth)}
	if s.Cursor != 0 {
		o = append(o, number("cursor", s.Cursor))
	}
	if y := s.Yield; y != nil {
		o = append(o, number("yield_reason", y.Reason), text("yield_token", hex.EncodeToString(y.Token)))
	}
	if c := s.Claim; c != nil {
		o = append(o, decimal("claim_id", c.ID), decimal("claim_expiry", c.Expiry))
	}
	return typed("status", o)
}

func writeLine(w io.Writer, o object) error {
	_, err := w.Write(append(o.encode(), '\n'))
	return err
}

func export(err error) error {
	if fault, ok := errors.AsType[*wire.Error](err); ok {
		return &pipestream.Error{Code: pipestream.Code(fault.Code), Reason: fault.Reason, Err: fault.Cause}
	}
	return err
}
