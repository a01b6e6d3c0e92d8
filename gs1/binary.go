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
	binaryMagic    = "GS1"
	binaryFixedLen = 26
)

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
	b = append(append(b, binaryMagic...), version, flags, byte(f.Kind))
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
	if b[3] != version {
		return 0, unsupportedVersion(uint64(b[3]))
	}
	flags := b[4]
	h.Kind = Kind(b[5])
	h.SID, h.Seq, h.named = binary.BigEndian.Uint64(b[6:]), binary.BigEndian.Uint64(b[14:]), true
	h.len = binary.BigEndian.Uint32(b[22:])
	h.HasCRC, h.HasBase, h.Final = flags&flagCRC != 0, flags&flagBase != 0, flags&flagFinal != 0
	if flags&flagCompressed != 0 {
		return 0, compressed()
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
		h.crc, b = binary.BigEndian.Uint32(b), b[crc32.Size:]
	}
	copy(h.Base[:], b)
}
