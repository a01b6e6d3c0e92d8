package gs1

import (
	"cmp"
	"fmt"

	"github.com/triwire/triwire/internal/printable"
)

// obey takes a frame of the control SID. c is the event in it, if any.
func (t *tracker) obey(f *Frame, c control) {
	switch {
	case c.Type == typeReset:
		t.reset(c)
	case c.Type == typeCaughtUp:
		t.noteCaughtUp()
	case c.Type == typeRemoved && c.SID != nil:
		t.remove(*c.SID)
	case c.Type == typeVisible && c.SID != nil:
		t.noteVisible(*c.SID, c.Seq)
	case c.Type == typeVisibleEnd:
		t.removeUnlisted()
	case f.Kind == KindErr:
		t.peerError(f)
	}
}

// reset obeys a Reset event.
func (t *tracker) reset(c control) {
	cause, known := reasonTexts[c.Reason]
	if !known {
		cause = fmt.Sprintf("the peer reset the stream (%s)", printable.Excerpt([]byte(c.Reason)))
	}

	if c.SID == nil {
		t.table = newTable[received](t.opts.MaxSIDs)
		t.stateBytes = 0
		clear(t.wanted)
		clear(t.roster.passed)
		t.reportOfSID(ErrGap, ControlSID, "frames may be missing, and every SID starts afresh: "+cause)
		return
	}

	sid := *c.SID
	switch c.Reason {
	case reasonResync:
		// The doc stays wanted, in case the connection breaks before it comes.
		t.acceptAnySeq(sid)
	case reasonNoState:
		// The SID stays behind until its sender's next doc. On a feed, an end that came first is for good.
		if !t.following || t.ended[sid] == nil {
			t.acceptAnySeq(sid)
		}
		delete(t.wanted, sid)
		t.reportOfSID(ErrNoState, sid, cause)
	default:
		t.drop(sid)
		if len(t.open) < t.opts.MaxSIDs {
			e := t.ensureOpen(sid)
			e.side.owesFinal = !t.opts.Raw
		}
		t.reportOfSID(ErrGap, sid, "frames may be missing: "+cause)
	}
}

// reportOfSID reports a fault that concerns no single frame.
func (t *tracker) reportOfSID(code Code, sid uint64, reason string) {
	t.report(&StreamError{
		Code:     code,
		SID:      sid,
		Reason:   reason,
		wholeSID: sid != ControlSID,
	})
}

// acceptAnySeq lets the SID's next frame have any seq, even if the SID has ended.
func (t *tracker) acceptAnySeq(sid uint64) {
	e := t.open[sid]
	if e == nil {
		t.forget(sid)
		return
	}
	e.side.hasSeq = false
}

// peerError reports an err frame of the control SID.
func (t *tracker) peerError(f *Frame) {
	event := errorEventIn(f)
	text := cmp.Or(event.Msg, string(event.Code))
	t.reportOfSID(event.Code, ControlSID, "the peer reports: "+printable.String(text))
}

// errorEventIn returns the event of an err frame. An excerpt stands for one that is long or malformed.
func errorEventIn(f *Frame) ErrorEvent {
	if len(f.Payload) <= maxControlPayload {
		parsed, _ := ParseEvent(f.Payload)
		if event, ok := parsed.(ErrorEvent); ok {
			return event
		}
	}
	return ErrorEvent{Msg: printable.Excerpt(f.Payload)}
}
