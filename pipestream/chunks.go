package pipestream

import (
	"io"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An assembly gathers the chunks of one entity. They are spooled as they come:
// left unread, later chunks could use up the streams that an earlier one needs.
type assembly struct {
	check    wire.Chunks
	streams  map[*quic.ReceiveStream]struct{} // being read
	pieces   map[uint32][]io.Reader           // of each chunk that has begun
	stalled  *time.Timer                      // runs while no chunk is being read
	complete bool

	appending sync.Mutex
	bytes     *spool.Buffer // of all chunks, in the order of arrival
}

func (c *Conn) beginChunk(in *inbound, h wire.Header, stream *quic.ReceiveStream) *wire.Error {
	if in.chunks == nil {
		in.chunks = &assembly{
			streams: make(map[*quic.ReceiveStream]struct{}),
			pieces:  make(map[uint32][]io.Reader),
			bytes:   c.receiving.NewBuffer(),
			stalled: time.AfterFunc(c.opts.Timeout, func() {
				late := wire.Errorf(wire.TimedOut, "its next chunk did not come within %v (Options.Timeout)", c.opts.Timeout)
				c.update(func() { c.ledger.Fail(in.rec, late) })
			}),
		}
	}
	a := in.chunks
	a.stalled.Stop()
	if limit := c.opts.MaxOpenEntities; c.chunks >= limit || int64(h.ChunkInfo.GetTotalChunks()) > int64(limit) {
		return wire.Errorf(wire.EntityTooLarge, "there are more than %d chunks (Options.MaxOpenEntities)", limit)
	}
	if fault := a.check.Begin(h); fault != nil {
		return fault
	}
	a.streams[stream], a.pieces[h.ChunkInfo.GetChunkIndex()] = struct{}{}, nil
	c.chunks++
	return nil
}

func (c *Conn) readChunk(in *inbound, h wire.Header, stream *quic.ReceiveStream, src *framing.Reader) {
	defer src.Release()
	a, index := in.chunks, h.ChunkInfo.GetChunkIndex()
	pieces, length, err := a.spool(src, h.Size(), c.opts.MaxEntityBytes)
	if err != nil {
		c.update(func() { c.ledger.Fail(in.rec, transportFault(err)) })
		return
	}
	c.lock()
	defer c.unlock()
	if in.rec.Status != 0 {
		return
	}
	delete(a.streams, stream)
	a.pieces[index] = pieces
	var fault *wire.Error
	switch a.complete, fault = a.check.End(index, length); {
	case fault != nil:
		c.ledger.Fail(in.rec, fault)
	case a.complete:
		c.consumeIfReady(in)
	case len(a.streams) == 0:
		a.stalled.Reset(c.opts.Timeout)
	}
}

// spool appends one chunk, of a payload whose whole has the given size.
func (a *assembly) spool(src io.Reader, size, limit int64) (pieces []io.Reader, length int64, err error) {
	buf := bufpool.Get(copyBuffer)
	defer buf.Release()
	for {
		n, readErr := io.ReadFull(src, buf.B[:copyBuffer])
		if readErr != nil && readErr != io.EOF && readErr != io.ErrUnexpectedEOF { // ReadFull's own
			return nil, 0, readErr
		}
		offset, err := a.append(buf.B[:n], size, limit)
		if err != nil {
			return nil, 0, err
		}
		pieces, length = append(pieces, io.NewSectionReader(a.bytes, offset, int64(n))), length+int64(n)
		if readErr != nil {
			return pieces, length, nil
		}
	}
}

func (a *assembly) append(p []byte, size, limit int64) (offset int64, err error) {
	a.appending.Lock()
	defer a.appending.Unlock()
	offset = a.bytes.Len()
	if total := offset + int64(len(p)); size >= 0 && total > size {
		return 0, wire.Errorf(wire.EntityInvalid, "the chunks run past their payload_length of %d", size)
	} else if fault := wire.CheckSize(total, limit); fault != nil {
		return 0, fault
	}
	_, err = a.bytes.Write(p)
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

func (c *Conn) dropChunks(in *inbound) {
	a := in.chunks
	a.stalled.Stop()
	a.bytes.Close()
	c.chunks -= len(a.pieces)
	if in.rec.Err != nil {
		for stream := range a.streams {
			stream.CancelRead(quic.StreamErrorCode(in.rec.Err.Code))
		}
	}
}
