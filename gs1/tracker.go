package gs1

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/printable"
)

// An Update is a frame that has been received, with the state of its SID.
// The payload is the caller's to keep.
type Update struct {
	Frame
	// State is the SID's last good state, or null if it has had none. Decode it into
	// a new variable each time, since a map that is used again would keep deleted keys.
	State glyph.Value
	// Changed is set if the frame is a doc, or a patch that was applied.
	Changed bool
}

// A delivery is an Update, or a fault, for the application.
type delivery struct {
	update Update
	fault  *StreamError
	weight int
	cursor string // covers this delivery and all before it, if set
}

// A tracker checks incoming frames and keeps each SID's state. It does no I/O:
// it leaves what is to be delivered and asked for in out and requests.
type tracker struct {
	table[received]
	opts       *Options
	stateBytes int
	wanted     map[uint64]bool // SIDs whose doc has been asked for, and has not come

	out      []delivery
	requests []control
}

type received struct {
	counted  bool // seq is set
	carrying bool // has had more than pings, so it owes a final frame
	behind   bool // a doc or patch was missed, so no patch applies until a doc
	asked    bool // and that has been reported
	size     int  // of the state as text, roughly
	measured int  // what size was when it was last exact
}

func newTracker(opts *Options) *tracker {
	return &tracker{table: newTable[received](opts.MaxSIDs), opts: opts, wanted: map[uint64]bool{}}
}

func (t *tracker) report(fault *StreamError) {
	t.out = append(t.out, delivery{fault: fault, weight: frameOverhead + len(fault.Reason)})
}

// deliver weighs a new state too, since each one that waits may be a copy of much of the last.
func (t *tracker) deliver(u Update, stateSize int) {
	u.Frame = u.Clone()
	t.out = append(t.out, delivery{update: u, weight: weigh(u.Frame) + stateSize})
}

// accept takes a frame of any SID but the control SID.
func (t *tracker) accept(f *Frame) {
	if t.opts.Raw || f.Kind == KindAck {
		if t.opts.Raw || len(f.Payload) > 0 {
			t.deliver(Update{Frame: *f}, 0)
		}
		return
	}
	e := t.count(f)
	if e == nil {
		return
	}
	u, size := Update{Frame: *f}, 0
	if f.Kind == KindDoc || f.Kind == KindPatch {
		if u.Changed = t.change(e, f); u.Changed {
			size = e.side.size
		}
	}
	if e.state != nil {
		u.State, _ = e.state.value() // was parsed on arrival
	}
	if f.Final && e.side.behind {
		t.report(ErrNoState.about(f, "the SID ends, and its state here is not the sender's"))
	}
	if f.Kind != KindPing && f.Kind != KindPong || f.Final {
		e.side.carrying = true
		t.deliver(u, size)
	}
	if f.Final {
		t.resize(e, 0, 0)
		t.end(f.SID, 1)
	}
}

// count checks the frame's place in its SID. It returns nil if the frame is to be dropped.
func (t *tracker) count(f *Frame) *entry[received] {
	e := t.get(f.SID)
	switch {
	case e == nil && len(t.open) >= t.opts.MaxSIDs:
		fault := ErrLimit.about(f, "the frame is dropped, since %d SIDs are open already (%s)", len(t.open), optionMaxSIDs)
		fault.cause = optionMaxSIDs
		t.report(fault)
		return nil
	case e == nil:
		e = t.opened(f.SID)
	case !e.side.counted:
	case e.ended:
		t.report(ErrFinal.about(f, "the SID ended at seq %d", e.seq))
		return nil
	case f.Seq <= e.seq:
		t.report(ErrDuplicate.about(f, "a duplicate: the SID is at seq %d", e.seq))
		return nil
	case f.Seq > e.seq+1:
		t.missed(e, ErrGap.about(f, "frames are missing: expected seq %d", e.seq+1), f.Kind != KindDoc)
	}
	e.seq, e.side.counted = f.Seq, true
	return e
}

// corrupt takes the place of a frame that failed its CRC.
func (t *tracker) corrupt(fault *FrameError) {
	e := t.open[fault.SID]
	if e == nil || fault.Seq != e.seq+1 {
		t.report(fault.ofStream())
		return
	}
	t.missed(e, fault.ofStream(), true)
	e.seq++
}

// missed reports lost frames, any of which may have been a patch.
func (t *tracker) missed(e *entry[received], fault *StreamError, needsDoc bool) {
	if needsDoc && e.state != nil {
		t.fallBehind(e, fault)
	} else {
		t.report(fault)
	}
}

// fallBehind reports the fault and asks for a doc.
func (t *tracker) fallBehind(e *entry[received], fault *StreamError) {
	t.report(fault)
	e.side.behind, e.side.asked = true, true
	request := control{Type: typeResync, Reason: string(fault.Code), SID: new(fault.SID), Seq: new(e.seq)}
	if e.seq == fault.Seq && e.seq > 0 {
		*request.Seq-- // the last good frame
	}
	if e.state != nil {
		if hash, err := e.state.hash(); err == nil {
			request.Want = "sha256:" + hex.EncodeToString(hash[:])
		}
	}
	if t.requests = append(t.requests, request); len(t.wanted) < t.opts.MaxSIDs {
		t.wanted[fault.SID] = true
	}
}

