package wire

import "encoding/binary"

// A Barrier is a BARRIER frame:
//
//	type:8  released:1  reserved:7  barrier ID:16
//	parent entity ID:32
//
// The frame has no scope field, so its ID is the scope of the parent's children.
type Barrier struct {
	Released bool
	ID       uint16
	Parent   uint32
}

const (
	barrierLen  = 8
	releasedBit = 0x80
)

// Append implements Frame.
func (f Barrier) Append(b []byte) []byte {
	var flags byte
	if f.Released {
		flags = releasedBit
	}
	b = append(b, typeBarrier, flags)
	b = binary.BigEndian.AppendUint16(b, f.ID)
	return binary.BigEndian.AppendUint32(b, f.Parent)
}

func parseBarrier(b []byte, limits Limits) (Frame, *Error) {
	f := Barrier{
		Released: b[1]&releasedBit != 0,
		ID:       binary.BigEndian.Uint16(b[2:]),
		Parent:   binary.BigEndian.Uint32(b[4:]),
	}
	if !ValidID(f.Parent) {
		return nil, Errorf(EntityInvalid, "the barrier's parent %#x is not an entity ID", f.Parent)
	}
	if fault := limits.Need(1, "BARRIER"); fault != nil {
		return nil, fault
	}
	return f, nil
}
