package lazily

import (
	"encoding/binary"
	"fmt"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily/internal/prefix"
)

const (
	// defaultMaxFrame is the default of Options.MaxFrameBytes and StreamOptions.MaxFrameBytes.
	defaultMaxFrame = prefix.DefaultLimit

	// smallFrameBytes is the room that a new frame starts with.
	smallFrameBytes = 256
)

// encodeFrame returns a new frame: the length of m in 4 little-endian bytes, and then m.
func encodeFrame(c Codec, m Message) ([]byte, error) {
	frame := make([]byte, framing.PrefixLen, smallFrameBytes+estimateSize(c, m.Snapshot))
	frame, err := c.Append(frame, m)
	if err != nil {
		return nil, err
	}
	setPrefix(frame)
	return frame, nil
}

// A sizeModel has about the bytes that a codec takes for each thing in a Snapshot.
type sizeModel struct{ node, payloadByte, edge, root int64 }

var (
	jsonSizes    = sizeModel{node: 64, payloadByte: 4, edge: 44, root: 8}
	compactSizes = sizeModel{node: 12, payloadByte: 1, edge: 6, root: 3}
)

// estimateSize returns about the size of s when it is encoded, or 0 for nil. A frame that had
// to grow to that size would be copied again and again, and take several times the memory.
func estimateSize(c Codec, s *Snapshot) int {
	if s == nil {
		return 0
	}
	per := compactSizes
	if c == JSON {
		per = jsonSizes
	}

	size := per.edge*int64(len(s.Edges)) + per.root*int64(len(s.Roots))
	for i := range s.Nodes {
		n := &s.Nodes[i]
		size += per.node + int64(len(n.TypeTag)+len(n.Key)) + per.payloadByte*int64(len(n.Value.Payload))
	}
	return int(min(size, framing.MaxLen))
}

// setPrefix writes the length of a frame's payload in the room that was left before it.
func setPrefix(frame []byte) {
	size := min(len(frame)-framing.PrefixLen, framing.MaxLen)
	binary.LittleEndian.PutUint32(frame, uint32(size))
}

// A frameLimit is the size of the largest frame, without its prefix, and where that size comes from.
type frameLimit struct {
	bytes  int
	source string      // An error describes the limit with this text.
	option option.Name // This option raises the limit. It is empty if none does.
}

// optionLimit returns the limit that an option of this end sets.
func optionLimit(bytes int, name option.Name) frameLimit {
	return frameLimit{bytes: bytes, source: string(name), option: name}
}

// agreedLimit returns the limit that a handshake has settled on.
func agreedLimit(bytes int) frameLimit {
	return frameLimit{bytes: bytes, source: "Options.MaxFrameBytes, at both ends", option: "Options.MaxFrameBytes"}
}

// messageLimit returns the limit on a message in parts that a handshake has settled on.
func messageLimit(bytes int) frameLimit {
	return frameLimit{bytes: bytes, source: "Options.MaxMessageBytes, at both ends", option: "Options.MaxMessageBytes"}
}

// frameLimit returns the limit of this end's frames, none of which is larger than a message.
func (o *Options) frameLimit() frameLimit {
	if o.MaxMessageBytes < o.MaxFrameBytes {
		return optionLimit(o.MaxMessageBytes, "Options.MaxMessageBytes")
	}
	return optionLimit(o.MaxFrameBytes, "Options.MaxFrameBytes")
}

// handshakeLimit returns the limit of a peer's first frame.
func handshakeLimit() frameLimit {
	return frameLimit{bytes: maxHandshakeBytes, source: "a handshake's"}
}

// transportLimit returns the limit of a transport that cannot split a frame.
func transportLimit(bytes int) frameLimit {
	return frameLimit{bytes: bytes, source: "the transport's, for one message"}
}

// exceeded returns [ErrFrameTooLarge], carrying the option that raises the limit if there is one.
func (l frameLimit) exceeded() error {
	if l.option == "" {
		return ErrFrameTooLarge
	}
	return &optionError{err: ErrFrameTooLarge, name: l.option}
}

// frameError returns the error for a frame of that size, at that offset in a stream.
func (l frameLimit) frameError(offset, size int64) *FrameError {
	return &FrameError{
		Offset: offset,
		Reason: fmt.Sprintf("%d bytes is above the limit of %d (%s)", size, l.bytes, l.source),
		class:  l.exceeded(),
	}
}
