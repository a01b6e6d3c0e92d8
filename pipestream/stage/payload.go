package stage

import (
	"crypto/sha256"
	"io"

	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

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
