package gs1

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/triwire/triwire/gs1/glyph"
)

// ControlSID carries what concerns one connection alone: pings, cursors, resets
// and requests for a doc. It is the largest SID that JavaScript holds exactly.
// Applications cannot send on it, and it is never delivered.
const ControlSID = 1<<53 - 1

// maxControlPayload bounds the events that are parsed on the way, and the pings that are echoed.
const maxControlPayload = 4 << 10

// The events of the control SID.
const (
	typeResume  = "Resume"        // a client's first frame
	typeCursor  = "Cursor"        // covers every frame before it
	typeReset   = "Reset"         // accept any next seq, on one SID or on all
	typeJoined  = "Joined"        // no Resume came in time, so the client is served as new
	typeResumed = "Resumed"       // it came after all, and what follows answers it
	typeResync  = "ResyncRequest" // asks for a doc

	typeCaughtUp   = "CaughtUp"   // the client has all that the feed had when it came
	typeRemoved    = "Removed"    // the client is to drop a SID
	typeVisible    = "Visible"    // the client may see a SID, and should have had it up to a seq
	typeVisibleEnd = "VisibleEnd" // it may see no other
	typePost       = "Post"       // the first frame of a client that only sends
	typeEnded      = "Ended"      // in a stored log, says when a SID ended
)

// The reasons for a Reset.
const (
	reasonNone    = "" // there is no gap
	reasonInvalid = "CURSOR_INVALID"
	reasonExpired = "CURSOR_EXPIRED"
	reasonNewRun  = "NEW_RUN"
	reasonLate    = "LATE_JOIN"
	reasonResync  = "RESYNC"
	reasonNoState = string(ErrNoState)
)

// reasonTexts explain the reasons in a follower's errors.
var reasonTexts = map[string]string{
	reasonInvalid: "the cursor is garbled",
	reasonExpired: "the feed's log no longer reaches back to the cursor",
	reasonNewRun:  "the source has started anew",
	reasonLate:    "the feed's log no longer reaches back to its first frame",
	reasonNoState: "the feed has no state to send",
}

// A control is any event of the control SID.
type control struct {
	Type   string  `json:"-"`
	Cursor *string `json:"cursor,omitempty"`
	At     string  `json:"at,omitempty"`
	Reason string  `json:"reason,omitempty"`
	SID    *uint64 `json:"sid,omitempty"`
	Seq    *uint64 `json:"seq,omitempty"`
	Want   string  `json:"want,omitempty"`

	CaughtUp bool      `json:"caughtup,omitempty"` // a Resume asks for that event
	Time     time.Time `json:"ts,omitzero"`
}

// cursor returns the cursor of a Resume, which is empty if it has none.
func (c control) cursor() string {
	if c.Cursor == nil {
		return ""
	}
	return *c.Cursor
}

// frame returns the event as a frame. Its Seq is left to the connection that sends it.
func (c control) frame() Frame {
	if c.Cursor != nil {
		c.Cursor = new(strings.ToValidUTF8(*c.Cursor, "?"))
	}
	fields, _ := glyph.ValueOf(c, nil) // integers and valid text always convert
	event := glyph.Struct(c.Type, maps.Collect(fields.Entries()))
	return Frame{SID: ControlSID, Kind: KindUI, Payload: []byte(event.String())}
}

// resetFrame tells a client to accept any next seq on every SID.
func resetFrame(reason string) Frame {
	return control{Type: typeReset, Reason: reason}.frame()
}

// resetSIDFrame tells a client to accept any next seq on one SID.
func resetSIDFrame(reason string, sid uint64) Frame {
	return spelledFrame("%s{reason=%s sid=%s}", typeReset, reason, spellUint(sid))
}

// removedFrame tells a client to drop a SID.
func removedFrame(sid uint64) Frame {
	return spelledFrame("%s{sid=%s}", typeRemoved, spellUint(sid))
}

// visibleFrame tells a client that it may see a SID. seq is the last that lies before its place, or nil.
func visibleFrame(sid uint64, seq *uint64) Frame {
	if seq == nil {
		return spelledFrame("%s{sid=%s}", typeVisible, spellUint(sid))
	}
	return spelledFrame("%s{seq=%s sid=%s}", typeVisible, spellUint(*seq), spellUint(sid))
}

