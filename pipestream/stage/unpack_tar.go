package stage

import (
	"archive/tar"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
)

const tarBlockSize = 512

// These are entries of GNU tar that package tar takes for regular files.
const (
	typeGNUDumpDir      = 'D' // a folder in an incremental archive
	typeGNUVolumeLabel  = 'V'
	typeGNUContinuation = 'M' // the rest of a file from the volume before
)

var (
	errNoEndMarker  = fmt.Errorf("it lacks the blocks that end a tar, so files may be missing: %w", io.ErrUnexpectedEOF)
	errContinuation = errors.New("it is the rest of a file that starts in another volume")
)

// untar yields the files of a tar, and of any others that were joined to its end.
// It reads all of body, since the checksum of a compressed tar comes last.
func (u *unpacker) untar(a archive, body io.Reader) error {
	stream := &tarStream{src: body}
	for {
		err := u.untarOne(a, stream)
		if err == errNoEndMarker && a.depth == 1 {
			// Each file that was read is whole, so the policy may judge the rest.
			return u.failAlone(cmp.Or(a.name, "."), u.explain(a.name, err))
		}
		if err != nil {
			return err
		}

		next, err := stream.skipPadding()
		if errors.Is(err, errTrailingBytes) {
			return u.skipRest(a, stream)
		}
		if err != nil || len(next) == 0 {
			return err
		}
		if checkTarStart(next) != nil {
			return u.skipRest(a, stream)
		}
	}
}

// skipRest reports that what follows a tar's end marker is left out.
func (u *unpacker) skipRest(a archive, rest io.Reader) error {
	if err := drain(rest); err != nil && !errors.Is(err, errTrailingBytes) {
		return err
	}
	return u.skip(cmp.Or(a.name, "."), "what follows the end of the tar is no tar")
}

// untarOne yields the files up to the next end marker.
func (u *unpacker) untarOne(a archive, stream *tarStream) error {
	r := tar.NewReader(stream)
	for {
		lastEnd := stream.offset
		h, err := r.Next()
		if err == io.EOF {
			return stream.checkEnd(lastEnd)
		}
		// An insecure path is left for visit, whose error names it.
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return err
		}
		if err := u.visit(a, tarMember(h, r)); err != nil {
			return err
		}

		// An entry that was passed over may have content too.
		if err := drain(&meteredReader{unpacker: u, name: a.name, src: r}); err != nil {
			return err
		}
	}
}

func tarMember(h *tar.Header, content io.Reader) member {
	m := member{
		rawName: h.Name,
		name:    h.Name,
		mode:    h.FileInfo().Mode(),
		size:    h.Size,
		inline:  true,
		open:    func() (io.Reader, error) { return content, nil },
	}
	switch h.Typeflag {
	case tar.TypeLink:
		m.mode = fs.ModeSymlink
		m.linksTo = h.Linkname
	case tar.TypeXGlobalHeader, typeGNUDumpDir, typeGNUVolumeLabel:
		m.mode = fs.ModeDir // so that it is passed over in silence
	case typeGNUContinuation:
		m.open = func() (io.Reader, error) { return nil, errContinuation }
	}
	return m
}

// A tarStream tells how a tar ended. Package tar gives io.EOF for an end marker, and for most cuts too.
type tarStream struct {
	src    io.Reader
	unread []byte // a block that skipPadding has put back

	offset int64
	ranOut bool // a read has found nothing left
}

func (s *tarStream) Read(p []byte) (n int, err error) {
	if len(s.unread) > 0 {
		n = copy(p, s.unread)
		s.unread = s.unread[n:]
	} else {
		n, err = s.src.Read(p)
	}
	s.offset += int64(n)

	if err == io.EOF && n > 0 {
		return n, nil
	}
	s.ranOut = err == io.EOF
	return n, err
}

// checkEnd returns an error if what followed the last entry, whose content ended at lastEnd, was no end marker.
func (s *tarStream) checkEnd(lastEnd int64) error {
	if !s.ranOut {
		return nil
	}
	if s.offset%tarBlockSize != 0 {
		return io.ErrUnexpectedEOF
	}
	// Some writers end with one block of zeros, and not two.
	if blocksSince := (s.offset - lastEnd) / tarBlockSize; blocksSince == 1 {
		return nil
	}
	return errNoEndMarker
}

// skipPadding passes over blocks of zeros, and returns the next other one, which is
// left to be read. That is short or empty at the end of the stream.
func (s *tarStream) skipPadding() ([]byte, error) {
	var block bytes.Buffer
	for {
		block.Reset()
		n, err := block.ReadFrom(io.LimitReader(s, tarBlockSize))
		if err != nil || n == 0 {
			return nil, err
		}
		if zeros := bytes.Count(block.Bytes(), []byte{0}); zeros < block.Len() {
			s.unread = block.Bytes()
			s.offset -= n
			return s.unread, nil
		}
	}
}
