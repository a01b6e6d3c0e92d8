package gs1

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/framing"
)

// A journal keeps a replay log's segments in a folder, one file to a segment.
//
// A file is GS1-T with a CRC on every frame. The first is a doc with a
// segmentHeader. Each other is a row that wraps one frame of the feed, which so
// keeps its own header unchanged: the snapshot's frames first, and then the segment's.
type journal struct {
	dir     string
	sync    bool
	logger  *slog.Logger
	lock    *os.File
	file    *appender // of the segment being written, or nil
	records uint64    // in that file
}

type segmentHeader struct {
	Version  int    `json:"version"`
	Run      uint64 `json:"run"`
	First    uint64 `json:"first"`
	Snapshot int    `json:"snapshot"` // the number of its frames
}

const (
	journalVersion = 1
	headerType     = "FeedLog"
	segmentSuffix  = ".gs1"
	// draftName is where a segment is written until its snapshot is whole.
	draftName = "next.tmp"
)

// openJournal locks the folder and reads its segments.
func openJournal(dir string, opts *Options) (*journal, []*segment, error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, nil, err
	}
	lock, err := openLocked(filepath.Join(dir, "lock"))
	if err != nil {
		return nil, nil, err
	}
	j := &journal{dir: dir, sync: opts.Sync, logger: opts.Logger, lock: lock}
	segments, err := j.load()
	if err != nil {
		return nil, nil, cmp.Or(err, lock.Close())
	}
	return j, segments, nil
}

func segmentName(number uint64) string { return fmt.Sprintf("%020d%s", number, segmentSuffix) }

func (j *journal) path(s *segment) string { return filepath.Join(j.dir, segmentName(s.number)) }

func (j *journal) load() (segments []*segment, _ error) {
	files, err := os.ReadDir(j.dir)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		number, _ := strconv.ParseUint(strings.TrimSuffix(file.Name(), segmentSuffix), 10, 64)
		if file.Name() != segmentName(number) {
			continue
		}
		s := &segment{number: number}
		text, err := os.ReadFile(j.path(s))
		if err != nil {
			return nil, err
		}
		if err := s.parse(text); err != nil {
			return nil, fmt.Errorf("gs1: %s: %w", j.path(s), err)
		}
		// Each segment stands alone. If frames are missing before one, clients from before are told of a gap.
		if n := len(segments); n > 0 && segments[n-1].end() != s.first {
			j.logger.Warn("gs1: the feed's log has a hole, and is replayed from after it", "file", j.path(s))
			segments = nil
		}
		segments = append(segments, s)
	}
	return segments, nil
}

// parse reads a segment's file. A crash may have left half a record at its end,
// or zeros, which are passed over: no run writes to the file of another.
func (s *segment) parse(text []byte) error {
	records := NewReader(bytes.NewReader(bytes.TrimRight(text, "\x00")), &ReaderOptions{MaxPayloadBytes: framing.MaxLen})
	header, err := readSegmentHeader(records)
	if err != nil {
		return err
	}
	s.run, s.first = header.Run, header.First
	var wrapped bytes.Reader
	inner := NewReader(&wrapped, &ReaderOptions{MaxPayloadBytes: framing.MaxLen})
	for seq := uint64(1); ; seq++ {
		offset := records.Offset()
		record, err := records.Read()
		whole := len(s.snapshot) >= header.Snapshot
		if whole && (err == io.EOF || errors.Is(err, io.ErrUnexpectedEOF)) {
			s.snapshotWeight = weigh(s.snapshot...)
			return nil
		}
		if err != nil {
			return framing.NoEOF(err)
		}
		wrapped.Reset(record.Payload)
		f, err := inner.Read()
		if err != nil || record.Seq != seq || !record.HasCRC {
			return ErrInvalid.errorf("the record at byte %d is not number %d of a feed's log", offset, seq)
		}
		if whole {
			s.push(f.Clone())
		} else {
			s.snapshot = append(s.snapshot, f.Clone())
		}
	}
}

func readSegmentHeader(records *Reader) (header segmentHeader, _ error) {
	f, err := records.Read()
	if err != nil {
		return header, framing.NoEOF(err)
	}
	v, err := glyph.Parse(f.Payload, nil)
	if err != nil || v.Name() != headerType {
		return header, ErrInvalid.errorf("it is not a feed's log")
	}
	if version := v.Get("version"); version.Int() != journalVersion {
		return header, ErrVersion.errorf("its format has version %v, and only %d is supported", version, journalVersion)
	}
	return header, v.Decode(&header)
}

// begin starts a segment's file. It appears with its whole snapshot, or not at
// all, and only once the segment before it is on the disk.
func (j *journal) begin(s *segment) error {
	fields, err := glyph.ValueOf(segmentHeader{journalVersion, s.run, s.first, len(s.snapshot)}, nil)
	if err != nil {
		return err
	}
	var text bytes.Buffer
	header := glyph.Struct(headerType, maps.Collect(fields.Entries())).String()
	err = NewWriter(&text, nil).Write(Frame{Kind: KindDoc, Payload: []byte(header), HasCRC: true})
	for i, f := range s.snapshot {
		err = cmp.Or(err, writeRecord(&text, uint64(i+1), f))
	}
	if err == nil && j.file != nil {
		err = j.file.Sync()
	}
	if err == nil {
		err = writeAtomically(filepath.Join(j.dir, draftName), j.path(s), text.Bytes())
	}
	if err != nil {
		return err
	}
	file, err := os.OpenFile(j.path(s), os.O_WRONLY, 0)
	if err != nil {
		return cmp.Or(err, os.Remove(j.path(s)))
	}
	if j.file != nil {
		_ = j.file.Close() // has been synced
	}
	j.file, j.records = &appender{File: file, size: int64(text.Len()), sync: j.sync}, uint64(1+len(s.snapshot))
	return nil
}

func writeAtomically(draft, path string, text []byte) error {
	file, err := os.Create(draft)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return cmp.Or(err, os.Remove(draft))
	}
	syncFolderOf(path)
	return nil
}

func writeRecord(w io.Writer, seq uint64, f Frame) error {
	var wrapped bytes.Buffer
	if err := newUnlimitedWriter(&wrapped).Write(f); err != nil {
		return err
	}
	return newUnlimitedWriter(w).Write(Frame{Seq: seq, Kind: KindRow, Payload: wrapped.Bytes(), HasCRC: true})
}

func (j *journal) append(f Frame) error {
	err := j.file.append(func(w io.Writer) error { return writeRecord(w, j.records, f) })
	if err == nil {
		j.records++
	}
	return err
}

// remove deletes the files of a segment and of any before it.
func (j *journal) remove(s *segment) {
	for old := (segment{number: s.number}); ; old.number-- {
		if err := os.Remove(j.path(&old)); err != nil {
			if !errors.Is(err, os.ErrNotExist) {
				j.logger.Warn("gs1: an old part of the feed's log stays on disk", "error", err)
			}
			return
		}
	}
}

func (j *journal) close() (err error) {
	if j.file != nil {
		err = cmp.Or(j.file.Sync(), j.file.Close())
	}
	return cmp.Or(err, j.lock.Close())
}
