// Package zipread reads a zip one entry at a time, as PKWARE's APPNOTE.TXT lays it out.
//
// Package archive/zip holds the whole directory in memory before any limit can apply. It
// also takes a zip that was cut short after a stored zip for that inner one.
package zipread

import (
	"archive/zip"
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"math"
)

var le = binary.LittleEndian

// These are the signature and the fixed length of an entry of the directory.
const (
	entrySignature = "PK\x01\x02"
	entryLen       = 46
)

// These are the extra fields that matter here.
const (
	extraZip64       = 0x0001
	extraUnicodePath = 0x7075
)

var errBadDirectory = fmt.Errorf("%w: its directory is damaged", zip.ErrFormat)

// A Reader goes through the directory of a zip. Its memory does not grow with the entries.
type Reader struct {
	src  *io.SectionReader
	base int64 // the length of the prefix, as a self-extracting zip has

	dir      *bufio.Reader
	declared uint64 // the entries that the end record counts
	read     uint64 // the entries so far

	// These serve one entry's content after another.
	compressed *bufio.Reader
	inflater   io.ReadCloser
}

// An Entry is a file, a folder or a link.
type Entry struct {
	// RawName is the name as it is stored. Name is that in UTF-8, if its encoding is known.
	RawName, Name string
	Mode          fs.FileMode
	// Size is the declared length of the content. It is negative if that overflows.
	Size int64

	flags, method  uint16
	crc            uint32
	compressedSize int64
	offset         int64 // of the local header
}

// NewReader finds the directory of the zip in src.
func NewReader(src *io.SectionReader) (*Reader, error) {
	end, err := findEnd(src)
	if err != nil {
		return nil, err
	}
	base, err := end.base(src)
	if err != nil {
		return nil, err
	}

	start := base + int64(end.dirOffset)
	dir := bufio.NewReader(io.NewSectionReader(src, start, end.at-start))
	return &Reader{src: src, base: base, dir: dir, declared: end.entries}, nil
}

// Next returns the next entry, or io.EOF after the last.
func (r *Reader) Next() (*Entry, error) {
	signature, err := r.dir.Peek(len(entrySignature))
	if err != nil && err != io.EOF {
		return nil, err
	}
	if !bytes.Equal(signature, []byte(entrySignature)) {
		// A writer without zip64 lets the count wrap around.
		if uint16(r.read) != uint16(r.declared) {
			return nil, errBadDirectory
		}
		return nil, io.EOF
	}

	r.read++
	e, err := readEntry(r.dir)
	return e, noEOF(err)
}

func readEntry(dir *bufio.Reader) (*Entry, error) {
	var fixed [entryLen]byte
	if _, err := io.ReadFull(dir, fixed[:]); err != nil {
		return nil, err
	}
	nameLen := int(le.Uint16(fixed[28:]))
	extraLen := int(le.Uint16(fixed[30:]))
	commentLen := int(le.Uint16(fixed[32:]))

	variable := make([]byte, nameLen+extraLen)
	if _, err := io.ReadFull(dir, variable); err != nil {
		return nil, err
	}
	if _, err := dir.Discard(commentLen); err != nil {
		return nil, err
	}
	name := variable[:nameLen]
	extra := variable[nameLen:]

	header := zip.FileHeader{
		Name:           string(name),
		CreatorVersion: le.Uint16(fixed[4:]),
		ExternalAttrs:  le.Uint32(fixed[38:]),
	}
	e := &Entry{
		RawName:        header.Name,
		Name:           decodeName(name, header.CreatorVersion, extraField(extra, extraUnicodePath)),
		Mode:           header.Mode(),
		flags:          le.Uint16(fixed[8:]),
		method:         le.Uint16(fixed[10:]),
		crc:            le.Uint32(fixed[16:]),
		compressedSize: int64(le.Uint32(fixed[20:])),
		Size:           int64(le.Uint32(fixed[24:])),
		offset:         int64(le.Uint32(fixed[42:])),
	}
	e.widen(extraField(extra, extraZip64))
	return e, nil
}

// widen replaces each figure that did not fit 32 bits with the next of the zip64 field.
func (e *Entry) widen(field []byte) {
	const width = 8
	for _, figure := range []*int64{&e.Size, &e.compressedSize, &e.offset} {
		if *figure == math.MaxUint32 && len(field) >= width {
			*figure = int64(le.Uint64(field))
			field = field[width:]
		}
	}
}

// extraField returns the content of the first extra field with that ID, or nil.
func extraField(extra []byte, id uint16) []byte {
	const headerLen = 4
	for len(extra) >= headerLen {
		fieldLen := headerLen + int(le.Uint16(extra[2:]))
		if fieldLen > len(extra) {
			return nil
		}
		if le.Uint16(extra) == id {
			return extra[headerLen:fieldLen]
		}
		extra = extra[fieldLen:]
	}
	return nil
}
