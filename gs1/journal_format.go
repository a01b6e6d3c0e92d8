package gs1

import (
	"bytes"
	"errors"
	"io"
	"maps"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/framing"
)

// A segment's file is GS1-T, with a CRC on every frame. The first frame is a doc
// with a segmentHeader. Each other is a record: a row that wraps one frame of the
// feed, which so keeps its own header unchanged. Records are numbered from 1. The
// snapshot's frames come first, and then the segment's.
//
// A record's SID is 0, but for the first that a later run adds to the file: that has
// the run as its SID. A reader that ignores it reads the same frames.
const segmentHeaderType = "FeedLog"

// A segmentHeader is the payload of the first frame in a segment's file.
type segmentHeader struct {
	Version  int    `json:"version"`
	Run      uint64 `json:"run"`
	First    uint64 `json:"first"`    // the position of the segment's first frame
	Snapshot int    `json:"snapshot"` // the number of frames in the snapshot
}

// encodeSegmentStart returns a segment's file up to the end of its snapshot.
func encodeSegmentStart(start segmentStart) ([]byte, error) {
	header := segmentHeader{
		Version:  start.version,
		Run:      start.at.run,
		First:    start.at.position,
		Snapshot: len(start.snapshot),
	}
	fields, err := glyph.ValueOf(header, nil)
	if err != nil {
		return nil, err
	}
	doc := glyph.Struct(segmentHeaderType, maps.Collect(fields.Entries()))

	var text bytes.Buffer
	first := Frame{Kind: KindDoc, Payload: []byte(doc.String()), HasCRC: true}
	if err := NewWriter(&text, nil).Write(first); err != nil {
		return nil, err
	}
	for i, f := range start.snapshot {
		if err := writeRecord(&text, 0, uint64(i+1), f); err != nil {
			return nil, err
		}
	}
	return text.Bytes(), nil
}

// writeRecord writes f as record number seq. newRun is 0 unless a run begins with it.
func writeRecord(w io.Writer, newRun, seq uint64, f Frame) error {
	var wrapped bytes.Buffer
	if err := newUnlimitedWriter(&wrapped).Write(f); err != nil {
		return err
	}
	record := Frame{SID: newRun, Seq: seq, Kind: KindRow, Payload: wrapped.Bytes(), HasCRC: true}
	return newUnlimitedWriter(w).Write(record)
}

// decodeSegment reads the file of the segment with the given number. A crash may have
// left half a record at its end, or zeros. size is that of the file without them.
func decodeSegment(number uint64, text []byte) (s storedSegment, size int64, err error) {
	text = bytes.TrimRight(text, "\x00")
	records := newUnlimitedReader(bytes.NewReader(text))
	header, err := readSegmentHeader(records)
	if err != nil {
		return storedSegment{}, 0, err
	}
	s.number = number
	s.version = header.Version
	s.at = cursor{run: header.Run, position: header.First}

	var wrapped bytes.Reader
	unwrapper := newUnlimitedReader(&wrapped)
	for seq := uint64(1); ; seq++ {
		inSnapshot := len(s.snapshot) < header.Snapshot
		offset := records.Offset()
		record, err := records.Read()
		if err != nil {
			atEnd := err == io.EOF || errors.Is(err, io.ErrUnexpectedEOF)
			if !atEnd || inSnapshot {
				return storedSegment{}, 0, framing.NoEOF(err)
			}
			if !isTornRecord(text[offset:]) {
				return storedSegment{}, 0, ErrInvalid.errorf("the record at byte %d runs past the end of the file, and its header is damaged", offset)
			}
			return s, offset, nil
		}

		wrapped.Reset(record.Payload)
		f, err := unwrapper.Read()
		if err != nil || record.Seq != seq || !record.HasCRC {
			return storedSegment{}, 0, ErrInvalid.errorf("the record at byte %d is not number %d of a feed's log", offset, seq)
		}
		if inSnapshot {
			s.snapshot = append(s.snapshot, f.Clone())
			continue
		}
		if record.SID != 0 {
			s.laterRuns = append(s.laterRuns, cursor{run: record.SID, position: s.end()})
		}
		s.frames = append(s.frames, f.Clone())
	}
}

// isTornRecord reports whether the rest of a file, which is less than a record, is the start
// of a sound one. A record's len has to be that of the frame in it, which has a len of its own.
func isTornRecord(rest []byte) bool {
	outerLine, wrapped, ok := bytes.Cut(rest, []byte("\n"))
	if !ok {
		return true
	}
	innerLine, _, ok := bytes.Cut(wrapped, []byte("\n"))
	if !ok {
		return true
	}

	var outer, inner header
	if outer.parseText(outerLine) != nil || inner.parseText(innerLine) != nil {
		return false
	}
	const newlines = 2 // one follows the wrapped frame's header, and one its payload
	return int64(outer.len) == int64(len(innerLine))+int64(inner.len)+newlines
}

func readSegmentHeader(records *Reader) (segmentHeader, error) {
	f, err := records.Read()
	if err != nil {
		return segmentHeader{}, framing.NoEOF(err)
	}
	v, err := glyph.Parse(f.Payload, nil)
	if err != nil || v.Name() != segmentHeaderType {
		return segmentHeader{}, ErrInvalid.errorf("it is not a feed's log")
	}
	if err := checkLogVersion(v.Get("version").Int()); err != nil {
		return segmentHeader{}, err
	}

	var header segmentHeader
	err = v.Decode(&header)
	return header, err
}
