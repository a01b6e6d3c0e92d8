package family

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// DefaultMaxHeld is the default of Options.MaxHeldBytes.
const DefaultMaxHeld = 256 << 20

// A Pool is the space that the held parts of one connection share.
type Pool struct {
	*spool.Store

	limit int64
	held  atomic.Int64 // the bytes that held parts take, payloads aside
}

// NewPool returns a Pool with payloads in store, and up to limit bytes for the rest.
func NewPool(store *spool.Store, limit int64) *Pool {
	return &Pool{Store: store, limit: limit}
}

// PoolOf returns the Pool of the context's Node. Outside a connection it makes a
// Pool, with a connection's default limits.
func PoolOf[W, E any](ctx context.Context) *Pool {
	if n := Current[W, E](ctx); n != nil {
		return n.Pool
	}
	store := spool.NewStore("", spool.DefaultMemory, spool.DefaultDisk)
	return NewPool(store, DefaultMaxHeld)
}

// Idle reports whether all space has been given back.
func (p *Pool) Idle() bool {
	return p.held.Load() == 0 && p.Store.Idle()
}

// reserve counts n more bytes as held, unless that would go above the limit.
func (p *Pool) reserve(n int64) error {
	if held := p.held.Add(n); held > p.limit {
		p.release(n)
		return wire.Errorf(wire.EntityTooLarge,
			"the parts held for their trees are above the limit of %d bytes (Options.MaxHeldBytes)", p.limit)
	}
	return nil
}

// release undoes reserve.
func (p *Pool) release(n int64) {
	p.held.Add(-n)
}

// Whole returns the rest of body in a form that can be read at any offset. Unless
// body has that form already, Whole reads it to its end, which verifies a payload.
// The caller must call release when it is done with the reader.
func (p *Pool) Whole(body io.Reader) (_ *io.SectionReader, release func(), _ error) {
	if section, ok := sectionOf(body); ok {
		return section, func() {}, nil
	}

	buffer := p.NewBuffer()
	if _, err := io.Copy(buffer, body); err != nil {
		buffer.Close()
		return nil, nil, err
	}
	return buffer.Reader(), buffer.Close, nil
}

type seekableReaderAt interface {
	io.ReaderAt
	io.Seeker
}

// sectionOf returns the unread part of body, if body can be read at any offset.
func sectionOf(body io.Reader) (*io.SectionReader, bool) {
	file, ok := body.(seekableReaderAt)
	if !ok {
		return nil, false
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil, false
	}
	end, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, false
	}
	return io.NewSectionReader(file, start, end-start), true
}
