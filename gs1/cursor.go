package gs1

import (
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
)

// CursorLatest starts a client from the current state of each SID, with no replay and
// no gap. It is a value for [Options.Cursor], or for a URL's cursor parameter.
const CursorLatest = "latest"

// A cursor is a place in a feed's log: the number of frames before it, and the
// run that wrote the last of them. Each opening of a feed is a new run, so a
// cursor past what a crash left is refused even once the log has grown again.
//
// No run is 0. The zero cursor stands for the middle of a catch-up, which can only start over.
type cursor struct {
	run      uint64
	position uint64
}

// A cursor is spelled as the hex digits of these bytes, with integers in big-endian order:
//
//	run:8  position:8  crc:4
//
// Without the CRC, one wrong digit would skip frames unseen.
const (
	cursorPositionAt = 8
	cursorCRCAt      = 16
	cursorLen        = cursorCRCAt + crc32.Size
)

// appendText appends the cursor's spelling to b.
func (c cursor) appendText(b []byte) []byte {
	var raw [cursorLen]byte
	binary.BigEndian.PutUint64(raw[:], c.run)
	binary.BigEndian.PutUint64(raw[cursorPositionAt:], c.position)
	binary.BigEndian.PutUint32(raw[cursorCRCAt:], crc32.ChecksumIEEE(raw[:cursorCRCAt]))
	return hex.AppendEncode(b, raw[:])
}

func (c cursor) String() string {
	text := make([]byte, 0, 2*cursorLen)
	return string(c.appendText(text))
}

// parseCursor accepts only what [cursor.String] returns.
func parseCursor(text string) (cursor, bool) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != cursorLen {
		return cursor{}, false
	}
	c := cursor{
		run:      binary.BigEndian.Uint64(raw),
		position: binary.BigEndian.Uint64(raw[cursorPositionAt:]),
	}
	// Spelling the cursor again checks its CRC.
	return c, c.String() == text
}
