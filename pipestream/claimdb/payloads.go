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

	"github.com/triwire/triwire/pipestream"
)

// A payloadDir holds each payload in a file named by its BLAKE3.
type payloadDir string

const (
	draftPrefix = "draft-"
	nameLen     = 64
)

func (d payloadDir) path(name string) string { return filepath.Join(string(d), filepath.Base(name)) }

// keepOnly removes what a crash has left: drafts, and payloads without a record.
func (d payloadDir) keepOnly(used map[string]int) error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	files, err := os.ReadDir(string(d))
	for _, file := range files {
		if name := file.Name(); used[name] == 0 && (len(name) == nameLen || strings.HasPrefix(name, draftPrefix)) {
			err = cmp.Or(err, d.remove(name))
		}
	}
	return err
}

// write puts a payload on the disk as a draft, and returns the name that it is to have.
func (d payloadDir) write(src io.Reader, size int64) (draft, name string, _ error) {
	file, err := os.CreateTemp(string(d), draftPrefix)
	if err != nil {
		return "", "", err
	}
	hash := blake3.New()
	_, err = io.CopyN(io.MultiWriter(file, hash), src, size)
	if err = cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return "", "", cmp.Or(err, os.Remove(file.Name()))
	}
	return file.Name(), hex.EncodeToString(hash.Sum(nil)), nil
}

func (d payloadDir) publish(draft, name string) error {
	if err := os.Rename(draft, d.path(name)); err != nil {
		return cmp.Or(err, os.Remove(draft))
	}
	syncFolder(string(d))
	return nil
}

// syncFolder makes new names last, on the systems that can sync a folder.
func syncFolder(path string) {
	if folder, err := os.Open(path); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
}

func (d payloadDir) remove(name string) error {
	if err := os.Remove(d.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d payloadDir) open(name string) (io.ReadCloser, error) {
	file, err := os.Open(d.path(name))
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
