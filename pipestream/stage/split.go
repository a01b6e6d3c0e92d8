package stage

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"io/fs"
	"iter"
	"mime"
	"path"

	"github.com/triwire/triwire/pipestream"
)

// A Splitter cuts an entity into parts. Each has a Header, a Body that lasts
// until the next, and a Size, which may be -1. An error ends the parts.
type Splitter func(ctx context.Context, e *pipestream.Entity) iter.Seq2[*pipestream.Entity, error]

const defaultPartSize = 1 << 20

// BySize cuts parts of size bytes, or 1 MiB if that is not positive. The last may
// be shorter, and an empty payload makes one empty part.
func BySize(size int) Splitter {
	return func(_ context.Context, e *entity) iter.Seq2[*entity, error] {
		r := bufio.NewReader(e.Body)
		return cutting(e, r, func() (io.Reader, error) { return io.LimitReader(r, int64(positive(size, defaultPartSize))), nil })
	}
}

// ByLines cuts parts of whole lines, up to size bytes or 1 MiB if that is not
// positive. A longer line is a part of its own.
func ByLines(size int) Splitter {
	return func(_ context.Context, e *entity) iter.Seq2[*entity, error] {
		size := positive(size, defaultPartSize)
		if e.Size > 0 { // a small payload needs no large buffer
			size = int(min(int64(size), max(e.Size, 4<<10)))
		}
		r := bufio.NewReaderSize(e.Body, size+1)
		return cutting(e, r, func() (io.Reader, error) {
			ahead, err := r.Peek(size + 1)
			if err == io.EOF {
				return io.LimitReader(r, int64(len(ahead))), nil
			}
			if err != nil {
				return nil, err
			}
			if n := bytes.LastIndexByte(ahead[:size], '\n') + 1; n > 0 {
				return io.LimitReader(r, int64(n)), nil
			}
			return &lineReader{src: r}, nil
		})
	}
}

// cutting yields what next cuts from r, until nothing is left.
func cutting(e *entity, r *bufio.Reader, next func() (io.Reader, error)) iter.Seq2[*entity, error] {
	return func(yield func(*entity, error) bool) {
		for {
			body, err := next()
			if err == nil {
				if !yield(&entity{Header: onward(e), Body: body, Size: -1}, nil) {
					return
				}
				err = drain(body)
			}
			if err == nil {
				_, err = r.Peek(1)
			}
			if err != nil {
				if err != io.EOF {
					yield(nil, err)
				}
				return
			}
		}
	}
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
	if _, err := l.src.Peek(1); err != nil {
		return 0, err
	}
	ahead, _ := l.src.Peek(min(len(p), l.src.Buffered()))
	if i := bytes.IndexByte(ahead, '\n'); i >= 0 {
		ahead, l.done = ahead[:i+1], true
	}
	return l.src.Read(p[:len(ahead)])
}

// Folder yields each regular file of fsys, in lexical order and with its name as
// [KeyPath]. Links and devices are left out. Give the parts to [Send].
func Folder(fsys fs.FS) iter.Seq2[*pipestream.Entity, error] {
	return func(yield func(*entity, error) bool) {
		err := fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			file, err := fsys.Open(name)
			if err != nil {
				return err
			}
			defer file.Close()
			info, err := file.Stat()
			if err == nil && !yield(fileEntity(escapeName(name), file, info.Size()), nil) {
				return fs.SkipAll
			}
			return err
		})
		if err != nil {
			yield(nil, err)
		}
	}
}

func fileEntity(name string, body io.Reader, size int64) *entity {
	h := pipestream.Header{ContentType: mime.TypeByExtension(path.Ext(name)), Metadata: map[string]string{KeyPath: name}}
	return &entity{Header: h, Body: body, Size: size}
}

// Send adds the parts to a tree, each as one payload however large it is. After
// an error the tree lacks the rest, and should be cancelled.
func Send(ctx context.Context, tree *pipestream.Tree, parts iter.Seq2[*pipestream.Entity, error]) error {
	pool := poolOf(ctx)
	for part, err := range parts {
		if err != nil {
			return err
		}
		body, release, err := pool.Whole(part.Body)
		if err != nil {
			return err
		}
		err = tree.Send(ctx, part.Header, body)
		if release(); err != nil {
			return err
		}
	}
	return nil
}
