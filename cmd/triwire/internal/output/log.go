package output

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/triwire/triwire/internal/durable"
)

// A Log is a file that has its name from the start, so that it can be followed as it grows.
type Log struct {
	file *os.File
}

// CreateLog starts a Log at path, in place of any file there.
func CreateLog(path string) (*Log, error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	return &Log{file: file}, nil
}

func (l *Log) Write(p []byte) (int, error) {
	return l.file.Write(p)
}

// Commit puts the file and its name on the disk, and closes it.
func (l *Log) Commit() error {
	syncErr := l.sync()
	closeErr := l.file.Close()
	return cmp.Or(syncErr, closeErr)
}

func (l *Log) sync() error {
	info, err := l.file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return nil // A pipe or a device has nothing to sync.
	}
	if err := l.file.Sync(); err != nil {
		return err
	}
	return durable.SyncFolder(filepath.Dir(l.file.Name()))
}
