package gs1

import (
	"fmt"
	"io"
	"os"

	"github.com/triwire/triwire/internal/filelock"
)

// A writableFile is the part of an [*os.File] that an appender uses.
type writableFile interface {
	io.WriterAt
	io.Closer
	Sync() error
	Truncate(size int64) error
}

// An appender adds to the end of a file, all or nothing.
type appender struct {
	file     writableFile
	size     int64 // of all that was added successfully
	syncEach bool  // each append is synced
	err      error // set if a failed append could not be taken back
}

// append adds what write writes. If that fails, append cuts the file back to its old size.
func (a *appender) append(write func(io.Writer) error) error {
	if a.err != nil {
		return a.err
	}

	end := io.NewOffsetWriter(a.file, a.size)
	err := write(end)
	if err == nil && a.syncEach {
		err = a.sync()
	}
	if err != nil {
		a.err = a.file.Truncate(a.size)
		return err
	}

	written, _ := end.Seek(0, io.SeekCurrent) // it only reads a counter, and cannot fail
	a.size += written
	return nil
}

func (a *appender) sync() error { return a.file.Sync() }

func (a *appender) close() error { return a.file.Close() }

// openLocked opens or creates a file, which no other caller can until [filelock.Release].
func openLocked(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	if !filelock.Try(file) {
		_ = file.Close()
		return nil, fmt.Errorf("gs1: %s is in use by another writer", path)
	}
	return file, nil
}
