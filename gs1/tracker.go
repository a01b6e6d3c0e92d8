package gs1

import (
	"bytes"
	"encoding/hex"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/framing"
)

// An Update is a frame that has been received, with the state of its SID.
// The payload is the caller's to keep.
type Update struct {
	Frame
	// State is the SID's last good state, or null if it has had none. [glyph.As] makes a Go value of it.
	State glyph.Value
	// Changed is set if the frame is a doc, or a patch that was applied.
	Changed bool
}

// A delivery is an Update, or a fault, for the application.
type delivery struct {
	update Update
	fault  *StreamError
	weight int
	// caughtUp is set if the delivery is neither, and marks where a follower has caught up.
	caughtUp bool
	// cursorBefore is a follower's place once it has received every earlier delivery.
	cursorBefore string
}

// A tracker checks incoming frames and keeps each SID's state. It does no I/O.
type tracker struct {
	table[received]
	opts       *Options
	stateBytes int    // the sum of the open entries' sizes
	wanted     sidSet // SIDs whose doc has been asked for, and has not come
	roster     roster
	following  bool // the peer is a feed

	// The tracker's output, which its owner takes after each call.
	deliveries []delivery
	requests   []control // for docs
}

// received is the receiver's part of an entry.
type received struct {
	hasSeq    bool // the entry's seq is set, and the next frame has to follow it
	owesFinal bool // the SID has had more than pings
	behind    bool // a doc or patch was missed, so no patch applies until a doc
	asked     bool // that has been reported, and a doc asked for
	size      int  // of the state, as sizeOf counts it or more
	measured  int  // what size was when it was last exact
}

func newTracker(opts *Options) *tracker {
	return &tracker{
		table:  newTable[received](opts.MaxSIDs),
		opts:   opts,
		wanted: sidSet{},
		roster: newRoster(opts),
	}
}

// report passes a fault on to the application.
func (t *tracker) report(fault *StreamError) {
	weight := frameOverhead + len(fault.Reason)
	t.deliveries = append(t.deliveries, delivery{fault: fault, weight: weight})
}

// deliver passes a copy of u on to the application. A new state counts towards its
// weight, since each state that waits may be a copy of much of the last.
func (t *tracker) deliver(u Update, newStateSize int) {
	u.Frame = u.Clone()
	weight := weigh(u.Frame) + newStateSize
	t.deliveries = append(t.deliveries, delivery{update: u, weight: weight})
}

// accept takes a frame of any SID but the control SID.
func (t *tracker) accept(f *Frame) {
	if t.repeatsEnd(f) {
		return
	}
	if t.opts.Raw {
		t.noteRaw(f)
		t.deliver(Update{Frame: *f}, 0)
		return
	}
	if f.Kind == KindAck {
		// An ack has no seq of its own, and concerns the application only if it has a payload.
		if len(f.Payload) > 0 {
			t.deliver(Update{Frame: *f}, 0)
		}
		return
	}

	e := t.checkSeq(f)
	if e == nil {
		return
	}

	u := Update{Frame: *f}
	switch f.Kind {
	case KindDoc:
		u.Changed = t.acceptDoc(e, f)
	case KindPatch:
		u.Changed = t.acceptPatch(e, f)
	}
	newStateSize := 0
	if u.Changed {
		newStateSize = unsharedSize(e)
	}
	if e.state != nil {
		u.State, _ = e.state.value() // a receiver's states are parsed on arrival
	}

	if f.Final && e.side.behind {
		t.report(ErrNoState.about(f, "the SID ends, and its state here is not the sender's"))
	}
	if !isKeepAlive(f) {
		e.side.owesFinal = true
		t.deliver(u, newStateSize)
	}
	if f.Final {
		t.resize(e, 0, 0)
		t.end(f.SID, 1)
	}
}

// checkSeq checks and records the frame's place in its SID. It returns the SID's
// entry, or nil if the frame is to be dropped.
func (t *tracker) checkSeq(f *Frame) *entry[received] {
	e := t.get(f.SID)
	if e == nil {
		if len(t.open) >= t.opts.MaxSIDs {
			fault := ErrLimit.about(f, "the frame is dropped, since %d SIDs are open already (%s)", len(t.open), optionMaxSIDs)
			fault.cause = optionMaxSIDs
			t.report(fault)
			return nil
		}
		e = t.ensureOpen(f.SID)
	}

	if e.side.hasSeq {
		switch {
		case e.ended:
			t.report(ErrFinal.about(f, "the SID ended at seq %d", e.seq))
			return nil
		case f.Seq <= e.seq:
			t.report(ErrDuplicate.about(f, "a duplicate: the SID is at seq %d", e.seq))
			return nil
		case f.Seq > e.seq+1:
			fault := ErrGap.about(f, "frames are missing: expected seq %d", e.seq+1)
			if f.Kind == KindDoc {
				t.report(fault) // this doc makes up for any patch that was lost
			} else {
				t.missed(e, fault)
			}
		}
	}

	e.seq = f.Seq
	e.side.hasSeq = true
	return e
}

