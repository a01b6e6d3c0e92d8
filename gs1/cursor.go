package gs1

import (
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
)

// A cursor is a place in a feed's log: the number of frames before it, and the
// run that wrote the last of them. Each opening of a feed is a new run, so a
// cursor past what a crash left is refused even once the log has grown again.
//
// No run is 0. The zero cursor stands for the middle of a catch-up, which can only start over.
type cursor struct{ run, position uint64 }

const cursorLen = 8 + 8 + crc32.Size

// append spells the cursor with a checksum, since one wrong digit would otherwise skip frames unseen.
func (c cursor) append(b []byte) []byte {
	var raw [cursorLen]byte
	binary.BigEndian.PutUint64(raw[:], c.run)
	binary.BigEndian.PutUint64(raw[8:], c.position)
	binary.BigEndian.PutUint32(raw[16:], crc32.ChecksumIEEE(raw[:16]))
	return hex.AppendEncode(b, raw[:])
}

func (c cursor) String() string { return string(c.append(make([]byte, 0, 2*cursorLen))) }

func parseCursor(text string) (c cursor, ok bool) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != cursorLen {
		return c, false
	}
	c = cursor{binary.BigEndian.Uint64(raw), binary.BigEndian.Uint64(raw[8:])}
	return c, c.String() == text
}
