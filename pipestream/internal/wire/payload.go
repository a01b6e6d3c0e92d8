package wire

import (
	"bytes"
	"io"
)

// A Payload reads an entity's payload and verifies it on the way. If the length
// or the checksum is wrong, an *Error takes the place of io.EOF.
//
// Where the header declares a length, the last bytes are withheld until they
// are verified, so that even a reader that never asks for io.EOF cannot take a
// bad payload for a whole one.
type Payload struct {
	src      io.Reader
	checksum []byte
	size     int64
	limit    int64
	hash     Checksum
	extra    [1]byte // to look past the end
	read     int64
	err      error
}

// NewPayload verifies src against h. A limit of 0 means none.
func NewPayload(src io.Reader, h Header, limit int64) Payload {
	return Payload{src: src, checksum: h.Checksum, size: h.Size(), limit: limit}
}

// CheckSize refuses a payload above limit, unless that is 0.
func CheckSize(size, limit int64) *Error {
	if limit <= 0 || size <= limit {
		return nil
	}
	return Errorf(EntityTooLarge, "the payload is above the limit of %d bytes (Options.MaxEntityBytes)", limit)
}

func (p *Payload) Read(b []byte) (int, error) {
	if p.err != nil {
		return 0, p.err
	}
	n, err := p.src.Read(b)
	_, _ = p.hash.Write(b[:n]) // it never fails
	p.read += int64(n)
	// A wrong checksum is reported without waiting for the end of the stream,
	// while stopping that can still tell the sender the code.
	fault := p.check(err == io.EOF || p.read == p.size)
	for fault == nil && err == nil && p.read == p.size { // only the end may follow
		var extra int
		if extra, err = p.src.Read(p.extra[:]); extra > 0 {
			p.read++
			fault = p.check(false)
		}
	}
	if fault != nil {
		err = fault
	}
	if p.err = err; err != nil && err != io.EOF {
		return 0, err
	}
	return n, err
}

func (p *Payload) check(ended bool) *Error {
	switch {
	case p.size >= 0 && p.read > p.size:
		return Errorf(EntityInvalid, "the payload runs past its payload_length of %d", p.size)
	case !ended || p.limit > 0 && p.read > p.limit:
		return CheckSize(p.read, p.limit)
	case p.read < p.size:
		return Errorf(EntityInvalid, "the payload ends after %d of %d bytes", p.read, p.size)
	}
	if sum := p.hash.Sum(); !bytes.Equal(sum[:], p.checksum) {
		return Errorf(Integrity, "the payload's SHA-256 is %x, and the header says %x", p.hash.Sum(), p.checksum)
	}
	return nil
}

// Offset returns how many bytes have been read.
func (p *Payload) Offset() int64 { return p.read }

// Err returns the error that reading has met so far, if it is not io.EOF.
func (p *Payload) Err() error {
	if p.err == io.EOF {
		return nil
	}
	return p.err
}

// Verify reads whatever is left, and reports whether the whole was good.
func (p *Payload) Verify() error {
	if p.err == nil {
		_, _ = io.Copy(io.Discard, p) // Err has the error
	}
	return p.Err()
}
