package gs1

import (
	"bytes"
	"hash/crc32"

	"github.com/triwire/triwire/internal/enum"
)

// A Frame is one message of a stream.
type Frame struct {
	// SID names the logical stream. Many can share one connection.
	SID uint64
	// Seq is the frame's position in its SID, and rises by one per frame.
	Seq uint64
	// Payload may be any bytes, or none.
	Payload []byte
	// Base is the SHA-256 state hash that a patch applies to, if HasBase is set.
	Base [32]byte
	// Kind says what the payload means.
	Kind Kind
	// HasBase says whether the header carries Base.
	HasBase bool
	// HasCRC says whether the header carries the payload's CRC-32.
	// The Writer computes it and the Reader verifies it.
	HasCRC bool
	// Final marks the last frame of its SID.
	Final bool
}

// CRC returns the CRC-32 (IEEE) of the payload. For a frame that was read with
// HasCRC set, that is the value in its header.
func (f Frame) CRC() uint32 { return crc32.ChecksumIEEE(f.Payload) }

// Clone returns a copy that does not share the payload, and so outlives the
// next [Reader.Read].
func (f Frame) Clone() Frame {
	f.Payload = bytes.Clone(f.Payload)
	return f
}

// A Format is a way to lay frames out as bytes.
type Format uint8

const (
	// Text is GS1-T, which every GS1 implementation speaks.
	Text Format = iota
	// Binary is GS1-B. The specification fixes its layout but reserves it, so
	// use it only where you know the other end.
	Binary
	// Detect has a Reader choose by the stream's first byte. A Writer takes it as Text.
	Detect
)

// String returns "text", "binary" or "detect".
func (f Format) String() string {
	return enum.Name(f, "Format", "text", "binary", "detect")
}

// Header flags, the same in both formats.
const (
	flagCRC        = 0x01
	flagBase       = 0x02
	flagFinal      = 0x04
	flagCompressed = 0x08
)

// version is the only version of the protocol.
const version = 1

// A header is what a frame declares about itself, before its payload is read.
type header struct {
	Frame
	len        uint32 // of the payload
	crc        uint32 // of the payload, if HasCRC is set
	identified bool   // SID and Seq have been read
}

// isKeepAlive reports whether f is a ping or pong that does not end its SID. Such
// a frame is never delivered, and so never acknowledged.
func isKeepAlive(f *Frame) bool {
	return (f.Kind == KindPing || f.Kind == KindPong) && !f.Final
}

// frameOverhead stands for what a frame costs in memory besides its payload.
const frameOverhead = 128

// weigh returns about how many bytes of memory the frames take. The limits on
// queues and logs are on this weight.
func weigh(frames ...Frame) int {
	weight := 0
	for i := range frames {
		weight += frameOverhead + len(frames[i].Payload)
	}
	return weight
}
