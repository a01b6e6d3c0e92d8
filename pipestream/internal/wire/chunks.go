package wire

import (
	"google.golang.org/protobuf/proto"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// Chunks checks that the streams of a chunked entity make up one payload.
// They may come in any order. Each repeats the same header, whose length and
// checksum are those of the whole.
type Chunks struct {
	shared *pb.EntityHeader // as the first chunk had it
	total  uint32
	chunks map[uint32]span
	ended  uint32
}

type span struct{ offset, length uint64 }

// Begin takes note of one stream's header.
func (c *Chunks) Begin(h Header) *Error {
	mine, total := shared(h), h.GetChunkInfo().GetTotalChunks()
	if c.chunks == nil {
		c.shared, c.total, c.chunks = mine, total, make(map[uint32]span)
	}
	index := h.GetChunkInfo().GetChunkIndex()
	if _, seen := c.chunks[index]; seen {
		return Errorf(EntityInvalid, "chunk %d came twice", index)
	}
	if total != c.total || !proto.Equal(mine, c.shared) {
		return Errorf(EntityInvalid, "the header of chunk %d differs from that of an earlier chunk", index)
	}
	c.chunks[index] = span{offset: h.GetChunkInfo().GetChunkOffset()}
	return nil
}

// shared returns what all chunks of an entity must agree on.
func shared(h Header) *pb.EntityHeader {
	m := proto.CloneOf(h.Whole())
	m.ChunkInfo = nil
	return m
}

// Total returns the number of chunks that the entity has.
func (c *Chunks) Total() uint32 { return c.total }

// End takes note that a chunk's stream ended after length bytes. It reports
// whether that was the last, in which case the chunks tile the payload.
func (c *Chunks) End(index uint32, length int64) (complete bool, fault *Error) {
	c.chunks[index] = span{c.chunks[index].offset, uint64(length)}
	if c.ended++; c.ended < c.Total() {
		return false, nil
	}
	var next uint64
	for i := range c.ended {
		if c.chunks[i].offset != next {
			return false, Errorf(EntityInvalid, "chunk %d starts at byte %d, and those before it end at %d", i, c.chunks[i].offset, next)
		}
		next += c.chunks[i].length
	}
	return true, nil
}
