package pipestream

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

const (
	// smallPayload is the most that is handed to QUIC without waiting for it to be sent.
	smallPayload = 16 << 10
	// longPayload is the most that is sent without taking turns.
	longPayload = 1 << 20
	// usualUrgency is the priority that QUIC gives each stream.
	usualUrgency = 3
)

// An outbound is an entity of ours that is not resolved yet.
type outbound struct {
	rec     *ledger.Out
	stream  *quic.SendStream
	header  Header
	written atomic.Bool
	// released says that its sender is done with it, so that it can be used again.
	released atomic.Bool

	part     *part   // its place in a tree, unless it is a result or a redemption
	claim    ClaimID // that it redeems, or 0
	redeemed bool    // Redeem has returned, and wants no more replies
	replies  []*reply

	yield     *wire.Yield // for OnYield
	notifying bool        // OnYield is running
}

// outboundOf returns nil for an entity that is resolved, or nil.
func (c *Conn) outboundOf(rec *ledger.Out) *outbound {
	if rec == nil {
		return nil
	}
	return c.outbound.Get(&rec.Place)
}

// open waits until the entity may be sent, and gives it a stream and an ID.
//
// The stream comes first, so that whatever is announced can be sent at once.
// But none is held during a wait for anything else, or waiting senders could
// use up the streams of those they are waiting for.
func (c *Conn) open(ctx context.Context, o *outbound, plan ledger.Plan) error {
	if ctx.Err() == nil { // there is seldom a wait, for which more has to be allocated
		c.lock()
		_, fault := c.tryOpen(o, plan)
		if c.unlock(); o.rec != nil || fault != nil {
			return exportError(fault)
		}
	}
	var fault *wire.Error
	try := func() (done bool) {
		done, fault = c.tryOpen(o, plan)
		return done
	}
	for {
		if err := c.await(ctx, try); err != nil {
			o.dropStream()
			return err
		}
		if o.rec != nil || fault != nil {
			return exportError(fault)
		}
		var err error
		if o.stream, err = c.quic.OpenUniStreamSync(ctx); err != nil {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			return exportError(transportFault(err))
		}
	}
}

// tryOpen is done once the entity is open, or refused, or lacks nothing but a stream.
func (c *Conn) tryOpen(o *outbound, plan ledger.Plan) (done bool, fault *wire.Error) {
	ok := true
	if o.part != nil {
		ok, fault = o.part.ready()
	}
	if fault == nil {
		var allowed bool
		allowed, fault = c.ledger.CanOpen(plan)
		ok = ok && allowed
	}
	if !ok || fault != nil {
		o.dropStream()
		return fault != nil, fault
	}
	if o.stream == nil {
		var err error
		if o.stream, err = c.quic.OpenUniStream(); err != nil {
			return true, nil //nolint:nilerr // open waits for one, or meets the error again
		}
	}
	// Entities go one after the other, so that the first can be handled the sooner.
	o.stream.SetPriority(usualUrgency, false)
	o.rec = c.ledger.Open(plan)
	if c.outbound.Add(&o.rec.Place, o); o.part != nil {
		o.part.admit(o.rec)
	}
	return true, nil
}

func (o *outbound) dropStream() {
	if o.stream != nil {
		o.stream.CancelWrite(quic.StreamErrorCode(wire.Canceled))
		o.stream = nil
	}
}

// encode appends the entity's header, for the payload p.
func (o *outbound) encode(b []byte, p *payload) []byte {
	basics := wire.Basics{
		Ref:         o.rec.Ref,
		Links:       o.rec.Links,
		Layer:       uint32(o.header.Layer),
		ContentType: o.header.ContentType,
		Size:        p.size,
		Checksum:    p.hash.Sum(),
	}
	return basics.Append(b, o.header.encodeExtras(o.claim))
}

// tryTransmit sends a small entity if that takes no waiting.
func (c *Conn) tryTransmit(o *outbound, p *payload) bool {
	if p.size > smallPayload || p.source != nil {
		return false
	}
	buf := bufpool.Get(o.header.size() + int(p.size))
	defer buf.Release()
	buf.B = o.encode(buf.B, p)
	header := len(buf.B)
	buf.B = slices.Grow(buf.B, int(p.size))[:header+int(p.size)]
	if _, err := p.copy.ReadAt(buf.B[header:], 0); err != nil || o.stream.TryWriteAll(buf.B) != nil {
		return false
	}
	c.endStream(o)
	return true
}

// transmit writes the entity to its stream. The error is the source's: what
// the peer or the network does to the entity is its outcome, which the ledger has.
func (c *Conn) transmit(o *outbound, p *payload) error {
	if c.tryTransmit(o, p) {
		return nil
	}
	if p.size > longPayload { // the rest would otherwise wait for all of it
		o.stream.SetPriority(usualUrgency, true)
	}
	var streamErr error
	err := p.writeTo(o.encode(nil, p), func(b []byte) bool {
		_, streamErr = o.stream.Write(b)
		return streamErr == nil
	})
	switch {
	case err != nil:
		c.withdraw(o.rec, err)
	case streamErr != nil:
		c.streamFailed(o, streamErr)
	default:
		c.endStream(o)
	}
	return err
}

func (c *Conn) transmitEmpty(o *outbound) {
	if empty := c.newPayload(); !c.tryTransmit(o, empty) {
		c.spawn(func() { _ = c.transmit(o, empty) }) // there is no source that could fail
	}
}

func (c *Conn) endStream(o *outbound) {
	o.written.Store(true)
	if o.stream.Close() != nil {
		c.streamFailed(o, context.Cause(o.stream.Context()))
	}
}

func (c *Conn) streamFailed(o *outbound, err error) {
	if stop, ok := errors.AsType[*quic.StreamError](err); ok && stop.Remote {
		c.update(func() { c.ledger.Stopped(o.rec, peerCode(stop.ErrorCode)) })
	}
}

func (c *Conn) withdraw(rec *ledger.Out, cause error) {
	c.update(func() { c.ledger.Withdraw(rec, canceled(cause)) })
}

func (c *Conn) resolved(rec *ledger.Out) {
	o := c.outbound.Remove(&rec.Place)
	if !o.written.Load() {
		o.stream.CancelWrite(quic.StreamErrorCode(wire.Canceled))
	}
	// The draft does not oblige a peer to confirm results.
	if rec.Err != nil && c.ledger.Err() != nil && (o.part != nil || c.limits.Extension) {
		c.unconfirmed = append(c.unconfirmed, Unconfirmed{ID: exportID(rec.Ref), Header: o.header})
	}
	if o.part != nil {
		o.part.resolve(o.replies)
	}
	if o.released.Load() && !o.notifying {
		c.reuse(o)
	}
}

// reuse keeps the records of a leaf that is resolved, as far as nothing else points to them.
func (c *Conn) reuse(o *outbound) {
	if o.rec.Reusable() {
		o.part.rec = nil
		c.ledger.ReuseOut(o.rec)
	}
	if o.part.doc.discard { // or it waits in the queue of results
		c.spareParts.Put(o.part)
	}
	c.spareOutbounds.Put(o)
}
