package stage

import (
	"bufio"
	"cmp"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
)

// errTrailingBytes comes in place of io.EOF, after all of a compressed stream has been read and checked.
var errTrailingBytes = errors.New("other bytes follow its end")

// gunzip yields the files of a gzipped tar, or the one file that was gzipped.
func (u *unpacker) gunzip(a archive, body io.Reader) error {
	src := bufio.NewReader(body)
	z, err := gzip.NewReader(src)
	if err != nil {
		return err
	}
	z.Multistream(false)

	// Package gzip decodes the name as Latin-1, while gzip stores the bytes that the file system had.
	var storedName []byte
	for _, r := range z.Name {
		storedName = append(storedName, byte(r))
	}
	return u.uncompress(a, &gzipReader{src: src, member: z}, cmp.Or(stem(a.name, ".gz"), string(storedName)))
}

// uncompress yields the files of the tar in a compressed stream. If that has
// something else, it is one file, provided that there is a name for it.
func (u *unpacker) uncompress(a archive, stream io.Reader, fileName string) error {
	// A tar's headers and padding can be made to expand too, so they count against the limit.
	a.decompressed = &meteredReader{unpacker: u, name: a.name, src: stream}
	start, content, err := peek(a.decompressed, tarBlockSize)
	if err != nil {
		return err
	}

	notTar := checkTarStart(start)
	if notTar == nil {
		return u.untar(a, content)
	}
	if fileName == "" || isArchiveName(a.name) {
		return fmt.Errorf("it is compressed, but holds no tar: %w", notTar)
	}
	open := func() (io.Reader, error) { return content, nil }
	return u.visit(a, member{rawName: fileName, name: fileName, unsized: true, inline: true, open: open})
}

// stem returns the last element of name without its extension, or "" if that is not ext.
func stem(name, ext string) string {
	base := path.Base(name)
	if !strings.EqualFold(path.Ext(base), ext) {
		return ""
	}
	return base[:len(base)-len(ext)]
}

// A gzipReader reads one gzip member after another. Unlike package gzip, it passes
// over the zeros with which a tar that writes to a pipe or a tape fills its last record.
type gzipReader struct {
	src    *bufio.Reader
	member *gzip.Reader
	err    error
}

func (r *gzipReader) Read(p []byte) (int, error) {
	for r.err == nil {
		n, err := r.member.Read(p)
		if err == io.EOF {
			err = r.nextMember()
		}
		r.err = err
		if n > 0 || len(p) == 0 {
			return n, nil
		}
	}
	return 0, r.err
}

// nextMember starts on the member after any padding, or returns io.EOF.
func (r *gzipReader) nextMember() error {
	if err := skipZeros(r.src); err != nil {
		return err
	}
	magic, err := r.src.Peek(len(gzipMagic))
	if err != nil && err != io.EOF {
		return err
	}
	if !strings.HasPrefix(gzipMagic, string(magic)) {
		return fmt.Errorf("%w: %w", errTrailingBytes, gzip.ErrHeader)
	}

	err = r.member.Reset(r.src)
	r.member.Multistream(false)
	return err
}

// A bzip2Reader passes over padding, as a gzipReader does.
type bzip2Reader struct {
	src    *bufio.Reader
	stream io.Reader
	err    error
}

// errNoFurtherBzip2 is what package bzip2 gives once it has checked a stream, and read two bytes that start no other.
const errNoFurtherBzip2 = bzip2.StructuralError("bad magic value in continuation file")

func newBzip2Reader(body io.Reader) *bzip2Reader {
	src := bufio.NewReader(body)
	return &bzip2Reader{src: src, stream: bzip2.NewReader(src)}
}

func (r *bzip2Reader) Read(p []byte) (int, error) {
	if r.err != nil {
		return 0, r.err
	}
	n, err := r.stream.Read(p)
	if errors.Is(err, errNoFurtherBzip2) {
		err = r.readRest()
	}
	r.err = err
	return n, err
}

// readRest returns io.EOF if only padding follows the last stream.
func (r *bzip2Reader) readRest() error {
	if err := r.src.UnreadByte(); err != nil {
		return err
	}
	if err := skipZeros(r.src); err != nil {
		return err
	}
	return fmt.Errorf("%w: %w", errTrailingBytes, errNoFurtherBzip2)
}

// skipZeros reads up to the next byte that is not zero, or returns io.EOF.
func skipZeros(src *bufio.Reader) error {
	for {
		c, err := src.ReadByte()
		if err != nil {
			return err
		}
		if c != 0 {
			return src.UnreadByte()
		}
	}
}
