package gs1_test

import (
	"io"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// A child process has a copy of each descriptor from its fork until its exec. A duplicate stands for that copy.
func TestCloseUnlocksThoughAChildHasTheDescriptor(t *testing.T) {
	dir := must(filepath.EvalSymlinks(t.TempDir()))
	for locked, open := range map[string]func() (io.Closer, error){
		"events.gs1": func() (io.Closer, error) { return gs1.AppendFile(filepath.Join(dir, "events.gs1"), nil) },
		"lock":       func() (io.Closer, error) { return gs1.OpenFeed(dir, nil) },
	} {
		first := must(open())
		duplicate := must(syscall.Dup(descriptorOf(t, filepath.Join(dir, locked))))
		require.NoError(t, first.Close())

		second, err := open()
		require.NoError(t, err)
		require.NoError(t, second.Close())
		require.NoError(t, syscall.Close(duplicate))
	}
}

func descriptorOf(t *testing.T, path string) int {
	for _, link := range must(filepath.Glob("/proc/self/fd/*")) {
		if target, _ := os.Readlink(link); target == path {
			return must(strconv.Atoi(filepath.Base(link)))
		}
	}
	t.Fatalf("%s is not open", path)
	return -1
}
