package storage

import (
	"bufio"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
)

// An encrypted object is segmentMagic, and then segments: up to segmentLen bytes
// each, sealed with AES-256-GCM. The key is derived from the object's own key and
// its iv. A segment's nonce is its number and whether it is the last, so that none
// can be moved, dropped or cut off unseen. Only an empty object has an empty one.
const (
	segmentMagic = "TWE\x01" // the last byte is the version
	segmentLen   = 64 << 10
	tagLen       = 16
	ivLen        = 16
)

// A segmentReader seals or opens its source, one segment at a time.
type segmentReader struct {
	src     *bufio.Reader
	aead    cipher.AEAD
	opening bool
	number  uint64

	buf, ready []byte
	err        error // comes after ready
}

func newSegmentReader(src io.Reader, key, iv []byte, opening bool) (io.Reader, error) {
	block, err := aes.NewCipher(deriveKey(key, iv, "segments"))
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	r := &segmentReader{src: bufio.NewReader(src), aead: aead, opening: opening, buf: make([]byte, segmentLen+tagLen)}
	if !opening {
		r.ready = []byte(segmentMagic)
		return r, nil
	}
	return r, r.readMagic()
}

func (r *segmentReader) readMagic() error {
	const version = len(segmentMagic) - 1
	magic, err := r.src.Peek(len(segmentMagic))
	switch {
	case err != nil && err != io.EOF:
		return err
	case err != nil || string(magic[:version]) != segmentMagic[:version]:
		return corrupt("the object is not in triwire's segments, which is the only form of AES-256-GCM that is read")
	case magic[version] != segmentMagic[version]:
		return invalid("the object's format has version %d, and only %d is supported", magic[version], segmentMagic[version])
	}
	_, err = r.src.Discard(len(magic))
	return err
}

func (r *segmentReader) Read(p []byte) (int, error) {
	for len(r.ready) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.ready, r.err = r.next()
	}
	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}

// next returns io.EOF with the last segment.
func (r *segmentReader) next() ([]byte, error) {
	segment := r.buf[:segmentLen]
	if r.opening {
		segment = r.buf
	}
	// Not io.ReadFull, which would pass off a source that was cut as one that ended.
	var n int
	var end error
	for n < len(segment) && end == nil {
		var read int
		read, end = r.src.Read(segment[n:])
		n += read
	}
	if end == nil {
		_, end = r.src.Peek(1)
	}
	if end != nil && end != io.EOF {
		return nil, end
	}
	var nonce [12]byte
	binary.BigEndian.PutUint64(nonce[3:], r.number)
	if r.number++; end == io.EOF {
		nonce[11] = 1
	}
	if !r.opening {
		return r.aead.Seal(segment[:0], nonce[:], segment[:n], nil), end
	}
	plain, err := r.aead.Open(segment[:0], nonce[:], segment[:n], nil)
	if err != nil {
		return nil, corrupt("segment %d of the object does not decrypt: it is damaged or cut, or the reference is to another", r.number)
	}
	return plain, end
}
