package lazily

import (
	"encoding/binary"
	"fmt"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/lazily/internal/cursor"
)

// The frames of the command plane are no Messages: they pass only between a Server and a peer
// that has advertised them.

// encode returns a frame that has a submit or receipts, with its length prefix.
func (f commandFrame) encode(c Codec) []byte {
	frame := make([]byte, framing.PrefixLen, 2*smallFrameBytes)
	if c == JSON {
		frame = f.appendJSON(frame)
	} else {
		frame = f.appendPostcard(frame)
	}
	setPrefix(frame)
	return frame
}

// isCommandFrame reports whether b begins as a frame of the command plane does.
func isCommandFrame(c Codec, b []byte) bool {
	if c == JSON {
		return isCommandJSON(b)
	}
	kind, _ := binary.Uvarint(b)
	return kind == postcardSubmit || kind == postcardReceipts
}

// decodeCommandFrame decodes bytes that have passed isCommandFrame. With an error, it
// returns the fields that came before the fault.
func decodeCommandFrame(c Codec, b []byte) (commandFrame, error) {
	if c == JSON {
		return decodeCommandJSON(b)
	}
	return decodeCommandPostcard(b, c)
}

// parseCommandID returns text as the ID of a command, and fails at offset if it is not a valid one.
func parseCommandID(in *cursor.Cursor, offset int, text []byte) string {
	if len(text) == 0 || len(text) > maxCommandIDBytes {
		in.Fail(offset, fmt.Sprintf("a command's ID needs 1 to %d bytes, and has %d", maxCommandIDBytes, len(text)))
		return ""
	}
	return string(text)
}