// corrupt takes the place of a frame that failed its CRC.
func (t *tracker) corrupt(fault *FrameError) {
	e := t.open[fault.SID]
	if e == nil || fault.Seq != e.seq+1 {
		t.report(fault.asStreamError())
		return
	}
	t.missed(e, fault.asStreamError())
	e.seq++
}

// missed reports lost frames, any of which may have been a patch.
func (t *tracker) missed(e *entry[received], fault *StreamError) {
	if e.state == nil {
		t.report(fault)
		return
	}
	t.fallBehind(e, fault)
}

// fallBehind reports the fault and asks for a doc.
func (t *tracker) fallBehind(e *entry[received], fault *StreamError) {
	t.report(fault)
	e.side.behind = true
	e.side.asked = true

	lastGood := e.seq
	if e.seq == fault.Seq && e.seq > 0 {
		lastGood-- // the faulty frame has been counted
	}
	request := control{
		Type:   typeResync,
		Reason: string(fault.Code),
		SID:    new(fault.SID),
		Seq:    &lastGood,
	}
	if e.state != nil {
		if hash, err := e.state.hash(); err == nil {
			request.Want = "sha256:" + hex.EncodeToString(hash[:])
		}
	}

	t.requests = append(t.requests, request)
	if len(t.wanted) < t.opts.MaxSIDs {
		t.wanted[fault.SID] = true
	}
}

// acceptDoc reports whether the doc became the SID's state.
func (t *tracker) acceptDoc(e *entry[received], f *Frame) bool {
	// Even a doc that is refused answers the request: another would bring the same one.
	e.side.asked = false
	delete(t.wanted, f.SID)

	if fault := t.adoptDoc(e, f); fault != nil {
		e.side.behind = true
		t.report(fault)
		return false
	}
	e.side.behind = false
	return true
}

// acceptPatch reports whether the patch was applied to the SID's state.
func (t *tracker) acceptPatch(e *entry[received], f *Frame) bool {
	if e.side.asked {
		return false // the fault has been reported, and a doc is on its way
	}
	if fault := t.adoptPatch(e, f); fault != nil {
		t.fallBehind(e, fault)
		return false
	}
	return true
}

func (t *tracker) adoptDoc(e *entry[received], f *Frame) *StreamError {
	v, err := glyph.Parse(f.Payload, t.opts.Glyph)
	if err != nil {
		return badPayload(f, err)
	}
	size := max(len(f.Payload), sizeOf(v, t.opts.MaxStateBytes))
	return t.adopt(e, f, t.opts.stateOfValue(v), size, size)
}

func (t *tracker) adoptPatch(e *entry[received], f *Frame) *StreamError {
	if e.state == nil || e.side.behind {
		return ErrNoState.about(f, "a patch came, and there is no state to apply it to")
	}
	next, fault := t.opts.applyPatch(e.state, f)
	if fault != nil {
		return fault
	}

	// Measuring a state means walking it. So each patch is taken to add the most that
	// it could, until that estimate has doubled or reaches the limit. A table has no such bound.
	size := e.side.size + maxSizePerByte*len(f.Payload)
	measured := e.side.measured
	if size > 2*measured || !t.fits(e, size) || bytes.Contains(f.Payload, []byte("@tab")) {
		size = t.measure(next)
		measured = size
	}
	return t.adopt(e, f, next, size, measured)
}

// drop forgets all that is known of a SID.
func (t *tracker) drop(sid uint64) {
	if e := t.open[sid]; e != nil {
		t.resize(e, 0, 0)
	}
	t.forget(sid)
	delete(t.wanted, sid)
	delete(t.roster.passed, sid)
}

// outcome returns the error for a connection that has ended with cause. That is a
// [*CutError] if any SID still owes its final frame.
func (t *tracker) outcome(cause error) error {
	var cut []uint64
	for _, sid := range t.openSIDs() {
		if t.open[sid].side.owesFinal {
			cut = append(cut, sid)
		}
	}
	if len(cut) == 0 {
		return cause
	}
	return &CutError{SIDs: cut, Err: framing.NoEOF(cause)}
}
