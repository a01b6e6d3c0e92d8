package gs1

import (
	"fmt"
	"maps"
	"math"
	"slices"
)

// maxQueuedPongs is the most pongs that wait to be written. Further pings go unanswered.
const maxQueuedPongs = 256

// An outbox holds what a session has yet to write. It does no I/O, and the session's mutex guards it.
//
// What the peer can cause to be sent is merged or dropped once it piles up, so
// answering never blocks the reading, and a peer that does not read costs bounded memory.
type outbox struct {
	opts *Options
	sids *sender

	// The frames of the next write.
	queue       []Frame
	weight      int
	hasData     bool // the queue has a Stream's frame
	queuedPongs int

	// What is due, and becomes frames only when the queue is taken.
	acks     map[uint64]uint64  // the highest seq to acknowledge on each SID
	requests map[uint64]control // for the peer's docs
	docs     sidSet             // the SIDs whose docs the peer has asked for
	pingDue  bool

	control       controlCounter
	published     uint64 // counts the frames of Streams
	pongsReceived uint64
	pongWaiters   thresholds // of pongsReceived

	// awaited keeps the SIDs that WaitAck is waiting for, in case the table forgets them.
	awaited map[uint64]*awaitedSID
	// forgotUnacknowledged is set once a SID was forgotten while the peer owed an ack.
	forgotUnacknowledged bool
}

// An awaitedSID is a SID whose acks some calls of WaitAck are waiting for.
type awaitedSID struct {
	entry   *entry[sent]
	waiters int
	acks    thresholds // of entry.side.acked
}

func newOutbox(opts *Options) outbox {
	return outbox{
		opts:     opts,
		sids:     newSender(opts),
		acks:     map[uint64]uint64{},
		requests: map[uint64]control{},
		docs:     sidSet{},
		awaited:  map[uint64]*awaitedSID{},
	}
}

// push queues a frame as it is.
func (o *outbox) push(f Frame) {
	o.queue = append(o.queue, f)
	o.weight += weigh(f)
}

// pushNext numbers and queues the frame that compose makes.
func (o *outbox) pushNext(sid uint64, compose composer) error {
	f, next, err := o.sids.prepare(sid, compose)
	if err != nil {
		return err
	}
	e := o.sids.commit(&f, next)
	if !isKeepAlive(&f) {
		e.side.owed = framesThrough(f.Seq)
	}
	o.push(f)
	return nil
}

// pushAnswer is pushNext for a frame that the peer asked for, and that leaves the state as it is.
func (o *outbox) pushAnswer(sid uint64, f Frame) error {
	return o.pushNext(sid, func(current *state) (Frame, *state, error) {
		return f, current, nil
	})
}

// framesThrough returns the number of frames from seq 0 to seq, as far as a uint64 holds it.
func framesThrough(seq uint64) uint64 {
	if seq == math.MaxUint64 {
		return seq
	}
	return seq + 1
}

// publish queues the next frame of a Stream.
func (o *outbox) publish(sid uint64, compose composer) error {
	if err := o.pushNext(sid, compose); err != nil {
		return err
	}
	o.published++
	o.hasData = true
	return nil
}

// ack notes that a frame, and all before it on its SID, are to be acknowledged.
func (o *outbox) ack(sid, seq uint64) {
	if sid == ControlSID {
		return
	}
	last, pending := o.acks[sid]
	if pending || len(o.acks) < o.opts.MaxSIDs {
		o.acks[sid] = max(last, seq)
	}
}

// request notes that the peer is to be asked for a doc.
func (o *outbox) request(c control) {
	if len(o.requests) < o.opts.MaxSIDs {
		o.requests[*c.SID] = c
	}
}

// answer notes the answer that an incoming frame asks for, if any. c is the control event in it.
func (o *outbox) answer(f *Frame, c control) {
	switch {
	case f.Kind == KindPing && !f.Final:
		o.answerPing(f)
	case c.Type == typeResync && len(o.docs) < o.opts.MaxSIDs:
		o.docs[*c.SID] = true
	}
}

