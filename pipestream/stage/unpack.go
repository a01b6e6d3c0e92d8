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
	"path"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// These are the first bytes of the formats that have any. Whatever starts otherwise is taken for a tar.
const (
	zipMagic      = "PK\x03\x04"
	emptyZipMagic = "PK\x05\x06"
	gzipMagic     = "\x1f\x8b"
	maxMagicLen   = 4
)

// errStopped unwinds an unpacker whose caller has left the loop over the parts.
var errStopped = errors.New("the loop has ended")

// An unpacker yields the files of one archive, and of all archives in it. It runs on
// the goroutine that ranges over the parts.
type unpacker struct {
	ctx   context.Context
	opts  ArchiveOptions
	pool  *family.Pool
	yield func(*entity, error) bool

	maxUnpacked int64  // the limit on unpacked
	limitOption string // the field of ArchiveOptions that maxUnpacked comes from

	members  int   // the entries so far
	unpacked int64 // the bytes so far
	readErr  error // of the first read that failed, kept since a handler may ignore it
}

// An archive is the input of an unpacker, or a member that is unpacked in turn.
type archive struct {
	name  string
	depth int // 1 for the outermost
	// gunzipped counts the bytes of a gzipped tar, and is nil for any other format.
	gunzipped *meteredReader
}

// A member is one entry of a tar or a zip.
type member struct {
	name string // as the archive has it, unchecked
	mode fs.FileMode
	size int64 // as the archive declares it
	open func() (io.ReadCloser, error)
}

// unpack yields the files of an archive, whose format it tells by the first bytes.
func (u *unpacker) unpack(a archive, body io.Reader) error {
	if a.depth > u.opts.MaxDepth {
		return errorf(pipestream.CodeDepthExceeded,
			"%q: archives nest deeper than %d (ArchiveOptions.MaxDepth)", a.name, u.opts.MaxDepth)
	}
	magic, body, err := peek(body, maxMagicLen)
	if err != nil {
		return u.explain(a.name, err)
	}

	switch {
	case len(magic) == 0:
		err = errors.New("it is empty")
	case bytes.HasPrefix(magic, []byte(zipMagic)), bytes.HasPrefix(magic, []byte(emptyZipMagic)):
		err = u.unzip(a, body)
	case bytes.HasPrefix(magic, []byte(gzipMagic)):
		err = u.untarGzip(a, body)
	default:
		err = u.untar(a, body)
	}
	return u.explain(a.name, err)
}

// peek returns up to n bytes from the start of body, and a reader of all of body.
func peek(body io.Reader, n int) ([]byte, io.Reader, error) {
	// A body that can be read at any place is not wrapped, so that a zip needs no second copy.
	if section, ok := body.(*io.SectionReader); ok {
		start := make([]byte, n)
		read, _ := section.ReadAt(start, 0) // an error shows again on reading
		return start[:read], body, nil
	}

	r := bufio.NewReader(body)
	start, err := r.Peek(n)
	if err != nil && err != io.EOF {
		return nil, nil, err
	}
	return start, r, nil
}

func (u *unpacker) untarGzip(a archive, body io.Reader) error {
	z, err := gzip.NewReader(body)
	if err != nil {
		return err
	}
	// A tar's headers and padding can be made to expand too, so they count against the limit.
	a.gunzipped = &meteredReader{unpacker: u, name: a.name, src: z}
	if err := u.untar(a, a.gunzipped); err != nil {
		return err
	}
	return drain(a.gunzipped) // gzip's checksum is at the very end
}

func (u *unpacker) untar(a archive, body io.Reader) error {
	r := tar.NewReader(body)
	open := func() (io.ReadCloser, error) {
		return io.NopCloser(r), nil
	}
	for {
		h, err := r.Next()
		if err == io.EOF {
			return nil
		}
		// An insecure path is left for visit, whose error names it.
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return err
		}
		m := member{name: h.Name, mode: tarMode(h), size: h.Size, open: open}
		if err := u.visit(a, m); err != nil {
			return err
		}
	}
}

// tarMode returns the kind of an entry. Package tar gives a hard link and a global header the mode of a regular file.
func tarMode(h *tar.Header) fs.FileMode {
	switch h.Typeflag {
	case tar.TypeLink:
		return fs.ModeSymlink
	case tar.TypeXGlobalHeader:
		return fs.ModeDir // so that it is passed over in silence
	}
	return h.FileInfo().Mode()
}

func (u *unpacker) unzip(a archive, body io.Reader) error {
	// A zip's directory is at its end.
	whole, release, err := u.pool.Whole(body)
	if err != nil {
		return err
	}
	defer release()
	r, err := zip.NewReader(whole, whole.Size())
	// An insecure path is left for visit, whose error names it.
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return err
	}

	for _, f := range r.File {
		m := member{name: f.Name, mode: f.Mode(), size: int64(f.UncompressedSize64), open: f.Open}
		if err := u.visit(a, m); err != nil {
			return err
		}
	}
	return nil
}

