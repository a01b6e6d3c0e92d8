package pipestream

import (
	"io"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
)

const copyBuffer = 64 << 10

// copyBytes is io.Copy with a pooled buffer, since allocating one would cost a small
// entity more than all else. For the same reason it uses neither WriteTo nor ReadFrom.
func copyBytes(dst io.Writer, src io.Reader) (int64, error) {
	buf := bufpool.Get(copyBuffer)
	defer buf.Release()

	var copied int64
	for {
		n, readErr := src.Read(buf.B[:copyBuffer])
		if n > 0 {
			written, err := framing.Write(dst, buf.B[:n])
			copied += int64(written)
			if err != nil {
				return copied, err
			}
		}
		if readErr == io.EOF {
			return copied, nil
		}
		if readErr != nil {
			return copied, readErr
		}
	}
}

// A pooledCopier makes the application's io.Copy use copyBytes.
type pooledCopier struct{ io.Reader }

func (r pooledCopier) WriteTo(w io.Writer) (int64, error) { return copyBytes(w, r.Reader) }

// A verifiedBody is a payload in the spool.
type verifiedBody struct{ *io.SectionReader }

func (b verifiedBody) WriteTo(w io.Writer) (int64, error) { return copyBytes(w, b.SectionReader) }
