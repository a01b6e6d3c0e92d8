package wire

import (
	"encoding/binary"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/framing"
)

// Frame types. Those from typeCapabilities up are followed by a length.
const (
	typeStatus       = 0x50
	typeDigest       = 0x54
	typeBarrier      = 0x55
	typeCapabilities = 0x80
	typeCheckpoint   = 0x81
	typeDetail       = 0xC0
	typeResume       = 0xC1
	typeClaimQuery   = 0xC2
	typeReply        = 0xC3
	typeDrain        = 0xC4
	typePadding      = 0xC5
)

// MaxLength is the longest control frame, entity header or yield token.
const MaxLength = 1<<24 - 1

// A Frame is a frame of the control stream.
type Frame interface {
	// Append appends the frame's encoding to b.
	Append(b []byte) []byte
}

// Skipped stands for a frame of an unknown type, which was passed over.
type Skipped struct {
	Type   byte
	Length int
}

// Append writes a frame of that type and length, filled with zeros.
func (s Skipped) Append(b []byte) []byte {
	b = append(b, s.Type)
	b = binary.BigEndian.AppendUint32(b, uint32(s.Length))
	return append(b, make([]byte, s.Length)...)
}

// appendSized appends the messages, one after the other, under one length.
func appendSized(b []byte, messages ...proto.Message) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint32(b, 0)
	for _, m := range messages {
		b = appendMessage(b, m)
	}
	fillLength(b[start:])
	return b
}

// fillLength sets the length prefix at the start of b to the size of the rest.
func fillLength(b []byte) {
	binary.BigEndian.PutUint32(b, uint32(len(b)-framing.PrefixLen))
}

// appendMessage appends m, whose strings must be UTF-8. Nothing else can make encoding fail.
func appendMessage(b []byte, m proto.Message) []byte {
	b, err := proto.MarshalOptions{Deterministic: true}.MarshalAppend(b, m)
	if err != nil {
		panic("pipestream: unchecked message: " + err.Error())
	}
	return b
}

// unmarshal merges the fields in b into those that m has.
func unmarshal(b []byte, m proto.Message) *Error {
	options := proto.UnmarshalOptions{DiscardUnknown: true, Merge: true}
	if err := options.Unmarshal(b, m); err != nil {
		return Errorf(EntityInvalid, "it is not a valid %s: %v", m.ProtoReflect().Descriptor().Name(), err)
	}
	return nil
}
