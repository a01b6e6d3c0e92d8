package wire

import (
	"bytes"
	"encoding/binary"
)

// A Status is a STATUS frame:
//
//	type:8  stat:4  E:1  C:1  depth:3  flags:15
//	entity ID:32
//	scope ID:16  reserved:16
//	cursor:32                                   if C
//	reason:8  token length:24  token            if E and YIELDED
//	claim ID:64  expiry:64                      if E and DEFERRED
type Status struct {
	Ref
	Stat  Stat
	Depth uint8
	// Cursor is 0 if the frame carries none.
	Cursor uint32
	Yield  *Yield
	Claim  *Claim
}

// A Yield is the extension of a YIELDED status.
type Yield struct {
	Reason uint8
	Token  []byte
}

// A Claim is the extension of a DEFERRED status.
type Claim struct {
	ID uint64
	// Expiry is in microseconds since 1970.
	Expiry uint64
}

// The sizes of the parts of a STATUS.
const (
	statusLen = 12 // the part that is always there
	cursorLen = 4
	yieldLen  = 4 // without the token
	claimLen  = 16
)

// The layout of the first 32 bits of a STATUS.
const (
	typeShift   = 24
	statShift   = 20
	statMask    = 0xF
	extendedBit = 1 << 19
	cursorBit   = 1 << 18
	depthShift  = 15
	depthMask   = 0x7
)

// The layout of the first 32 bits of a Yield.
const (
	reasonShift  = 24
	tokenLenMask = 1<<24 - 1
)

// maxYieldReason is the highest reason that the draft defines. The lowest is 1.
const maxYieldReason = 5

// Append implements Frame.
func (s Status) Append(b []byte) []byte {
	word := typeStatus<<typeShift | uint32(s.Stat)<<statShift | uint32(s.Depth)<<depthShift
	if s.Cursor != 0 {
		word |= cursorBit
	}
	if s.Yield != nil || s.Claim != nil {
		word |= extendedBit
	}
	b = binary.BigEndian.AppendUint32(b, word)
	b = binary.BigEndian.AppendUint32(b, s.ID)
	b = binary.BigEndian.AppendUint32(b, uint32(s.Scope)<<16) // with the reserved bits

	if s.Cursor != 0 {
		b = binary.BigEndian.AppendUint32(b, s.Cursor)
	}
	switch {
	case s.Yield != nil:
		b = binary.BigEndian.AppendUint32(b, uint32(s.Yield.Reason)<<reasonShift|uint32(len(s.Yield.Token)))
		b = append(b, s.Yield.Token...)
	case s.Claim != nil:
		b = binary.BigEndian.AppendUint64(b, s.Claim.ID)
		b = binary.BigEndian.AppendUint64(b, s.Claim.Expiry)
	}
	return b
}

// statusSize returns the size of the STATUS that b starts with, as far as b shows
// that size. b must have at least statusLen bytes.
func statusSize(b []byte) int {
	word := binary.BigEndian.Uint32(b)
	size := statusLen
	if word&cursorBit != 0 {
		size += cursorLen
	}
	if word&extendedBit == 0 {
		return size
	}

	switch Stat(word >> statShift & statMask) {
	case Deferred:
		size += claimLen
	case Yielded:
		size += yieldLen
		if len(b) >= size {
			size += int(binary.BigEndian.Uint32(b[size-yieldLen:]) & tokenLenMask)
		}
	}
	return size
}

// parseStatus decodes and checks a STATUS. The length of b must be its statusSize.
func parseStatus(b []byte, limits Limits) (Status, *Error) {
	word := binary.BigEndian.Uint32(b)
	s := Status{
		Ref:   Ref{ID: binary.BigEndian.Uint32(b[4:]), Scope: binary.BigEndian.Uint16(b[8:])},
		Stat:  Stat(word >> statShift & statMask),
		Depth: uint8(word >> depthShift & depthMask),
	}
	b = b[statusLen:]

	if s.Stat > Abandoned {
		return s, Errorf(EntityInvalid, "%v is reserved", s.Stat)
	}
	validID := ValidID(s.ID)
	if s.Stat == Heartbeat {
		validID = s.ID == ConnectionLevel
	}
	if !validID {
		return s, Errorf(EntityInvalid, "%v cannot have the entity ID %#x", s.Stat, s.ID)
	}

	if word&cursorBit != 0 {
		s.Cursor = binary.BigEndian.Uint32(b)
		b = b[cursorLen:]
		if !ValidID(s.Cursor) {
			return s, Errorf(EntityInvalid, "the cursor %#x is not an entity ID", s.Cursor)
		}
	}
	if word&extendedBit != 0 {
		if fault := s.parseExtension(b); fault != nil {
			return s, fault
		}
	}
	return s, s.checkLimits(limits)
}

// parseExtension sets s.Claim or s.Yield from the part of a frame that the E flag adds.
func (s *Status) parseExtension(b []byte) *Error {
	switch s.Stat {
	case Deferred:
		s.Claim = &Claim{ID: binary.BigEndian.Uint64(b), Expiry: binary.BigEndian.Uint64(b[8:])}
	case Yielded:
		reason := b[0]
		if reason == 0 || reason > maxYieldReason {
			return Errorf(EntityInvalid, "yield reason %d is reserved", reason)
		}
		s.Yield = &Yield{Reason: reason, Token: bytes.Clone(b[yieldLen:])}
	default:
		return Errorf(EntityInvalid, "%v has no extension, but the E flag is set", s.Stat)
	}
	return nil
}

// checkLimits refuses a status that needs a layer or a depth that the connection lacks.
func (s *Status) checkLimits(limits Limits) *Error {
	if s.Stat >= Yielded && limits.Layer < 2 {
		return limits.Need(2, s.Stat.String())
	}
	nested := s.Scope != 0 || s.Depth != 0
	if nested && limits.Layer < 1 {
		return limits.Need(1, "a scope or depth other than 0")
	}
	return limits.CheckDepth(int(s.Depth))
}
