package gs1

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/triwire/triwire/internal/printable"
)

// A GS1-B header, with integers in big-endian order:
//
//	"GS1"  ver:1  flags:1  kind:1  sid:8  seq:8  len:4  [crc:4]  [base:32]
const (
	binaryMagic = "GS1"

	// The offsets of the fields that every header has.
	binaryVersionAt = 3
	binaryFlagsAt   = 4
	binaryKindAt    = 5
	binarySIDAt     = 6
	binarySeqAt     = 14
	binaryLenAt     = 22

	binaryFixedLen = 26
)

// appendBinaryHeader appends the GS1-B header of f to b.
func appendBinaryHeader(b []byte, f *Frame) []byte {
	var flags byte
	if f.HasCRC {
		flags |= flagCRC
	}
	if f.HasBase {
		flags |= flagBase
	}
	if f.Final {
		flags |= flagFinal
	}

	b = append(b, binaryMagic...)
	b = append(b, version, flags, byte(f.Kind))
	b = binary.BigEndian.AppendUint64(b, f.SID)
	b = binary.BigEndian.AppendUint64(b, f.Seq)
	b = binary.BigEndian.AppendUint32(b, uint32(len(f.Payload)))
	if f.HasCRC {
		b = binary.BigEndian.AppendUint32(b, f.CRC())
	}
	if f.HasBase {
		b = append(b, f.Base[:]...)
	}
	return b
}

// checkBinaryMagic refuses b, the first bytes of a frame, if they cannot be a header.
func checkBinaryMagic(b []byte) *FrameError {
	n := min(len(b), len(binaryMagic))
	if string(b[:n]) == binaryMagic[:n] {
		return nil
	}
	return invalid(fmt.Sprintf("expected %q, found %s", binaryMagic, printable.Excerpt(b[:n])))
}

// parseBinaryFixed reads the fixed part of a header and returns the size of the whole.
func (h *header) parseBinaryFixed(b []byte) (int, *FrameError) {
	if b[binaryVersionAt] != version {
		return 0, unsupportedVersion(uint64(b[binaryVersionAt]))
	}

	flags := b[binaryFlagsAt]
	h.Kind = Kind(b[binaryKindAt])
	h.SID = binary.BigEndian.Uint64(b[binarySIDAt:])
	h.Seq = binary.BigEndian.Uint64(b[binarySeqAt:])
	h.identified = true
	h.len = binary.BigEndian.Uint32(b[binaryLenAt:])
	h.HasCRC = flags&flagCRC != 0
	h.HasBase = flags&flagBase != 0
	h.Final = flags&flagFinal != 0

	if flags&flagCompressed != 0 {
		return 0, unsupportedCompression()
	}
	if unknown := flags &^ (flagCRC | flagBase | flagFinal); unknown != 0 {
		return 0, invalid(fmt.Sprintf("flags %#02x are unknown, and may change the layout", unknown))
	}

	size := binaryFixedLen
	if h.HasCRC {
		size += crc32.Size
	}
	if h.HasBase {
		size += len(h.Base)
	}
	return size, nil
}

// parseBinaryOptional reads the fields that follow the fixed part.
func (h *header) parseBinaryOptional(b []byte) {
	if h.HasCRC {
		h.crc = binary.BigEndian.Uint32(b)
		b = b[crc32.Size:]
	}
	copy(h.Base[:], b)
}
