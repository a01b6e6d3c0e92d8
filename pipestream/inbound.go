package pipestream

import (
	"context"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An inbound is an entity of the peer's whose header has come.
type inbound struct {
	rec         *ledger.In
	header      wire.Header
	headerBytes int64
	headerSpace wire.HeaderSpace

	// Its payload follows on the same stream, unless it has chunks.
	stream *quic.ReceiveStream
	reader framing.Reader
	chunks *assembly

	started bool
	entity  Entity                  // once it has started
	job     job                     // once it is a leaf with a handler
	reply   *reply                  // if it is a result
	cancel  context.CancelCauseFunc // of its latest job
	queued  bool                    // for a handler
	gathers bool                    // it is a tree, whose stages are due
	turn    chan struct{}           // closed when it may have one again
	yield   *pause                  // while it waits to be resumed
	node    *node                   // of the attempt that succeeded
}

// headerBuffer takes a usual header, and a small payload with it, in one read.
const headerBuffer = 2 << 10

func (c *Conn) newInbound(stream *quic.ReceiveStream) *inbound {
	in := c.spareInbounds.Get()
	in.stream, in.reader = stream, *framing.NewReader(stream, headerBuffer)
	return in
}

// inboundOf returns nil for an entity that has no header yet, or has ended, or is nil.
func (c *Conn) inboundOf(rec *ledger.In) *inbound {
	if rec == nil {
		return nil
	}
	return c.inbound.Get(&rec.Place)
}

// concludeAndUnlock tells the ledger what became of a payload. The caller must then let go of in, and of its job.
//
// The record of a leaf that completed is used again, since nothing else can still point into it. A parent's Entity is
// in the hands of handlers, a chunk's reader may be in use, and so may the payload of an attempt that timed out.
func (c *Conn) concludeAndUnlock(in *inbound, fault *wire.Error) {
	if fault != nil {
		c.ledger.Fail(in.rec, fault)
		c.unlock()
		return
	}
	if in.chunks == nil {
		in.reader.Release()
	}
	c.ledger.Done(in.rec)
	spare := in.rec.Err == nil && !in.rec.IsParent() && in.chunks == nil
	spareRec := spare && in.rec.Reusable()
	if c.unlock(); spareRec {
		c.ledger.ReuseIn(in.rec)
	}
	if spare {
		c.spareInbounds.Put(in)
	}
}
