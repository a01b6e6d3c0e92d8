package claimdb

import (
	"cmp"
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

// A payloadDir holds each payload in a file named by its BLAKE3.
type payloadDir struct {
	root *os.Root
}

const (
	draftPrefix = "draft-"
	nameLen     = 64
)

// openPayloadDir opens the folder, which it creates if need be, and leaves in it only the payloads in used.
func openPayloadDir(path string, used map[string]int) (payloadDir, error) {
	if err := durable.MkdirAll(path, 0o700); err != nil {
		return payloadDir{}, err
	}
	root, err := os.OpenRoot(path)
	if err != nil {
		return payloadDir{}, err
	}
	d := payloadDir{root: root}
	if err := d.keepOnly(used); err != nil {
		d.close()
		return payloadDir{}, err
	}
	return d, nil
}

func (d payloadDir) close() { _ = d.root.Close() }

// keepOnly removes what a crash has left: drafts, and payloads without a record.
func (d payloadDir) keepOnly(used map[string]int) error {
	files, err := fs.ReadDir(d.root.FS(), ".")
	for _, file := range files {
		if name := file.Name(); used[name] == 0 && (len(name) == nameLen || strings.HasPrefix(name, draftPrefix)) {
			err = cmp.Or(err, d.remove(name))
		}
	}
	return err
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

func (d payloadDir) remove(name string) error {
	if err := d.root.Remove(filepath.Base(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d payloadDir) open(name string) (io.ReadCloser, error) {
	file, err := d.root.Open(filepath.Base(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damaged(name, "is missing")
	}
	if err != nil {
		return nil, err
	}
	return &verifier{file, name, blake3.New()}, nil
}

func damaged(name, how string) error {
	return &pipestream.Error{Code: pipestream.CodeIntegrity, Reason: fmt.Sprintf("the claim's stored payload %.16s %s", name, how)}
}

type verifier struct {
	file *os.File
	name string
	hash *blake3.Hasher
}

func (v *verifier) Read(p []byte) (int, error) {
	n, err := v.file.Read(p)
	_, _ = v.hash.Write(p[:n]) // it never fails
	if err == io.EOF && hex.EncodeToString(v.hash.Sum(nil)) != v.name {
		err = damaged(v.name, "does not have its BLAKE3")
	}
	return n, err
}

func (v *verifier) Close() error { return v.file.Close() }
