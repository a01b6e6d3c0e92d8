package stage

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/zipread"
)

// These are the first bytes of the formats that are read. A tar has none.
const (
	zipMagic   = "PK"
	gzipMagic  = "\x1f\x8b"
	bzip2Magic = "BZh"
)

// otherFormats names, by their first bytes, the formats that the standard library cannot read.
var otherFormats = map[string]string{
	"7z\xbc\xaf\x27\x1c": "7z",
	"Rar!\x1a\x07":       "RAR",
	"\xfd7zXZ\x00":       "xz",
	"\x28\xb5\x2f\xfd":   "Zstandard",
	"\x04\x22\x4d\x18":   "LZ4",
	"LZIP":               "lzip",
	"\x1f\x9d":           "Unix compress",
	"MSCF\x00":           "cabinet",
}

// unpack yields the files of an archive, whose format it tells by the first bytes.
func (u *unpacker) unpack(a archive, body io.Reader) error {
	if a.depth > u.opts.MaxDepth {
		return errorf(pipestream.CodeDepthExceeded,
			"%q: archives nest deeper than %d (ArchiveOptions.MaxDepth)", a.name, u.opts.MaxDepth)
	}
	start, body, err := peek(body, tarBlockSize)
	if err != nil {
		return u.explain(a.name, err)
	}

	// A tar starts with a file's name, which may look like any magic number. So it is tried first.
	notTar := checkTarStart(start)
	switch magic := string(start); {
	case magic == "":
		err = errors.New("it is empty")
	case notTar == nil:
		err = u.untar(a, body)
	case strings.HasPrefix(magic, zipMagic):
		err = u.unzip(a, body)
	case strings.HasPrefix(magic, gzipMagic):
		err = u.gunzip(a, body)
	case strings.HasPrefix(magic, bzip2Magic):
		err = u.uncompress(a, newBzip2Reader(body), stem(a.name, ".bz2"))
	default:
		err = u.unpackOther(a, body, magic, notTar)
	}
	return u.explain(a.name, err)
}

// unpackOther reads a zip that follows a program, as a self-extracting one does, and refuses anything else.
func (u *unpacker) unpackOther(a archive, body io.Reader, start string, notTar error) error {
	for magic, format := range otherFormats {
		if strings.HasPrefix(start, magic) {
			return fmt.Errorf("it is in the %s format, which is not supported: %w", format, notTar)
		}
	}

	err := u.unzip(a, body)
	if errors.Is(err, zipread.ErrNoDirectory) {
		return notTar
	}
	return err
}

// checkTarStart returns an error unless start is a block that a tar can begin with.
func checkTarStart(start []byte) error {
	if len(start) < tarBlockSize {
		return io.ErrUnexpectedEOF
	}
	// A sound header may need the blocks after it, which gives another error.
	if _, err := tar.NewReader(bytes.NewReader(start)).Next(); errors.Is(err, tar.ErrHeader) {
		return err
	}
	return nil
}

// peek returns up to n bytes from the start of body, and a reader of all of body.
func peek(body io.Reader, n int) ([]byte, io.Reader, error) {
	// A body that can be read at any place is not wrapped, so that a zip needs no second copy.
	if section, ok := body.(*io.SectionReader); ok {
		start := make([]byte, n)
		read, err := section.ReadAt(start, 0)
		if err != nil && err != io.EOF {
			return nil, nil, err
		}
		return start[:read], body, nil
	}

	r := bufio.NewReaderSize(body, n)
	start, err := r.Peek(n)
	if err != nil && err != io.EOF {
		return nil, nil, err
	}
	return start, r, nil
}
