package stage

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"iter"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// A Splitter cuts an entity into parts. Each has a Header, a Body that lasts
// until the next, and a Size, which may be -1. An error ends the parts.
//
// A part whose Body fails does so alone, under the policy. A Splitter sets Place.Piece
// of a part that must not be committed without the others, by the time its Body ends.
type Splitter func(ctx context.Context, e *pipestream.Entity) iter.Seq2[*pipestream.Entity, error]

const (
	defaultPartSize = 1 << 20
	// minLineWindow is the least that ByLines looks ahead in a small payload, unless its parts are smaller.
	minLineWindow = 4 << 10
)

// BySize cuts parts of size bytes, or 1 MiB if that is not positive. The last may
// be shorter, and an empty payload makes one empty part.
func BySize(size int) Splitter {
	option.Default(&size, defaultPartSize)
	return func(_ context.Context, e *entity) iter.Seq2[*entity, error] {
		r := bufio.NewReader(e.Body)
		return cutParts(e, r, func() (io.Reader, error) {
			return io.LimitReader(r, int64(size)), nil
		})
	}
}

// ByLines cuts parts of whole lines, up to size bytes or 1 MiB if that is not
// positive. A longer line is a part of its own.
func ByLines(size int) Splitter {
	option.Default(&size, defaultPartSize)
	return func(_ context.Context, e *entity) iter.Seq2[*entity, error] {
		window := size
		if e.Size > 0 && e.Size < int64(size) {
			// A small payload needs no large buffer.
			window = min(size, max(int(e.Size), minLineWindow))
		}
		r := bufio.NewReaderSize(e.Body, window+1)
		return cutParts(e, r, func() (io.Reader, error) {
			return nextLines(r, window)
		})
	}
}

// nextLines returns a reader of the whole lines among the next size bytes of r, or else
// of one longer line. The buffer of r has to hold size+1 bytes.
func nextLines(r *bufio.Reader, size int) (io.Reader, error) {
	ahead, err := r.Peek(size + 1)
	if err == io.EOF {
		// All the rest fits, whether or not it ends in a newline.
		return io.LimitReader(r, int64(len(ahead))), nil
	}
	if err != nil {
		return nil, err
	}
	if i := bytes.LastIndexByte(ahead[:size], '\n'); i >= 0 {
		return io.LimitReader(r, int64(i+1)), nil
	}
	return &lineReader{src: r}, nil
}

// cutParts yields a part of e for each body that next cuts from r, until nothing is left of r.
func cutParts(e *entity, r *bufio.Reader, next func() (io.Reader, error)) iter.Seq2[*entity, error] {
	return func(yield func(*entity, error) bool) {
		for isFirst := true; ; isFirst = false {
			body, err := next()
			if err != nil {
				yield(nil, err)
				return
			}
			part := &entity{Header: detachedHeader(e), Body: body, Size: -1}
			part.Place.Piece = !isFirst
			if isFirst {
				part.Body = &firstBody{src: body, rest: r, part: part}
			}
			if !yield(part, nil) {
				return
			}

			// The next part starts after this one, however little of it was read.
			if err := drain(body); err != nil {
				yield(nil, err)
				return
			}
			_, err = r.Peek(1)
			if err == io.EOF {
				return
			}
			if err != nil {
				yield(nil, err)
				return
			}
		}
	}
}

// A firstBody marks its part as a piece if more follows, which is known only at its end.
type firstBody struct {
	src  io.Reader
	rest *bufio.Reader
	part *entity
}

func (b *firstBody) Read(p []byte) (int, error) {
	n, err := b.src.Read(p)
	if err != io.EOF {
		return n, err
	}
	// A bufio.Reader gives an error only once, so this one has to be passed on.
	if _, err := b.rest.Peek(1); err != nil {
		return n, err
	}
	b.part.Place.Piece = true
	return n, io.EOF
}

// A lineReader reads up to the end of one line, however long.
type lineReader struct {
	src  *bufio.Reader
	done bool
}

func (l *lineReader) Read(p []byte) (int, error) {
	if l.done {
		return 0, io.EOF
	}
	// This Peek fills an empty buffer, and the next looks only at what is in the buffer.
	if _, err := l.src.Peek(1); err != nil {
		return 0, err
	}
	n := min(len(p), l.src.Buffered())
	ahead, _ := l.src.Peek(n)
	if i := bytes.IndexByte(ahead, '\n'); i >= 0 {
		n = i + 1
		l.done = true
	}
	return l.src.Read(p[:n])
}
