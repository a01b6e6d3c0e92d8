package storage

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"io"

	"github.com/triwire/triwire/pipestream/data"
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
)

// An expectation is what a Blob says of its content.
type expectation struct {
	hash     hash.Hash // nil if it has no checksum
	checksum []byte
	size     int64 // or -1
}

var hashes = map[datav1.ChecksumType]func() hash.Hash{
	datav1.ChecksumType_CHECKSUM_TYPE_MD5:    md5.New,
	datav1.ChecksumType_CHECKSUM_TYPE_SHA1:   sha1.New,
	datav1.ChecksumType_CHECKSUM_TYPE_SHA256: sha256.New,
	datav1.ChecksumType_CHECKSUM_TYPE_SHA512: sha512.New,
}

func expect(blob *data.Blob) (*expectation, error) {
	want := &expectation{size: sizeOf(blob)}
	if blob.GetChecksum() == "" {
		return want, nil
	}
	newHash := hashes[blob.GetChecksumType()]
	if newHash == nil {
		return nil, invalid("the checksum has the type %v", blob.GetChecksumType())
	}
	var err error
	want.hash = newHash()
	if want.checksum, err = hex.DecodeString(blob.GetChecksum()); err != nil || len(want.checksum) != want.hash.Size() {
		return nil, invalid("the checksum is not %d hex digits", 2*want.hash.Size())
	}
	return want, nil
}

func sizeOf(blob *data.Blob) int64 {
	if blob.SizeBytes == nil {
		return -1
	}
	return blob.GetSizeBytes()
}

// check returns a reader of src that gives an error in place of io.EOF if it is not as expected.
func (e *expectation) check(src io.Reader) io.Reader { return &checker{expectation: e, src: src} }

type checker struct {
	*expectation
	src  io.Reader
	read int64
}

func (c *checker) Read(p []byte) (int, error) {
	n, err := c.src.Read(p)
	if c.read += int64(n); c.hash != nil {
		c.hash.Write(p[:n])
	}
	// The last bytes are held back until they are verified, for a reader that never asks for io.EOF.
	ended := err == io.EOF || c.read == c.size
	switch {
	case c.size >= 0 && (c.read > c.size || err == io.EOF && c.read < c.size):
		return 0, corrupt("the object does not have the %d bytes that its reference says", c.size)
	case ended && c.hash != nil && !bytes.Equal(c.hash.Sum(nil), c.checksum):
		return 0, corrupt("the object does not have the checksum that its reference says")
	}
	return n, err
}

// A measure hashes and counts what is written to it.
type measure struct {
	hash.Hash
	size int64
}

func (m *measure) Write(p []byte) (int, error) {
	m.size += int64(len(p))
	return m.Hash.Write(p)
}
