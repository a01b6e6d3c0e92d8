package input

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Filter runs f from the file that args name, or standard input, to standard
// output. What f wrote goes out even if it then fails.
func Filter(args []string, f func(w io.Writer, r io.Reader) error) error {
	in, err := Open(args)
	if err != nil {
		return err
	}
	defer in.Close()
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	err = f(out, flushingReader{in, out})
	return cmp.Or(out.Flush(), err)
}

// Open opens the file that args name first, or standard input.
func Open(args []string) (*os.File, error) {
	if len(args) == 0 || args[0] == "-" {
		return os.Stdin, nil
	}
	return os.Open(args[0])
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

// SavedText reads text as an editor may have saved it: UTF-8 or UTF-16, with a
// byte-order mark.
func SavedText(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// CheckText names the cause where a parser would only stumble.
func CheckText(text []byte) error {
	if bytes.IndexByte(text[:min(len(text), 4)], 0) >= 0 {
		return errors.New("it has NUL bytes, so it is binary, UTF-32, or UTF-16 without a byte-order mark: save it as UTF-8")
	}
	return nil
}

// anyLineEnd splits at LF, CRLF or CR, and does not wait to see what follows a CR.
func anyLineEnd() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (advance int, line []byte, _ error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		if n := bytes.IndexAny(data[start:], "\r\n"); n >= 0 {
			afterCR = data[start+n] == '\r'
			return start + n + 1, data[start : start+n], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}

// EachLine calls f with each line of saved text that is not blank.
// limitFlag is the flag that raises limit.
func EachLine(r io.Reader, limit int, limitFlag string, f func(line []byte) error) error {
	lines := bufio.NewScanner(SavedText(r))
	lines.Buffer(make([]byte, 0, min(limit, 64<<10)), limit+len("\r\n"))
	lines.Split(anyLineEnd())
	number := 1
	for ; lines.Scan(); number++ {
		// Files that were joined have a byte-order mark at each seam.
		line := bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff"))
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		err := CheckText(line)
		if err == nil {
			err = f(line)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than %s allows", number, limitFlag)
	}
	return lines.Err()
}
