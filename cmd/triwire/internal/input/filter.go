// Package input reads a command's FILE argument, which defaults to standard
// input, and text in any of the forms that editors save it in.
package input

import (
	"bufio"
	"io"
	"os"
)

const bufferSize = 64 << 10

// IsStdin reports whether args, whose first is an optional FILE, mean standard input.
func IsStdin(args []string) bool {
	return len(args) == 0 || args[0] == "-"
}

// Open opens the file that args name first, or else returns standard input.
func Open(args []string) (*os.File, error) {
	if IsStdin(args) {
		return os.Stdin, nil
	}
	return os.Open(args[0])
}

// Filter runs convert from the input that Open finds to standard output. What
// convert has written goes out even if it then fails.
func Filter(args []string, convert func(w io.Writer, r io.Reader) error) error {
	in, err := Open(args)
	if err != nil {
		return err
	}
	defer in.Close()

	out := bufio.NewWriterSize(os.Stdout, bufferSize)
	convertErr := convert(out, flushingReader{in: in, out: out})

	// A failure to write comes first, since convert may have taken it for a fault in its input.
	if err := out.Flush(); err != nil {
		return err
	}
	return convertErr
}

// A flushingReader flushes the output before each wait for input, so that a
// live stream is answered at once and a file is still written in large pieces.
type flushingReader struct {
	in  io.Reader
	out *bufio.Writer
}

func (r flushingReader) Read(p []byte) (int, error) {
	if err := r.out.Flush(); err != nil {
		return 0, err
	}
	return r.in.Read(p)
}
