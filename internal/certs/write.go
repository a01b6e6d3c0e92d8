package certs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Write puts the files in dir, the keys for their owner's eyes only. Unless told
// to replace them, it writes nothing if one of them is there, and fails with fs.ErrExist.
func (f Files) Write(dir string, replace bool) error {
	for name := range f {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil && !replace {
			return fmt.Errorf("%s already has certificates: %w", dir, fs.ErrExist)
		}
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for name, data := range f {
		path, mode := filepath.Join(dir, name), fs.FileMode(0o644)
		if strings.HasSuffix(name, keyFileSuffix) {
			mode = 0o600
		}
		// A file that stayed would keep its mode.
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := os.WriteFile(path, data, mode); err != nil {
			return err
		}
	}
	return nil
}
