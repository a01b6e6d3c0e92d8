package zipread

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
)

// These are the signatures and the fixed lengths of the records at a zip's end.
const (
	endSignature     = "PK\x05\x06"
	endLen           = 22
	locatorSignature = "PK\x06\x07"
	locatorLen       = 20
	end64Signature   = "PK\x06\x06"
	end64Len         = 56
)

// ErrNoDirectory means that the input is no zip, or one that has lost its end.
var ErrNoDirectory = fmt.Errorf("%w: it has no directory, so it may be cut short", zip.ErrFormat)

// An end is what the last records of a zip say of its directory.
type end struct {
	at       int64 // where those records start
	trailing int64 // the bytes that follow them

	entries   uint64
	dirSize   uint64
	dirOffset uint64 // from the zip's own start, which a prefix may have moved
}

// findEnd reads the last end record of src, and its zip64 form if it has one.
func findEnd(src *io.SectionReader) (end, error) {
	// Most zips have no comment, so a short look comes first.
	for _, window := range []int64{1 << 10, 65 << 10} {
		start := max(src.Size()-window, 0)
		tail, err := readAt(src, start, src.Size()-start)
		if err != nil {
			return end{}, err
		}

		lastStart := len(tail) - endLen
		if lastStart < 0 {
			break
		}
		i := bytes.LastIndex(tail[:lastStart+len(endSignature)], []byte(endSignature))
		if i < 0 {
			continue
		}

		record := tail[i:]
		e := end{
			at:        start + int64(i),
			trailing:  int64(len(record)) - endLen - int64(le.Uint16(record[20:])),
			entries:   uint64(le.Uint16(record[10:])),
			dirSize:   uint64(le.Uint32(record[12:])),
			dirOffset: uint64(le.Uint32(record[16:])),
		}
		if e.trailing < 0 {
			break
		}
		err = e.widen(src)
		return e, err
	}
	return end{}, ErrNoDirectory
}

// widen replaces the figures with those of the zip64 record, if there is one.
func (e *end) widen(src *io.SectionReader) error {
	locatorAt := e.at - locatorLen
	locator, err := recordAt(src, locatorAt, locatorSignature, locatorLen)
	if locator == nil {
		return err
	}

	// Behind a prefix the locator's offset is wrong, and the record is in its usual place.
	for _, at := range []int64{int64(le.Uint64(locator[8:])), locatorAt - end64Len} {
		record, err := recordAt(src, at, end64Signature, end64Len)
		if err != nil {
			return err
		}
		if record != nil {
			e.at = at
			e.entries = le.Uint64(record[32:])
			e.dirSize = le.Uint64(record[40:])
			e.dirOffset = le.Uint64(record[48:])
			break
		}
	}
	return nil
}

// base returns how many bytes of src come before the zip whose end this is.
func (e *end) base(src *io.SectionReader) (int64, error) {
	fits := e.dirSize <= uint64(e.at) && e.dirOffset <= math.MaxInt64
	if !fits {
		return 0, errBadDirectory
	}
	base := e.at - int64(e.dirSize) - int64(e.dirOffset)

	if base > 0 {
		// Some writers leave a gap after the directory, which looks like a prefix.
		first, err := recordAt(src, int64(e.dirOffset), entrySignature, entryLen)
		if err != nil {
			return 0, err
		}
		if first != nil {
			base = 0
		}
	}

	local, err := recordAt(src, 0, localSignature, localLen)
	if err != nil {
		return 0, err
	}
	// In a zip that is cut short, and in a damaged tar, the last end record can be that of a
	// zip among the members. Such a zip has a prefix that is a zip too, or does not end the input.
	isMember := base > 0 && (local != nil || e.trailing > 0)
	if isMember {
		return 0, ErrNoDirectory
	}
	return base, nil
}

// recordAt returns the n bytes at an offset, or nil if no record with that signature is there.
func recordAt(src *io.SectionReader, at int64, signature string, n int64) ([]byte, error) {
	if at < 0 || at > src.Size()-n {
		return nil, nil
	}
	record, err := readAt(src, at, n)
	if err != nil || !bytes.HasPrefix(record, []byte(signature)) {
		return nil, err
	}
	return record, nil
}

func readAt(src *io.SectionReader, at, n int64) ([]byte, error) {
	b := make([]byte, n)
	_, err := io.ReadFull(io.NewSectionReader(src, at, n), b)
	return b, noEOF(err)
}

// noEOF is for a read that the input's end has no right to stop.
func noEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