// change takes a doc or patch, and reports whether it became the state.
func (t *tracker) change(e *entry[received], f *Frame) bool {
	var fault *StreamError
	switch {
	case f.Kind == KindDoc:
		// Asking again for a doc that is refused would only bring the same one.
		fault = t.takeDoc(e, f)
		e.side.behind, e.side.asked = fault != nil, false
		if delete(t.wanted, f.SID); fault != nil {
			t.report(fault)
		}
		return fault == nil
	case e.side.asked:
		return false
	case e.state == nil || e.side.behind:
		fault = ErrNoState.about(f, "a patch came, and there is no state to apply it to")
	default:
		var next *state
		if next, fault = t.opts.applyPatch(e.state, f); fault == nil {
			fault = t.adopt(e, f, next, e.side.size+len(f.Payload))
		}
	}
	if fault != nil {
		t.fallBehind(e, fault)
	}
	return fault == nil
}

func (t *tracker) takeDoc(e *entry[received], f *Frame) *StreamError {
	v, err := glyph.Parse(f.Payload, t.opts.Glyph)
	if err != nil {
		return badPayload(f, err)
	}
	return t.adopt(e, f, t.opts.stateOfValue(v), len(f.Payload))
}

// adopt makes next the state, if there is room. size is the sum of the payloads
// since the state was measured. It is written out to measure it only once that
// has doubled, or near the limit.
func (t *tracker) adopt(e *entry[received], f *Frame, next *state, size int) *StreamError {
	measured := e.side.measured
	fits := func() bool { return t.stateBytes-e.side.size+size <= t.opts.MaxStateBytes }
	if f.Kind == KindPatch && (!fits() || size > 2*measured) {
		size = measure(next)
		measured = size
	} else if f.Kind == KindDoc {
		measured = size
	}
	for _, other := range t.open {
		if fits() {
			break
		}
		if other.state != nil && other.side.size > other.side.measured {
			exact := min(other.side.size, measure(other.state))
			t.resize(other, exact, exact)
		}
	}
	if !fits() {
		return ErrLimit.about(f, "the states would be above the limit of %d bytes (Options.MaxStateBytes)", t.opts.MaxStateBytes)
	}
	e.state = next
	t.resize(e, size, measured)
	return nil
}

func (t *tracker) resize(e *entry[received], size, measured int) {
	t.stateBytes += size - e.side.size
	e.side.size, e.side.measured = size, measured
}

func measure(s *state) int {
	v, _ := s.value()
	return len(v.String())
}

func (t *tracker) drop(sid uint64) {
	if e := t.open[sid]; e != nil {
		t.resize(e, 0, 0)
	}
	t.forget(sid)
	delete(t.wanted, sid)
}

// reset obeys a Reset event.
func (t *tracker) reset(c control) {
	cause := cmp.Or(reasonTexts[c.Reason], fmt.Sprintf("the peer reset the stream (%s)", printable.Excerpt([]byte(c.Reason))))
	if c.SID == nil {
		t.table, t.stateBytes = newTable[received](t.opts.MaxSIDs), 0
		clear(t.wanted)
		t.report(&StreamError{Code: ErrGap, SID: ControlSID, Reason: "frames may be missing, and every SID starts afresh: " + cause})
		return
	}
	sid := *c.SID
	switch c.Reason {
	case reasonResync: // the doc is still wanted, in case the connection breaks before it
		t.uncount(sid)
	case reasonNoState: // the SID stays behind until its sender's next doc
		t.uncount(sid)
		delete(t.wanted, sid)
		t.report(&StreamError{Code: ErrNoState, SID: sid, Reason: cause, unnumbered: true})
	default:
		if t.drop(sid); !t.opts.Raw && len(t.open) < t.opts.MaxSIDs {
			t.opened(sid).side.carrying = true
		}
		t.report(&StreamError{Code: ErrGap, SID: sid, Reason: "frames may be missing: " + cause, unnumbered: true})
	}
}

// uncount has the SID accept any next seq.
func (t *tracker) uncount(sid uint64) {
	if e := t.open[sid]; e != nil {
		e.side.counted = false
	} else {
		t.forget(sid)
	}
}

// peerError reports an err frame of the control SID.
func (t *tracker) peerError(f *Frame) {
	e := ErrorEvent{Msg: printable.Excerpt(f.Payload)}
	if len(f.Payload) <= maxControlPayload {
		parsed, _ := ParseEvent(f.Payload)
		if typed, ok := parsed.(ErrorEvent); ok {
			e = typed
		}
	}
	t.report(&StreamError{Code: e.Code, SID: ControlSID, Reason: "the peer reports: " + printable.String(cmp.Or(e.Msg, string(e.Code)))})
}

// outcome returns the error that the end of the connection, for the given cause, amounts to.
func (t *tracker) outcome(cause error) error {
	cut := slices.DeleteFunc(t.openSIDs(), func(sid uint64) bool { return !t.open[sid].side.carrying })
	if len(cut) == 0 {
		return cause
	}
	return &CutError{SIDs: cut, Err: framing.NoEOF(cause)}
}
