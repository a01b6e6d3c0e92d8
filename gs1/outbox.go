package gs1

import (
	"fmt"
	"maps"
	"math"
	"slices"
)

// An outbox holds what a session has yet to write. It does no I/O.
//
// What the peer can cause to be sent is merged or dropped once it piles up, so
// answering never blocks the reading, and a peer that does not read costs bounded memory.
type outbox struct {
	opts *Options
	sids *sender

	queue   []Frame
	weight  int
	hasData bool // the queue has a Stream's frame
	replies int  // pongs in the queue

	acks     map[uint64]uint64
	requests map[uint64]control // for docs
	docs     map[uint64]bool    // that the peer has asked for
	pingDue  bool
	control  controlCounter

	// awaited keeps the SIDs that WaitAck is waiting for, in case the table forgets them.
	awaited          map[uint64]*awaitedSID
	published, pongs uint64

	forgotUnacknowledged bool // a SID was forgotten while the peer owed an ack
}

type awaitedSID struct {
	entry   *entry[sent]
	waiters int
}

const maxReplies = 256

func newOutbox(opts *Options) outbox {
	return outbox{
		opts: opts, sids: newSender(opts), acks: map[uint64]uint64{}, requests: map[uint64]control{},
		docs: map[uint64]bool{}, awaited: map[uint64]*awaitedSID{},
	}
}

func (o *outbox) push(f Frame) { o.queue, o.weight = append(o.queue, f), o.weight+weigh(f) }

// number queues the next frame of a SID.
func (o *outbox) number(sid uint64, compose composer) error {
	f, next, err := o.sids.prepare(sid, compose)
	if err != nil {
		return err
	}
	// Pings and pongs are not delivered, and so never acknowledged.
	if e := o.sids.commit(&f, next); f.Kind != KindPing && f.Kind != KindPong || f.Final {
		e.side.owed = upTo(f.Seq)
	}
	o.push(f)
	return nil
}

func upTo(seq uint64) uint64 { return min(seq, math.MaxUint64-1) + 1 }

func (o *outbox) publish(sid uint64, compose composer) error {
	err := o.number(sid, compose)
	if err == nil {
		o.published++
		o.hasData = true
	}
	return err
}

func (o *outbox) ack(sid, seq uint64) {
	if last, pending := o.acks[sid]; sid != ControlSID && (pending || len(o.acks) < o.opts.MaxSIDs) {
		o.acks[sid] = max(last, seq)
	}
}

func (o *outbox) request(c control) {
	if len(o.requests) < o.opts.MaxSIDs {
		o.requests[*c.SID] = c
	}
}

// answer takes note of an incoming frame, which is c if it is a control event.
func (o *outbox) answer(f *Frame, c control) {
	switch {
	case f.Kind == KindPing && !f.Final && o.replies < maxReplies:
		o.replies++
		pong := pongFor(f)
		if o.number(f.SID, func(current *state) (Frame, *state, error) { return pong, current, nil }) != nil {
			pong.SID = ControlSID
			o.push(pong)
		}
	case c.Type == typeResync && len(o.docs) < o.opts.MaxSIDs:
		o.docs[*c.SID] = true
	}
}

// observe takes note of the peer's answers.
func (o *outbox) observe(f *Frame) {
	switch f.Kind {
	case KindPong:
		o.pongs++
	case KindAck:
		e := o.sids.get(f.SID)
		if awaited := o.awaited[f.SID]; e == nil && awaited != nil {
			e = awaited.entry
		}
		if e != nil {
			e.side.acked = max(e.side.acked, min(upTo(f.Seq), e.side.owed))
		}
	}
}

// awaitAck has acks reach e until the result is called.
func (o *outbox) awaitAck(sid uint64, e *entry[sent]) (done func()) {
	a := o.awaited[sid]
	if a == nil || a.entry != e {
		a = &awaitedSID{entry: e}
		o.awaited[sid] = a
	}
	a.waiters++
	return func() {
		if a.waiters--; a.waiters == 0 && o.awaited[sid] == a {
			delete(o.awaited, sid)
		}
	}
}

// hasUnacknowledged reports whether the peer may lack a frame of a Stream.
func (o *outbox) hasUnacknowledged() bool {
	for _, entries := range []map[uint64]*entry[sent]{o.sids.open, o.sids.ended} {
		for _, e := range entries {
			if e.side.acked < e.side.owed {
				return true
			}
		}
	}
	return o.forgotUnacknowledged
}

func (o *outbox) forget(sid uint64) {
	if e := o.sids.get(sid); e != nil && e.side.acked < e.side.owed {
		o.forgotUnacknowledged = true
	}
	o.sids.forget(sid)
	delete(o.docs, sid)
	if seq, pending := o.acks[sid]; pending { // must not merge with an ack of the SID's next use
		o.push(Frame{SID: sid, Seq: seq, Kind: KindAck})
		delete(o.acks, sid)
	}
}

func (o *outbox) empty() bool {
	return len(o.queue)+len(o.acks)+len(o.requests)+len(o.docs) == 0 && !o.pingDue
}

// take returns all that is to be written, and whether a Stream's frames are among it.
func (o *outbox) take() (frames []Frame, hasData bool) {
	for _, sid := range drain(o.docs) {
		o.sendDoc(sid)
	}
	// Requests go first, so a sender that waits for an ack has heard them.
	for _, sid := range slices.Sorted(maps.Keys(o.requests)) {
		o.push(o.requests[sid].frame())
	}
	for sid, seq := range o.acks {
		o.push(Frame{SID: sid, Seq: seq, Kind: KindAck})
	}
	if o.pingDue {
		o.push(Frame{SID: ControlSID, Kind: KindPing})
	}
	clear(o.requests)
	clear(o.acks)
	o.control.number(o.queue)
	frames, hasData = o.queue, o.hasData
	o.queue, o.weight, o.hasData, o.replies, o.pingDue = nil, 0, false, 0, false
	return frames, hasData
}

// drain empties a set of SIDs, and returns them in order.
func drain(set map[uint64]bool) []uint64 {
	if len(set) == 0 {
		return nil
	}
	sids := slices.Sorted(maps.Keys(set))
	clear(set)
	return sids
}

func (o *outbox) sendDoc(sid uint64) {
	if e := o.sids.get(sid); e != nil && e.ended {
		return // Stream.End has sent the doc, and for any other ending the receiver reports the loss
	}
	doc, ok := o.opts.docFrame(o.sids.stateOf(sid))
	if !ok || o.number(sid, func(current *state) (Frame, *state, error) { return doc, current, nil }) != nil {
		o.push(errorFrame(ErrNoState, fmt.Sprintf("sid %d has no state to send", sid)))
	}
}