// spelledFrame returns an event that is spelled by hand. It is for those that are
// made for each SID of a view with the feed's mutex held, where reflection takes too long.
func spelledFrame(format string, args ...any) Frame {
	return Frame{SID: ControlSID, Kind: KindUI, Payload: fmt.Appendf(nil, format, args...)}
}

// spellUint spells n as package glyph does, which is in quotes if no GLYPH integer holds it.
func spellUint(n uint64) string {
	digits := strconv.FormatUint(n, 10)
	if n > math.MaxInt64 {
		return strconv.Quote(digits)
	}
	return digits
}

// cursorFrame returns a Cursor event. One follows every batch to every client, so
// it is spelled by hand: a feed's own cursors need no escapes.
func cursorFrame(c cursor) Frame {
	const prefix, suffix = typeCursor + `{at="`, `"}`
	payload := make([]byte, 0, len(prefix)+2*cursorLen+len(suffix))
	payload = append(payload, prefix...)
	payload = c.appendText(payload)
	payload = append(payload, suffix...)
	return Frame{SID: ControlSID, Kind: KindUI, Payload: payload}
}

// errorFrame tells the peer what is wrong with the connection.
func errorFrame(code Code, msg string) Frame {
	return errorEventFrame(ErrorEvent{Code: code, Msg: msg})
}

// errorEventFrame returns an event without extra fields as a frame of the control SID.
func errorEventFrame(event ErrorEvent) Frame {
	event.Msg = strings.ToValidUTF8(event.Msg, "?")
	f, _ := eventFrame(event) // valid text always converts
	f.SID = ControlSID
	return f
}

// parseRecord returns the event in a frame of a feed's log, if that is one of the
// feed's own records, which always name a SID. Otherwise it returns the zero control.
func parseRecord(f *Frame) control {
	if f.SID != ControlSID {
		return control{}
	}
	c := parseControl(f)
	if c.SID == nil {
		return control{}
	}
	return c
}

// sidOfEvent returns the SID of one of the feed's own records, if that has the given
// type. It does without the parser, since a feed spells the SID first in each of them.
func sidOfEvent(f *Frame, eventType string) (sid uint64, ok bool) {
	if f.SID != ControlSID || f.Kind != KindUI {
		return 0, false
	}
	fields, ok := bytes.CutPrefix(f.Payload, []byte(eventType+"{sid="))
	end := bytes.IndexAny(fields, " }")
	if !ok || end < 0 {
		return 0, false
	}
	digits := bytes.Trim(fields[:end], `"`)
	sid, err := strconv.ParseUint(string(digits), 10, 64)
	return sid, err == nil
}

// parseControl returns the control event in f, or the zero control if f has none.
// Other implementations have no control SID, so a ResyncRequest counts on any SID.
func parseControl(f *Frame) control {
	if f.Kind != KindUI || len(f.Payload) > maxControlPayload {
		return control{}
	}
	onControlSID := f.SID == ControlSID
	if !onControlSID && !bytes.HasPrefix(f.Payload, []byte(typeResync)) {
		return control{} // an application's event is not worth parsing
	}

	v, err := glyph.Parse(f.Payload, nil)
	if err != nil {
		return control{}
	}
	if !onControlSID && v.Name() != typeResync {
		return control{}
	}
	var c control
	if err := v.Decode(&c); err != nil {
		return control{}
	}

	c.Type = v.Name()
	if c.Type == typeResync && c.SID == nil {
		c.SID = new(f.SID)
	}
	return c
}

// isGoodbye reports whether f is the last frame of a session that its peer has closed.
func isGoodbye(f *Frame) bool {
	return f.SID == ControlSID && f.Final
}

// pongFor answers a ping on its SID.
func pongFor(ping *Frame) Frame {
	pong := Frame{SID: ping.SID, Kind: KindPong}
	if len(ping.Payload) <= maxControlPayload {
		pong.Payload = bytes.Clone(ping.Payload)
	}
	return pong
}

// A controlCounter numbers one connection's control frames.
type controlCounter uint64

// number gives the next seqs to those of the frames that are on the control SID.
func (n *controlCounter) number(frames []Frame) {
	for i := range frames {
		if frames[i].SID == ControlSID {
			frames[i].Seq = uint64(*n)
			*n++
		}
	}
}
