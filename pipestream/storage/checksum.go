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

// unknownSize is the size of a Blob that does not say how long it is.
const unknownSize = -1

// An expectation is what a Blob says of its content.
type expectation struct {
	hash     hash.Hash // nil if the Blob has no checksum
	checksum []byte
	size     int64 // negative if unknown
}

var hashes = map[datav1.ChecksumType]func() hash.Hash{
	datav1.ChecksumType_CHECKSUM_TYPE_MD5:    md5.New,
	datav1.ChecksumType_CHECKSUM_TYPE_SHA1:   sha1.New,
	datav1.ChecksumType_CHECKSUM_TYPE_SHA256: sha256.New,
	datav1.ChecksumType_CHECKSUM_TYPE_SHA512: sha512.New,
}

func expectationOf(blob *data.Blob) (*expectation, error) {
	if blob.GetChecksum() == "" {
		return &expectation{size: sizeOf(blob)}, nil
	}
	newHash := hashes[blob.GetChecksumType()]
	if newHash == nil {
		return nil, invalid("the checksum has the type %v", blob.GetChecksumType())
	}
	h := newHash()
	checksum, err := hex.DecodeString(blob.GetChecksum())
	if err != nil || len(checksum) != h.Size() {
		return nil, invalid("the checksum is not %d hex digits", hex.EncodedLen(h.Size()))
	}
	return &expectation{hash: h, checksum: checksum, size: sizeOf(blob)}, nil
}

func sizeOf(blob *data.Blob) int64 {
	if blob.SizeBytes == nil {
		return unknownSize
	}
	return blob.GetSizeBytes()
}

// check returns a reader of src that gives an error in place of io.EOF if the content is
// not as expected. The reader uses up the expectation's hash, so there can be only one.
func (e *expectation) check(src io.Reader) io.Reader {
	return &checkingReader{src: src, want: e}
}

// A checkingReader compares what passes through it with an expectation.
type checkingReader struct {
	src  io.Reader
	want *expectation
	read int64
}

func (r *checkingReader) Read(p []byte) (int, error) {
	want := r.want
	n, err := r.src.Read(p)
	r.read += int64(n)
	if want.hash != nil {
		want.hash.Write(p[:n])
	}

	tooLong := want.size >= 0 && r.read > want.size
	tooShort := err == io.EOF && r.read < want.size
	if tooLong || tooShort {
		return 0, corrupt("the object does not have the %d bytes that its reference says", want.size)
	}

	// The last bytes are held back until they are verified, for a reader that never asks for io.EOF.
	ended := err == io.EOF || r.read == want.size
	if ended && want.hash != nil && !bytes.Equal(want.hash.Sum(nil), want.checksum) {
		return 0, corrupt("the object does not have the checksum that its reference says")
	}
	return n, err
}

// A countingHash hashes and counts what is written to it.
type countingHash struct {
	hash.Hash
	size int64
}

func (h *countingHash) Write(p []byte) (int, error) {
	h.size += int64(len(p))
	return h.Hash.Write(p)
}
