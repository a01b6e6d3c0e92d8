package wire

import "github.com/triwire/triwire/internal/framing"

// emptyPaddingLen is the size of a padding frame with no body.
const emptyPaddingLen = 1 + framing.PrefixLen

// Pad adds frames to those in b, up to a multiple of block bytes. It always adds
// at least one. A peer without the extension is sent heartbeats, which may run
// over by less than the length of one.
func Pad(b []byte, block int, extension bool) []byte {
	minSize := len(b) + emptyPaddingLen
	size := (minSize + block - 1) / block * block
	if extension {
		return Skipped{Type: typePadding, Length: size - minSize}.Append(b)
	}

	heartbeat := Status{Ref: Ref{ID: ConnectionLevel}, Stat: Heartbeat}
	for len(b) < size {
		b = heartbeat.Append(b)
	}
	return b
}
