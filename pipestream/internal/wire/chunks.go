package wire

import (
	"google.golang.org/protobuf/proto"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// Chunks checks that the streams of a chunked entity make up one payload.
// The streams may come in any order. Each repeats the same header, whose length
// and checksum are those of the whole.
type Chunks struct {
	// What the first chunk to arrive said.
	shared *pb.EntityHeader
	total  uint32

	spans map[uint32]span // of the chunks that have begun, by index
	ended uint32          // the number of chunks that have ended
}

// A span is the part of the payload that one chunk has.
type span struct {
	offset uint64
	length uint64 // known once the chunk has ended
}

// Begin takes note of one stream's header.
func (c *Chunks) Begin(h Header) *Error {
	info := h.GetChunkInfo()
	shared := sharedFields(h)
	if c.spans == nil {
		c.shared = shared
		c.total = info.GetTotalChunks()
		c.spans = make(map[uint32]span)
	}

	index := info.GetChunkIndex()
	if _, seen := c.spans[index]; seen {
		return Errorf(EntityInvalid, "chunk %d came twice", index)
	}
	if info.GetTotalChunks() != c.total || !proto.Equal(shared, c.shared) {
		return Errorf(EntityInvalid, "the header of chunk %d differs from that of an earlier chunk", index)
	}
	c.spans[index] = span{offset: info.GetChunkOffset()}
	return nil
}

// sharedFields returns what all chunks of an entity must agree on.
func sharedFields(h Header) *pb.EntityHeader {
	m := proto.CloneOf(h.Whole())
	m.ChunkInfo = nil
	return m
}

// Total returns the number of chunks that the entity has.
func (c *Chunks) Total() uint32 { return c.total }

// End takes note that a chunk's stream ended after length bytes. It reports
// whether that chunk was the last to end. If so, End has checked that the chunks
// leave no gap and do not overlap.
func (c *Chunks) End(index uint32, length int64) (complete bool, fault *Error) {
	c.spans[index] = span{offset: c.spans[index].offset, length: uint64(length)}
	c.ended++
	if c.ended < c.total {
		return false, nil
	}

	var end uint64
	for i := range c.ended {
		s := c.spans[i]
		if s.offset != end {
			return false, Errorf(EntityInvalid, "chunk %d starts at byte %d, and those before it end at %d", i, s.offset, end)
		}
		end += s.length
	}
	return true, nil
}
