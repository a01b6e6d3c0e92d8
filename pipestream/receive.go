package pipestream

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/crew"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// acceptStreams counts as a task until the connection closes, and so does each stream until it has a job.
func (c *Conn) acceptStreams() {
	c.tasks.Add(1)
	crew.Relay(&c.crew, func() (*quic.ReceiveStream, bool) {
		stream, err := c.quic.AcceptUniStream(c.ctx)
		if err != nil {
			c.tasks.Done()
			return nil, false
		}
		c.tasks.Add(1)
		return stream, true
	}, func(stream *quic.ReceiveStream) {
		j := c.readHeader(stream)
		if c.tasks.Done(); j != nil {
			j.handle()
		}
	})
}

// readHeader needs no handler, so that what a stream is for is known at once.
// The payload then waits in QUIC's buffers, which is what slows a fast sender.
// If a job becomes due, it is returned, so that an entity can stay on one goroutine.
func (c *Conn) readHeader(stream *quic.ReceiveStream) *job {
	arrival := c.newInbound(stream)
	_ = stream.SetReadDeadline(c.now().Add(c.opts.Timeout)) // it never fails
	header, err := arrival.headerSpace.Read(&arrival.reader, c.opts.MaxHeaderBytes, c.limits)
	if !arrival.reader.Exhausted() {
		_ = stream.SetReadDeadline(time.Time{})
	}
	arrival.header, arrival.headerBytes = header, arrival.reader.Offset()

	var fault *wire.Error
	switch {
	case err == nil:
		_, fault = decodeOwner(header)
		fault = cmp.Or(fault, wire.CheckSize(header.Size(), c.opts.MaxEntityBytes))
	case errors.Is(err, os.ErrDeadlineExceeded):
		fault = wire.Errorf(wire.TimedOut, "the entity header did not come within %v (Options.Timeout)", c.opts.Timeout)
	default:
		fault = transportFault(err)
	}

	var in *inbound
	if _, named := header.Ref(); named {
		c.lock()
		if in, fault = c.admit(arrival, fault); fault == nil && in.chunks == nil {
			return c.unlockForJob()
		}
		c.unlock()
	} else if fault.Code != wire.Canceled && c.ctx.Err() == nil {
		c.log.Warn("pipestream: stream refused", "error", exportError(fault))
	}
	if fault != nil {
		stream.CancelRead(quic.StreamErrorCode(fault.Code))
		arrival.reader.Release()
	} else {
		c.readChunk(in, header, stream, &arrival.reader)
	}
	return nil
}

// admit returns the entity's record: arrival itself, unless that is a further chunk.
func (c *Conn) admit(arrival *inbound, fault *wire.Error) (*inbound, *wire.Error) {
	// A header outlives its stream, so the limit on streams does not bound them.
	budget := max(c.opts.maxStreams()*int64(c.opts.MaxHeaderBytes), c.opts.BufferBytes)
	if fault == nil && c.headerBytes+arrival.headerBytes > budget {
		fault = wire.Errorf(wire.EntityTooLarge, "the headers of open entities are above %d bytes in all (Options.MaxHeaderBytes)", budget)
	}
	rec, fault := c.ledger.Header(arrival.header, fault)
	if fault != nil {
		return nil, fault
	}
	in := c.inboundOf(rec)
	if in == nil {
		in, arrival.rec = arrival, rec
		c.inbound.Add(&rec.Place, in)
		c.headerBytes += in.headerBytes
	}
	if arrival.header.ChunkInfo != nil {
		if fault = c.beginChunk(in, arrival.header, arrival.stream); fault != nil {
			c.ledger.Fail(rec, fault)
		}
	}
	return in, fault
}

func (c *Conn) started(rec *ledger.In) {
	if rec.Status != 0 {
		return
	}
	in, parent := c.inboundOf(rec), c.inboundOf(rec.Parent)
	in.started = true
	in.entity = Entity{ID: exportID(rec.Ref), Size: in.header.Size(), Checksum: [32]byte(in.header.Checksum), Peer: &c.peer, Conn: c}
	if in.entity.Header = decodeHeader(in.header); rec.Policy == nil {
		in.entity.Policy = nil // below Layer 2 it means nothing
	}
	if parent != nil && parent.started {
		in.entity.Parent, in.entity.Header = &parent.entity, in.entity.inherit(parent.entity.Header)
	}
	if rec.ReplyTo != nil {
		c.beginReply(in, parent)
	}
	c.consumeIfReady(in)
}

// consumeIfReady has the payload read once the ledger allows it and all its
// chunks are there. Only leaves of work wait for a handler: a parent or a
// result that did could starve the very entities it is waiting for.
func (c *Conn) consumeIfReady(in *inbound) {
	switch {
	case !in.started || in.chunks != nil && !in.chunks.complete || in.rec.Status != 0:
	case in.reply != nil && in.reply.body != nil:
		c.start(func() { c.consume(in, in.reply.body) })
	case in.reply != nil || in.rec.IsParent():
		c.start(func() { c.consume(in, io.Discard) })
	case c.opts.Handler == nil:
		c.ledger.Fail(in.rec, wire.Errorf(wire.HandlerFailed, "this end has no handler"))
	default:
		c.enqueue(in)
	}
}

func (c *Conn) consume(in *inbound, dst io.Writer) {
	var fault *wire.Error
	if _, err := copyBytes(dst, new(c.payloadOf(in))); err != nil {
		fault = transportFault(err)
	}
	c.lock()
	c.concludeAndUnlock(in, fault)
}

func (c *Conn) payloadOf(in *inbound) wire.Payload {
	if in.chunks != nil {
		return wire.NewPayload(in.chunks.reader(), in.header, c.opts.MaxEntityBytes)
	}
	return wire.NewPayload(&in.reader, in.header, c.opts.MaxEntityBytes)
}

// ended gives back all that a final entity held, whatever ended it.
func (c *Conn) ended(rec *ledger.In) {
	in := c.inbound.Remove(&rec.Place)
	if in == nil { // it was only announced
		in = new(inbound)
	}
	c.headerBytes -= in.headerBytes
	if in.chunks != nil {
		c.dropChunks(in)
	}
	if in.reply != nil {
		in.reply.end()
	}
	if c.endFamily(rec, in.node); rec.Err == nil {
		return
	}

	err := entityError(rec.Ref, rec.Err)
	if in.stream != nil && in.chunks == nil {
		in.stream.CancelRead(quic.StreamErrorCode(rec.Err.Code))
	}
	if in.cancel != nil {
		in.cancel(err)
	}
	c.leaveQueue(in)
	if c.ledger.Err() != nil {
		cut := Unconfirmed{ID: exportID(rec.Ref), Received: true}
		if in.header.EntityHeader != nil {
			cut.Header = decodeHeader(in.header)
		}
		c.unconfirmed = append(c.unconfirmed, cut)
	} else if rec.Err.Code != wire.Canceled && rec.Err.Code != wire.PolicyNotMet {
		c.failures = append(c.failures, err)
	}
}
