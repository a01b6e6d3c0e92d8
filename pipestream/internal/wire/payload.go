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
	checksum []byte // as the header has it
	size     int64  // as the header has it, or -1
	limit    int64

	hash  Checksum
	extra [1]byte // room to read past the end, without an allocation
	read  int64
	err   error // returned by every further Read
}

// NewPayload verifies src against h. A limit of 0 means none.
func NewPayload(src io.Reader, h Header, limit int64) Payload {
	return Payload{src: src, checksum: h.Checksum, size: h.Size(), limit: limit}
}

// CheckSize refuses a payload above limit. A limit of 0 means none.
func CheckSize(size, limit int64) *Error {
	if limit <= 0 || size <= limit {
		return nil
	}
	return limitError(EntityTooLarge, "Options.MaxEntityBytes", "the payload is above the limit of %d bytes", limit)
}

// Read implements io.Reader. With any error but io.EOF, it returns no bytes.
func (p *Payload) Read(b []byte) (int, error) {
	if p.err != nil {
		return 0, p.err
	}
	n, err := p.src.Read(b)
	_, _ = p.hash.Write(b[:n]) // It never fails.
	p.read += int64(n)

	// The checksum is judged as soon as the declared length is reached. The
	// stream may still be open then, and stopping it tells the sender the code.
	reachedSize := p.read == p.size
	if fault := p.check(err == io.EOF || reachedSize); fault != nil {
		err = fault
	} else if err == nil && reachedSize {
		err = p.readEnd()
	}

	p.err = err
	if err != nil && err != io.EOF {
		return 0, err
	}
	return n, err
}

// readEnd waits for the end of the stream, which is all that may follow the
// declared length. It returns io.EOF if the end is what comes.
func (p *Payload) readEnd() error {
	for {
		n, err := p.src.Read(p.extra[:])
		if n > 0 {
			p.read++
			return p.tooLong()
		}
		if err != nil {
			return err
		}
	}
}

// check judges the bytes read so far, which are the whole payload if ended is set.
func (p *Payload) check(ended bool) *Error {
	if p.size >= 0 && p.read > p.size {
		return p.tooLong()
	}
	if fault := CheckSize(p.read, p.limit); fault != nil {
		return fault
	}
	if !ended {
		return nil
	}

	if p.read < p.size {
		return Errorf(EntityInvalid, "the payload ends after %d of %d bytes", p.read, p.size)
	}
	if sum := p.hash.Sum(); !bytes.Equal(sum[:], p.checksum) {
		return Errorf(Integrity, "the payload's SHA-256 is %x, and the header says %x", sum, p.checksum)
	}
	return nil
}

func (p *Payload) tooLong() *Error {
	return Errorf(EntityInvalid, "the payload runs past its payload_length of %d", p.size)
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

// Verify reads whatever is left, and returns nil if the whole payload was good.
func (p *Payload) Verify() error {
	if p.err == nil {
		_, _ = io.Copy(io.Discard, p) // Read keeps the error for Err.
	}
	return p.Err()
}
