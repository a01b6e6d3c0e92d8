package pipestream

import (
	"errors"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/handoff"
	"github.com/triwire/triwire/pipestream/internal/ledger"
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
	err := r.awaitHeader(arrival)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return wire.Errorf(wire.TimedOut, "the entity header did not come within %v (Options.Timeout)", e.opts.Timeout)
	}
	if err != nil {
		return transportFault(err)
	}

	header := arrival.header
	owner, fault := decodeOwner(header)
	if fault != nil {
		return fault
	}
	arrival.headerBytes = receivedHeaderMemory(header, arrival.reader.Offset(), owner)
	if header.Size() <= ledger.LongPayload {
		r.noteHeaderOn(arrival.stream)
	}
	return wire.CheckSize(header.Size(), e.opts.MaxEntityBytes)
}

// awaitHeader reads the arrival's header for as long as that is coming, or is behind earlier
// streams. QUIC opens a stream as soon as anything arrives on a later one.
func (r *receiver) awaitHeader(arrival *inbound) error {
	e := r.engine
	timeout := e.opts.Timeout
	link := e.link.patience(ledger.Inbound, 0)
	own := ledger.NewPatience(0, 0, wire.MaxLength)
	for {
		_ = arrival.stream.SetReadDeadline(e.now().Add(timeout)) // it never fails
		var err error
		arrival.header, err = arrival.headerSpace.Read(&arrival.reader, e.opts.MaxHeaderBytes, e.limits)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			if !arrival.reader.Exhausted() {
				_ = arrival.stream.SetReadDeadline(time.Time{})
			}
			return err
		}

		if own.Renew(int64(len(arrival.reader.Buffered())), timeout) {
			ref, _ := arrival.header.Ref()
			e.update(func() { e.ledger.HeaderAdvanced(ref) })
			continue
		}
		overtaken := r.newestStream.Load() > int64(arrival.stream.StreamID())
		if !link.renewInOrder(timeout, overtaken) {
			return err
		}
	}
}

// noteHeaderOn raises newestStream. Of two that race either may win, which only delays a timeout.
func (r *receiver) noteHeaderOn(stream *quic.ReceiveStream) {
	if id := int64(stream.StreamID()); id > r.newestStream.Load() {
		r.newestStream.Store(id)
	}
}

// admitLocked gives the ledger an arrival's header, with the fault that was found in it, if any.
// It returns the entity's record, which is the arrival itself unless that is a further chunk.
func (r *receiver) admitLocked(arrival *inbound, headerFault *wire.Error) (*inbound, *wire.Error) {
	e := r.engine
	// Any one header that is within MaxHeaderBytes is let in beside the others.
	if budget := e.opts.headerBudget(); headerFault == nil && r.headerBytes >= budget {
		headerFault = wire.Errorf(wire.EntityTooLarge, "the headers of open entities take more than %d bytes in all, once decoded (Options.MaxHeaderBytes)", budget)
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
		in.payloadBytes = ledger.LongPayload
		if size := in.header.Size(); size >= 0 {
			in.payloadBytes = min(size, ledger.LongPayload)
		}
		r.payloadBytes.Add(in.payloadBytes)
	}
	if arrival.header.ChunkInfo == nil {
		return in, nil
	}
	if fault := r.beginChunkLocked(in, arrival); fault != nil {
		e.ledger.Fail(rec, fault)
		return nil, fault
	}
	if arrival != in {
		r.headerBytes += arrival.headerBytes // until readChunk is done with it
	}
	return in, nil
}

// refuse stops the stream of an arrival that was not admitted.
func (in *inbound) refuse(fault *wire.Error) {
	in.stream.CancelRead(quic.StreamErrorCode(fault.Code))
	in.reader.Release()
}
