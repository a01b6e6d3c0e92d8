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

// openPayloadDir opens the folder, which it creates if need be.
func openPayloadDir(path string) (payloadDir, error) {
	if err := durable.MkdirAll(path, 0o700); err != nil {
		return payloadDir{}, err
	}
	root, err := os.OpenRoot(path)
	return payloadDir{root: root}, err
}

func (d payloadDir) close() {
	_ = d.root.Close() // every write has been synced already
}

// list returns the names of the payloads and of the drafts, in order.
func (d payloadDir) list() (payloads, drafts []string, _ error) {
	files, err := fs.ReadDir(d.root.FS(), ".")
	for _, file := range files {
		name := file.Name()
		if strings.HasPrefix(name, draftPrefix) {
			drafts = append(drafts, name)
		} else if len(name) == payloadNameLen {
			payloads = append(payloads, name)
		}
	}
	return payloads, drafts, err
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
