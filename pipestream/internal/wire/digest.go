package wire

import "encoding/binary"

// A Digest is a SCOPE_DIGEST frame, which sums up the children of one parent:
//
//	type:8  flags:8  scope ID:16
//	processed:64  succeeded:64  failed:64  deferred:64
//	Merkle root:256
type Digest struct {
	Scope                                  uint16
	Processed, Succeeded, Failed, Deferred uint64
	Root                                   [32]byte
}

const digestLen = 68

// Append implements Frame.
func (d Digest) Append(b []byte) []byte {
	const flags = 0
	b = append(b, typeDigest, flags)
	b = binary.BigEndian.AppendUint16(b, d.Scope)
	for _, n := range [...]uint64{d.Processed, d.Succeeded, d.Failed, d.Deferred} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, d.Root[:]...)
}

func parseDigest(b []byte, limits Limits) (Frame, *Error) {
	d := Digest{
		Scope:     binary.BigEndian.Uint16(b[2:]),
		Processed: binary.BigEndian.Uint64(b[4:]),
		Succeeded: binary.BigEndian.Uint64(b[12:]),
		Failed:    binary.BigEndian.Uint64(b[20:]),
		Deferred:  binary.BigEndian.Uint64(b[28:]),
		Root:      [32]byte(b[36:]),
	}

	// The counters are subtracted, since their sum could overflow.
	left := d.Processed
	for _, n := range [...]uint64{d.Succeeded, d.Failed, d.Deferred} {
		if n > left {
			return nil, Errorf(EntityInvalid, "the digest's counters add up to more than the %d processed", d.Processed)
		}
		left -= n
	}

	if fault := limits.Need(1, "SCOPE_DIGEST"); fault != nil {
		return nil, fault
	}
	if d.Scope == 0 {
		return nil, Errorf(ScopeInvalid, "scope 0 never completes, and so has no digest")
	}
	return d, nil
}