// answerPing queues a pong on the ping's SID or, if nothing can be sent there, on the control SID.
func (o *outbox) answerPing(ping *Frame) {
	if o.queuedPongs >= maxQueuedPongs {
		return
	}
	o.queuedPongs++

	pong := pongFor(ping)
	if err := o.pushAnswer(ping.SID, pong); err != nil {
		pong.SID = ControlSID
		o.push(pong)
	}
}

// observe takes note of the peer's pongs and acks, and wakes those who wait for them.
func (o *outbox) observe(f *Frame) {
	switch f.Kind {
	case KindPong:
		o.pongsReceived++
		o.pongWaiters.reach(o.pongsReceived)
	case KindAck:
		o.observeAck(f.SID, f.Seq)
	}
}

func (o *outbox) observeAck(sid, seq uint64) {
	e := o.sids.get(sid)
	awaited := o.awaited[sid]
	if e == nil && awaited != nil {
		e = awaited.entry
	}
	if e == nil {
		return
	}

	// An ack of what has not been sent must not cover it later.
	acked := min(framesThrough(seq), e.side.owed)
	e.side.acked = max(e.side.acked, acked)
	if awaited != nil && awaited.entry == e {
		awaited.acks.reach(e.side.acked)
	}
}

// watchAcks has the SID's acks reach e, even if the table forgets it, until unwatchAcks.
func (o *outbox) watchAcks(sid uint64, e *entry[sent]) *awaitedSID {
	awaited := o.awaited[sid]
	if awaited == nil || awaited.entry != e {
		awaited = &awaitedSID{entry: e}
		o.awaited[sid] = awaited
	}
	awaited.waiters++
	return awaited
}

func (o *outbox) unwatchAcks(sid uint64, awaited *awaitedSID) {
	awaited.waiters--
	if awaited.waiters == 0 && o.awaited[sid] == awaited {
		delete(o.awaited, sid)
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

// forget drops all that is known of a SID. Its frames in the queue still go out.
func (o *outbox) forget(sid uint64) {
	if e := o.sids.get(sid); e != nil && e.side.acked < e.side.owed {
		o.forgotUnacknowledged = true
	}
	o.sids.drop(sid)
	delete(o.docs, sid)

	// An ack that is due must not merge with one of the SID's next use.
	if seq, pending := o.acks[sid]; pending {
		o.push(Frame{SID: sid, Seq: seq, Kind: KindAck})
		delete(o.acks, sid)
	}
}

// empty reports whether there is nothing to write.
func (o *outbox) empty() bool {
	due := len(o.acks) + len(o.requests) + len(o.docs)
	return len(o.queue) == 0 && due == 0 && !o.pingDue
}

// take empties the outbox. It returns all that is to be written, and whether a Stream's frames are among it.
func (o *outbox) take() (frames []Frame, hasData bool) {
	for _, sid := range o.docs.takeAll() {
		o.pushDoc(sid)
	}

	// Requests go before acks, so a sender that waits for an ack has heard them.
	for _, sid := range slices.Sorted(maps.Keys(o.requests)) {
		o.push(o.requests[sid].frame())
	}
	clear(o.requests)
	for sid, seq := range o.acks {
		o.push(Frame{SID: sid, Seq: seq, Kind: KindAck})
	}
	clear(o.acks)

	if o.pingDue {
		o.push(Frame{SID: ControlSID, Kind: KindPing})
		o.pingDue = false
	}
	o.control.number(o.queue)

	frames = o.queue
	hasData = o.hasData
	o.queue = nil
	o.weight = 0
	o.hasData = false
	o.queuedPongs = 0
	return frames, hasData
}

// pushDoc queues the SID's state as a doc or, if that cannot be done, an error event.
func (o *outbox) pushDoc(sid uint64) {
	if e := o.sids.get(sid); e != nil && e.ended {
		return // Stream.End has sent the doc, and for any other ending the receiver reports the loss
	}
	if doc, ok := o.opts.docFrame(o.sids.stateOf(sid)); ok {
		if err := o.pushAnswer(sid, doc); err == nil {
			return
		}
	}
	o.push(errorFrame(ErrNoState, fmt.Sprintf("sid %d has no state to send", sid)))
}
