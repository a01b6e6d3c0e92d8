package wire

import (
	"encoding/binary"
	"strconv"

	"github.com/triwire/triwire/internal/framing"
)

// A Stat is a stage in the life of an entity.
type Stat uint8

// The statuses of section 6.2.2 of the draft. Those from Yielded up are Layer 2.
const (
	Heartbeat Stat = iota
	Pending
	Processing
	Complete
	Failed
	Sealed // the draft's CHECKPOINT: a parent has announced its last child
	Dehydrating
	Rehydrating
	Yielded
	Deferred
	Retrying
	SkippedStat
	Abandoned
)

var statNames = [...]string{
	"UNSPECIFIED", "PENDING", "PROCESSING", "COMPLETE", "FAILED", "CHECKPOINT", "DEHYDRATING",
	"REHYDRATING", "YIELDED", "DEFERRED", "RETRYING", "SKIPPED", "ABANDONED",
}

func (s Stat) String() string {
	if int(s) >= len(statNames) {
		return "status " + strconv.Itoa(int(s))
	}
	return statNames[s]
}

// Final reports whether an entity's life ends with s.
func (s Stat) Final() bool {
	return s == Complete || s == Failed || s == Deferred || s == SkippedStat || s == Abandoned
}

// Pauses reports whether s ends an attempt, and another is to follow.
func (s Stat) Pauses() bool { return s == Retrying || s == Yielded }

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

const (
	statusLen = 12
	cursorLen = 4
	yieldLen  = 4
	claimLen  = 16

	statShift   = 20
	extendedBit = 1 << 19
	cursorBit   = 1 << 18
	depthShift  = 15

	maxYieldReason = 5
)

// Append implements Frame.
func (s Status) Append(b []byte) []byte {
	word := typeStatus<<24 | uint32(s.Stat)<<statShift | uint32(s.Depth)<<depthShift
	if s.Cursor != 0 {
		word |= cursorBit
	}
	if s.Yield != nil || s.Claim != nil {
		word |= extendedBit
	}
	b = binary.BigEndian.AppendUint32(b, word)
	b = binary.BigEndian.AppendUint32(b, s.ID)
	b = binary.BigEndian.AppendUint32(b, uint32(s.Scope)<<16)
	if s.Cursor != 0 {
		b = binary.BigEndian.AppendUint32(b, s.Cursor)
	}
	switch {
	case s.Yield != nil:
		b = binary.BigEndian.AppendUint32(b, uint32(s.Yield.Reason)<<24|uint32(len(s.Yield.Token)))
		b = append(b, s.Yield.Token...)
	case s.Claim != nil:
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, s.Claim.ID), s.Claim.Expiry)
	}
	return b
}

// statusSize returns the size of the frame that b starts, as far as b shows it.
// b has at least statusLen bytes.
func statusSize(b []byte) int {
	word, size := binary.BigEndian.Uint32(b), statusLen
	if word&cursorBit != 0 {
		size += cursorLen
	}
	switch stat := Stat(word >> statShift & 0xF); {
	case word&extendedBit == 0:
	case stat == Deferred:
		size += claimLen
	case stat == Yielded:
		if size += yieldLen; len(b) >= size {
			size += int(binary.BigEndian.Uint32(b[size-yieldLen:]) & MaxLength)
		}
	}
	return size
}

func readStatus(in *framing.Reader, limits Limits) (Frame, error) {
	for size := statusLen; ; {
		b, err := in.Peek(size)
		if err != nil {
			return nil, err
		}
		if size = statusSize(b); size == len(b) {
			in.Discard(size)
			return orFault(parseStatus(b, limits))
		}
	}
}

func parseStatus(b []byte, limits Limits) (Status, *Error) {
	word := binary.BigEndian.Uint32(b)
	s := Status{
		Ref:   Ref{ID: binary.BigEndian.Uint32(b[4:]), Scope: binary.BigEndian.Uint16(b[8:])},
		Stat:  Stat(word >> statShift & 0xF),
		Depth: uint8(word >> depthShift & MaxDepth),
	}
	switch {
	case s.Stat > Abandoned:
		return s, Errorf(EntityInvalid, "%v is reserved", s.Stat)
	case s.Stat == Heartbeat && s.ID != ConnectionLevel, s.Stat != Heartbeat && !ValidID(s.ID):
		return s, Errorf(EntityInvalid, "%v cannot have the entity ID %#x", s.Stat, s.ID)
	}
	b = b[statusLen:]
	if word&cursorBit != 0 {
		if s.Cursor, b = binary.BigEndian.Uint32(b), b[cursorLen:]; !ValidID(s.Cursor) {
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

func (s *Status) parseExtension(b []byte) *Error {
	switch {
	case s.Stat == Deferred:
		s.Claim = &Claim{ID: binary.BigEndian.Uint64(b), Expiry: binary.BigEndian.Uint64(b[8:])}
	case s.Stat != Yielded:
		return Errorf(EntityInvalid, "%v has no extension, but the E flag is set", s.Stat)
	case b[0] == 0 || b[0] > maxYieldReason:
		return Errorf(EntityInvalid, "yield reason %d is reserved", b[0])
	default:
		s.Yield = &Yield{Reason: b[0], Token: append([]byte{}, b[yieldLen:]...)}
	}
	return nil
}

func (s *Status) checkLimits(limits Limits) *Error {
	switch {
	case s.Stat >= Yielded && limits.Layer < 2:
		return limits.Need(2, s.Stat.String())
	case (s.Scope != 0 || s.Depth != 0) && limits.Layer < 1:
		return limits.Need(1, "a scope or depth other than 0")
	}
	return limits.CheckDepth(int(s.Depth))
}
