package gs1

import (
	"bytes"
	"maps"
	"strings"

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
)

// The reasons for a Reset.
const (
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
	return control{Type: typeReset, Reason: reason, SID: &sid}.frame()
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
	event := ErrorEvent{Code: code, Msg: strings.ToValidUTF8(msg, "?")}
	f, _ := eventFrame(event) // valid text always converts
	f.SID = ControlSID
	return f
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
