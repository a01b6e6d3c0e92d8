package zipread

import (
	"archive/zip"
	"bufio"
	"compress/bzip2"
	"compress/flate"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

// These are the signature and the fixed length of the header before an entry's content.
const (
	localSignature = "PK\x03\x04"
	localLen       = 30
)

const (
	flagEncrypted      = 1 << 0
	flagDataDescriptor = 1 << 3
)

const methodBzip2 = 12

// otherMethods names the compression methods that are met, and that the standard library lacks.
var otherMethods = map[uint16]string{6: "Implode", 9: "Deflate64", 14: "LZMA", 93: "Zstandard", 95: "XZ", 98: "PPMd"}

// errEncrypted is the error of an entry that needs a password.
var errEncrypted = errors.New("it is encrypted")

// Open returns the content of e, which lasts until the next call. If the length
// or the checksum is wrong, an error comes in place of io.EOF.
func (r *Reader) Open(e *Entry) (io.Reader, error) {
	if e.flags&flagEncrypted != 0 {
		return nil, errEncrypted
	}
	at := r.base + e.offset
	local, err := recordAt(r.src, at, localSignature, localLen)
	if err != nil {
		return nil, err
	}
	if local == nil || e.compressedSize < 0 {
		return nil, fmt.Errorf("%w: its content is not where the directory says", zip.ErrFormat)
	}

	nameLen := int64(le.Uint16(local[26:]))
	extraLen := int64(le.Uint16(local[28:]))
	compressed := io.NewSectionReader(r.src, at+localLen+nameLen+extraLen, e.compressedSize)
	content, err := r.decompress(e.method, compressed)
	if err != nil {
		return nil, err
	}
	return &checkedReader{src: content, entry: e}, nil
}

func (r *Reader) decompress(method uint16, compressed *io.SectionReader) (io.Reader, error) {
	// Some writers name a method for an empty file, and store nothing.
	if method == zip.Store || compressed.Size() == 0 {
		return compressed, nil
	}

	switch method {
	case zip.Deflate:
		return r.inflate(compressed)
	case methodBzip2:
		return bzip2.NewReader(compressed), nil
	}
	if name, ok := otherMethods[method]; ok {
		return nil, fmt.Errorf("%w %s", zip.ErrAlgorithm, name)
	}
	return nil, fmt.Errorf("%w %d", zip.ErrAlgorithm, method)
}

// inflate uses one decompressor for all entries, since it is far larger than most of them.
func (r *Reader) inflate(compressed io.Reader) (io.Reader, error) {
	if r.inflater == nil {
		r.compressed = bufio.NewReader(compressed)
		r.inflater = flate.NewReader(r.compressed)
		return r.inflater, nil
	}
	r.compressed.Reset(compressed)
	err := r.inflater.(flate.Resetter).Reset(r.compressed, nil)
	return r.inflater, err
}

// A checkedReader holds an entry's content to the length and the checksum in the directory.
type checkedReader struct {
	src   io.Reader
	entry *Entry

	n   int64
	crc uint32
}

func (r *checkedReader) Read(p []byte) (int, error) {
	n, err := r.src.Read(p)
	r.n += int64(n)
	r.crc = crc32.Update(r.crc, crc32.IEEETable, p[:n])
	if r.n > r.entry.Size {
		return 0, fmt.Errorf("%w: it is longer than the directory says", zip.ErrFormat)
	}
	if err != io.EOF {
		return n, err
	}

	if r.n < r.entry.Size {
		return 0, io.ErrUnexpectedEOF
	}
	// As in archive/zip, a zero from a writer that was not streaming stands for no checksum.
	hasChecksum := r.entry.crc != 0 || r.entry.flags&flagDataDescriptor != 0
	if hasChecksum && r.crc != r.entry.crc {
		return 0, zip.ErrChecksum
	}
	return n, io.EOF
}

// IsUnsupported reports whether err is about an entry that is sound, but that this package cannot open.
func IsUnsupported(err error) bool {
	return errors.Is(err, errEncrypted) || errors.Is(err, zip.ErrAlgorithm)
}