// visit checks one member against the limits, and then skips or extracts it.
func (u *unpacker) visit(a archive, m member) error {
	name, isLocal := localName(m.name)
	if a.name != "" {
		name = a.name + "/" + name
	}
	u.members++
	if u.members > u.opts.MaxMembers {
		return errorf(pipestream.CodeEntityTooLarge,
			"%q: there are more than %d members (ArchiveOptions.MaxMembers)", name, u.opts.MaxMembers)
	}

	// Nothing is read of a member that is skipped, so here is where the end of ctx is noticed.
	if m.mode.IsDir() {
		return context.Cause(u.ctx)
	}
	if !isLocal {
		return errorf(pipestream.CodeEntityInvalid, "%q: the name leads out of its archive", name)
	}
	if !m.mode.IsRegular() {
		if u.opts.OnSkip != nil {
			u.opts.OnSkip(name)
		}
		return context.Cause(u.ctx)
	}

	if m.size < 0 || m.size > u.maxUnpacked-u.unpacked {
		return u.tooLarge(name)
	}
	return u.extract(a, m, name)
}

// extract yields a regular file under its full name, or unpacks it in turn.
func (u *unpacker) extract(a archive, m member, name string) error {
	content, err := m.open()
	if err != nil {
		return u.explain(name, err)
	}
	defer content.Close()

	// The member has its own meter, and no byte may count twice.
	body := &meteredReader{unpacker: u, name: name, src: content}
	if a.gunzipped != nil {
		a.gunzipped.paused = true
		defer func() { a.gunzipped.paused = false }()
	}

	if isArchiveName(name) && !u.opts.KeepNested {
		if err := u.unpack(archive{name: name, depth: a.depth + 1}, body); err != nil {
			return err
		}
	} else if !u.yield(fileEntity(name, body, m.size), nil) {
		return errStopped
	}
	return drain(body) // what is left unread counts too, and has its checksum checked
}

func isArchiveName(name string) bool {
	name = strings.ToLower(name)
	for _, suffix := range []string{".tar", ".tar.gz", ".tgz", ".zip"} {
		if strings.HasSuffix(name, suffix) {
			return true
		}
	}
	return false
}

// localName cleans a member's name, and reports whether it stays inside its archive.
func localName(name string) (string, bool) {
	name = escapeName(name)
	name = strings.ReplaceAll(name, `\`, "/")
	name = strings.TrimLeft(name, "/")
	name = path.Clean(name)
	isLocal := name != "." && fs.ValidPath(name) && !strings.ContainsRune(name, 0)
	return name, isLocal
}

// explain gives an error a code, and the name of the archive or member at fault.
// An error that has a code already, or that is no fault of the archive, stays as it is.
func (u *unpacker) explain(name string, err error) error {
	if err == nil || err == errStopped || u.ctx.Err() != nil {
		return err
	}
	if _, hasCode := errors.AsType[*pipestream.Error](err); hasCode {
		return err
	}
	if errors.Is(err, spool.ErrFull) {
		return &pipestream.Error{
			Code:   pipestream.CodeEntityTooLarge,
			Reason: fmt.Sprintf("%q cannot be spooled: %v (Options.MaxSpoolBytes)", name, err),
			Err:    err,
		}
	}
	return &pipestream.Error{
		Code:   pipestream.CodeEntityInvalid,
		Reason: fmt.Sprintf("%q is not a sound tar or zip: %v", cmp.Or(name, "."), err),
		Err:    err,
	}
}

func (u *unpacker) tooLarge(name string) error {
	return errorf(pipestream.CodeEntityTooLarge,
		"%q: the archive expands to more than %d bytes (ArchiveOptions.%s)", name, u.maxUnpacked, u.limitOption)
}

// A meteredReader counts unpacked bytes against its unpacker's limit. Once one
// has failed, so do all others of that unpacker.
type meteredReader struct {
	unpacker *unpacker
	name     string // of the archive or member, for errors
	src      io.Reader
	paused   bool // another meteredReader is counting these bytes
}

func (r *meteredReader) Read(p []byte) (int, error) {
	u := r.unpacker
	if u.readErr == nil {
		u.readErr = context.Cause(u.ctx)
	}
	if u.readErr != nil {
		return 0, u.readErr
	}

	n, err := r.src.Read(p)
	if r.paused {
		return n, err
	}
	u.unpacked += int64(n)
	if u.unpacked > u.maxUnpacked {
		return 0, r.fail(u.tooLarge(r.name))
	}
	if err != nil && err != io.EOF {
		return n, r.fail(err)
	}
	return n, err
}

// fail records err, unless a reader under this one has failed first, and returns the unpacker's first error.
func (r *meteredReader) fail(err error) error {
	u := r.unpacker
	if u.readErr == nil {
		u.readErr = u.explain(r.name, err)
	}
	return u.readErr
}
