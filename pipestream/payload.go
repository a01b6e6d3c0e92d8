package pipestream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// writeBuffer is the most that goes to a stream in one write.
const writeBuffer = 256 << 10

// A payload is bytes that are ready to send: their size and checksum are known,
// as the header that precedes them requires.
type payload struct {
	size int64
	hash wire.Checksum
	copy *spool.Buffer
	// source, if set, is read a second time in place of copy.
	source io.Reader
	// borrowed says that copy is somebody else's to close.
	borrowed bool
}

func (c *Conn) newPayload() *payload {
	if p, ok := c.sparePayloads.Get().(*payload); ok {
		return p
	}
	return &payload{copy: c.sending.NewBuffer()}
}

// recycle is close for a payload that nobody will look at again.
func (c *Conn) recycle(p *payload) {
	if !p.borrowed {
		p.copy.Reset()
		*p = payload{copy: p.copy}
		c.sparePayloads.Put(p)
	}
}

func (p *payload) Write(b []byte) (int, error) {
	n, err := p.copy.Write(b)
	_, _ = p.hash.Write(b[:n]) // it never fails
	if p.size += int64(n); err != nil {
		return n, exportError(asFault(err, wire.Internal))
	}
	return n, nil
}

// fill adds up to limit bytes of src, and fewer only at its end.
func (p *payload) fill(ctx context.Context, src io.Reader, limit int64) error {
	if inMemory, ok := src.(*bytes.Reader); ok && int64(inMemory.Len()) <= limit && ctx.Err() == nil {
		_, err := inMemory.WriteTo(p) // which saves a copy
		return err
	}
	_, err := copyBytes(p, io.LimitReader(source{ctx, src}, limit))
	return err
}

// measure takes in the rest of a source that can be rewound, of which p holds
// the first bytes, and keeps no copy.
func (p *payload) measure(ctx context.Context, src io.ReadSeeker) error {
	n, err := copyBytes(&p.hash, source{ctx, src})
	if err != nil {
		return err
	}
	p.copy.Close()
	p.size, p.source = p.size+n, source{ctx, src}
	if _, err := src.Seek(-p.size, io.SeekCurrent); err != nil {
		return sourceError(err)
	}
	return nil
}

// writeTo passes header and then the payload to write, until that returns false. The error is the source's.
func (p *payload) writeTo(header []byte, write func([]byte) bool) error {
	if !write(header) { // which QUIC buffers, if it is of a usual size
		return nil
	}
	src, left := p.source, p.size
	if src == nil {
		if !p.borrowed { // or it might be closed meanwhile
			for segment := range p.copy.Segments {
				if left -= int64(len(segment)); !write(segment) {
					return nil
				}
			}
		}
		src = io.NewSectionReader(p.copy, p.size-left, left)
	}
	buf := bufpool.Get(int(min(left, writeBuffer)))
	defer buf.Release()
	for left > 0 {
		n, err := io.ReadFull(src, buf.B[:min(left, writeBuffer)])
		if err = framing.NoEOF(err); errors.Is(err, io.ErrUnexpectedEOF) {
			err = sourceError(fmt.Errorf("it became shorter after it was hashed: %w", err))
		}
		if left -= int64(n); err != nil || !write(buf.B[:n]) {
			return err
		}
	}
	return nil
}

func (p *payload) close() {
	if !p.borrowed {
		p.copy.Close()
	}
}

// rewindable reports whether src can be read twice. A pipe has a Seek method too.
func rewindable(src io.Reader) (io.ReadSeeker, bool) {
	seeker, ok := src.(io.ReadSeeker)
	if !ok {
		return nil, false
	}
	position, err := seeker.Seek(0, io.SeekCurrent)
	return seeker, err == nil && position > 0
}

// A source is the application's reader. Nil is an empty one.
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
	n, err := s.src.Read(p)
	if err != nil && err != io.EOF {
		err = sourceError(err)
	}
	return n, err
}

func sourceError(err error) error { return fmt.Errorf("pipestream: reading the payload: %w", err) }
