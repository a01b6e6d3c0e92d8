package stage

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// ArchiveOptions configure [Archive]. Nil and the zero value give the defaults.
// Each limit covers an archive and all those in it.
type ArchiveOptions struct {
	// MaxDepth is how many archives may lie in each other. The default is 7, and at
	// that depth another gives [pipestream.CodeDepthExceeded].
	MaxDepth int
	// MaxMembers is the most entries, folders too. The default is 100,000. This and
	// the next two give [pipestream.CodeEntityTooLarge].
	MaxMembers int
	// MaxBytes is the most that may be unpacked, with nested archives and what is
	// in them both counting. The default is 4 GiB.
	MaxBytes int64
	// MaxRatio is how many times its own size that may be, once it is past 64 MiB. The default is 200.
	MaxRatio int64
	// KeepNested yields an archive inside another as a file.
	KeepNested bool
	// OnSkip, if set, is told of each link or device, which is left out.
	OnSkip func(path string)
}

const freeExpansion = 64 << 20

// Archive yields the regular files of a tar, gzipped tar or zip. A member whose
// name ends in .tar, .tar.gz, .tgz or .zip is unpacked in turn.
//
// Each part's [KeyPath] is that of its archive, if it has one, and then its own
// name. A name that would lead out of its archive is refused, a leading slash is
// dropped, and bytes that are not UTF-8 become %XX. Every error names the member.
func Archive(opts *ArchiveOptions) Splitter {
	var o ArchiveOptions
	if opts != nil {
		o = *opts
	}
	o.MaxDepth, o.MaxMembers = positive(o.MaxDepth, defaultMaxDepth), positive(o.MaxMembers, 100_000)
	o.MaxBytes, o.MaxRatio = positive(o.MaxBytes, 4<<30), positive(o.MaxRatio, 200)
	return func(ctx context.Context, e *entity) iter.Seq2[*entity, error] {
		return func(yield func(*entity, error) bool) {
			u := &unpacker{ArchiveOptions: o, ctx: ctx, pool: poolOf(ctx), yield: yield, limit: o.MaxBytes, limitName: "MaxBytes"}
			if e.Size >= 0 && e.Size < o.MaxBytes/o.MaxRatio && freeExpansion < o.MaxBytes {
				u.limit, u.limitName = max(e.Size*o.MaxRatio, freeExpansion), "MaxRatio"
			}
			name, _ := e.Lookup(KeyPath)
			if err := u.unpack(name, e.Body, 1); err != nil && err != errStopped {
				yield(nil, err)
			}
		}
	}
}

func positive[T int | int64](option, fallback T) T {
	if option <= 0 {
		return fallback
	}
	return option
}

var errStopped = errors.New("the loop has ended")

type unpacker struct {
	ArchiveOptions
	ctx   context.Context
	pool  *family.Pool
	yield func(*entity, error) bool

	members         int
	expanded, limit int64
	limitName       string
	err             error // of the first read that failed, whatever its reader made of it
}

func (u *unpacker) unpack(name string, body io.Reader, depth int) error {
	if depth > u.MaxDepth {
		return refuse(pipestream.CodeDepthExceeded, "%q: archives nest deeper than %d (ArchiveOptions.MaxDepth)", name, u.MaxDepth)
	}
	magic, body, err := peek(body, 4)
	switch {
	case err != nil:
	case bytes.HasPrefix(magic, []byte("PK\x03\x04")), bytes.HasPrefix(magic, []byte("PK\x05\x06")):
		err = u.unzip(name, body, depth)
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		err = u.untarGzip(name, body, depth)
	case len(magic) == 0:
		err = errors.New("it is empty")
	default:
		err = u.untar(name, body, depth, nil)
	}
	return u.blame(name, err)
}

// peek keeps a body that can be read at any place as it is.
func peek(body io.Reader, n int) ([]byte, io.Reader, error) {
	if section, ok := body.(*io.SectionReader); ok {
		start := make([]byte, n)
		n, _ = section.ReadAt(start, 0) // an error shows again on reading
		return start[:n], body, nil
	}
	r := bufio.NewReader(body)
	start, err := r.Peek(n)
	if err == io.EOF {
		err = nil
	}
	return start, r, err
}

// blame names the member at fault, unless the error has its own code.
func (u *unpacker) blame(name string, err error) error {
	if err == nil || err == errStopped || u.ctx.Err() != nil || errors.As(err, new(*pipestream.Error)) {
		return err
	}
	fault := &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf("%q is not a sound tar or zip: %v", cmp.Or(name, "."), err), Err: err}
	if errors.Is(err, spool.ErrFull) {
		fault.Code, fault.Reason = pipestream.CodeEntityTooLarge, fmt.Sprintf("%q cannot be spooled: %v (Options.MaxSpoolBytes)", name, err)
	}
	return fault
}

