package storage

import (
	"bufio"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
)

// An encrypted object is segmentMagic, one byte of segmentVersion, and then segments: up to
// segmentLen bytes each, sealed with AES-256-GCM. The key is derived from the object's own key
// and its iv. A segment's nonce is its number and whether it is the last, so that none can be
// moved, dropped or cut off unseen. Only an empty object has an empty segment.
const (
	segmentMagic   = "TWE"
	segmentVersion = 1
	segmentLen     = 64 << 10
	tagLen         = 16
	nonceLen       = 12
	ivLen          = 16
)

// A segmentReader seals or opens its source, one segment at a time.
type segmentReader struct {
	src     *bufio.Reader
	aead    cipher.AEAD
	opening bool // src is the ciphertext, and not the plaintext

	buf    []byte // has room for one sealed segment
	number uint64 // of the next segment, from 0
	ready  []byte // output that has not been read yet
	err    error  // returned once ready is empty
}

// sealSegments returns a reader of the encrypted object whose plaintext is src.
func sealSegments(src io.Reader, key, iv []byte) (io.Reader, error) {
	r, err := newSegmentReader(src, key, iv)
	if err != nil {
		return nil, err
	}
	r.ready = append([]byte(segmentMagic), segmentVersion)
	return r, nil
}

// openSegments returns a reader of the plaintext of the encrypted object src.
func openSegments(src io.Reader, key, iv []byte) (io.Reader, error) {
	r, err := newSegmentReader(src, key, iv)
	if err != nil {
		return nil, err
	}
	r.opening = true
	if err := r.readPreamble(); err != nil {
		return nil, err
	}
	return r, nil
}

func newSegmentReader(src io.Reader, key, iv []byte) (*segmentReader, error) {
	block, err := aes.NewCipher(deriveKey(key, iv, "segments"))
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	return &segmentReader{
		src:  bufio.NewReader(src),
		aead: aead,
		buf:  make([]byte, segmentLen+tagLen),
	}, nil
}

// readPreamble consumes the magic and the version.
func (r *segmentReader) readPreamble() error {
	preamble, err := r.src.Peek(len(segmentMagic) + 1)
	if err != nil && err != io.EOF {
		return err
	}
	if err == io.EOF || string(preamble[:len(segmentMagic)]) != segmentMagic {
		return corrupt("the object is not in triwire's segments, which is the only form of AES-256-GCM that is read")
	}
	if version := preamble[len(segmentMagic)]; version != segmentVersion {
		return invalid("the object's format has version %d, and only %d is supported", version, segmentVersion)
	}
	_, err = r.src.Discard(len(preamble))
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

// next seals or opens one segment in place. It returns io.EOF together with the last.
func (r *segmentReader) next() ([]byte, error) {
	input, isLast, err := r.readSegment()
	if err != nil {
		return nil, err
	}
	nonce := segmentNonce(r.number, isLast)
	r.number++

	var output []byte
	if r.opening {
		output, err = r.aead.Open(input[:0], nonce[:], input, nil)
		if err != nil {
			return nil, corrupt("segment %d of the object does not decrypt: it is damaged or cut, or the reference is to another", r.number)
		}
	} else {
		output = r.aead.Seal(input[:0], nonce[:], input, nil)
	}

	if isLast {
		return output, io.EOF
	}
	return output, nil
}

// readSegment reads the input for one segment into r.buf, and reports whether the source ends after it.
func (r *segmentReader) readSegment() (input []byte, isLast bool, err error) {
	size := segmentLen
	if r.opening {
		size += tagLen
	}

	// With io.ReadFull, a source that fails with io.ErrUnexpectedEOF would look like one that ended.
	filled := 0
	for filled < size && err == nil {
		var n int
		n, err = r.src.Read(r.buf[filled:size])
		filled += n
	}
	if err == nil {
		_, err = r.src.Peek(1)
	}
	if err != nil && err != io.EOF {
		return nil, false, err
	}
	return r.buf[:filled], err == io.EOF, nil
}

// segmentNonce returns three zero bytes, the number in eight, and a byte that is 1 for the last segment.
func segmentNonce(number uint64, isLast bool) [nonceLen]byte {
	var nonce [nonceLen]byte
	binary.BigEndian.PutUint64(nonce[3:], number)
	if isLast {
		nonce[nonceLen-1] = 1
	}
	return nonce
}
