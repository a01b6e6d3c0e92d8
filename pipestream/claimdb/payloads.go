package claimdb

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/pipestream"
)

const (
	// draftPrefix starts the name of a payload that is still being written.
	draftPrefix = "draft-"
	// payloadNameLen is the length of a BLAKE3 in hex.
	payloadNameLen = 64
)

// A payloadDir holds each payload in a file named by its BLAKE3.
type payloadDir struct {
	root *os.Root
}

// openPayloadDir opens the folder, which it creates if need be, and leaves in it only the payloads in refs.
func openPayloadDir(path string, refs map[string]int) (payloadDir, error) {
	if err := durable.MkdirAll(path, 0o700); err != nil {
		return payloadDir{}, err
	}
	root, err := os.OpenRoot(path)
	if err != nil {
		return payloadDir{}, err
	}
	d := payloadDir{root: root}
	if err := d.keepOnly(refs); err != nil {
		d.close()
		return payloadDir{}, err
	}
	return d, nil
}

func (d payloadDir) close() {
	_ = d.root.Close() // every write has been synced already
}

// keepOnly removes what a crash has left: drafts, and payloads without a record.
// It goes on after an error, and returns the first.
func (d payloadDir) keepOnly(refs map[string]int) error {
	files, firstErr := fs.ReadDir(d.root.FS(), ".")
	for _, file := range files {
		name := file.Name()
		isOurs := len(name) == payloadNameLen || strings.HasPrefix(name, draftPrefix)
		if !isOurs || refs[name] > 0 {
			continue
		}
		err := d.remove(name)
		if firstErr == nil {
			firstErr = err
		}
	}
	return firstErr
}

func (d payloadDir) newDraft() (*durable.Draft, error) {
	return durable.Create(d.root, draftPrefix, 0o600)
}

// writePayload puts size bytes of src on the disk, and returns the name that the draft is to have.
func writePayload(draft *durable.Draft, src io.Reader, size int64) (string, error) {
	hash := blake3.New()
	if _, err := io.CopyN(io.MultiWriter(draft, hash), src, size); err != nil {
		return "", err
	}
	if err := draft.Flush(); err != nil {
		return "", err
	}
	return hex.EncodeToString(hash.Sum(nil)), nil
}

// remove deletes a payload's file. A file that is gone already is no error.
func (d payloadDir) remove(name string) error {
	err := d.root.Remove(filepath.Base(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// open returns a reader that verifies the payload against its name.
func (d payloadDir) open(name string) (io.ReadCloser, error) {
	file, err := d.root.Open(filepath.Base(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damagedError(name, "is missing")
	}
	if err != nil {
		return nil, err
	}
	return &verifyingReader{file: file, name: name, hash: blake3.New()}, nil
}

func damagedError(name, how string) error {
	return &pipestream.Error{
		Code:   pipestream.CodeIntegrity,
		Reason: fmt.Sprintf("the claim's stored payload %.16s %s", name, how),
	}
}

// A verifyingReader gives an error in place of io.EOF if a file's BLAKE3 is not its name.
type verifyingReader struct {
	file *os.File
	name string
	hash *blake3.Hasher
}

func (v *verifyingReader) Read(p []byte) (int, error) {
	n, err := v.file.Read(p)
	_, _ = v.hash.Write(p[:n]) // writing to a hash never fails
	if err == io.EOF && hex.EncodeToString(v.hash.Sum(nil)) != v.name {
		return n, damagedError(v.name, "does not have its BLAKE3")
	}
	return n, err
}

func (v *verifyingReader) Close() error { return v.file.Close() }
