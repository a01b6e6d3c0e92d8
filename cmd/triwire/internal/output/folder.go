package output

import (
	"os"
	"path/filepath"

	"github.com/triwire/triwire/internal/durable"
)

// MakeFolder makes a folder and its parents, and puts their names on the disk.
func MakeFolder(dir string) error {
	return durable.MkdirAll(dir, folderPerm)
}

// MakeTempFolder is MakeFolder for a new folder among the system's temporary files.
func MakeTempFolder(prefix string) (string, error) {
	dir, err := os.MkdirTemp("", prefix)
	if err != nil {
		return "", err
	}
	if err := durable.SyncFolder(filepath.Dir(dir)); err != nil {
		return "", err
	}
	return dir, nil
}