func (u *unpacker) untarGzip(name string, body io.Reader, depth int) error {
	z, err := gzip.NewReader(body)
	if err != nil {
		return err
	}
	// What is not a member's content can be made to expand too.
	padding := &meter{unpacker: u, name: name, src: z}
	if err := u.untar(name, padding, depth, padding); err != nil {
		return err
	}
	return drain(padding) // gzip's checksum is at the very end
}

// untar pauses outer, if there is one, while a member is read, so that no byte counts twice.
func (u *unpacker) untar(name string, body io.Reader, depth int, outer *meter) error {
	for r := tar.NewReader(body); ; {
		h, err := r.Next()
		if err == io.EOF {
			return nil
		}
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return err
		}
		mode := h.FileInfo().Mode()
		switch h.Typeflag {
		case tar.TypeLink:
			mode = fs.ModeSymlink
		case tar.TypeXGlobalHeader:
			mode = fs.ModeDir
		}
		open := func() (io.ReadCloser, error) { return io.NopCloser(r), nil }
		if err := u.member(name, h.Name, mode, h.Size, open, depth, outer); err != nil {
			return err
		}
	}
}

func (u *unpacker) unzip(name string, body io.Reader, depth int) error {
	whole, release, err := u.pool.Whole(body)
	if err != nil {
		return err
	}
	defer release()
	r, err := zip.NewReader(whole, whole.Size())
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return err
	}
	for _, f := range r.File {
		if err := u.member(name, f.Name, f.Mode(), int64(f.UncompressedSize64), f.Open, depth, nil); err != nil {
			return err
		}
	}
	return nil
}

var archiveSuffixes = []string{".tar", ".tar.gz", ".tgz", ".zip"}

func (u *unpacker) member(archive, name string, mode fs.FileMode, size int64, open func() (io.ReadCloser, error), depth int, outer *meter) error {
	inside, ok := localName(name)
	if name = inside; archive != "" {
		name = archive + "/" + inside
	}
	switch u.members++; {
	case u.members > u.MaxMembers:
		return refuse(pipestream.CodeEntityTooLarge, "%q: there are more than %d members (ArchiveOptions.MaxMembers)", name, u.MaxMembers)
	case mode.IsDir():
		return context.Cause(u.ctx)
	case !ok:
		return refuse(pipestream.CodeEntityInvalid, "%q: the name leads out of its archive", name)
	case !mode.IsRegular():
		if u.OnSkip != nil {
			u.OnSkip(name)
		}
		return context.Cause(u.ctx)
	case size < 0 || size > u.limit-u.expanded:
		return u.tooLarge(name)
	}
	content, err := open()
	if err != nil {
		return u.blame(name, err)
	}
	defer content.Close()
	if outer != nil {
		outer.paused = true
		defer func() { outer.paused = false }()
	}
	body := &meter{unpacker: u, name: name, src: content}
	nested := slices.ContainsFunc(archiveSuffixes, func(suffix string) bool { return strings.HasSuffix(strings.ToLower(name), suffix) })
	if nested && !u.KeepNested {
		err = u.unpack(name, body, depth+1)
	} else if !u.yield(fileEntity(name, body, size), nil) {
		err = errStopped
	}
	if err != nil {
		return err
	}
	return drain(body) // what is left unread counts too, and has its checksum checked
}

func (u *unpacker) tooLarge(name string) error {
	return refuse(pipestream.CodeEntityTooLarge, "%q: the archive expands to more than %d bytes (ArchiveOptions.%s)", name, u.limit, u.limitName)
}

// A meter counts unpacked bytes against the limit.
type meter struct {
	*unpacker
	name   string
	src    io.Reader
	paused bool
}

func (m *meter) Read(p []byte) (int, error) {
	if m.err = cmp.Or(m.err, context.Cause(m.ctx)); m.err != nil {
		return 0, m.err
	}
	n, err := m.src.Read(p)
	if m.paused {
		return n, err
	}
	if m.expanded += int64(n); m.expanded > m.limit {
		n, err = 0, m.tooLarge(m.name)
	}
	if err != nil && err != io.EOF {
		m.err = cmp.Or(m.err, m.blame(m.name, err))
		return n, m.err
	}
	return n, err
}

// localName cleans a member's name, and reports whether it stays inside its archive.
func localName(name string) (string, bool) {
	name = path.Clean(strings.TrimLeft(strings.ReplaceAll(escapeName(name), `\`, "/"), "/"))
	return name, name != "." && fs.ValidPath(name) && !strings.ContainsRune(name, 0)
}

// escapeName makes a name UTF-8, and keeps different bytes apart.
func escapeName(name string) string {
	var b strings.Builder
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError && size == 1 {
			fmt.Fprintf(&b, "%%%02X", name[0])
		} else {
			b.WriteString(name[:size])
		}
		name = name[size:]
	}
	return b.String()
}
