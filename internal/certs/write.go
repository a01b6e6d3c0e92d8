package certs

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/internal/durable"
)

// draftPrefix starts the name of a file that is still being written.
const draftPrefix = ".draft-"

// Write puts the files in dir, and returns once they are on the disk. Only their
// owner may read the keys. Unless replace is set, Write fails with fs.ErrExist and
// writes nothing if one of the files is there already.
func (f Files) Write(dir string, replace bool) error {
	if !replace && f.anyExistsIn(dir) {
		return fmt.Errorf("%s already has certificates: %w", dir, fs.ErrExist)
	}
	if err := durable.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()

	// Every file is on the disk before the first gets its name, so that a full
	// disk cannot leave the folder with files of two authorities.
	drafts := make(map[string]*durable.Draft, len(f))
	defer func() {
		for _, draft := range drafts {
			draft.Discard()
		}
	}()
	for name, data := range f {
		draft, err := writeDraft(root, data, modeOf(name))
		if err != nil {
			return fmt.Errorf("writing %s: %w", filepath.Join(dir, name), err)
		}
		drafts[name] = draft
	}

	for name, draft := range drafts {
		if err := draft.Commit(name); err != nil {
			return fmt.Errorf("writing %s: %w", filepath.Join(dir, name), err)
		}
	}
	return nil
}

// anyExistsIn reports whether dir has something under the name of one of the files.
func (f Files) anyExistsIn(dir string) bool {
	for name := range f {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return true
		}
	}
	return false
}

func modeOf(name string) fs.FileMode {
	if strings.HasSuffix(name, keyFileSuffix) {
		return 0o600
	}
	return 0o644
}

// writeDraft puts data on the disk, in a file that has yet to be committed.
func writeDraft(root *os.Root, data []byte, mode fs.FileMode) (*durable.Draft, error) {
	draft, err := durable.Create(root, draftPrefix, mode)
	if err != nil {
		return nil, err
	}
	_, err = draft.Write(data)
	if err == nil {
		err = draft.Flush()
	}
	if err != nil {
		draft.Discard()
		return nil, err
	}
	return draft, nil
}
