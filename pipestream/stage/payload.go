package stage

import (
	"crypto/sha256"
	"io"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

const copyBufferSize = 32 << 10

// spoolAndHash runs write, and returns what it wrote with the SHA-256 of that. The caller closes the buffer.
func spoolAndHash(pool *family.Pool, write func(io.Writer) error) (*spool.Buffer, [sha256.Size]byte, error) {
	buffer := pool.NewBuffer()
	hash := sha256.New()
	if err := write(io.MultiWriter(buffer, hash)); err != nil {
		buffer.Close()
		return nil, [sha256.Size]byte{}, err
	}
	return buffer, [sha256.Size]byte(hash.Sum(nil)), nil
}

// spoolBody is spoolAndHash for the rest of body. A nil body is empty.
func spoolBody(pool *family.Pool, body io.Reader) (*spool.Buffer, [sha256.Size]byte, error) {
	return spoolAndHash(pool, func(dst io.Writer) error {
		if body == nil {
			return nil
		}
		buf := bufpool.Get(copyBufferSize)
		defer buf.Release()
		_, err := io.CopyBuffer(dst, body, buf.B[:copyBufferSize])
		return err
	})
}

// withPayload returns a copy of e whose Body reads payload from its start.
func withPayload(e *entity, payload *spool.Buffer, checksum [sha256.Size]byte) *entity {
	whole := *e
	whole.Body = payload.Reader()
	whole.Size = payload.Len()
	whole.Checksum = checksum
	return &whole
}

// drain reads a payload to its end, which is where it is verified.
func drain(body io.Reader) error {
	// A payload that can be read at any place is already whole, and verified.
	if _, ok := body.(io.ReaderAt); ok {
		return nil
	}
	_, err := io.Copy(io.Discard, body)
	return err
}

// A countingReader counts the bytes that are read through it.
type countingReader struct {
	src io.Reader
	n   int64
}

func (r *countingReader) Read(p []byte) (int, error) {
	n, err := r.src.Read(p)
	r.n += int64(n)
	return n, err
}
