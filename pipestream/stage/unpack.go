package stage

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// errStopped unwinds an unpacker or a walker whose caller has left the loop over the parts.
var errStopped = errors.New("the loop has ended")

// An unpacker yields the files of one archive, and of all archives in it. It runs on
// the goroutine that ranges over the parts.
//
// An error for which isUnreadable holds ends only the innermost archive or member
// that it is about. Any other ends the unpacker.
type unpacker struct {
	ctx   context.Context
	opts  ArchiveOptions
	pool  *family.Pool
	yield func(*entity, error) bool

	maxUnpacked int64  // the limit on unpacked
	limitOption string // the field of ArchiveOptions that maxUnpacked comes from

	names    nameSet
	members  int   // the entries so far
	unpacked int64 // the bytes so far
	files    int   // the files that were read whole
	failure  error // of the first file that was not
	fatal    error // of the first read that ends the unpacker, kept since a handler may ignore it
}

// An archive is the input of an unpacker, or a member that is unpacked in turn.
type archive struct {
	name   string
	origin string // its name and those of the archives around it, as they are stored
	depth  int    // 1 for the outermost
	// decompressed counts the bytes of a compressed tar, and is nil for any other format.
	decompressed *meteredReader
}

// A member is one entry of a tar or a zip.
type member struct {
	rawName string // as the archive stores it
	name    string // decoded, but unchecked
	mode    fs.FileMode
	linksTo string // the first name of a hard link
	size    int64  // as the archive declares it, or 0 if it does not
	unsized bool   // the archive declares no size
	// inline says that the next member follows this one's bytes, and so is lost if they cannot be read.
	inline bool
	open   func() (io.Reader, error)
}

// run yields the files of the outermost archive, and then its error if it has one.
func (u *unpacker) run(name string, body io.Reader) {
	err := u.unpack(archive{name: name, depth: 1}, body)
	if err == errStopped {
		return
	}

	err = cmp.Or(err, u.fatal)
	if u.files == 0 {
		err = cmp.Or(err, u.failure)
	}
	if err != nil {
		u.yield(nil, err)
	} else if u.failure != nil {
		repeatFailure(u.yield, u.failure)
	}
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
	if m.isDir() {
		return context.Cause(u.ctx)
	}
	if !isLocal {
		return errorf(pipestream.CodeEntityInvalid, "%q: the name leads out of its archive", name)
	}
	if why := m.whySkipped(); why != "" {
		return u.skip(name, why)
	}

	if m.size < 0 || m.size > u.maxUnpacked-u.unpacked {
		return u.tooLarge(name)
	}
	origin := a.origin + "\x00" + path.Clean(m.rawName)
	return u.extract(a, m, u.names.claim(name, origin), origin)
}

// isDir reports whether m is a folder. Some writers say so only with the end of its name.
func (m member) isDir() bool {
	endsLikeDir := strings.HasSuffix(m.name, "/") || strings.HasSuffix(m.name, `\`)
	return m.mode.IsDir() || endsLikeDir && m.size == 0
}

// whySkipped says why m is left out, or returns "" if its header gives no reason.
func (m member) whySkipped() string {
	if m.linksTo != "" {
		target, _ := localName(m.linksTo)
		return `it is a hard link to "` + target + `"`
	}
	if hasAppleDoubleName(m.name) && strings.HasPrefix(m.name, appleDoubleFolder) {
		return whyAppleDouble
	}
	return whyIrregular(m.mode)
}

// skip reports something that is left out.
func (u *unpacker) skip(name, why string) error {
	if u.opts.OnSkip != nil {
		u.opts.OnSkip(name)
	}
	reportSkip(u.ctx, name, why)
	return context.Cause(u.ctx)
}

// extract reads a regular file, under its full name.
func (u *unpacker) extract(a archive, m member, name, origin string) error {
	content, err := m.open()
	if err != nil {
		return u.failAlone(name, u.explain(name, err))
	}

	// The member has its own meter, and no byte may count twice.
	meter := &meteredReader{unpacker: u, name: name, src: content}
	defer meter.close()
	if a.decompressed != nil {
		a.decompressed.paused = true
		defer func() { a.decompressed.paused = false }()
	}

	body, isAppleDouble := sniffAppleDouble(name, meter)
	switch {
	case isAppleDouble:
		return u.skip(name, whyAppleDouble)
	case isArchiveName(name) && !u.opts.KeepNested:
		return u.extractArchive(m, archive{name: name, origin: origin, depth: a.depth + 1}, body)
	}
	return u.extractFile(m, name, body)
}

// extractFile yields a member as a part.
func (u *unpacker) extractFile(m member, name string, body io.Reader) error {
	size := m.size
	if m.unsized {
		size = -1
	}
	if !u.yield(fileEntity(name, body, size), nil) {
		return errStopped
	}

	err := drain(body) // what is left unread counts too, and has its checksum checked
	if err == nil {
		u.files++
		return nil
	}
	if m.inline || !isUnreadable(err) {
		return err
	}
	u.noteFailure(err)
	return nil
}

// extractArchive unpacks a member in turn. If that cannot be read to its end, it is a part that fails.
func (u *unpacker) extractArchive(m member, nested archive, body io.Reader) error {
	filesBefore := u.files
	err := u.unpack(nested, body)
	if err != nil && !isUnreadable(err) {
		return err
	}

	readErr := drain(body)
	if readErr != nil && m.inline {
		return readErr
	}
	if readErr != nil {
		err = readErr
	}
	if err == nil {
		return nil
	}

	// A stream's checksum comes last. So damage, unlike a cut, may be in the files that have gone already.
	mayHaveSpread := u.files > filesBefore && !errors.Is(err, io.ErrUnexpectedEOF)
	if mayHaveSpread {
		u.fatal = err
		return err
	}
	return u.failAlone(nested.name, err)
}

// failAlone yields a part that fails with err, unless err ends the unpacker.
func (u *unpacker) failAlone(name string, err error) error {
	if u.fatal != nil || !isUnreadable(err) {
		return err
	}
	u.noteFailure(err)
	if !u.yield(unreadableFile(name, err), nil) {
		return errStopped
	}
	return context.Cause(u.ctx)
}

func (u *unpacker) noteFailure(err error) {
	if u.failure == nil {
		u.failure = err
	}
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

// The archivers of macOS put each file's extended attributes in an AppleDouble file, whose name is "._" and its own.
const (
	appleDoubleMagic  = "\x00\x05\x16\x07"
	appleDoubleFolder = "__MACOSX/" // in a zip
	whyAppleDouble    = "it is the macOS metadata of another file"
)

func hasAppleDoubleName(name string) bool {
	return strings.HasPrefix(path.Base(name), "._")
}

// sniffAppleDouble returns a reader of all of a file, and reports whether it is an AppleDouble.
func sniffAppleDouble(name string, file *meteredReader) (io.Reader, bool) {
	if !hasAppleDoubleName(name) {
		return file, false
	}
	magic := make([]byte, len(appleDoubleMagic))
	n, _ := io.ReadFull(file, magic) // a meteredReader repeats its error
	return io.MultiReader(bytes.NewReader(magic[:n]), file), string(magic[:n]) == appleDoubleMagic
}
