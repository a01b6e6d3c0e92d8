package pipestream

import (
	"errors"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/handoff"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// headerBuffer takes a usual header, and a small payload with it, in one read.
const headerBuffer = 2 << 10

// start accepts the peer's streams. The accepting counts as one of the engine's tasks
// until the connection closes, and so does each stream until its header is dealt with.
func (r *receiver) start() {
	r.engine.tasks.Add(1)
	handoff.Start(r.accept, r.serveStream)
}

// accept waits for the next stream. It reports false once the connection is closed.
func (r *receiver) accept() (*quic.ReceiveStream, bool) {
	e := r.engine
	stream, err := r.conn.quic.AcceptUniStream(e.ctx)
	if err != nil {
		e.tasks.Done()
		return nil, false
	}
	e.tasks.Add(1)
	return stream, true
}

func (r *receiver) serveStream(stream *quic.ReceiveStream) {
	due := r.receive(stream)
	r.engine.tasks.Done()
	if due != nil {
		due.run()
	}
}

// receive reads a stream's header, and tells the ledger of it. That needs no handler, so
// what a stream is for is known at once. The payload then waits in QUIC's buffers, which
// is what slows a fast sender.
//
// If a job becomes due, receive returns it, so that an entity can stay on one goroutine.
func (r *receiver) receive(stream *quic.ReceiveStream) *job {
	e := r.engine
	arrival := r.free.Get()
	arrival.stream = stream
	arrival.reader = *framing.NewReader(stream, headerBuffer)

	fault := r.readHeader(arrival)
	if _, named := arrival.header.Ref(); !named {
		if fault.Code != wire.Canceled && e.ctx.Err() == nil {
			e.log.Warn("pipestream: stream refused", "error", exportError(fault))
		}
		arrival.refuse(fault)
		return nil
	}

	e.Lock()
	in, fault := r.admitLocked(arrival, fault)
	if fault == nil && in.chunks == nil {
		return e.flushAndUnlockForJob()
	}
	e.FlushAndUnlock()

	if fault != nil {
		arrival.refuse(fault)
		return nil
	}
	r.readChunk(in, arrival)
	return nil
}

// readHeader fills in the arrival's header, or as much of a bad one as can be read.
func (r *receiver) readHeader(arrival *inbound) *wire.Error {
	e := r.engine
	_ = arrival.stream.SetReadDeadline(e.now().Add(e.opts.Timeout)) // it never fails
	header, err := arrival.headerSpace.Read(&arrival.reader, e.opts.MaxHeaderBytes, e.limits)
	if !arrival.reader.Exhausted() {
		_ = arrival.stream.SetReadDeadline(time.Time{})
	}
	arrival.header = header
	arrival.headerBytes = arrival.reader.Offset()

	if errors.Is(err, os.ErrDeadlineExceeded) {
		return wire.Errorf(wire.TimedOut, "the entity header did not come within %v (Options.Timeout)", e.opts.Timeout)
	}
	if err != nil {
		return transportFault(err)
	}
	if _, fault := decodeOwner(header); fault != nil {
		return fault
	}
	return wire.CheckSize(header.Size(), e.opts.MaxEntityBytes)
}

// admitLocked gives the ledger an arrival's header, with the fault that was found in it, if any.
// It returns the entity's record, which is the arrival itself unless that is a further chunk.
func (r *receiver) admitLocked(arrival *inbound, headerFault *wire.Error) (*inbound, *wire.Error) {
	e := r.engine
	// A header outlives its stream, so the limit on streams does not bound them.
	budget := max(e.opts.maxStreams()*int64(e.opts.MaxHeaderBytes), e.opts.BufferBytes)
	if headerFault == nil && r.headerBytes+arrival.headerBytes > budget {
		headerFault = wire.Errorf(wire.EntityTooLarge, "the headers of open entities are above %d bytes in all (Options.MaxHeaderBytes)", budget)
	}
	rec, fault := e.ledger.Header(arrival.header, headerFault)
	if fault != nil {
		return nil, fault
	}

	in := r.inboundLocked(rec)
	if in == nil {
		in = arrival
		in.rec = rec
		r.open[rec] = in
		r.headerBytes += in.headerBytes
	}
	if arrival.header.ChunkInfo == nil {
		return in, nil
	}
	if fault := r.beginChunkLocked(in, arrival); fault != nil {
		e.ledger.Fail(rec, fault)
		return nil, fault
	}
	return in, nil
}

// refuse stops the stream of an arrival that was not admitted.
func (in *inbound) refuse(fault *wire.Error) {
	in.stream.CancelRead(quic.StreamErrorCode(fault.Code))
	in.reader.Release()
}
