package gs1

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/internal/filelock"
)

const (
	segmentSuffix = ".gs1"
	lockName      = "lock"
	// draftPrefix starts the name that a segment's file has until its snapshot is whole.
	draftPrefix = "next.tmp"
)

// A journal keeps a copy of a feed's log in a folder, one file to a segment. It
// is not safe for concurrent use.
type journal struct {
	dir      string
	syncEach bool // each frame is synced as it is written
	logger   *slog.Logger
	lock     *os.File // keeps other writers out of dir

	run uint64 // of the frames that are added

	// The newest segment.
	number     uint64
	file       *appender // is nil until this run first writes
	size       int64     // of its whole records, before this run wrote
	nextRecord uint64
	hasRun     bool // the file names this run

	// beginFailed is set while the folder may have a later segment, which would hide any frame added to this one.
	beginFailed bool
}

// openJournal locks the folder, which it makes if need be, and reads its segments.
func openJournal(dir string, opts *Options) (*journal, []storedSegment, error) {
	if err := durable.MkdirAll(dir, 0o777); err != nil {
		return nil, nil, err
	}
	lock, err := openLocked(filepath.Join(dir, lockName))
	if err != nil {
		return nil, nil, err
	}

	j := &journal{
		dir:      dir,
		syncEach: opts.Sync,
		logger:   opts.Logger,
		lock:     lock,
	}
	segments, err := j.load()
	if err != nil {
		_ = j.close() // nothing has been written
		return nil, nil, err
	}
	return j, segments, nil
}

// segmentName has leading zeros, so that names sort as their numbers do.
func segmentName(number uint64) string {
	return fmt.Sprintf("%020d%s", number, segmentSuffix)
}

// parseSegmentName returns the number of the segment whose file has the name, if any does.
func parseSegmentName(name string) (number uint64, ok bool) {
	number, err := strconv.ParseUint(strings.TrimSuffix(name, segmentSuffix), 10, 64)
	return number, err == nil && name == segmentName(number)
}

func (j *journal) path(number uint64) string {
	return filepath.Join(j.dir, segmentName(number))
}

// load returns the latest segments that follow each other without a hole, oldest first.
// It also removes the drafts that a crash has left.
func (j *journal) load() ([]storedSegment, error) {
	files, err := os.ReadDir(j.dir)
	if err != nil {
		return nil, err
	}

	var segments []storedSegment
	for _, file := range files {
		if strings.HasPrefix(file.Name(), draftPrefix) {
			_ = os.Remove(filepath.Join(j.dir, file.Name())) // one that stays only takes up room
			continue
		}
		number, ok := parseSegmentName(file.Name())
		if !ok {
			continue
		}
		path := j.path(number)
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		s, size, err := decodeSegment(number, text)
		if err != nil {
			return nil, fmt.Errorf("gs1: %s: %w", path, err)
		}
		if torn := int64(len(text)) - size; torn > 0 {
			j.logger.Warn("gs1: the feed's log ends in a frame that a crash cut short", "file", path, "offset", size, "bytes", torn)
		}
		j.number = number
		j.size = size
		j.nextRecord = uint64(len(s.snapshot)+len(s.frames)) + 1

		// Each segment stands alone. If frames are missing before one, clients from before are told of a gap.
		if n := len(segments); n > 0 && segments[n-1].end() != s.at.position {
			j.logger.Warn("gs1: the feed's log has a hole, and is replayed from after it", "file", path)
			segments = nil
		}
		segments = append(segments, s)
	}
	return segments, nil
}

// begin starts a segment's file. The file appears with its whole snapshot or not at
// all, and only once the segment before it is on the disk.
func (j *journal) begin(start segmentStart) error {
	text, err := encodeSegmentStart(start)
	if err != nil {
		return err
	}
	if j.file != nil {
		if err := j.file.sync(); err != nil {
			return err
		}
	}

	// A failure from here on may leave the file, without frames. The next attempt replaces it.
	j.beginFailed = true
	path := j.path(start.number)
	if err := j.create(segmentName(start.number), text); err != nil {
		return fmt.Errorf("gs1: %s: %w", path, err)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}

	if j.file != nil {
		_ = j.file.close() // it has been synced
	}
	j.file = &appender{file: file, size: int64(len(text)), syncEach: j.syncEach}
	j.number = start.number
	j.nextRecord = uint64(len(start.snapshot)) + 1
	j.hasRun = true
	j.beginFailed = false
	return nil
}

// reopen goes on with the newest segment of an earlier run, after its last whole record.
func (j *journal) reopen() error {
	file, err := os.OpenFile(j.path(j.number), os.O_WRONLY, 0)
	if err != nil {
		return err
	}

	// What a crash left must be off the disk first, or a second crash could mix it with new records.
	err = file.Truncate(j.size)
	if err == nil {
		err = file.Sync()
	}
	if err != nil {
		_ = file.Close() // the first error says more
		return err
	}
	j.file = &appender{file: file, size: j.size, syncEach: j.syncEach}
	return nil
}

// create makes a file in the journal's folder, and returns once its text and its name are on the disk.
func (j *journal) create(name string, text []byte) error {
	root, err := os.OpenRoot(j.dir)
	if err != nil {
		return err
	}
	defer root.Close()

	draft, err := durable.Create(root, draftPrefix, 0o666)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := draft.Write(text); err != nil {
		return err
	}
	return draft.Commit(name)
}

// append adds a frame to the newest segment. If that fails, the segment is as it was.
func (j *journal) append(f Frame) error {
	if j.file == nil {
		if err := j.reopen(); err != nil {
			return err
		}
	}

	var newRun uint64
	if !j.hasRun {
		newRun = j.run
	}
	err := j.file.append(func(w io.Writer) error {
		return writeRecord(w, newRun, j.nextRecord, f)
	})
	if err != nil {
		return err
	}
	j.nextRecord++
	j.hasRun = true
	return nil
}

// remove deletes the files of the given segments, which come oldest first. It also
// deletes those that lie right before them, such as the ones before a hole.
func (j *journal) remove(numbers []uint64) {
	for _, number := range numbers {
		for {
			removed := j.removeFile(number)
			if !removed || number == 0 {
				break
			}
			number--
		}
	}
}

// removeFile reports whether it deleted a segment's file.
func (j *journal) removeFile(number uint64) bool {
	err := os.Remove(j.path(number))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		j.logger.Warn("gs1: an old part of the feed's log stays on disk", "error", err)
	}
	return err == nil
}

// close puts the last frames on the disk, and lets another writer have the folder.
func (j *journal) close() error {
	var syncErr, closeErr error
	if j.file != nil {
		syncErr = j.file.sync()
		closeErr = j.file.close()
	}
	unlockErr := filelock.Release(j.lock)
	return cmp.Or(syncErr, closeErr, unlockErr)
}
