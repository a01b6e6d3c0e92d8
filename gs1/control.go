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

func (c control) cursor() string {
	if c.Cursor == nil {
		return ""
	}
	return *c.Cursor
}

// frame leaves Seq to the connection that sends it.
func (c control) frame() Frame {
	if c.Cursor != nil {
		c.Cursor = new(strings.ToValidUTF8(*c.Cursor, "?"))
	}
	fields, _ := glyph.ValueOf(c, nil) // has only integers and valid text
	payload := glyph.Struct(c.Type, maps.Collect(fields.Entries())).String()
	return Frame{SID: ControlSID, Kind: KindUI, Payload: []byte(payload)}
}

// cursorFrame is control{Type: typeCursor}.frame for our own cursors, which need
// no escapes. It follows every batch to every client.
func cursorFrame(c cursor) Frame {
	payload := append(make([]byte, 0, 64), typeCursor+`{at="`...)
	return Frame{SID: ControlSID, Kind: KindUI, Payload: append(c.append(payload), `"}`...)}
}

// errorFrame tells the peer what is wrong with the connection.
func errorFrame(code Code, msg string) Frame {
	f, _ := eventFrame(ErrorEvent{Code: code, Msg: strings.ToValidUTF8(msg, "?")})
	f.SID = ControlSID
	return f
}

// parseControl returns the zero control for a frame that is not one. Other
// implementations have no control SID, so a ResyncRequest counts on any.
func parseControl(f *Frame) (c control) {
	if f.Kind != KindUI || len(f.Payload) > maxControlPayload || f.SID != ControlSID && !bytes.HasPrefix(f.Payload, []byte(typeResync)) {
		return c
	}
	v, err := glyph.Parse(f.Payload, nil)
	if err != nil || v.Decode(&c) != nil || f.SID != ControlSID && v.Name() != typeResync {
		return control{}
	}
	if c.Type = v.Name(); c.Type == typeResync && c.SID == nil {
		c.SID = new(f.SID)
	}
	return c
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

func (n *controlCounter) number(frames []Frame) {
	for i := range frames {
		if frames[i].SID == ControlSID {
			frames[i].Seq = uint64(*n)
			*n++
		}
	}
}
