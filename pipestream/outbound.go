package pipestream

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// smallPayload is the most that is handed to QUIC without waiting for it to be sent.
const smallPayload = 16 << 10

// An outbound is an entity of ours, from when it waits to be sent until it is resolved.
type outbound struct {
	// These say what is to be sent.
	sender      *sender
	plan        ledger.Plan
	header      Header
	parent      *outbound // is nil for a root
	part        *part     // is its place in a tree, or nil for a result or a redemption
	claim       ClaimID   // is the one that it redeems, or 0
	unsent      int64     // is its share of the sender's unsentBytes
	headerBytes int64     // is its share of the sender's headerBytes

	// sender.open sets either the first two, or the third.
	rec     *ledger.Out
	stream  *quic.SendStream
	refusal *wire.Error
	// indexIsImplied is set with rec, and says that the peer can tell the part's index from its ID.
	indexIsImplied bool

	written  atomic.Bool // all its bytes have gone to the stream
	released atomic.Bool // the goroutine that sent it is done with it, so it can be used again

	// The engine's mutex guards these.
	children         wait.Queue // has the children that wait for room in its scope
	resolution       wait.Queue // has whoever waits for it to be resolved
	replies          []*reply
	replyHeaderBytes int64       // is the share of its replies in the receiver's headerBytes
	redeemed         bool        // Redeem has returned, and wants no more replies
	notifying        bool        // OnYield is running for it
	nextYield        *wire.Yield // waits for that call to end
}

// record returns the ledger's record of an entity that is open, or nil if o is nil.
func (o *outbound) record() *ledger.Out {
	if o == nil {
		return nil
	}
	return o.rec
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
	if o.part != nil && o.sender.engine.limits.Revised {
		var indexes [wire.MaxDepth + 1]int64
		if at := o.part.place(indexes[:0]); !o.implies(at) {
			basics.Place = at
		}
	}
	return basics.Append(b, o.encodeExtras())
}

// implies reports whether [placeOf] gives the entity its place if the header has none.
func (o *outbound) implies(at place.Place) bool {
	hasFlag := at.Piece || at.Apart || at.SameName
	return o.indexIsImplied && !hasFlag && len(at.Index) <= wire.MaxDepth+1
}

// tryTransmit sends a small entity if that takes no waiting, and reports whether it did.
func (o *outbound) tryTransmit(p *payload) bool {
	if p.size > smallPayload || p.source != nil {
		return false
	}
	size := int(p.size)
	buf := bufpool.Get(o.header.size() + size)
	defer buf.Release()

	buf.B = o.encode(buf.B, p)
	headerLen := len(buf.B)
	buf.B = slices.Grow(buf.B, size)[:headerLen+size]
	if _, err := p.buffer.ReadAt(buf.B[headerLen:], 0); err != nil {
		return false
	}
	if err := o.stream.TryWriteAll(buf.B); err != nil {
		return false
	}
	o.endStream(p)
	return true
}

// transmit writes the entity to its stream. The error is the source's: what
// the peer or the network does to the entity is its outcome, which the ledger has.
func (o *outbound) transmit(p *payload) error {
	if o.tryTransmit(p) {
		return nil
	}

	// QUIC buffers a header of a usual size, so it does not take a packet of its own.
	_, streamErr := o.stream.Write(o.encode(nil, p))
	if streamErr == nil {
		sourceErr := p.writeTo(func(b []byte) bool {
			_, streamErr = o.stream.Write(b)
			return streamErr == nil
		})
		if sourceErr != nil {
			o.withdraw(canceled(sourceErr))
			return sourceErr
		}
	}
	if streamErr != nil {
		o.streamFailed(streamErr)
	} else {
		o.endStream(p)
	}
	return nil
}

// transmitEmpty sends an entity that has no payload, and does not wait for that.
func (o *outbound) transmitEmpty() {
	empty := o.sender.payloads.get()
	if o.tryTransmit(empty) {
		return
	}
	o.sender.engine.startTask(func() {
		_ = o.transmit(empty) // there is no source that could fail
	})
}

func (o *outbound) endStream(p *payload) {
	o.sender.engine.traffic.sent.Add(p.size)
	o.written.Store(true)
	if err := o.stream.Close(); err != nil {
		o.streamFailed(context.Cause(o.stream.Context()))
	}
}

// streamFailed tells the ledger if the peer has stopped the stream. The ledger
// learns of any other cause, a withdrawal or a close, by itself.
func (o *outbound) streamFailed(err error) {
	stop, ok := errors.AsType[*quic.StreamError](err)
	if !ok || !stop.Remote {
		return
	}
	e := o.sender.engine
	e.update(func() { e.ledger.Stopped(o.rec, peerCode(stop.ErrorCode)) })
}

// withdraw cancels the entity, and all below it.
func (o *outbound) withdraw(cause *wire.Error) {
	o.sender.engine.update(func() { o.withdrawLocked(cause) })
}

func (o *outbound) withdrawLocked(cause *wire.Error) {
	o.sender.engine.ledger.Withdraw(o.rec, cause)
}

// sealLocked tells the peer that a parent has all its children.
func (o *outbound) sealLocked() {
	o.sender.engine.ledger.Seal(o.rec)
}

// awaitResolution waits for the ledger's last word on the entity.
func (o *outbound) awaitResolution(ctx context.Context) error {
	return o.sender.engine.waiters.Wait(ctx, nil, func() *wait.Queue {
		if o.rec.Resolved() {
			return nil
		}
		return &o.resolution
	})
}

// keepsResultsLocked reports whether anybody will read the entity's results.
func (o *outbound) keepsResultsLocked() bool {
	if o.part != nil {
		return !o.part.doc.discard
	}
	return o.claim != 0 && !o.redeemed
}

// dropVoidRepliesLocked lets go of what an attempt had sent before it was given up.
func (o *outbound) dropVoidRepliesLocked() {
	var kept, void []*reply
	for _, r := range o.replies {
		if slices.Contains(o.rec.Results, r.rec) {
			kept = append(kept, r)
		} else {
			void = append(void, r)
		}
	}
	o.replies = kept
	newAnswer(void).close()
}
