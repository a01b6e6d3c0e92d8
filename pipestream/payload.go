package pipestream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// writeBuffer is the most that goes to a stream in one write.
const writeBuffer = 256 << 10

// A payload is bytes that are ready to send: their size and checksum are known,
// as the header that precedes them requires.
type payload struct {
	size   int64
	hash   wire.Checksum
	buffer *spool.Buffer
	// source, if set, is read a second time in place of buffer.
	source io.Reader
	// borrowed says that buffer is somebody else's to close.
	borrowed bool
}

// A payloadStore makes the payloads that one Conn or Pool sends. It is safe for concurrent use.
type payloadStore struct {
	spool *spool.Store
	free  sync.Pool
}

func newPayloadStore(opts *Options) *payloadStore {
	return &payloadStore{spool: opts.newSpool()}
}

// get returns an empty payload.
func (s *payloadStore) get() *payload {
	if p, ok := s.free.Get().(*payload); ok {
		return p
	}
	return &payload{buffer: s.spool.NewBuffer()}
}

// put closes a payload that nobody will look at again, and keeps it for get.
func (s *payloadStore) put(p *payload) {
	if p.borrowed {
		return
	}
	p.buffer.Reset()
	*p = payload{buffer: p.buffer}
	s.free.Put(p)
}

func (p *payload) Write(b []byte) (int, error) {
	n, err := p.buffer.Write(b)
	_, _ = p.hash.Write(b[:n]) // it never fails
	p.size += int64(n)
	if err != nil {
		return n, exportError(asFault(err, wire.Internal))
	}
	return n, nil
}

// fill adds up to limit bytes of src, and fewer only at its end.
func (p *payload) fill(ctx context.Context, src io.Reader, limit int64) error {
	// Bytes that are in memory need not pass through a buffer.
	if inMemory, ok := src.(*bytes.Reader); ok && int64(inMemory.Len()) <= limit && ctx.Err() == nil {
		_, err := inMemory.WriteTo(p)
		return err
	}
	_, err := copyBytes(p, io.LimitReader(source{ctx, src}, limit))
	return err
}

// measure hashes the rest of src, of which p holds the first bytes, and rewinds src
// to be read again when it is sent. Nothing of it is kept.
func (p *payload) measure(ctx context.Context, src io.ReadSeeker) error {
	n, err := copyBytes(&p.hash, source{ctx, src})
	if err != nil {
		return err
	}
	p.buffer.Close()
	p.size += n
	p.source = source{ctx, src}
	if _, err := src.Seek(-p.size, io.SeekCurrent); err != nil {
		return sourceError(err)
	}
	return nil
}

// writeTo passes the payload to write in pieces, until that returns false. The error is the source's.
func (p *payload) writeTo(write func([]byte) bool) error {
	if p.source != nil {
		return writePieces(p.source, p.size, write)
	}

	// What is in memory is written in place, unless its owner might close it meanwhile.
	var written int64
	if !p.borrowed {
		for segment := range p.buffer.Segments {
			if !write(segment) {
				return nil
			}
			written += int64(len(segment))
		}
	}
	left := p.size - written
	return writePieces(io.NewSectionReader(p.buffer, written, left), left, write)
}

// writePieces passes size bytes of src to write, until that returns false.
func writePieces(src io.Reader, size int64, write func([]byte) bool) error {
	buf := bufpool.Get(int(min(size, writeBuffer)))
	defer buf.Release()
	for left := size; left > 0; {
		piece := buf.B[:min(left, writeBuffer)]
		if _, err := io.ReadFull(src, piece); err != nil {
			err = framing.NoEOF(err)
			if errors.Is(err, io.ErrUnexpectedEOF) {
				return sourceError(fmt.Errorf("it became shorter after it was hashed: %w", err))
			}
			return err
		}
		if !write(piece) {
			return nil
		}
		left -= int64(len(piece))
	}
	return nil
}

func (p *payload) close() {
	if !p.borrowed {
		p.buffer.Close()
	}
}

// rewindable returns src as a seeker, if it can go back over what has been read from it.
// Having a Seek method is not enough, since a pipe has one too.
func rewindable(src io.Reader) (io.ReadSeeker, bool) {
	seeker, ok := src.(io.ReadSeeker)
	if !ok {
		return nil, false
	}
	position, err := seeker.Seek(0, io.SeekCurrent)
	return seeker, err == nil && position > 0
}

// A source reads from the application's reader until ctx ends. A nil reader is an empty one.
type source struct {
	ctx context.Context
	src io.Reader
}

func (s source) Read(p []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	if s.src == nil {
		return 0, io.EOF
	}
	// A panic would leave the payload's memory taken, and its document open.
	n, err := guard.Value("the source", func() (int, error) { return s.src.Read(p) })
	if err != nil && err != io.EOF {
		err = sourceError(err)
	}
	return n, err
}

func sourceError(err error) error {
	return fmt.Errorf("pipestream: reading the payload: %w", err)
}
