package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const byteOrderMark = "\ufeff"

// SavedText returns the text of r as UTF-8 without a byte-order mark. An editor
// may have saved it with one, as UTF-8 or as UTF-16.
func SavedText(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// CheckText refuses text that starts like an encoding which SavedText cannot read.
// It names the cause, where a parser would only report an unexpected byte.
func CheckText(text []byte) error {
	const utf32CharLen = 4
	start := text[:min(len(text), utf32CharLen)]
	if bytes.IndexByte(start, 0) >= 0 {
		return errors.New("it has NUL bytes, so it is binary, UTF-32, or UTF-16 without a byte-order mark: save it as UTF-8")
	}
	return nil
}

// EachLine calls handle with each line of saved text that is not blank, and adds
// the line's number to an error. A line may have up to limit bytes, and limitFlag
// is the flag that raises that limit.
func EachLine(r io.Reader, limit int, limitFlag string, handle func(line []byte) error) error {
	var splitter lineSplitter
	lines := bufio.NewScanner(SavedText(r))
	lines.Buffer(make([]byte, 0, min(limit, bufferSize)), limit+len("\r\n"))
	lines.Split(splitter.split)

	number := 0
	for lines.Scan() {
		number++

		// Files that were concatenated have a byte-order mark where each one starts.
		line := bytes.TrimPrefix(lines.Bytes(), []byte(byteOrderMark))
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		if err := CheckText(line); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		if err := handle(line); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}

	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than %s allows", number+1, limitFlag)
	}
	return lines.Err()
}

// A lineSplitter ends a line at LF, CRLF or CR. It does not wait to see what
// follows a CR, since on a live pipe that may take long to come.
type lineSplitter struct {
	afterCR bool // the last line ended in CR, so an LF that comes next is part of that ending
}

// split is a bufio.SplitFunc.
func (s *lineSplitter) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	start := 0
	if s.afterCR && len(data) > 0 && data[0] == '\n' {
		start = 1
	}

	if length := bytes.IndexAny(data[start:], "\r\n"); length >= 0 {
		end := start + length
		s.afterCR = data[end] == '\r'
		return end + 1, data[start:end], nil
	}
	if atEOF && len(data) > start {
		return len(data), data[start:], nil
	}
	return 0, nil, nil
}
