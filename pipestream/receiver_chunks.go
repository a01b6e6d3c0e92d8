package pipestream

import (
	"io"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An assembly gathers the chunks of one entity. They are spooled as they come:
// left unread, later chunks could use up the streams that an earlier one needs.
type assembly struct {
	// The engine's mutex guards these.
	check    wire.Chunks
	streams  map[*quic.ReceiveStream]struct{} // of the chunks being read
	pieces   map[uint32][]io.Reader           // of each chunk that has begun, by its index
	stalled  *time.Timer                      // runs while no chunk is being read
	patience ledger.Patience                  // of that wait
	complete bool

	appendMu sync.Mutex    // makes taking an offset in bytes and writing there one step
	bytes    *spool.Buffer // has all chunks, in the order of arrival
}

func (r *receiver) newAssembly(rec *ledger.In) *assembly {
	e := r.engine
	a := &assembly{
		streams: make(map[*quic.ReceiveStream]struct{}),
		pieces:  make(map[uint32][]io.Reader),
		bytes:   r.spool.NewBuffer(),
	}
	a.stalled = time.AfterFunc(e.opts.Timeout, func() {
		e.update(func() { r.chunkIsLateLocked(rec, a) })
	})
	return a
}

// chunkIsLateLocked fails an entity whose next chunk has not begun, unless that may be behind other payloads.
func (r *receiver) chunkIsLateLocked(rec *ledger.In, a *assembly) {
	e := r.engine
	stillWaiting := rec.Status == 0 && !a.complete && len(a.streams) == 0
	if !stillWaiting {
		return
	}
	if a.patience.Renew(e.link.Traffic(ledger.Inbound), e.opts.Timeout) {
		a.stalled.Reset(e.opts.Timeout)
		return
	}
	e.ledger.Fail(rec, wire.Errorf(wire.TimedOut, "its next chunk did not come within %v (Options.Timeout)", e.opts.Timeout))
}

// beginChunkLocked notes that the stream of chunk belongs to the entity in.
func (r *receiver) beginChunkLocked(in, chunk *inbound) *wire.Error {
	if in.chunks == nil {
		in.chunks = r.newAssembly(in.rec)
	}
	a := in.chunks
	a.stalled.Stop()

	info := chunk.header.ChunkInfo
	limit := r.engine.opts.MaxOpenEntities
	if r.chunks >= limit || int64(info.GetTotalChunks()) > int64(limit) {
		return wire.Errorf(wire.EntityTooLarge, "there are more than %d chunks (Options.MaxOpenEntities)", limit)
	}
	if fault := a.check.Begin(chunk.header); fault != nil {
		return fault
	}
	a.streams[chunk.stream] = struct{}{}
	a.pieces[info.GetChunkIndex()] = nil
	r.chunks++
	return nil
}

// readChunk spools one chunk of the entity in. After the last, it has the whole payload consumed.
func (r *receiver) readChunk(in, chunk *inbound) {
	defer chunk.reader.Release()
	e := r.engine
	a := in.chunks
	pieces, length, err := a.spool(&chunk.reader, chunk.header.Size(), e.opts.MaxEntityBytes)

	e.Lock()
	defer e.FlushAndUnlock()
	if chunk != in {
		r.headerBytes -= chunk.headerBytes
	}
	if err != nil {
		e.ledger.Fail(in.rec, transportFault(err))
		return
	}
	if in.rec.Status != 0 {
		return // The entity has ended meanwhile.
	}

	index := chunk.header.ChunkInfo.GetChunkIndex()
	delete(a.streams, chunk.stream)
	a.pieces[index] = pieces
	complete, fault := a.check.End(index, length)
	a.complete = complete
	switch {
	case fault != nil:
		e.ledger.Fail(in.rec, fault)
	case complete:
		r.consumeIfReadyLocked(in)
	case len(a.streams) == 0:
		a.patience = e.ledger.Patience(ledger.Inbound)
		a.stalled.Reset(e.opts.Timeout)
	}
}

// dropChunksLocked gives back what the assembly of a final entity holds.
func (r *receiver) dropChunksLocked(in *inbound) {
	a := in.chunks
	a.stalled.Stop()
	a.bytes.Close()
	r.chunks -= len(a.pieces)
	if in.rec.Err == nil {
		return
	}
	for stream := range a.streams {
		stream.CancelRead(quic.StreamErrorCode(in.rec.Err.Code))
	}
}

// spool appends one chunk of a payload whose whole has the given size.
// It returns readers of the chunk's pieces, and its length.
func (a *assembly) spool(src io.Reader, size, limit int64) ([]io.Reader, int64, error) {
	buf := bufpool.Get(copyBuffer)
	defer buf.Release()

	var pieces []io.Reader
	var length int64
	for {
		n, err := io.ReadFull(src, buf.B[:copyBuffer])
		atEnd := err == io.EOF || err == io.ErrUnexpectedEOF
		if err != nil && !atEnd {
			return nil, 0, err
		}
		offset, err := a.append(buf.B[:n], size, limit)
		if err != nil {
			return nil, 0, err
		}
		pieces = append(pieces, io.NewSectionReader(a.bytes, offset, int64(n)))
		length += int64(n)
		if atEnd {
			return pieces, length, nil
		}
	}
}

// append adds p to the assembly's bytes, and returns its offset there.
func (a *assembly) append(p []byte, size, limit int64) (int64, error) {
	a.appendMu.Lock()
	defer a.appendMu.Unlock()
	offset := a.bytes.Len()
	total := offset + int64(len(p))
	if size >= 0 && total > size {
		return 0, wire.Errorf(wire.EntityInvalid, "the chunks run past their payload_length of %d", size)
	}
	if fault := wire.CheckSize(total, limit); fault != nil {
		return 0, fault
	}
	_, err := a.bytes.Write(p)
	return offset, err
}

// reader returns the payload of a complete assembly.
func (a *assembly) reader() io.Reader {
	var pieces []io.Reader
	for index := range a.check.Total() {
		pieces = append(pieces, a.pieces[index]...)
	}
	return io.MultiReader(pieces...)
}
