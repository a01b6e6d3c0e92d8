package pipestream

import (
	"io"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
)

const copyBuffer = 64 << 10

// copyBytes is io.Copy without its allocation of a buffer, which for a small
// entity would cost more than all else. Hence it uses neither WriteTo nor ReadFrom.
func copyBytes(dst io.Writer, src io.Reader) (copied int64, _ error) {
	buf := bufpool.Get(copyBuffer)
	defer buf.Release()
	for {
		n, err := src.Read(buf.B[:copyBuffer])
		if n > 0 {
			written, err := framing.Write(dst, buf.B[:n])
			if copied += int64(written); err != nil {
				return copied, err
			}
		}
		if err == io.EOF {
			return copied, nil
		} else if err != nil {
			return copied, err
		}
	}
}

// A pooledCopier makes the application's io.Copy use copyBytes.
type pooledCopier struct{ io.Reader }

func (r pooledCopier) WriteTo(w io.Writer) (int64, error) { return copyBytes(w, r.Reader) }

// A verifiedBody is a payload in the spool.
type verifiedBody struct{ *io.SectionReader }

func (b verifiedBody) WriteTo(w io.Writer) (int64, error) { return copyBytes(w, b.SectionReader) }
